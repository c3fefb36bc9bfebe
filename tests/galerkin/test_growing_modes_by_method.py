"""Modes that grow from nothing, in the methods "elements", "fractional" and "sinc"."""

import math

import numpy as np
import pytest
from numpy import exp, pi, sin
from scipy.integrate import solve_ivp
from scipy.special import erfcx, gamma

import galerkin
from tests.galerkin.elements_checks import assert_solves, error_of, solved

ENDS = "; u(0, t) = 0; u(1, t) = 0"
# It makes an equation nonlinear, and changes no digit of a solution below 1e130.
FAINT = " + 1e-300*{}^2"


def from_rest(rate, power):
    """Return the solution of z' = rate z + t^power, z(0) = 0."""
    scale = math.factorial(power) / rate ** (power + 1)
    return lambda t: (
        scale * (exp(rate * t) - sum((rate * t) ** k / math.factorial(k) for k in range(power + 1)))
    )


@pytest.mark.parametrize(("method", "extra"), [("elements", FAINT.format("z(t)")), ("fractional", "")])
def test_a_mode_that_starts_from_rest(method, extra):
    solution = solved(f"z_t(t) = 200*z(t) + t^5{extra}; z(0) = 0", 1, None, method=method, tol=1e-7)
    assert_solves(solution, 1e-7, z=from_rest(200, 5))


@pytest.mark.parametrize("mesh", [{}, {"degree": 14}])
@pytest.mark.parametrize("flux", ["u_xx", "dx(u_x + 1e-300*u^2)"])
def test_a_mode_in_space_that_starts_from_rest(flux, mesh):
    text = f"u_t = {flux} + (200 + pi^2)*u + t^5*sin(pi*x); u(x, 0) = 0" + ENDS
    solution = solved(text, 1, tol=1e-7, **mesh)
    assert_solves(solution, 1e-7, u=lambda x, t: from_rest(200, 5)(t) * sin(pi * x))


def test_a_mode_that_a_boundary_condition_drives_on_a_fine_mesh():
    """With u_x = 12 u at both ends, exp(12 x) grows at the rate 144."""
    text = "u_t = u_xx + t^5*exp(12*x); u_x(0, t) = 12*u(0, t); u_x(1, t) = 12*u(1, t); u(x, 0) = 0"
    solution = solved(text, 1, tol=1e-6, elements=12, degree=10)
    assert_solves(solution, 1e-6, u=lambda x, t: from_rest(144, 5)(t) * exp(12 * x))


def test_an_oscillation_that_starts_from_rest():
    root = 20 + 1000j
    text = f"z_tt(t) - 40*z_t(t) + 1000400*z(t) = t^3{FAINT.format('z(t)')}; z(0) = 0; z_t(0) = 0"
    assert_solves(solved(text, 1.5, None, tol=1e-6), 1e-6, z=lambda t: from_rest(root, 3)(t).imag / 1000)


def test_a_slow_passage_into_instability():
    """The mode is stable while the steps grow long, and then grows by e^36."""
    text = "z_t(t) = 800*(t - 0.7)*z(t) + t^5 - 1e-30*z(t)^2; z(0) = 0"
    exact = solve_ivp(
        lambda t, z: 800 * (t - 0.7) * z + t**5 - 1e-30 * z**2, (0, 1), [0], "DOP853", rtol=1e-12, atol=1e-25
    )
    assert solved(text, 1, None, tol=1e-7)["z"](1) == pytest.approx(exact.y[0, -1], rel=1e-7)


def test_a_fractional_mode_that_starts_from_rest():
    def exact(t):
        return erfcx(-8 * t**0.5) - sum((8 * t**0.5) ** k / gamma(1 + k / 2) for k in range(9))

    text = "caputo(z, t, 0.5) = 8*z + 8^9*t^4/24; z(0) = 0"
    assert_solves(solved(text, 1, None, method="auto", tol=1e-6), 1e-6, z=exact)


@pytest.mark.parametrize(
    ("method", "options"), [("elements", {}), ("fractional", {}), ("sinc", {"degree": 40})]
)
def test_growth_that_magnifies_rounding_warns(method, options):
    text = "u_t = u_xx + 4*pi^2*u; u(x, 0) = sin(2*pi*x) + 1e-16*sin(pi*x)" + ENDS
    with pytest.warns(galerkin.AccuracyWarning):
        solution = solved(text, 1.2, method=method, **options)
    assert solution.error_estimate > 0.01


def test_a_seed_that_rounding_takes_off_an_equilibrium_warns():
    with pytest.warns(galerkin.AccuracyWarning, match="growing mode"):
        solved("z_t(t) = 60*(z(t) - 1)*(2 - z(t)); z(0) = 1 + 1e-19", 1, None)


def test_a_tiny_seed_keeps_its_digits_and_zero_stays_zero():
    logistic = "z_t(t) = 100*z(t)*(1 - z(t)); z(0) = "
    assert_solves(solved(logistic + "1e-30", 1, None), z=lambda t: 1 / (1 + 1e30 * exp(-100 * t)))
    assert solved(logistic + "0", 1e4, None)["z"](1e4) == 0


def test_the_rounding_of_a_brief_pulse_counts():
    """Floats near t = 0.7 give its length to 1e-4 only."""
    text = "z_t(t) = where(0.7 < t < 0.7 + 1e-12, 1e12, 0) - 1e-300*z(t)^2; z(0) = 0"
    with pytest.warns(galerkin.AccuracyWarning):
        solution = solved(text, 1, None)
    assert error_of(solution["z"], lambda t: np.heaviside(t - 0.7, 0)) < 10 * solution.error_estimate
