"""The examples and Table 1 of Peet and Peet (2024)."""

import itertools
import warnings

import numpy as np
import pytest

from galerkin import AccuracyWarning
from tests.galerkin.peet_examples import EXAMPLES, HEAT


@pytest.mark.parametrize("name", EXAMPLES)
def test_example_to_eleven_digits(name):
    case = EXAMPLES[name]
    solution = case.check(1e-11, tol=1e-12)
    assert case.final_l2_error(solution) <= 1e-11


@pytest.mark.parametrize("weight", ["legendre", "chebyshev"])
def test_heat_keeps_thirteen_digits_as_the_degree_grows(weight):
    for degree in [24, 25, 33, 48, 77, 128, 161, 200, 256]:
        solution = HEAT.solve(degree=degree, weight=weight)
        assert solution.degree == degree
        assert HEAT.final_l2_error(solution) <= 1e-13


@pytest.mark.parametrize(
    ("integrator", "dt", "published"),
    [
        ("bdf3", 1e-3, 1e-7),
        ("bdf4", 1e-3, 1e-10),
        ("gauss", None, 1e-12),
        ("exact", None, 1e-12),
        ("exact-mass", None, 1e-15),
    ],
)
def test_table_1(integrator, dt, published):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        solution = HEAT.solve(degree=48, integrator=integrator, dt=dt)
    xs = np.linspace(-1, 1, 2001)
    root_mean_square = np.sqrt(np.mean((solution["u"](xs, 0.1) - HEAT.exact["u"](xs, 0.1)) ** 2))
    assert root_mean_square <= 10 * published
    assert HEAT.error(solution) <= 10 * solution.error_estimate


@pytest.mark.parametrize(
    ("name", "integrator"),
    [
        *itertools.product(["1b", "2, mode 2"], ["exact", "exact-mass", "gauss"]),
        ("4a, splitting", "exact"),
        ("1a", "bdf3"),
        ("1a", "bdf4"),
    ],
)
def test_the_papers_integrators_find_their_own_steps(name, integrator):
    EXAMPLES[name].check(1e-7, tol=1e-7, integrator=integrator)


def test_gauss_over_a_long_time():
    EXAMPLES["3b"].check(integrator="gauss")
