"""Nonlinear equations with delays, against the method of steps."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import galerkin
import pde
from galerkin.errors import MethodError
from tests.galerkin.elements_checks import assert_solves, solved


def by_steps(rate, history, lag, t_end):
    """Return the solution of z' = rate(t, z, past), where past(s) is known for s <= t - lag."""
    pieces = []

    def past(time):
        return (
            np.atleast_1d(history(time)) if time <= 0 else pieces[min(int(time / lag), len(pieces) - 1)](time)
        )

    for start in np.arange(0, t_end - 1e-9, lag):
        options = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-15, "dense_output": True}
        pieces.append(
            solve_ivp(lambda t, z: rate(t, z, past), (start, start + lag), past(start), **options).sol
        )
    return past


@pytest.mark.parametrize(
    ("text", "history", "rate", "past", "lag"),
    [
        ("z'(t) = z(t)*(1 - z(t - 1))", "0.1", lambda t, z, p: z * (1 - p(t - 1)), lambda t: 0.1, 1),
        (
            "z_t(t) = 2*z(t)*(1 - z(t - 1))",
            "2 + sin(t)",
            lambda t, z, p: 2 * z * (1 - p(t - 1)),
            lambda t: 2 + np.sin(t),
            1,
        ),
        (
            "z_t(t) = 2*z(t - 2)/(1 + z(t - 2)^10) - z(t - 0.5)",
            "cos(t)",
            lambda t, z, p: 2 * p(t - 2) / (1 + p(t - 2) ** 10) - p(t - 0.5),
            np.cos,
            0.5,
        ),
        (
            "z_tt(t) = -sin(z(t - 0.1))",
            "1",
            lambda t, z, p: [z[1], -np.sin(p(t - 0.1)[0])],
            lambda t: [1, 0],
            0.1,
        ),
    ],
)
def test_an_ode_against_the_method_of_steps(text, history, rate, past, lag):
    solution = galerkin.solve(pde.System(text, history={"z": history}), 8)
    exact, times = by_steps(rate, past, lag, 8), np.linspace(0, 8, 81)
    assert solution.method == "elements"
    assert solution["z"](times) == pytest.approx([exact(time)[0] for time in times], abs=3e-10)


def test_the_past_is_the_initial_value_or_jumps_to_it():
    """On the first delay z' = z (1 - history)."""
    assert_solves(
        solved("z_t(t) = z(t)*(1 - z(t - 1)); z(0) = 0.25", 1, None), z=lambda t: np.exp(0.75 * t) / 4
    )
    jumping = solved("z_t(t) = z(t)*(1 - z(t - 1)); z(0) = 1", 2, None, system={"history": {"z": "3"}})
    assert jumping["z"](2) == pytest.approx(np.exp(-1 - (1 - np.exp(-2)) / 2), rel=1e-10)


def test_a_pde_against_the_method_of_steps():
    """The reference is a cosine series, with products taken at its 24 nodes."""
    nodes, waves = (np.arange(24) + 0.5) / 24, np.pi * np.arange(24)
    basis = np.cos(np.outer(nodes, waves))
    second = basis * -(waves**2) @ np.linalg.inv(basis)
    exact = by_steps(
        lambda t, u, past: second @ u / 20 + 2 * u * (1 - past(t - 1)),
        lambda t: 1 + np.cos(np.pi * nodes) * np.exp(t) / 2,
        1,
        3,
    )
    text = "u_t = u_xx/20 + 2*u*(1 - u(x, t - 1)); u_x(0, t) = 0; u_x(1, t) = 0"
    u = solved(text, 3, system={"history": {"u": "1 + cos(pi*x)*exp(t)/2"}}, method="auto", tol=1e-8)["u"]
    for time in (0.5, 1.7, 3):
        assert u(nodes, time) == pytest.approx(exact(time), abs=2e-8)


@pytest.mark.parametrize(
    ("term", "known"),
    [
        ("u*u(0.5, t - 0.3)", "(x^2 + sin(t))*(0.25 + sin(t - 0.3))"),
        ("u_x(x, t - 0.3)^2", "4*x^2"),
        ("u*u_x(1, t - 0.002)", "2*(x^2 + sin(t))"),
        ("u*u_t(x, t - 0.4)/4", "(x^2 + sin(t))*cos(t - 0.4)/4"),
        ("integral(u(s, t - 0.3)^2, s, 0, 1)", "1/5 + 2*sin(t - 0.3)/3 + sin(t - 0.3)^2"),
    ],
)
def test_delayed_points_slopes_rates_and_integrals(term, known):
    text = f"u_t = u_xx + {term} + cos(t) - 2 - ({known}); u_x(0, t) = 0; u(1, t) = 1 + sin(t)"
    solution = solved(text, 1, system={"history": {"u": "x^2 + sin(t)"}})
    assert_solves(solution, u=lambda x, t: x**2 + np.sin(t))


def test_a_delayed_input_is_zero_at_first():
    solution = solved(
        "z_t(t) = w(t - 1)*z(t)^2; z(0) = 1", 2, None, system={"inputs": ["w"]}, inputs={"w": "-1"}
    )
    assert_solves(solution, z=lambda t: 1 / np.maximum(t, 1))


@pytest.mark.parametrize(
    ("term", "message"),
    [("z(t + 1)", "future"), ("z(t/2)", "not a real constant"), ("z_tt(t - 1)", "higher order")],
)
def test_other_delays_are_refused(term, message):
    with pytest.raises((MethodError, pde.PdeError), match=message):
        solved(f"z_t(t) = z(t)*{term}; z(0) = 1", 1, None)
