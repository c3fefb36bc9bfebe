"""Solves that must stop, systems that must be refused, and options."""

import numpy as np
import pytest

import galerkin
from galerkin.errors import GalerkinError, MethodError, SolveError
from pde.errors import EquationError, IllPosedError
from tests.galerkin.elements_checks import assert_solves, solved

ENDS, INSULATED = "; u(0, t) = 0; u(1, t) = 0", "; u_x(0, t) = 0; u_x(1, t) = 0"
START = "; u(x, 0) = sin(pi*x)"
DECAY = "u_t = u_xx - u^2; u(x, 0) = 1" + INSULATED


def stopped(text, t_end, match, **options):
    with pytest.raises(SolveError, match=match) as caught:
        solved(text, t_end, **options)
    return caught.value


def test_blow_up_carries_its_time_and_the_solution_so_far():
    error = stopped("u_t = u_xx + u^2; u(x, 0) = 2" + INSULATED, 1.0, r"t = 0\.5.*u blows up")
    assert error.time == pytest.approx(0.5, abs=1e-9)
    assert error.solution.t_end == error.time
    assert error.solution["u"](0.3, 0.45) == pytest.approx(20, rel=1e-9)


def test_blow_up_at_a_point_says_where():
    error = stopped("u_t = u_xx + 5*exp(u); u(x, 0) = 0" + ENDS, 1.0, r"blows up near x = 0\.5,", tol=1e-3)
    assert 0.2 < error.time < 1, "it takes longer than the ODE's 1/5"


@pytest.mark.parametrize(
    ("text", "time", "cause"),
    [
        ("u_t = dx((1 - u)*u_x) + 2; u(x, 0) = 0" + INSULATED, 0.5, "diffusivity in .* turns negative"),
        ("u_t = (0.7 - t)*u_xx + u^2" + ENDS + START, 0.7, "diffusivity in .* turns negative"),
        ("u_t = dx((1 - u)*u_x); u(0, t) = 2*t; u(1, t) = 0; u(x, 0) = 0", 0.5, "diffusivity.*negative"),
        (
            "u_t = u_xx + 2*t*v_xx; v_t = v_xx + u_xx + u*v; v(x, 0) = 0; v(0, t) = v(1, t) = 0"
            + ENDS
            + START,
            0.5,
            "eigenvalue",
        ),
        (
            "u_t = u_xx - 1 + sqrt(u)*1e-9; u(x, 0) = 0.3" + INSULATED,
            0.3,
            r"base of sqrt\(u\) turns negative",
        ),
        ("u_t = u_xx + 1/(1 - u); u(x, 0) = 0" + INSULATED, 0.5, "rate of u blows up"),
    ],
)
def test_a_fault_stops_the_solve_at_its_time(text, time, cause):
    error = stopped(text, 1.0, cause, tol=1e-5)
    assert error.time == pytest.approx(time, abs=1e-4)
    assert np.isfinite(error.solution["u"](0.5, time / 2))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("u_t = -u_xx + u^2" + ENDS + START, "is negative"),
        ("u_t = dx(where(x < 0.5, 1, -1e-6)*u_x)" + ENDS + START, "is negative"),
        ("u_t = u_xxxx + u^2" + ENDS + INSULATED + START, "is negative"),
        ("u_t + u*u_x = 0; u(1, t) = 1; u(x, 0) = 1", "flows in at x = 0"),
        ("u_t = u_xx + log(u - 2)" + ENDS + START, "no value"),
        ("u_t = dx(u_x - u*v_x); v_t = -u*v; v(x, 0) = where(x < 0.5, 1, 0)" + ENDS + START, "v jumps"),
    ],
)
def test_a_fault_at_the_start(text, cause):
    error = stopped(text, 1.0, cause)
    assert (error.time, error.solution) == (0, None)


def test_an_output_that_loses_its_value():
    outputs = {"y": "log(u_x(0, t) + u(0, t) - 0.8)"}
    error = stopped(DECAY, 1.0, "output y becomes NaN", system={"outputs": outputs}, tol=1e-4)
    assert error.time == pytest.approx(0.25, abs=1e-4)


