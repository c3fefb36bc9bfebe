"""The method "sinc": the tables of Lewis (1989), and data that the thesis does not treat."""

import math

import numpy as np
import pytest
from numpy import cos, exp, pi, sin
from scipy.special import erf, erfc

import galerkin
import pde
from tests.galerkin.sinc_cases import error_at_nodes, example, heat, parabola, sine_series

inf = math.inf
SHARES = np.array([0, 1e-9, 1e-4, 0.01, 0.13, 0.3, 0.5, 0.77, 0.999, 1])[:, None]
TIMES = np.array([0, 1e-12, 1e-8, 1e-4, 0.01, 0.1, 0.5, 1, 2, 20, 1e3, 1e9, 1e100])

# Examples 2 and 6 have the errors that their printed parameters give, which are not the printed ones.
TABLES = {
    1: {4: 0.92e-3, 8: 0.27e-3, 16: 0.84e-4, 32: 0.71e-5},
    2: {4: 2.9e-3, 8: 8.0e-4, 16: 1.5e-4, 32: 1.8e-5},
    3: {4: 0.36e-3, 8: 0.66e-4, 16: 0.81e-5, 32: 0.22e-6},
    4: {4: 0.40e-2, 8: 0.11e-2, 16: 0.21e-3, 32: 0.26e-4},
    5: {2: 0.22e-3, 4: 0.57e-4, 8: 0.50e-5, 16: 0.21e-6},
    6: {4: 3.5e-3, 8: 5.5e-4, 16: 7.5e-5, 32: 7.4e-6},
    7: {4: 0.10e-1, 8: 0.33e-2, 16: 0.23e-3, 32: 0.13e-4},
}


def error_of(solution, exact):
    (a, b), (_, end) = solution["u"].ranges
    x, t = a + (b - a) * SHARES, TIMES[end >= TIMES]
    return np.abs(solution["u"](x, t) - exact(x, t)).max() / np.abs(exact(x, t)).max()


@pytest.mark.parametrize("number", TABLES)
def test_the_tables(number):
    system, exact, exponents = example(number)
    for degree, printed in TABLES[number].items():
        with pytest.warns(galerkin.AccuracyWarning):
            solution = galerkin.solve(system, inf, degree=degree, **exponents)
        assert error_at_nodes(solution, exact) <= 1.1 * printed
        assert error_of(solution, exact) <= 3 * solution.error_estimate


@pytest.mark.parametrize(
    ("number", "degree", "step", "limits"),
    [(1, 32, 0.5554, (32, 32, 32, 4)), (4, 8, 1.1107, (8, 8, 4, 2)), (5, 16, 0.4535, (16, 16, 48, 6))],
)
def test_step_and_limits_are_the_printed_ones(number, degree, step, limits):
    system, _, exponents = example(number)
    details = galerkin.solve(system, inf, degree=degree, tol=0.5, **exponents).details
    assert (details["step"], details["limits"]) == (pytest.approx(step, abs=1e-4), limits)


@pytest.mark.parametrize(("number", "degree", "reached"), [(3, 72, 1e-9), (4, 128, 1e-7)])
def test_beyond_the_last_row(number, degree, reached):
    system, exact, exponents = example(number)
    assert error_at_nodes(galerkin.solve(system, inf, degree=degree, tol=1e-5, **exponents), exact) < reached


def test_the_default_tolerance_with_no_exponents():
    system, exact, _ = example(4)
    solution = galerkin.solve(system, inf)
    assert solution.method == "sinc"
    assert error_of(solution, exact) <= solution.error_estimate <= 1e-10


def uniform_start(x, t):
    width = 2 * np.sqrt(np.maximum(t, 1e-300))
    early = erf(x / width) - erfc((1 - x) / width)
    return np.where(t == 0, 1, np.where(t < 1e-3, early, sine_series(x, t, lambda k: 4 / k)))


def decaying_ends(x, t):
    return 1 + cos(x) * exp(-t)


