"""The figures and tables of Zayernouri, Ainsworth and Karniadakis (2015)."""

import itertools

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import eval_jacobi, gamma

import galerkin
from galerkin.methods.fractional.jacobi import products
from tests.galerkin.fractional_cases import advection, diffusion, helmholtz, hypercube, largest_error

pytestmark = pytest.mark.filterwarnings("ignore::galerkin.AccuracyWarning")


def error_at(case, degree, count=41, **options):
    system, exact = case
    solution = galerkin.solve(system, None if system.steady else 1, degree=degree, **options)
    error = largest_error(solution["u"], exact, count)
    assert error <= 10 * solution.error_estimate
    return error


@pytest.mark.parametrize(
    ("case", "orders"),
    [
        (advection, ("1/10", "1/2")),
        (diffusion, ("19/10",)),
        (helmholtz, ("11/10",)),
    ],
)
def test_figures_1_to_3_and_beyond(case, orders):
    case = case(*orders)
    errors = [error_at(case, degree, basis="jacobi") for degree in (3, 7, 15)]
    assert all(later < earlier / 1000 for earlier, later in itertools.pairwise(errors))
    assert max(error_at(case, degree) for degree in (30, 60)) < 1e-11


@pytest.mark.parametrize(
    ("dimension", "count", "printed"),
    [
        (4, 15, {2: 0.576869, 3: 0.034706, 4: 0.003990, 5: 0.0009071}),
        (6, 7, {2: 0.741056, 3: 0.055171, 4: 0.006578, 5: 0.001525}),
        (10, 4, {2: 0.903357, 3: 0.095305, 4: 0.0119229}),  # the last row is the benchmark
    ],
)
def test_table_1(dimension, count, printed):
    case = hypercube(dimension)
    for degree, error in printed.items():
        assert error / 2 < error_at(case, degree, count, basis="jacobi") <= error


def test_table_2():
    case = hypercube(4, "1", "32/5")
    printed = {3: 0.6225970, 5: 0.0336570, 7: 1.34e-5, 9: 1.06e-7, 11: 3.52e-9, 13: 2.54e-10}
    for degree, error in printed.items():
        assert error_at(case, degree, 15, basis="jacobi") <= 1.5 * error
    assert error_at(case, 7, 15) <= 1.5 * printed[7]


@pytest.mark.parametrize("order", [0.0, 0.4, 1.3])
def test_the_matrices_are_exact(order):
    mu, count = 0.65, 4
    points = np.linspace(0, 1, count)

    def entry(k, n):
        # The trial function as a sum of powers, each of which has a known derivative.
        weights = np.polynomial.polynomial.polyfit(points, eval_jacobi(n, -mu, mu, 2 * points - 1), n)
        powers = mu + np.arange(n + 1)
        derivative = np.polynomial.Polynomial(weights * gamma(powers + 1) / gamma(powers + 1 - order))
        return quad(
            lambda x: derivative(x) * eval_jacobi(k, mu, -mu, 2 * x - 1),
            0,
            1,
            weight="alg",
            wvar=(mu - order, mu),
        )[0]

    expected = [[entry(k, n) for n in range(count)] for k in range(count)]
    assert products(mu, order, count)[:, 1:] == pytest.approx(np.array(expected), abs=1e-12)


def test_a_size_beyond_memory_is_refused_with_the_estimate():
    with pytest.raises(galerkin.GalerkinError, match=r"1.02e\+13 unknowns and needs about 491,520.0 GB"):
        galerkin.solve(hypercube(10)[0], 1, degree=20)
