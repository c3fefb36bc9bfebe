"""The matrices of the dual-Petrov-Galerkin method, against the formulas and figures of Shen and Wang."""

import itertools

import numpy as np
import pytest
from numpy.polynomial import Chebyshev, Legendre, Polynomial
from scipy.interpolate import BarycentricInterpolator

from galerkin.methods.dual_petrov.scheme import Operator, Scheme, solve_preconditioned
from galerkin.methods.dual_petrov.spaces import Inflow, quadrature

WEIGHTS = ["legendre", "chebyshev"]
CASES = [Inflow(*ends) for ends in itertools.product([True, False], repeat=2)]
FROM_LEFT = Inflow(left=True, right=False)
DEGREES = (8, 16, 32, 64, 128, 256)


def speed_for(inflow, x):
    return np.interp(x, [-1, 1], [1 if inflow.left else -1, -1 if inflow.right else 1]) + 1.5 * (x * x - 1)


@pytest.mark.parametrize("weight", WEIGHTS)
@pytest.mark.parametrize("ends", CASES)
def test_rules_are_exact_to_their_degree(weight, ends):
    rule, exact_degree = quadrature(weight, 9, *ends), 19 - sum(ends)
    kind, mass = (Legendre, 2) if weight == "legendre" else (Chebyshev, np.pi)
    moments = [rule.weights @ kind.basis(k)(rule.nodes) for k in range(exact_degree + 1)]
    np.testing.assert_allclose(moments, mass * np.eye(exact_degree + 1)[0], atol=1e-14)
    np.testing.assert_allclose(rule.analysis @ rule.values, np.eye(10), atol=1e-14)


def test_s0_is_twice_the_identity():
    s0 = Scheme(40, FROM_LEFT, "legendre", "frequency").plain_transport
    np.testing.assert_allclose(s0.toarray(), 2 * np.eye(40), atol=1e-12)


@pytest.mark.parametrize("weight", WEIGHTS)
def test_frequency_form_is_3_2(weight):
    scheme = Scheme(7, FROM_LEFT, weight, "frequency")
    x, rho, a = scheme.rule.nodes, scheme.rule.weights, Polynomial([2, 1, -3, 1])
    if weight == "legendre":
        phi, psi = ([Legendre.basis(k) + sign * Legendre.basis(k + 1) for k in range(7)] for sign in (1, -1))
    else:
        phi, psi = ([Chebyshev([1, sign]) * Chebyshev.basis(k) for k in range(7)] for sign in (1, -1))
    b = np.exp(x)
    images = [
        (a(x) * p.deriv()(x) + Chebyshev.fit(x, a(x) * p(x), 7).deriv()(x)) / 2
        + (a.deriv()(x) / 2 + b) * p(x)
        for p in phi
    ]
    expected = [[rho @ (image * q(x)) for image in images] for q in psi]
    np.testing.assert_allclose(
        Operator(scheme, a(x), a.deriv()(x) + b, skew=True).matrix(), expected, atol=1e-12
    )


@pytest.mark.parametrize("weight", WEIGHTS)
def test_physical_form_is_3_16(weight):
    scheme = Scheme(7, FROM_LEFT, weight, "physical")
    x, rho = scheme.rule.nodes, scheme.rule.weights
    a = 2 + np.sin(x)
    slopes = BarycentricInterpolator(x, np.eye(8)).derivative(x)[:, 1:]
    psi = BarycentricInterpolator(np.append(x[1:], 1), np.eye(8))(-1.0)[:7]
    s = (a * rho)[1:, None] * slopes[1:] + a[0] * rho[0] * np.outer(psi, slopes[0])
    np.testing.assert_allclose(Operator(scheme, a, 0.0).matrix(), s / rho[1:, None], atol=1e-11)


@pytest.mark.parametrize("weight", WEIGHTS)
@pytest.mark.parametrize("inflow", CASES)
def test_bands_hold_the_whole_matrix(weight, inflow):
    scheme = Scheme(110, inflow, weight, "frequency")
    x = scheme.rule.nodes
    operator = Operator(scheme, speed_for(inflow, x), 1j * x * x, skew=weight == "legendre")
    assert operator.band(2) == 4
    np.testing.assert_allclose(operator.matrix(4).toarray(), operator.matrix(), atol=1e-9)
    np.testing.assert_allclose(scheme.mass.toarray(), Operator(scheme, 0.0, 1.0).matrix(), atol=1e-13)


@pytest.mark.parametrize("weight", WEIGHTS)
@pytest.mark.parametrize("inflow", CASES)
def test_growth_is_bounded_whatever_the_degree(weight, inflow):
    """Lemma 2.2: no mode grows faster than the least value of s in (2.18) allows."""
    y = np.linspace(-1, 1, 2001)[1:-1]
    left, right = ((-1 if enters else 1) - 0.5 * (weight == "chebyshev") for enters in inflow)
    a = speed_for(inflow, y)
    least = (np.gradient(a, y) / 2 - a / 2 * (left / (1 + y) - right / (1 - y))).min()
    for degree in (8, 64):
        scheme = Scheme(degree, inflow, weight, "frequency")
        speed = speed_for(inflow, scheme.rule.nodes)
        matrix = Operator(scheme, speed, scheme.derivative @ speed, skew=True).matrix()
        assert np.linalg.eigvals(np.linalg.solve(scheme.mass.toarray(), matrix)).real.min() > least - 1e-3


@pytest.mark.parametrize("weight", WEIGHTS)
def test_figure_1_has_only_positive_real_parts(weight):
    for degree in (2, 3, 5, *DEGREES):
        matrix = Scheme(degree, FROM_LEFT, weight, "physical").plain_transport
        assert np.linalg.eigvals(matrix).real.min() > 1


def table_1_row(mean, swing, alpha, beta, degrees=DEGREES):
    counts = []
    for degree in degrees:
        scheme = Scheme(degree, FROM_LEFT, "legendre", "frequency")
        x = scheme.rule.nodes
        operator = Operator(scheme, mean + swing * np.sin(2 * np.pi * x), alpha, skew=True)
        load = scheme.tested(np.exp(x))
        found = solve_preconditioned(scheme, operator, load, beta, 1e-6, 300)
        assert found.converged
        assert np.linalg.norm(operator(found.values) - load) < 1e-5 * np.linalg.norm(load)
        counts.append(found.iterations)
    return counts


@pytest.mark.parametrize("row", [(2, 1, 1, 0), (2, 1, 100, 100), (1, 2, 100, 100)])
def test_table_1_robust_rows(row):
    counts = table_1_row(*row)
    assert max(counts) <= 15
    assert counts[-1] == counts[-2]


def test_table_1_fragile_row_grows_as_printed():
    np.testing.assert_allclose(table_1_row(1, 2, 1, 0, DEGREES[:-1]), [8, 16, 33, 68, 125], rtol=0.15)