CASES = {
    "a jump in each corner": (("u_xx", "1"), inf, uniform_start),
    "the same for a finite time": (("u_xx", "1"), 0.5, uniform_start),
    "constant forcing": (("u_xx + 2",), inf, lambda x, t: x * (1 - x) - parabola(x, t)),
    "everything lifted": (
        ("0.3*u_xx - 0.7*u_x - 2*u + exp(-t)*(1.3*cos(x) - 0.7*sin(x)) + 2", "1 + cos(x)",
         ("1 + cos(2)*exp(-t)", "1 + cos(5)*exp(-t)"), (2, 5)), inf, decaying_ends,
    ),
    "algebraic decay": (
        ("u_xx + sin(pi*x)*(pi^2/(1 + t) - 1/(1 + t)^2)", "sin(pi*x)"), inf,
        lambda x, t: sin(pi * x) / (1 + t),
    ),
    "roots in x and t": (
        ("u_xx + exp(-t)*(sqrt(x)*(0.5/sqrt(t) - sqrt(t)) + sqrt(t)*x^-1.5/4)", "0",
         ("0", "sqrt(t)*exp(-t)")),
        inf, lambda x, t: (x * t) ** 0.5 * exp(-t),
    ),
    "a root at the end that grows": (
        ("u_xx + (1 - x)*0.5/sqrt(t)", "0", ("sqrt(t)", "0")), 2, lambda x, t: (1 - x) * t**0.5,
    ),
    "singular at ends that are not zero": (
        ("u_xx + exp(-t)*((1 - t)*(1 - x^2)^1.5 - t*(6*x^2 - 3)/sqrt(1 - x^2))", "0", ("0", "0"), (-1, 1)),
        inf, lambda x, t: t * exp(-t) * (1 - x * x) ** 1.5,
    ),
    "periodic forcing": (("u_xx + sin(pi*x)*(cos(t) + pi^2*sin(t))",), 2, lambda x, t: sin(pi * x) * sin(t)),
    "growth": (("u_xx + 15*u", "1j*sin(pi*x)"), 2, lambda x, t: 1j * sin(pi * x) * exp((15 - pi**2) * t)),
    "physical units": (
        ("1e-7*u_xx", "300 + 20*sin(100*pi*x)", ("300", "300"), (0, 0.01)), inf,
        lambda x, t: 300 + 20 * sin(100 * pi * x) * exp(-1e-3 * pi**2 * t),
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", CASES)
def test_closed_forms(name):
    arguments, t_end, exact = CASES[name]
    solution = galerkin.solve(heat(*arguments), t_end, method="sinc", tol=1e-7)
    assert error_of(solution, exact) <= min(1e-7, 3 * solution.error_estimate)


def test_a_jump_that_is_carried_along():
    k = pi * np.arange(1, 60)
    weights = 2 * k * (1 - cos(k) * exp(-1.5)) / (2.25 + k * k)
    expected = exp(1.5 * SHARES - 0.0225) * sin(k * SHARES) @ (weights * exp(-0.01 * k * k))
    u = galerkin.solve(heat("u_xx - 3*u_x", "1"), inf, tol=1e-7)["u"]
    assert u(SHARES[:, 0], 0.01) == pytest.approx(expected, abs=1e-7)


def test_a_pulse_between_the_nodes_is_noticed():
    with pytest.warns(galerkin.AccuracyWarning):
        solution = galerkin.solve(heat("u_xx + exp(-(t - 300)^2)", "sin(pi*x)"), inf, degree=24, tol=1e-3)
    assert solution.error_estimate > 0.1


def test_callables_outputs_files_and_plots(tmp_path):
    system = heat("u_xx + w(x, t)", "1", inputs=["w"], outputs={"mean": "integral(u(s, t), s, 0, 1)"})
    solution = galerkin.solve(system, inf, tol=1e-6, inputs={"w": lambda x, t: 1 / x})
    assert solution["u"](0.5, inf) == pytest.approx(math.log(2) / 2, abs=1e-6)
    assert solution["mean"]([0, inf]) == pytest.approx([1, 0.25], abs=1e-6)
    solution.save(tmp_path / "u.npz")
    x, t = np.random.default_rng(0).random((2, 50))
    assert galerkin.load(tmp_path / "u.npz")["u"](x, t) == pytest.approx(
        np.diagonal(solution["u"](x[:, None], t))
    )
    x, values = solution.plot("u", kind="snapshots", times=[50]).axes[0].lines[0].get_data()
    assert values[1:] == pytest.approx(-x[1:] * np.log(x[1:]), abs=1e-6)


def test_the_pie_method_points_here():
    with pytest.warns(galerkin.AccuracyWarning, match='method="sinc"'):
        galerkin.solve(heat("u_xx + x^(-1.5)"), 1, tol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("u_xx + sin(t)",), "sin.t. has no limit"),
        (("u_xx", "0", ("t", "0")), "t has no limit"),
        (("u_xx + exp(t)",), "has no limit"),
        (("u_xx + 15*u", "sin(pi*x)"), r"exp\(5.13\*t\)"),
        (("u_xx + pi^2*u", "sin(pi*x)"), "outweighs diffusion"),
        (("u_xx + where(t < 1, 1, 0)",), 'at t = 1.*method="pie"'),
        (("u_xx", "min(x, 1 - x)"), "at x = 0.5.*finite t_end"),
        (("u_xx + 1/x^2",), "too singular at x = 0"),
        (("u_xx + 1/t",), "too singular at t = 0"),
        (("(1 + x)*u_xx",), "varies. Give a finite t_end"),
        (("rl(u, x, 1.5)",), 'Use method="fractional"'),
        (("-u_xx",), "backward"),
    ],
)
def test_refusals_name_their_cause(arguments, message):
    with pytest.raises((pde.PdeError, galerkin.GalerkinError), match=message):
        galerkin.solve(heat(*arguments), inf, method="sinc")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": -1}, "alpha must be a positive"),
        ({"dt": 0.1}, "leave out dt"),
        ({"degree": 10**5}, "The limits are"),
    ],
)
def test_options_that_do_not_apply(options, message):
    with pytest.raises(galerkin.GalerkinError, match=message):
        galerkin.solve(example(1)[0], inf, **options)
