"""Every kind of system, from text through its PIE to numbers, against a solution known beforehand."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import jn_zeros

import galerkin
from pde import System
from tests.pde.manufactured import simulation_error

ENDS = "u(0, t) = 0; u(1, t) = 0"
U = {"u": "sin(2*x + t) + 2"}
UW = {**U, "w": "cos(x - 2*t)"}
UZ = {**U, "z": "cos(t) + t"}

CASES = {
    "insulated": ("u_t = u_xx; u_x(0, t) = 0; u_x(1, t) = 0", U),
    "periodic heat": ("u_t = u_xx; u(0, t) = u(1, t); u_x(0, t) = u_x(1, t)", U),
    "nearly insulated": ("u_t = u_xx; u_x(0, t) = 0; u_x(1, t) + 1e-9*u(1, t) = 0", U),
    "periodic transport": ("u_t + u_x = 0; u(0, t) = u(1, t)", U),
    "airy": (f"u_t + u_xxx = 0; {ENDS}; u_x(1, t) = 0", U),
    "periodic airy": (
        "u_t + u_xxx = 0; u(0, t) = u(1, t); u_x(0, t) = u_x(1, t); u_xx(0, t) = u_xx(1, t)",
        U,
    ),
    "free-free beam": ("u_tt = -u_xxxx; u_xx(0, t) = 0; u_xxx(0, t) = 0; u_xx(1, t) = 0; u_xxx(1, t) = 0", U),
    "tip mass": ("u_tt = -u_xxxx; u(0, t) = 0; u_x(0, t) = 0; u_xx(1, t) = 0; u_xxx(1, t) = 2*u_tt(1, t)", U),
    "kelvin-voigt beam": (
        "u_tt = -u_xxxx - 0.1*u_xxxxt; u(0, t) = 0; u_x(0, t) = 0; u_xx(1, t) + 0.1*u_xxt(1, t) = 0; "
        "u_xxx(1, t) + 0.1*u_xxxt(1, t) = 0",
        U,
    ),
    "damper": (
        "u_tt = u_xx; u(0, t) = 0; u_t(1, t) + u_x(1, t) = 0",
        U,
        {"outputs": {"y": "integral(u_t(s,t),s,0,1)", "v": "u_t", "e": "u_t(1,t)", "a": "u_tt"}},
    ),
    "velocity at a free end": ("u_tt = u_xx; u(0, t) = 0; u_x(1, t) = 0", U, {"outputs": {"e": "u_t(1,t)"}}),
    "inner sensors": (
        f"u_tt = u_xx; {ENDS}",
        U,
        {"outputs": {"e": "u(0.3,t)", "p": "integral(u(s,t),s,0.2,0.6)"}},
    ),
    "damper in first-order form": ("u_t = w; w_t = u_xx; u(0, t) = 0; u_x(1, t) = -w(1, t)", UW),
    "kelvin-voigt in first-order form": (f"u_t = w; w_t = u_xx + w_xx; {ENDS}", UW),
    "closed tube": (f"u_t = w_x; w_t = u_x; {ENDS}", UW),
    "viscous gas": (f"w_t + u_x = 0; u_t + w_x = u_xx; {ENDS}", UW),
    "pseudo-parabolic": (f"u_t - u_xxt = u_xx - u_x; {ENDS}", U),
    "mixed fourth order": (
        "u_t = w_xx; w = -u_xx + u; u_x(0, t) = 0; u_x(1, t) = 0; w_x(0, t) = 0; w_x(1, t) = 0",
        UW,
    ),
    "elliptic partner": (f"u_t = u_xx + w_x; w_xx = u; w(0, t) = 0; w_x(1, t) = 0; {ENDS}", UW),
    "thermoelastic": (f"u_tt = u_xx - w_x; w_t = w_xx - u_xt; w_x(0, t) = 0; w_x(1, t) = 0; {ENDS}", UW),
    "timoshenko": (
        "u_tt = u_xx - w_x; w_tt = w_xx + u_x - w; u(0, t) = 0; w(0, t) = 0; w_x(1, t) = 0; "
        "u_x(1, t) - w(1, t) = 0",
        UW,
    ),
    "ode coupling": ("u_t = u_xx + x*z(t); z_t(t) = -z(t) + u_x(0, t); u(0, t) = z(t); u(1, t) = 0", UZ),
    "lagrange multiplier": (
        "u_t = u_xx + z(t); integral(u(s, t), s, 0, 1) = 0; u_x(0, t) = 0; u_x(1, t) = 0",
        UZ,
    ),
    "algebraic finite state": ("u_t = u_xx; z(t) = u(1, t) + 1; u(0, t) = 0; u_x(1, t) = -z(t)", UZ),
    "integral condition": ("u_t = u_xx; integral(u(s, t), s, 0, 1) = 0; u_x(1, t) = 0", U),
    "renewal": ("u_t = -u_x - u; u(0, t) = integral(exp(-s)*u(s, t), s, 0, 1)", U),
    "volterra and fredholm": (
        "u_t = u_xx + integral(exp(x - s)*u(s, t), s, 0, x) + integral(x*s*u_x(s, t), s, 0, 1) "
        "+ u(1, t)*x; u(0, t) = 0; u_x(1, t) = 0",
        U,
    ),
    "inner values": ("u_t = u_xx + u(0.3, t); u(0, t) = 0; u(1, t) = u(0.5, t)/2", U),
    "piecewise coefficient": (
        f"u_t = u_xx + where(x<0.4, 1, -2)*u + integral(u(s, t), s, 0.5, x); {ENDS}",
        U,
    ),
    "wentzell": ("u_t = u_xx; u_xx(0, t) = u_x(0, t); u(1, t) = 0", U),
    "varying in time": (
        "u_t = (1 + t)*u_xx + sin(x*t)*u_x; u(0, t) = 0; u_x(1, t) + (2 + sin(t))*u(1, t) = 0",
        U,
    ),
    "varying capacity": (f"(1 + t + x)*u_t = u_xx; {ENDS}", U),
    "varying mass and damper": (
        "(1 + t)*u_tt + cos(t)*u_t = u_xx; u(0, t) = 0; u_x(1, t) + (1 + t)*u_t(1, t) = 0",
        U,
    ),
    "cylinder": ("u_t = u_xx + u_x/x; u(1, t) = 0", {"u": "cos(2*x)*exp(-t)"}),
    "sphere": ("u_t = dx(x^2*u_x)/x^2; u_x(0, t) = 0; u(1, t) = 0", {"u": "cos(2*x)*exp(-t)"}),
    "sphere times x^2": ("x^2*u_t = dx(x^2*u_x); u(1, t) = 0", {"u": "cos(2*x)*exp(-t)"}),
    "bessel of order 1": ("u_t = u_xx + u_x/x - u/x^2; u(1, t) = 0", {"u": "sin(2*x)*exp(-t)"}),
    "legendre": ("u_t = dx(x*(1 - x)*u_x)", U),
    "transport from a source": ("u_t + x*u_x = 0", U),
    "schroedinger": (f"1j*u_t = -u_xx + x^2*u; {ENDS}", U),
    "third order in time": (f"u_ttt + u_tt = u_xx + 2*u_xxt; {ENDS}", U),
    "delayed function": (f"u_t = u_xx - u(x, t - 0.2); {ENDS}", U),
    "delayed boundary value": ("u_t = u_xx; u(0, t) = 0; u_x(1, t) = -u(1, t - 0.2)", U),
    "neutral and distributed": (
        "z_t(t) = -z(t - 0.2) + 0.3*z_t(t - 0.3) + integral(exp(s)*z(t + s), s, -1, -0.1)",
        {"z": "cos(t)+t"},
        {"domain": None},
    ),
    "distributed delays": (
        "z_tt(t) = -z(t) - z_t(t - 0.3) + integral(z(s), s, t - 1, t) + integral(s*z(t - s), s, 0, 2)",
        {"z": "cos(t)+t"},
        {"domain": None},
    ),
    "steady": ("u_xx = exp(x)*u; u(0) = 0; u_x(1) = 0", {"u": "sin(3*x)"}),
    "steady insulated": ("u_xx = u; u_x(0) = 0; u_x(1) = 0", {"u": "sin(3*x)"}),
    "integral equation with a point value": ("u = u(0)/2 + integral((x - s)*u(s), s, 0, x)", {"u": "exp(x)"}),
    "wave of speed zero": (
        f"u_t = w_x + v_x; w_t = u_x; v_t = u_x - v; {ENDS}",
        {"u": "sin(2*x+t)+2", "w": "cos(x-2*t)", "v": "x*t+1"},
    ),
    "slope of a transported state": ("u_t = -u_x; u(0, t) = 0", U, {"outputs": {"e": "u_x(1,t)"}}),
    "sixth order": (
        "u_t = u_xxxxxx; u(0, t) = 0; u_x(0, t) = 0; u_xx(0, t) = 0; u(1, t) = 0; u_x(1, t) = 0; "
        "u_xx(1, t) = 0",
        U,
    ),
    "third derivative at an end": ("u_t = u_xx; u(0, t) = 0; u_xxx(1, t) = -u(1, t)", U),
}


@pytest.mark.parametrize("name", CASES)
def test_manufactured_solution(name):
    text, formulas, *options = CASES[name]
    assert simulation_error(text, formulas, **dict(*options)) < 1e-9


LAYERS = brentq(lambda w: np.cos(w / 2) * np.sin(w / 4) + 2 * np.sin(w / 2) * np.cos(w / 4), 3, 6, xtol=1e-14)
SPECTRA = {
    "u_tt = u_xx; u(0, t) = 0; u_x(1, t) = -u_t(1, t)/2": np.log(1 / 3) / 2 + np.pi * np.array([0.5j, -0.5j]),
    f"u_t = w; w_t = u_xx; {ENDS}": [np.pi * 1j, -np.pi * 1j],
    "u_t = u_xx + u_x/x - 4*u/x^2; u(1, t) = 0": -(jn_zeros(2, 2) ** 2),
    "u_t = u_xx + pi*cot(pi*x)*u_x": [0, -2 * np.pi**2, -6 * np.pi**2],
    "u_tt = dx(x*u_x); u(1, t) = 0": jn_zeros(0, 1) * [0.5j, -0.5j],
    "u_t = u_xx; u(1, t) = exp(1j)*u(0, t); u_x(1, t) = exp(1j)*u_x(0, t)": [-1, -((2 * np.pi - 1) ** 2)],
    f"u_t = dx(where(x < 0.5, 1, 4)*u_x); {ENDS}": [-(LAYERS**2)],
    f"u_tt = dx(where(x < 0.5, 1, 4)*u_x); {ENDS}": [LAYERS * 1j, -LAYERS * 1j],
    "u_tt = -dx(dx(where(x < 0.5, 4, 4 + 1e-13)*u_xx)); u(0, t) = 0; u_x(0, t) = 0; u_xx(1, t) = 0; "
    "u_xxx(1, t) = 0": 1.875104068711961**2 * np.array([2j, -2j]),
}


@pytest.mark.parametrize("text", SPECTRA)
def test_roots_of_the_characteristic_equation(text):
    expected = SPECTRA[text]
    assert galerkin.eigenvalues(System(text, (0, 1)), k=len(expected)) == pytest.approx(expected, abs=1e-9)


def test_a_kernel_with_a_kink_on_the_diagonal():
    # The kernel is the Green's function of -u'' with u(0) = u'(1) = 0.
    u = galerkin.solve(System("u = 1 + integral(min(x, s)*u(s), s, 0, 1)", (0, 1)))["u"]
    points = np.linspace(0, 1, 7)
    assert u(points) == pytest.approx(np.cos(1 - points) / np.cos(1), abs=1e-12)


def test_pressure_and_velocity_of_water_keep_their_digits():
    text = "p_t = -2.25e9*w_x; w_t = -p_x/1000; w(0, t) = 0; w(2, t) = 0"
    system = System([text, "p(x, 0) = 1.5e6*(1 + cos(pi*x/2))", "w(x, 0) = 0"], (0, 2))
    assert galerkin.solve(system, t_end=1e-3)["w"](1, 1e-3) == pytest.approx(np.sin(0.75 * np.pi), abs=1e-12)


@pytest.mark.parametrize(
    ("integral", "history", "expected"),
    [
        ("integral(z(t - s), s, 0, 1)", "1", 1 - np.sin(1)),
        ("integral(z(s), s, t - 1, t)", "0", np.cos(1)),
        ("integral(where(s < -0.5, exp(s), 0)*z(t + s), s, -1, 0)", "0", 1 + np.exp(-0.5) / 2 - np.exp(-1)),
    ],
)
def test_a_distributed_delay_across_the_kink_at_the_start(integral, history, expected):
    system = System(f"z_t(t) = -{integral}; z(0) = 1", history={"z": history})
    assert galerkin.solve(system, t_end=2)["z"](1) == pytest.approx(expected, abs=1e-10)


def test_forcing_with_a_jump_is_solved_to_rounding():
    u = galerkin.solve(System("u_xx = where(x < 1/3, -2, 0); u_x(0) = 0; u(1) = 0", (0, 1)))["u"]
    assert u([0, 2 / 3]) == pytest.approx([5 / 9, 2 / 9], abs=1e-14)


@pytest.mark.parametrize(
    ("text", "point", "expected"),
    [
        ("u_xx + 2*u_x/x + u = 0; u(0) = 1; u_x(0) = 0", 1, np.sin(1)),
        ("u_xx + 2*u_x/x + u = 0; u(0) = 1", 1, np.sin(1)),
        ("dx(x^2*where(x < 0.5, 1, 4)*u_x)/x^2 = -6; u(1) = 0", 0, 7 / 16),
        ("dx(x^2*where(x < 0.5, 1, 4)*u_x)/x^2 = -6; u_x(0) = 0; u(1) = 0", 0, 7 / 16),
        ("u_xxx = 6; u(0) = 0; u(0.5) = 0; u(1) = 0", 0.25, 3 / 64),
        ("integral(exp(x - s)*u(s), s, 0, x) = x", 0.25, 0.75),
        ("dx(k(x)*u_x) = 0; u(0) = 0; k(1)*u_x(1) = 1", 1, 1 - np.exp(-1)),
    ],
)
def test_steady_closed_forms(text, point, expected):
    system = System(text, (0, 1), parameters={"k": np.exp} if "k(" in text else {})
    assert galerkin.solve(system, method="pie")["u"](point) == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("z_t(t) = -integral(z(s), s, 0, t); z(0) = 1", np.cos(2)),
        ("z(t) = t + integral(sin(t - s)*z(s), s, 0, t)", 2 + 8 / 6),
        ("z(t) = 1 + integral(s*z(t - s), s, 0, t)", np.cosh(2)),
        ("z(t) = 1 + integral(s*z(s), s, 0, t)", np.exp(2)),
        ("z_tt(t) = -where(t > 1, 1, 0)*z_t(t); z(0) = 0; z_t(0) = 1", 2 - np.exp(-1)),
        ("z(t) = z(t - 0.75)/2 + 1; z(0) = 0", 1.75),
    ],
)
def test_closed_forms_in_time(text, expected):
    assert galerkin.solve(System(text), t_end=2)["z"](2) == pytest.approx(expected, abs=1e-9)


def test_heat_with_memory_is_a_damped_wave():
    system = System(f"u_t = integral(exp(s - t)*u_xx(x, s), s, 0, t); {ENDS}", (0, 1))
    roots = np.roots([1, 1, np.pi**2])
    assert galerkin.eigenvalues(system, k=2) == pytest.approx(sorted(roots, key=lambda r: -r.imag), abs=1e-9)


def test_a_tank_may_start_apart_from_the_rod():
    text = "u_t = u_xx; u_t(0, t) = u_x(0, t); u_x(1, t) = 0; u(x, 0) = where(x > 0, 1, 0)"
    assert System(text, (0, 1)).to_pie().start() == (0, 1)
