"""Jumps in the data, narrow features, extreme units and growing errors."""

import numpy as np
import pytest
from scipy.special import erf, erfc

import galerkin
from tests.galerkin.elements_checks import assert_solves, error_of, solved

INSULATED = "; u_x(0, t) = 0; u_x(1, t) = 0"


def test_a_start_that_breaks_the_condition():
    u = solved("u_t = u_xx; u(0, t) = 1; u(1, t) = 0; u(x, 0) = 0", 0.005)
    assert_solves(u, u=lambda x, t: erfc(x / 2 / t**0.5))
    ((start, stop),) = u["u"].rough_times
    assert start == 0 and stop < 1e-4 * 0.005
    assert u["u"](1e-9, 0.0) == 0
    with pytest.warns(galerkin.AccuracyWarning, match="rough data"):
        u["u"](0.0, stop / 2)


def test_copper_touches_wood_in_si_units():
    text = """
        where(x < 0, 3.4e6, 1e6)*u_t = dx(where(x < 0, 400, 0.15)*u_x)
        u(-0.5, t) = 400; u_x(0.02, t) = 0; u(x, 0) = where(x < 0, 400, 300)"""
    contact = np.average([400, 300], weights=np.sqrt([400 * 3.4e6, 0.15e6]))

    def exact(x, t):
        far, diffusivity = np.where(x < 0, 400, 300), np.where(x < 0, 400 / 3.4e6, 0.15e-6)
        return contact + (far - contact) * erf(abs(x) / 2 / np.sqrt(diffusivity * t))

    assert_solves(solved(text, 10, (-0.5, 0.02), method="auto"), u=exact)


@pytest.mark.parametrize("step", ["where(t > 0.002, 1, 0)", lambda t: 1.0 * (t > 0.002)])
def test_an_input_that_jumps(step):
    text = "u_t = u_xx; u(0, t) = w(t); u(1, t) = 0; u(x, 0) = 0"
    solution = solved(text, 0.006, system={"inputs": ["w"]}, inputs={"w": step}, tol=1e-7)
    assert_solves(solution, 1e-7, u=lambda x, t: np.where(t > 0.002, erfc(x / 2 / (t - 0.002) ** 0.5), 0))


def test_a_step_into_a_medium_that_hardly_conducts():
    """The solution is a function of x/sqrt(t), which nothing in the method knows."""
    u = solved("u_t = dx(u^2*u_x); u(0, t) = 1; u(1, t) = 0.2; u(x, 0) = 0.2", 0.1, tol=1e-5)["u"]
    xs = np.linspace(0, 0.6, 300)
    assert np.abs(u(xs, 0.1) - u(xs / 3, 0.1 / 9)).max() < 2e-5
    assert u(0.15, 0.1) > 0.7 > 0.21 > u(0.6, 0.1)


def test_a_brief_narrow_source_is_not_missed():
    source = "1000*exp(-((x - 0.37)/0.0005)^2 - ((t - 0.6)/0.002)^2)"
    heat = {"outputs": {"heat": "integral(u(s, t), s, 0, 1)"}}
    solution = solved(f"u_t = dx((1 + u)*u_x) + {source}; u(x, 0) = 0{INSULATED}", 1.0, system=heat, tol=1e-5)
    assert solution["heat"](1.0) == pytest.approx(np.pi * 1e-3, rel=1e-5)


def test_a_state_that_only_rounding_drives_at_first():
    text = "u_t = u_xx; z_t(t) = u(1, t)^2; u_x(0, t) = -1; u_x(1, t) = 0; u(x, 0) = 0; z(0) = 0"
    solution = solved(text, 0.2, tol=1e-7)
    nodes, weights = np.polynomial.legendre.leggauss(80)
    times, images = 0.1 * (nodes + 1), np.arange(1, 12, 2)[:, None]
    end = 2 * (
        2 * np.sqrt(times / np.pi) * np.exp(-(images**2) / 4 / times) - images * erfc(images / 2 / times**0.5)
    )
    assert solution["z"](0.2) == pytest.approx(0.1 * weights @ end.sum(axis=0) ** 2, rel=1e-7)


def test_units_do_not_matter():
    text = "u_t = 1e-13*u_xx - 1e-22*u^2; u_x(0, t) = 0; u_x(1e-6, t) = 0; u(x, 0) = 1e21"
    assert_solves(solved(text, 100, (0, 1e-6)), u=lambda x, t: 1e21 / (1 + t / 10))


def test_errors_do_not_ignite_ahead_of_a_fisher_front():
    text = "u_t = u_xx + u*(1 - u); u_x(0, t) = 0; u_x(160, t) = 0; u(x, 0) = exp(-x^2)"
    u = solved(text, 50, (0, 160), tol=1e-4)["u"]
    # Strang splitting into the exact reaction and a positive heat kernel keeps the tail's relative accuracy.
    xs, step = np.linspace(-160, 160, 3201), 0.025
    split, kernel = np.exp(-(xs**2)), np.exp(-(np.linspace(-3, 3, 61) ** 2) / (4 * step))

    def reacted(values):
        return values / (values + (1 - values) * np.exp(-step / 2))

    for _ in range(2000):
        split = reacted(np.convolve(reacted(split), kernel / kernel.sum(), "same"))
    assert np.abs(u(xs[1600:], 50) - split[1600:]).max() < 1e-4
    assert abs(u(150, 50)) < 1e-9


def test_a_porous_medium_gets_an_honest_warning():
    text = "u_t = dxx(u^2); u(-6, t) = 0; u(6, t) = 0; u(x, 0) = max(1 - x^2/12, 0)"
    with pytest.warns(galerkin.AccuracyWarning, match="kink"):
        solution = solved(text, 1.0, (-6, 6), budget=0.3)
    error = error_of(
        solution["u"], lambda x, t: np.maximum(1 - x**2 / 12 / (1 + t) ** (2 / 3), 0) / (1 + t) ** (1 / 3)
    )
    assert error < min(0.01, 10 * solution.error_estimate)


def test_a_tolerance_below_rounding_warns():
    with pytest.warns(galerkin.AccuracyWarning, match="Rounding"):
        solution = solved(f"u_t = u_xx - u^2; u(x, 0) = 1{INSULATED}", 1.0, tol=1e-17)
    assert_solves(solution, 1e-12, u=lambda x, t: 1 / (1 + t))
