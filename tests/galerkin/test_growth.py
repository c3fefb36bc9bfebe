"""Growing modes that are still small must not be damped, and what they magnify counts in the estimate."""

import math

import numpy as np
import pytest
import scipy.special

import galerkin
import pde
from galerkin import AccuracyWarning
from galerkin.integrators.growth import longest_step
from galerkin.integrators.tableau import tableau

ENDS = "u(0, t) = 0; u(1, t) = 0; "


def solve(text, t_end, domain=(0, 1), **options):
    return galerkin.solve(pde.System(text, domain), t_end, **options)


def driven(rate, power):
    """z(1) for z' = rate z + t^power from rest, but for terms far below rounding."""
    return math.factorial(power) * np.exp(rate) / rate ** (power + 1)


@pytest.mark.parametrize("options", [{}, {"tol": 1e-4}, {"integrator": "exact"}])
def test_a_mode_that_a_smooth_force_barely_excites(options):
    z = solve("z_t(t) = 500*z(t) + t^5; z(0) = 0", 1, None, **options)["z"]
    assert z(1) == pytest.approx(driven(500, 5), rel=options.get("tol", 1e-10))


@pytest.mark.parametrize(
    ("text", "method", "place", "rate"),
    [
        ("u_t = u_xx + 500*u + t^5*sin(pi*x); " + ENDS, "pie", 0.5, 500 - np.pi**2),
        ("u_t = (500 + x)*u + t^5; ", "pie", 0.5, 500.5),
        ("u_t + x*u_x = 500*u + t^5; ", "dual-petrov", 0.5, 500),
    ],
)
def test_the_same_in_space(text, method, place, rate):
    u = solve(text + "u(x, 0) = 0", 1, method=method)["u"]
    assert u(place, 1) == pytest.approx(driven(rate, 5), rel=1e-9)


def test_an_oscillating_mode():
    rate = 1 + 1000j
    with pytest.warns(AccuracyWarning, match="Rounding"):
        solution = solve("z_tt(t) - 2*z_t(t) + (1 + 1e6)*z(t) = t^3; z(0) = 0; z_t(0) = 0", 40, None)
    # The residues of 6 exp(s t) / (s^4 (s - rate) (s - conj(rate))) at the two complex poles.
    times = np.linspace(39.99, 40, 50)
    exact = 2 * (6 * np.exp(rate * times) / (rate**4 * 2000j)).real
    exact += (times**3 + 6 * times**2 / (1 + 1e6) - 6 * times / (1 + 1e6)) / (1 + 1e6)
    assert (
        np.abs(solution["z"](times) - exact).max() / np.abs(exact).max() < 3 * solution.error_estimate < 1e-3
    )


def test_a_rate_that_varies_in_time():
    z = solve("z_t(t) = 1000*t*z(t) + t^9; z(0) = 0", 1, None)["z"]
    assert z(1) == pytest.approx(np.exp(500) * math.factorial(4) / (2 * 500**5), rel=1e-9)


def test_growth_through_a_delay():
    system = pde.System("z_t(t) = 300*z(t - 0.001) + t^7", history={"z": 0})
    rate = scipy.special.lambertw(0.3).real / 0.001
    assert galerkin.solve(system, 1)["z"](1) == pytest.approx(driven(rate, 7) / (1 + 0.001 * rate), rel=1e-9)


def test_an_oscillation_that_a_delay_drives_away_from_rest():
    system = pde.System("z_t(t) = -300*(z(t - 0.01) - 1)", history={"z": "1 + 1e-9"})
    rate = scipy.special.lambertw(-3) / 0.01
    residue = (1 - 300 * (1 - np.exp(-0.01 * rate)) / rate) / (1 + 0.01 * rate)
    exact = 2e-9 * (residue * np.exp(rate)).real
    assert galerkin.solve(system, 1, tol=1e-4)["z"](1) == pytest.approx(exact, rel=1e-4)


def test_a_mode_of_the_data_that_is_far_below_the_tolerance():
    text = "u_t = -1e-5*u_xxxx - 0.018*pi^2*u_xx - 750*u; " + ENDS + "u_xx(0, t) = 0; u_xx(1, t) = 0; "
    with pytest.warns(AccuracyWarning):
        u = solve(text + "u(x, 0) = sin(pi*x) + 1e-13*sin(30*pi*x)", 1)["u"]
    assert u(1 / 60, 1) == pytest.approx(1e-13 * np.exp(8.1 * np.pi**4 - 750), rel=0.05)


def test_a_mode_in_a_thin_layer_at_a_robin_end():
    text = "u_t = 1e-4*u_xx + t^6*x^10; u_x(0, t) = -1000*u(0, t); u_x(1, t) = 0; u(x, 0) = 1e-12"
    assert solve(text, 1, tol=1e-6)["u"](0, 1) == pytest.approx(2e-12 * np.exp(100), rel=1e-6)


def test_magnified_rounding_is_warned_of():
    with pytest.warns(AccuracyWarning, match="growing modes"):
        solution = solve("u_t = u_xx + 4*pi^2*u; " + ENDS + "u(x, 0) = sin(2*pi*x) + 1e-16*sin(pi*x)", 1.2)
    assert solution.error_estimate > 0.2


def test_an_unstable_state_at_exact_rest_spoils_nothing():
    solution = solve("a_t(t) = 100*a(t); b_t(t) = a(t) - b(t); a(0) = 0; b(0) = 1", 1, None)
    assert solution["a"](1) == 0
    assert solution["b"](1) == pytest.approx(math.exp(-1), rel=1e-12)


def test_stiff_decay_keeps_its_long_steps():
    assert solve("z_t(t) = -1e9*(z(t) - cos(t)) - sin(t); z(0) = 1", 10, None).details["steps"] <= 4


@pytest.mark.parametrize("rate", [500, 1 + 1000j])
def test_the_longest_step_follows_its_mode(rate):
    z, integral = rate * longest_step([rate], 14, 1e-8), tableau(14).integral
    factor = np.linalg.solve(np.eye(14) - z * integral, np.ones(14))[-1]
    assert abs(factor / np.exp(z) - 1) < 1e-9
