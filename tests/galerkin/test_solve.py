"""The front of solve(): its arguments, its inputs and its choice of method."""

import math

import numpy as np
import pytest
import sympy

import galerkin
import pde

ENDS = "; u(0, t) = 0; u(1, t) = 0; u(x, 0) = sin(pi*x)"
HEAT = pde.System("u_t = u_xx" + ENDS, domain=(0, 1))
SUM = pde.System("z_t(t) = w(t); z(0) = 0", inputs=["w"], parameters={"a": 2})


@pytest.mark.parametrize(
    ("text", "t_end", "method", "reason"),
    [
        ("u_t = u_xx" + ENDS, 0.1, "pie", "linear"),
        ("u_t = u_xx - u^3" + ENDS, 0.1, "elements", "nonlinear"),
        ("u_t = dx(where(x < 0.5, 1, 2)*u_x)" + ENDS, 0.1, "elements", "jumps"),
        ("u_xx = sqrt(x)*u; u(0) = 1; u(1) = 0", None, "elements", "does not fit"),
        ("(1 + x)*u_t = -u_x; u(0, t) = -t; u(x, 0) = x + x^2/2", 0.1, "dual-petrov", "speed varies"),
        ("u_t = -u_x; u(0, t) = -t; u(x, 0) = x", 0.1, "pie", "linear"),
        ("caputo(u, t, 0.5) = u_xx" + ENDS, 0.1, "fractional", "fractional"),
        ("u_t = u_xx" + ENDS, math.inf, "sinc", "all t"),
    ],
)
def test_auto_chooses_from_the_form_and_says_why(text, t_end, method, reason):
    solution = galerkin.solve(pde.System(text, domain=(0, 1)), t_end, tol=1e-4)
    assert solution.method == method
    assert reason in solution.reason


@pytest.mark.parametrize("method", ["pie", "dual-petrov", "fractional", "sinc"])
def test_a_method_that_does_not_fit_names_one_that_does(method):
    with pytest.raises(galerkin.MethodError, match='Use method="elements"'):
        galerkin.solve(pde.System("u_t = u_xx - u^3" + ENDS, domain=(0, 1)), 0.1, method=method)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({}, "t_end"),
        ({"t_end": -1}, "positive"),
        ({"t_end": math.nan}, "positive"),
        ({"t_end": 1, "tol": 0}, "tol"),
        ({"t_end": 1, "degree": 2.5}, "whole number"),
        ({"t_end": 1, "degree": 10**9}, "whole number"),
        ({"t_end": 1, "method": "spectral"}, "one of auto"),
        ({"t_end": 1, "rtol": 1e-3}, "no option rtol"),
        ({"t_end": 1, "inputs": {"w": 1}}, "not an input"),
    ],
)
def test_bad_arguments_are_named(keywords, cause):
    with pytest.raises(galerkin.GalerkinError, match=cause):
        galerkin.solve(HEAT, **keywords)


@pytest.mark.parametrize(
    "ramp", ["a*t", 2 * sympy.Symbol("t", real=True), lambda t: math.fabs(2 * t), ([0, 1, 3], [0, 2, 6])]
)
def test_an_input_in_every_form(ramp):
    assert galerkin.solve(SUM, 3, inputs={"w": ramp})["z"](2.5) == pytest.approx(6.25, rel=1e-10)


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ("x*t", "x is not declared"),
        (([0, 1], [0, 1]), "cover t from 0 to 1"),
        (([0, 3, 2], [0, 1, 2]), "rising"),
        (([0, 3], [0, np.nan]), "finite"),
        (([0, 3], [0, 1, 2]), "one value for each"),
        ([1, 2, 3], "pair"),
    ],
)
def test_bad_inputs_are_named(value, cause):
    with pytest.raises(galerkin.GalerkinError, match=cause):
        galerkin.solve(SUM, 3, inputs={"w": value})


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (False, False)])
def test_the_progress_bar_on_request(progress, shown, capsys):
    galerkin.solve(HEAT, 0.1, progress=progress)
    assert ("%" in capsys.readouterr().err) == shown
