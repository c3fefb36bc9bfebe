"""Equations in the forms that people type, each forced to have a chosen solution."""

import numpy as np
import pytest
import sympy

import galerkin
from opvar.expressions import vectorize
from tests.galerkin.elements_checks import assert_solves, solved
from tests.pde.manufactured import forced

U = {"u": "2 + sin(3*x + t)*exp(-t/2)"}
UV = {**U, "v": "1 + x*cos(2*x - t)/2"}
EVEN, SQUARE = {"u": "2 + cos(2*x)*exp(-t)"}, {"u": "1 + x^2*cos(t)"}
ENDS, V_ENDS = "; u(0, t) = 0; u(1, t) = 0", "; v_x(0, t) = 0; v(1, t) = 0"
SLOPES = "; u_x(0, t) = 0; u_x(1, t) = 0"

FORMS = {
    "the paper's class": (
        "(1 + u^2)*u_t = dx(exp(u/2)*u_x) - u_x^2; u_x(0, t) = u(0, t)^4/9; u_x(1, t) = -t*u(1, t)",
        U,
    ),
    "enthalpy and potential": ("dt(u + u^3) = dxx(u^3) - dx(u^2/2)" + ENDS, U),
    "expanded, sides swapped": ("u*u_xx + u_x^2 - u_t = 0" + ENDS, U),
    "curvature flow": ("u_t = u_xx/(1 + u_x^2)" + SLOPES, U),
    "cross-diffusion": ("u_t = dx(u_x - u*v_x/4); v_t = v_xx - v + u" + ENDS + V_ENDS, UV),
    "a state without diffusion": ("u_t = dx(v*u_x); v_t = u - v^2" + ENDS, UV),
    "an elliptic state": ("u_t = dx(u_x - u*v_x); 0 = v_xx - v + u" + ENDS + V_ENDS, UV),
    "a carried state": ("u_t = u_xx + u*v; v_t = v_x - u*v; v(1, t) = 0" + ENDS, UV),
    "periodic": ("u_t = u_xx + u*(1 - u); u(0, t) = u(1, t); u_x(0, t) = u_x(1, t)", U),
    "Stefan": (
        "u_t = u_xx/z(t)^2 + x*z_t(t)/z(t)*u_x; z_t(t) = -u_x(1, t)/z(t)/9" + ENDS,
        {**U, "z": "1 + t/2"},
    ),
    "point value, dynamic end": ("u_t = u_xx - u*u(0.3, t); u_t(0, t) = u_x(0, t); u(1, t) = 0", SQUARE),
    "a named flux": (
        "u_t = -q_x; q = -u*u_x; q(0, t) = 0; u(1, t) = 0",
        {"u": "1 + x*t", "q": "-(1 + x*t)*t"},
    ),
    "cylinder": ("u_t = dx(x*u^2*u_x)/x; u(1, t) = 0", EVEN),
    "sphere, expanded": ("u_t = u*u_xx + u_x^2 + 2*u*u_x/x; u_x(0, t) = 0; u(1, t) = 0", EVEN),
    "m = 3": ("x^3*u_t = dx(x^3*(1 + u)*u_x); u_x(1, t) = 0", EVEN),
    "swirl": ("u_t = u_xx + u_x/x - u/x^2 - u^3; u(1, t) = 0", {"u": "x*exp(-x^2*t)"}),
    "no flux of itself": ("u_t = dx(x*(1 - x)*u_x) - u^2", U),
    "sine-Gordon": ("u_tt = u_xx - sin(u); u(0, t) = 0; u_x(1, t) = -u_t(1, t)", U),
    "Kuramoto-Sivashinsky": ("u_t = -u_xxxx - u_xx - u*u_x" + ENDS + SLOPES, U),
    "Cahn-Hilliard": ("u_t = dxx(u^3 - u - u_xx/100); u_xxx(0, t) = 0; u_xxx(1, t) = 0" + SLOPES, U),
    "Korteweg-de Vries": ("u_t + u*u_x + u_xxx = 0; u_x(1, t) = 0" + ENDS, U),
    "Benjamin-Bona-Mahony": ("u_t - u_xxt + u*u_x = 0; u_x(0, t) = 0; u(1, t) = 0", U),
    "Schrödinger": ("u_t = 1j*u_xx + 1j*abs(u)^2*u" + ENDS, {"u": "exp(1j*(2*x - t))*(1 + x)"}),
    "steady radiation": ("dx(u^2*u_x) = 0; u(0) = 0; u_x(1) = -u(1)^4", {"u": "2 + sin(3*x)"}),
    "Blasius": ("u_xxx + u*u_xx/2 = 0; u(0) = 0; u_x(0) = 0; u_x(1) = 0", {"u": "sin(3*x)"}),
}


@pytest.mark.parametrize(("text", "formulas"), FORMS.values(), ids=FORMS)
def test_form(text, formulas):
    system, exact = forced(text, formulas)
    solution = galerkin.solve(system, None if system.steady else 1.0, progress=False)
    assert solution.method == "elements"
    assert_solves(solution, **{name: vectorize(exact[name], system.states[name]) for name in formulas})


def test_outputs():
    outputs = {"f": "u_x(1, t)", "g": "u*u_x", "r": "u_t(0.3, t)", "m": "integral(u(s, t)^2, s, 0, 0.5)"}
    system, exact = forced("u_t = dx(u*u_x)" + ENDS, SQUARE, outputs=outputs)
    solution = galerkin.solve(system, 1.0, progress=False)
    variables = {name: sympy.symbols(solution[name].variables) for name in exact}
    assert_solves(solution, **{name: vectorize(exact[name].doit(), variables[name]) for name in exact})


