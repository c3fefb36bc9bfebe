"""Steady problems with the method "pie"."""

import numpy as np
import pytest

import galerkin
import pde
from galerkin import AccuracyWarning, GalerkinError
from tests.galerkin.pie_cases import STEADY, UNIT, airy
from tests.galerkin.solved import Case


@pytest.mark.parametrize("weight", ["legendre", "chebyshev"])
@pytest.mark.parametrize("name", STEADY)
def test_the_default_tolerance_is_met(name, weight):
    STEADY[name].check(weight=weight)


def test_the_airy_function_with_a_thousand_waves():
    airy(1e-8).check()


@pytest.mark.parametrize("weight", ["legendre", "chebyshev"])
def test_a_huge_degree(weight):
    assert STEADY["smooth"].check(1e-14, degree=100_000, weight=weight).degree == 100_000


def test_an_equation_of_the_first_kind():
    Case("integral(exp(x - s)*u(s), s, 0, x) = x*exp(x)", UNIT, None, {"u": np.exp}).check()


def test_inputs_and_outputs():
    system = pde.System(
        "u_xx = w(x); u(0) = 0; u(1) = 0",
        domain=UNIT,
        inputs=["w"],
        outputs={"mean": "integral(u(s), s, 0, 1)"},
    )
    assert galerkin.solve(system, inputs={"w": "2"})["mean"]() == pytest.approx(-1 / 6, abs=1e-14)


@pytest.mark.parametrize("degree", [None, 200])
@pytest.mark.parametrize(
    "text",
    [
        "u_xx = 1; u_x(0) = 0; u_x(1) = 0",
        "u_xx = cos(2*pi*x); u(0) = u(1); u_x(0) = u_x(1)",
        "u_xx + pi^2*u = 0; u(0) = 0; u(1) = 0",
        "u_xx + (40*pi)^2*u = 1; u(0) = 0; u(1) = 0",
        "u = x + pi/2*integral(sin(pi*s)*u(s), s, 0, 1)",
    ],
)
def test_a_singular_problem_is_reported(text, degree):
    with pytest.raises(pde.IllPosedError, match="singular"):
        galerkin.solve(pde.System(text, domain=UNIT), degree=degree)


@pytest.mark.parametrize(
    ("case", "options", "match"),
    [
        (Case("2*x*u_x = u; u(1) = 1", UNIT, None, {"u": np.sqrt}), {}, "not smooth"),
        (STEADY["Airy"], {"degree": 50}, "Raise degree"),
        (STEADY["near resonance"], {"tol": 1e-15}, "Rounding"),
    ],
)
def test_a_missed_tolerance_is_explained(case, options, match):
    with pytest.warns(AccuracyWarning, match=match):
        solution = case.solve(**options)
    assert case.error(solution) <= 10 * solution.error_estimate


def test_options_of_time_are_refused():
    with pytest.raises(GalerkinError, match="steady"):
        STEADY["smooth"].solve(dt=0.1)
