"""Data that sampling could miss or spoil: narrow features, cancellation, samples and changing callables."""

import numpy as np
import pytest

import galerkin
import pde
from galerkin import AccuracyWarning

ENDS = "u(0, t) = 0; u(1, t) = 0; "
K = np.pi * np.arange(1, 200)


def solve(text, t_end=None, tol=1e-10, **declared):
    return galerkin.solve(pde.System(text, (0, 1), **declared), t_end, tol=tol)


def heat_kernel(x, source, time):
    return 2 * np.sin(K * x) @ (np.sin(K * source) * np.exp(-(K**2) * time))


def test_a_narrow_source_in_expanded_form():
    u = solve("-u_xx = 1 + exp(-1e8*(x^2 - 0.74*x + 0.1369))/(1e-4*sqrt(pi)); u(0) = u(1) = 0")["u"]
    assert u(0.5) == pytest.approx(1 / 8 + 0.37 / 2, rel=1e-12)


def test_a_narrow_bump_in_a_callable_start():
    bump = {"f": lambda x: np.exp(-(((x - 0.37) / 1e-4) ** 2))}
    u = solve("u_t = u_xx; " + ENDS + "u(x, 0) = f(x)", 0.1, 1e-6, parameters=bump)["u"]
    assert u(0.5, 0.1) == pytest.approx(1e-4 * np.sqrt(np.pi) * heat_kernel(0.5, 0.37, 0.1), rel=1e-5)


def test_a_pulse_that_is_narrow_in_both_variables():
    text = "u_t = u_xx + 1e8*exp(-1e8*((x - 0.3)^2 + (t - 0.4)^2)); " + ENDS + "u(x, 0) = 0"
    assert solve(text, 0.5, 1e-4)["u"](0.5, 0.5) == pytest.approx(
        np.pi * heat_kernel(0.5, 0.3, 0.1), rel=1e-4
    )


def test_a_narrow_source_that_moves_between_the_samples_is_warned_of():
    system = pde.System(
        "u_t = u_xx + 1e4*exp(-1e10*(x - 0.3 - 50*t)^2); " + ENDS + "u(x, 0) = sin(pi*x)", (0, 1)
    )
    with pytest.warns(AccuracyWarning):
        assert galerkin.solve(system, 1e-4, degree=8, dt=1e-4, tol=1e-3).error_estimate > 0.1


def test_fine_ripples_of_the_start_are_not_left_out():
    nodes = np.linspace(0, 1, 41)
    start = {"f": lambda x: np.interp(x, nodes, np.sin(np.pi * nodes))}
    text = "u_tt = u_xx; " + ENDS + "u(x, 0) = f(x); u_t(x, 0) = 0"
    with pytest.warns(AccuracyWarning, match="Raise degree"):
        solution = galerkin.solve(pde.System(text, (0, 1), parameters=start), 1, degree=14, tol=1e-5)
    xs = np.linspace(0, 1, 997)
    assert np.abs(solution["u"](xs, 1) + start["f"](xs)).max() < 2 * solution.error_estimate


def test_a_short_pulse_in_a_callable_input():
    system = pde.System("z_t(t) = w(t); z(0) = 0", inputs=["w"])
    z = galerkin.solve(system, 1, inputs={"w": lambda t: 1.0 * (np.abs(t - 0.6137) < 6e-5)})["z"]
    assert z(1) == pytest.approx(1.2e-4, rel=1e-9)


@pytest.mark.parametrize("k", [19, 25])
def test_a_formula_that_cancels(k):
    u = solve(f"u_xx = {k * k}*(cosh({k}*x) - sinh({k}*x)); u(0) = 1; u(1) = exp(-{k})")["u"]
    xs = np.linspace(0, 1, 50)
    assert np.abs(u(xs) - np.exp(-k * xs)).max() < 1e-13


@pytest.mark.parametrize("tol", [1e-10, 1e-12])
def test_a_noisy_callable_has_an_honest_estimate(tol):
    noisy = {"f": lambda x: 361 * (np.cosh(19 * x) - np.sinh(19 * x))}
    with pytest.warns(AccuracyWarning, match="noisy"):
        solution = solve("u_xx = f(x); u(0) = 1; u(1) = exp(-19)", tol=tol, parameters=noisy)
    xs = np.linspace(0, 1, 50)
    assert np.abs(solution["u"](xs) - np.exp(-19 * xs)).max() < 3 * solution.error_estimate


def test_a_callable_is_read_anew_in_each_solve():
    held = {"k": 1.0}
    system = pde.System(
        "u_xx = -k(x)*u - 1; u(0) = u(1) = 0", (0, 1), parameters={"k": lambda x: held["k"] + 0 * x}
    )
    for held["k"] in (1.0, 4.0):
        exact = (1 / np.cos(np.sqrt(held["k"]) / 2) - 1) / held["k"]
        assert galerkin.solve(system)["u"](0.5) == pytest.approx(exact, rel=1e-12)


@pytest.mark.parametrize("even", [True, False])
def test_heat_driven_by_samples_at_a_boundary(even):
    random = np.random.default_rng(0)
    times = np.linspace(0, 1, 61) if even else np.sort(np.append([0, 1], random.random(59)))
    values = np.sin(3 * times) + 0.01 * random.normal(size=61) * (times > 0)
    system = pde.System("u_t = u_xx; u(0, t) = 0; u(1, t) = w(t); u(x, 0) = 0", (0, 1), inputs=["w"])
    u = galerkin.solve(system, 1, inputs={"w": (times, values)})["u"]
    # The response to a ramp, summed over the changes of slope.
    changes, ages = np.diff(np.diff(values) / np.diff(times), prepend=0), 1 - times[:-1]
    transients = 2 * np.exp(-np.outer(ages, K**2)) @ (np.sin(0.7 * K) * -np.cos(K) / K**3)
    assert u(0.7, 1) == pytest.approx(changes @ (0.7 * ages + (0.7**3 - 0.7) / 6 + transients), abs=1e-11)


def test_thousands_of_samples_leave_no_drift():
    times = np.linspace(0, 50, 5001)
    values = np.random.default_rng(1).normal(size=5001)
    system = pde.System("z_t(t) = w(t); z(0) = 0", inputs=["w"])
    z = galerkin.solve(system, 50, inputs={"w": (times, values)})["z"]
    assert np.abs(z(times[1:]) - np.cumsum(values[1:] + values[:-1]) / 200).max() < 1e-11