def test_integrals_in_the_equation():
    text = (
        "u_t = u_xx - u*integral(u(s, t), s, 0, 1) + integral(exp(x - s)*u(s, t), s, 0, x) - u*(exp(x) - 1)"
    )
    assert_solves(solved(f"{text}{SLOPES}; u(x, 0) = 1", 2.0), u=lambda x, t: 1 / (1 + t))


def test_a_callable_of_the_state_and_inputs():
    """With k = exp(u), u = log(x + w) needs the source w_t/(x + w)."""
    system = {"parameters": {"k": np.exp}, "inputs": ["w", "f"]}
    text = "u_t = dx(k(u)*u_x) + f(x, t); u(0, t) = log(w(t)); k(u(1, t))*u_x(1, t) = 1; u(x, 0) = log(1 + x)"
    inputs = {"w": "1 + t^2", "f": lambda x, t: 2 * t / (x + 1 + t**2)}
    assert_solves(solved(text, 1.0, system=system, inputs=inputs), u=lambda x, t: np.log(x + 1 + t**2))


LEFT = "where(x < 0.4, {}, {})".format


@pytest.mark.parametrize(
    ("operator", "slope"),
    [("dx(k*u_x)", 0.2), ("k*u_xx + k_x*u_x", 0.2), ("dx(c(x)*u_x)", 0.2), ("k*u_xx", 1.0)],
)
def test_what_is_continuous_is_the_flux_as_typed(operator, slope):
    profile = LEFT(f"1 + {slope}*(x - 0.4)", "x + 0.6")
    text = f"u_t = {operator} - u; u_x(0, t) = {slope}*exp(-t); u(1, t) = 1.6*exp(-t); u(x, 0) = {profile}"
    parameters = {"k": LEFT(5, 1), "c": lambda x: np.where(x < 0.4, 5, 1)}
    solution = solved(text, 1.0, system={"parameters": parameters})
    assert_solves(solution, u=lambda x, t: np.exp(-t) * (1 + np.where(x < 0.4, slope, 1) * (x - 0.4)))


def test_a_state_without_diffusion_may_jump():
    text = f"u_t = u_xx - u^2; v_t = {LEFT('u', 0)}; u(x, 0) = 1; v(x, 0) = 0" + SLOPES
    assert_solves(solved(text, 1.0), v=lambda x, t: np.log1p(t) * (x <= 0.4))


def test_stiff_equations_without_space():
    """Robertson's kinetics, against the values of Hairer and Wanner's test set at t = 40."""
    text = """
        a_t(t) = -0.04*a(t) + 1e4*b(t)*c(t); c_t(t) = 3e7*b(t)^2; a(t) + b(t) + c(t) = 1
        a(0) = 1; c(0) = 0"""
    solution = solved(text, 40, None, method="auto", tol=1e-8)
    assert [solution[name](40) for name in "abc"] == pytest.approx(
        [0.7158271, 9.185535e-6, 0.2841637], rel=1e-6
    )


def test_a_guess_picks_the_branch_of_a_steady_problem():
    def bratu(theta):
        return lambda x: -2 * np.log(np.cosh((x - 0.5) * theta / 2) / np.cosh(theta / 4))

    text = "u_xx + exp(u) = 0; u(0) = 0; u(1) = 0"
    assert_solves(solved(text), u=bratu(1.5171645990507543))
    assert_solves(solved(text, guess={"u": "16*x*(1 - x)"}), u=bratu(10.938702772122106))


def test_a_steady_boundary_layer():
    assert_solves(solved("0.001*u_xx = u*u_x; u(0) = 1; u(1) = 0"), u=lambda x: np.tanh((1 - x) / 0.002))


TWO_RODS = {"intervals": {"A": (0, 1), "B": (1, 3)}}


def test_states_on_their_own_intervals():
    """The value is that of the PIE, which cuts the domain in another way."""
    text = """
        A_t = A_xx; B_t = 0.1*B_xx; A(0, t) = 1; B(3, t) = 0; A(x, 0) = 0; B(x, 0) = 0
        A(1, t) = B(1, t); A_x(1, t) = 0.1*B_x(1, t)"""
    solution = solved(text, 2, (0, 3), system=TWO_RODS)
    assert solution["A"](1, 2) == pytest.approx(0.8371653431, abs=1e-10)
    assert solution["B"].ranges[0] == (1, 3)


def test_a_nonlinear_system_on_two_intervals():
    text = """
        A_t = dx(A*A_x) + A(0.5, t) - t - 0.5; A(0, t) = t; A(x, 0) = x
        B_t = x*B_xx + integral(s*A(s, t), s, 0, 1) - t/2 + 2/3 - 2*x + integral(B_x(s, t), s, 1, x) - x^2 + 1
        B(1, t) = A(1, t); B_x(1, t) = 2*A_x(1, t); B(3, t)*B_x(3, t) = 54 + 6*t; B(x, 0) = x^2"""
    outputs = {"flux": "x*B_x", "mass": "integral(B(s, t), s, 1, 2)"}
    assert_solves(
        solved(text, 1, (0, 3), system=TWO_RODS | {"outputs": outputs}, method="auto"),
        A=lambda x, t: x + t,
        B=lambda x, t: x**2 + t,
        flux=lambda x, t: 2 * x**2 + 0 * t,
        mass=lambda t: 7 / 3 + t,
    )


def test_states_of_different_intervals_in_one_equation_are_refused():
    text = "A_t = A_xx - A*B; B_t = B_xx; A(0, t) = A(1, t) = B(0, t) = B(3, t) = 0; A(x, 0) = 0; B(x, 0) = 0"
    with pytest.raises(galerkin.GalerkinError, match="different intervals"):
        solved(text, 1, (0, 3), system={"intervals": {"A": (0, 1)}})