def test_a_steady_problem_without_a_solution_or_with_many():
    stopped("dx((1 + u^2)*u_x) = 0; u_x(0) = 0; u_x(1) = 0", None, "do not determine")
    stopped("u_xx + 4*exp(u) = 0; u(0) = 0; u(1) = 0", None, "No steady state.*guess")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("u_t + u_x = 0; u(0, t) = 0" + START, 'made for diffusion.*Use method="(pie|dual-petrov)"'),
        ("u_tt = u_xx; u_t(x, 0) = 0" + ENDS + START, 'Use method="pie"'),
        ("u_t = u_xx - u*u(x, t/2)" + ENDS + START, "not a real constant"),
        ("u_t = u_xx + u*u(1 - x, t)" + ENDS + START, "point that moves"),
        ("u_t = u_xx + integral(exp(x*s)*u(s, t)^2, s, 0, 1)" + ENDS + START, "kernel of"),
        ("u_t = dxx(where(x < 0.5, 1, 2)*u^2)" + ENDS + START, "makes the state itself jump"),
        ("caputo(u, t, 0.5) = u_xx + u^2" + ENDS + START, "fractional derivative"),
        ("u_t = u_xxxxxx + u^2" + ENDS + START, "too high an order"),
    ],
)
def test_refusals_name_the_cause(text, message):
    with pytest.raises(MethodError, match=message):
        solved(text, 1.0)


@pytest.mark.parametrize(
    ("text", "kind", "message"),
    [
        ("u_t = u_xx + u^2; u(0, t) = 0" + START, IllPosedError, "needs 2 .*at x = 1.*but has 1"),
        ("u_t = u_xx + u^2; u_x(0, t) = 1" + ENDS + START, IllPosedError, "but has 3"),
        ("u_t = u_xx + u^2; u(0, t) = 0; u_x(0, t) = 1" + START, IllPosedError, "on u at x = 1 is missing"),
        ("u_t = u_xx + 2*u_x/x + u^2" + ENDS + START, IllPosedError, "origin"),
        ("u_t = u_xx + u^2" + ENDS, EquationError, r"add u\(x, 0\)"),
        ("u_tt = u_xx + u^2" + ENDS + START, EquationError, r"add u_t\(x, 0\)"),
        ("u_t = u_xx + u^2; u(x, 0) = log(x - 0.5)" + ENDS, GalerkinError, "initial value of u.*NaN"),
    ],
)
def test_mistakes(text, kind, message):
    with pytest.raises(kind, match=message):
        solved(text, 1.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"elements": 0}, "a count"),
        ({"elements": "many"}, "a count"),
        ({"elements": [0.6, 0.4]}, "must rise"),
        ({"elements": [0, 2]}, "within the domain"),
        ({"degree": 1}, "from 2 to"),
        ({"degrees": [8, 8]}, "2 degrees for 1 element"),
        ({"degrees": 8}, "whole number"),
        ({"degree": 8, "degrees": [8]}, "not both"),
        ({"integrator": "bdf3"}, "only the integrator"),
        ({"guess": {"u": 1}}, "for steady problems"),
        ({"budget": -1}, "positive"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(GalerkinError, match=message):
        solved(DECAY, 1.0, **options)


def test_options_fix_what_they_name_and_leave_the_rest_to_tol():
    """Burgers' equation has the solution -2 phi_x/phi with phi = 1.2 + exp(-pi^2 t) cos(pi x)."""
    text = "u_t + u*u_x = u_xx; u(x, 0) = 2*pi*sin(pi*x)/(1.2 + cos(pi*x))" + ENDS

    def exact(x, t):
        return 2 * np.pi * np.sin(np.pi * x) / (1.2 * np.exp(np.pi**2 * t) + np.cos(np.pi * x))

    by_degree = solved(text, 0.2, elements=[0.7], tol=1e-8)
    assert by_degree.details["edges"].tolist() == [0, 0.7, 1]
    by_width = solved(text, 0.2, elements="auto", degree=8, tol=1e-8)
    assert by_width.degree == 8
    in_short_steps = solved(text, 0.2, dt=0.01, tol=1e-8)
    assert in_short_steps.details["steps"] >= 20
    for solution in (by_degree, by_width, in_short_steps):
        assert_solves(solution, 1e-8, u=exact)


def test_a_budget_that_allows_nothing():
    with pytest.raises(galerkin.SolveError, match="raise budget"):
        solved(DECAY, 1.0, budget=1e-4)


@pytest.mark.parametrize("method", ["elements", "fractional", "sinc"])
def test_ctrl_c_passes_through_and_leaves_nothing_behind(method):
    calls = []

    def source(x, t):
        calls.append(t)
        if len(calls) == 12:
            raise KeyboardInterrupt
        return (np.pi**2 - 1) * np.exp(-t) * np.sin(np.pi * x)

    settings, errors = {"system": {"parameters": {"f": source}}, "method": method, "tol": 1e-5}, np.geterr()
    with pytest.raises(KeyboardInterrupt):
        solved("u_t = u_xx + f(x, t)" + ENDS + START, 1, **settings)
    assert np.geterr() == errors
    again = solved("u_t = u_xx + f(x, t)" + ENDS + START, 1, **settings)
    assert_solves(again, 1e-5, u=lambda x, t: np.exp(-t) * np.sin(np.pi * x))
