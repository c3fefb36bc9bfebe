import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

from galerkin import GalerkinError, eigenpairs, eigenvalues, norm, singular_values
from galerkin.spectra.norms import svd
from opvar import Opvar, s, x

V = Opvar(R1=1)
GREEN = Opvar(R1=s * (1 - x), R2=x * (1 - s))
MEAN = Opvar(R1=1, R2=1)
K = np.arange(1, 41)


def close(expected, rel=1e-12):
    return pytest.approx(expected, rel=rel, abs=0)


@pytest.mark.parametrize(("domain", "length"), [((0, 1), 1), ((1000, 1003), 3), ((0, 1e-6), 1e-6)])
def test_singular_values_of_the_volterra_operator(domain, length):
    assert norm(Opvar(R1=1, domain=domain)) == close(2 * length / np.pi, 1e-14)
    assert singular_values(Opvar(R1=1j, domain=domain), 40) == close(length / ((K - 0.5) * np.pi))


def test_eigenpairs_of_the_green_operator():
    values, functions = eigenpairs(GREEN, 40)
    assert values == close(1 / (K * np.pi) ** 2)
    points = np.linspace(0, 1, 9)
    for k in (1, 2, 40):
        found = functions[k - 1](points + 0.01 * (points < 1))
        expected = np.sqrt(2) * np.sin(k * np.pi * (points + 0.01 * (points < 1)))
        assert np.abs(found * np.sign(found[0]) - expected).max() < 1e-9


@pytest.mark.parametrize("operator", [V, V**4, 1 + V, 0 * V, Opvar(R0=1), Opvar(R0=x), Opvar(R0=x, R1=-1)])
def test_operators_without_isolated_eigenvalues(operator):
    assert eigenvalues(operator).shape == (0,)


@pytest.mark.parametrize(
    ("operator", "expected"),
    [
        (Opvar(R0=x), 1),
        (Opvar(R0="x*exp(-3*x)"), 1 / (3 * np.e)),
        (Opvar(R0=[[1, x], [0, 1]]), (1 + np.sqrt(5)) / 2),
        (Opvar(R0=x) - MEAN, 1),
        (1 - GREEN, 1),
        (1 + GREEN, 1 + 1 / np.pi**2),
        (Opvar(P=[[3, 4]]), 5),
        (Opvar(Q1=1, domain=(0, 4)), 2),
        (Opvar(Q2=[[x], [1]]), np.sqrt(4 / 3)),
        (0 * V, 0),
    ],
)
def test_norms_in_closed_form(operator, expected):
    assert norm(operator) == close(expected, 1e-13)


@pytest.mark.parametrize("weight", [1, 0.1, 0.05])
def test_a_norm_just_above_the_continuous_spectrum(weight):
    assert norm(Opvar(R0=x) + weight * MEAN) == close(1 / (1 - np.exp(-1 / weight)), 1e-13)


def test_a_norm_just_above_an_interior_maximum():
    gap = brentq(lambda g: 2e-3 * np.arctan(g**-0.5) / np.sqrt(g) - 1, 1e-9, 1, xtol=1e-20)
    assert norm(Opvar(R0=1 - x**2, R1=0.001, R2=0.001, domain=(-1, 1))) == close(1 + gap)


def test_eigenvalues_on_both_sides_of_a_continuous_spectrum():
    values, functions = eigenpairs(Opvar(P=2, Q1=1, Q2=1, R0=x))
    roots = [
        brentq(lambda v: v - 2 - np.log(v / (v - 1)), *ends, xtol=1e-15) for ends in ((2, 3), (-1, -0.01))
    ]
    assert values == close(roots)
    for value, (z, u) in zip(values, functions, strict=True):
        assert u(0.3) == close(z / (value - 0.3), 1e-8)
        assert z**2 + quad(lambda t, u=u: u(t) ** 2, 0, 1)[0] == close(1, 1e-8)


def test_a_non_normal_operator_has_conjugate_pairs_in_order():
    expected = 1 / (np.log(3) + 2j * np.pi * np.array([0, -1, 1, -2, 2]))
    assert eigenvalues(V + MEAN / 2, 5) == close(expected, 1e-10)


@pytest.mark.parametrize("matrix", [[[2, 0], [0, 2]], [[3, 1], [-1, 1]]], ids=["double", "defective"])
def test_multiple_eigenvalues_are_kept(matrix):
    assert eigenvalues(np.array(matrix) * GREEN, 4) == close(np.array([2, 2, 0.5, 0.5]) / np.pi**2)


def test_finite_rank():
    assert eigenvalues(MEAN) == close([1])
    assert singular_values(MEAN, 3) == pytest.approx([1, 0, 0], abs=1e-15)
    assert singular_values(Opvar(Q1=1), 3) == close([1])
    assert eigenvalues(Opvar(P=[[1, 1], [1, 1]])) == pytest.approx([2, 0], abs=1e-15)


def test_singular_values_end_in_the_essential_norm():
    assert singular_values(Opvar(R0=x) + MEAN, 3) == close([1 / (1 - 1 / np.e), 1, 1])


def test_bad_arguments_are_refused():
    with pytest.raises(GalerkinError, match="singular_values"):
        eigenvalues(Opvar(Q1=1))
    with pytest.raises(GalerkinError, match="k must be a whole number"):
        eigenvalues(V, 0)
    with pytest.raises(GalerkinError, match="takes an Opvar"):
        norm(np.eye(2))


def test_the_singular_functions_of_integration():
    left, values, right = svd(Opvar(R1=1), k=4)
    points, rates = np.linspace(0, 1, 9), np.pi * (np.arange(4) + 0.5)
    np.testing.assert_allclose(values, 1 / rates, rtol=1e-13)
    for u, v, rate in zip(left, right, rates, strict=True):
        sign = np.sign(v(0.0)) * 2**0.5
        np.testing.assert_allclose(
            [u(points), v(points)],
            sign * np.array([np.sin(rate * points), np.cos(rate * points)]),
            atol=1e-12,
        )
    assert len(left[0].plot().axes[0].lines) == 1


def test_singular_functions_with_finite_parts_and_a_multiplier():
    A = Opvar(Q1=[["1j*s"], [1]], R0="x", R1=3)
    left, values, right = svd(A, k=5)
    assert 0 < len(values) < 5 and values.min() > 1
    np.testing.assert_allclose(values, singular_values(A, 5)[: len(values)], rtol=1e-11)
    for (*y, v), value, u in zip(left, values, right, strict=True):
        finite, image = A(u)
        np.testing.assert_allclose([*finite, image(0.3)], value * np.array([*y, v(0.3)]), atol=1e-9)


def test_a_kernel_that_needs_hundreds_of_terms():
    """The eigenvalues of exp(-a |x - s|) are 2a / (a² + ω²), where ω/2 + atan(ω/a) is a multiple of π/2."""
    kernel = "exp(-50*abs(x - s))"
    roots = [
        brentq(lambda w, n=n: w / 2 + np.arctan(w / 50) - n * np.pi / 2, 0, 20, xtol=1e-14) for n in (1, 2, 3)
    ]
    found = eigenvalues(Opvar(R1=kernel, R2=kernel), k=3)
    np.testing.assert_allclose(found, 100 / (2500 + np.square(roots)), rtol=1e-12)
