"""Fractional, many-variable and singular problems, as users type them."""

import math

import numpy as np
import pytest
import sympy
from scipy.special import erfc, gamma

import galerkin
import pde

SHARES = np.array([0, 1e-6, 1e-3, 0.21, 0.5, 0.77, 0.9999, 1])


def assert_meets(solution, exact, *grid, tol=1e-10):
    points = np.ix_(*grid)
    error = np.abs(solution["u"](*points) - exact(*points)).max() / np.abs(exact(*points)).max()
    assert error <= min(tol, max(10 * solution.error_estimate, 1e-13))


def test_space_fractional_diffusion_with_a_vanishing_coefficient():
    system = pde.System(
        """
        u_t = gamma(2.2)*x^2.8/6*rl(u, x, 1.8) - (1 + x)*exp(-t)*x^3
        u(0, t) = 0; u(1, t) = exp(-t); u(x, 0) = x^3
        """,
        (0, 1),
    )
    assert_meets(galerkin.solve(system, 1), lambda x, t: np.exp(-t) * x**3, SHARES, SHARES)


def test_a_callable_that_is_infinite_at_an_end_other_than_zero():
    def forcing(x):
        return gamma(1.3) / gamma(0.5) / math.sqrt(1 + x)

    system = pde.System("rl(u, x, 0.8) = f(x); u(-1) = 0", (-1, 1), parameters={"f": forcing})
    assert_meets(galerkin.solve(system, tol=1e-9), lambda x: (1 + x) ** 0.3, 2 * SHARES - 1)


def test_a_heated_rod_whose_callable_source_is_singular_at_the_far_end():
    def source(x, t):
        return np.cbrt(2 - x) + t * 4 / 9 * (2 - x) ** (-5 / 3)

    text = "u_t = 2*u_xx + f(x, t); u(1, t) = t; u(2, t) = 0; u(x, 0) = 0"
    solution = galerkin.solve(pde.System(text, (1, 2), parameters={"f": source}), 1, method="sinc", tol=1e-6)
    assert_meets(solution, lambda x, t: t * np.cbrt(2 - x), 1 + SHARES, SHARES, tol=1e-6)


def test_a_damped_oscillation_for_all_time():
    x, t = sympy.symbols("x t")
    u = sympy.exp(-t) * sympy.sin(3 * t) * x * (2 - x)
    text = "u_t = 0.5*u_xx + f; u(0, t) = u(2, t) = 0; u(x, 0) = 0"
    system = pde.System(text, (0, 2), parameters={"f": u.diff(t) - u.diff(x, 2) / 2})
    solution = galerkin.solve(system, math.inf, tol=1e-5)
    assert_meets(solution, sympy.lambdify((x, t), u), 2 * SHARES, np.linspace(0, 12, 50), tol=1e-5)


@pytest.mark.parametrize(
    ("pulse", "t_end"), [("exp(-(t - 1000)^2)", math.inf), ("1e6*exp(-((x - 0.21)/1e-6)^2)", 1)]
)
def test_a_late_or_narrow_pulse_is_not_missed_in_silence(pulse, t_end):
    system = pde.System(f"u_t = u_xx + {pulse}; u(0, t) = u(1, t) = 0; u(x, 0) = sin(pi*x)", (0, 1))
    with pytest.warns(galerkin.AccuracyWarning):
        assert galerkin.solve(system, t_end, method="sinc", degree=24, tol=1e-2).error_estimate > 0.1


def test_a_slab_cut_from_a_half_space_for_all_time():
    system = pde.System("u_t = u_xx; u(0, t) = 1; u(1, t) = erfc(1/(2*sqrt(t))); u(x, 0) = 0", (0, 1))
    solution = galerkin.solve(system, math.inf, tol=1e-5)
    assert_meets(
        solution, lambda x, t: erfc(x / (2 * t**0.5)), SHARES, np.geomspace(1e-6, 1e12, 19), tol=1e-5
    )


def test_a_plate_with_one_hot_side():
    plate = pde.System(
        "u_xx + u_yy = 0; u(0, y) = u(1, y) = u(x, 0) = 0; u(x, 1) = 100", {"x": (0, 1), "y": (0, 1)}
    )
    with pytest.warns(galerkin.AccuracyWarning, match=r"corner in which .*u\(x, 1\) = 100` disagree"):
        solution = galerkin.solve(plate, tol=1e-3)
    # The four turned copies of the plate add up to a constant.
    assert solution["u"](0.5, 0.5) == pytest.approx(25, abs=1e-4)


@pytest.mark.parametrize("degree", [None, 12])
def test_fractional_diffusion_with_the_wrong_sign(degree):
    system = pde.System("caputo(u, t, 0.5) + rl(u, x, 1.5) = x*t; u(0, t) = u(1, t) = 0; u(x, 0) = 0", (0, 1))
    with pytest.raises(pde.IllPosedError, match="change the sign"):
        galerkin.solve(system, 1, degree=degree)
