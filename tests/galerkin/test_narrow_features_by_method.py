"""Narrow features, point terms and Abel's kernel, in the methods "elements", "fractional" and "sinc"."""

import numpy as np
import pytest
from numpy import pi, sqrt
from scipy.special import erf, erfcx

import galerkin
import pde
from tests.galerkin.elements_checks import assert_solves, solved

ENDS, STEADY_ENDS = "; u(0, t) = 0; u(1, t) = 0", "; u(0) = 0; u(1) = 0"
BOTH = pytest.mark.parametrize("method", ["elements", "fractional"])


@BOTH
@pytest.mark.parametrize(
    "source",
    [
        "exp(-1e8*(x^2 - 0.74*x + 0.1369))/(1e-4*sqrt(pi))",
        "2^(-((x - 0.37)/1e-7)^2)*sqrt(log(2)/pi)/1e-7",
        "where(abs(x - 0.37) < 1e-6, 5e5, 0)",
        "max(0, 1 - abs(x - 0.37)/3e-6)/3e-6",
        "1e-21*2/pi/(1e-14 + (x - 0.37)^2)^2",
        "f(x)",
    ],
)
def test_a_narrow_unit_source_gives_greens_function(method, source):
    system = {"parameters": {"f": lambda x: np.interp(x, [0.3699, 0.37, 0.3701], [0, 1e4, 0])}}
    u = solved(f"-u_xx = {source}" + STEADY_ENDS, system=system, method=method, tol=1e-7)["u"]
    assert u([0.2, 0.9]) == pytest.approx([0.2 * 0.63, 0.37 * 0.1], rel=3e-7)


@BOTH
@pytest.mark.parametrize("width", [1e-6, 1.5e-3])
def test_a_flash_that_is_narrow_in_space_and_time(method, width):
    """The wider one is a callable. Later the solution is a sine series."""

    def flash(x, t):
        return np.exp(-((x - 0.3137) ** 2 + (t - 0.617) ** 2) / width**2) / (pi * width**2)

    source = "f(x, t)" if width > 1e-3 else f"exp(-((x - 0.3137)^2 + (t - 0.617)^2)/{width}^2)/(pi*{width}^2)"
    text, k = f"u_t = u_xx + {source}; u(x, 0) = 0" + ENDS, pi * np.arange(1, 9)
    u = solved(text, 0.7, system={"parameters": {"f": flash}}, method=method, tol=1e-5)["u"]
    modes = 2 * np.sin(0.3137 * k) * np.exp(-0.083 * k**2 + (k**4 - k**2) * width**2 / 4)
    assert u(0.5, 0.7) == pytest.approx(modes @ np.sin(k / 2), abs=1e-5 * u(0.3137, 0.617))
    assert u(0.3137, 0.617) > 5


@pytest.mark.parametrize(("method", "degree"), [("sinc", 30), ("fractional", 12)])
def test_a_fixed_degree_warns_of_a_flash_that_it_misses(method, degree):
    text = "u_t = u_xx + 1e12*exp(-1e12*((x - 0.3137)^2 + (t - 0.617)^2)); u(x, 0) = sin(pi*x)" + ENDS
    with pytest.warns(galerkin.AccuracyWarning):
        assert solved(text, 0.7, method=method, degree=degree, tol=1e-2).error_estimate > 0.1


def test_a_narrow_start_spreads():
    text = "u_t = u_xx - 1e-300*u^2; u(x, 0) = where(abs(x - 0.4321) < 1e-7, 5e6, 0)" + ENDS
    u = solved(text, 1e-3, tol=1e-9)["u"]
    assert u(0.45, 1e-3) == pytest.approx(np.exp(-(0.0179**2) / 4e-3) / sqrt(4e-3 * pi), abs=1e-9 * 5e6)
    assert u(0.45, 1e-3) == pytest.approx(8.234, abs=1e-3)


def test_a_narrow_coefficient_in_a_callable():
    """A thin insulating film: u is the integral of 1/k."""
    system = {"parameters": {"k": lambda x: 1 / (1 + np.exp(-(((x - 0.8) / 1e-4) ** 2)) / (1e-4 * sqrt(pi)))}}
    solution = solved("dx(k(x)*u_x) = 0; u(0) = 0; u(1) = 2", system=system, tol=1e-8)
    assert_solves(solution, 1e-8, u=lambda x: x + (1 + erf((x - 0.8) / 1e-4)) / 2)


@pytest.mark.parametrize(
    ("text", "middle"),
    [
        ("u_xxxx = (1 - u(0.5))*dx(heaviside(x - 0.5)); u_xx(0) = 0; u_xx(1) = 0", 1 / 49),
        ("-u_xx = (1 - u(0.5))*dx(heaviside(x - 0.5))", 1 / 5),
        ("-u_xx = (1 - u(0.5)^2)*dx(heaviside(x - 0.5))", sqrt(5) - 2),
    ],
)
def test_a_point_load_that_depends_on_the_state(text, middle):
    assert solved(text + STEADY_ENDS)["u"](0.5) == pytest.approx(middle, rel=1e-12)


def test_edges_follow_a_kink_that_moves():
    """The solution 1 + x^2 - t passes the kink at x = sqrt(t - 0.1), where a cubic is added to it."""
    level = "(x^2 - t + 0.1)"
    cubic = f"max({level}, 0)"
    forcing = f"-3 - 3*{cubic}^2 - 6*{cubic}^2 - 24*x^2*{cubic} + 5*abs({level} + {cubic}^3)"
    text = f"""
        u_t = u_xx - 5*abs(u - 0.9) + {forcing}; u(x, 0) = 1 + x^2 + (x^2 + 0.1)^3
        u_x(0, t) = 0; u(1, t) = 2 - t + (1.1 - t)^3"""
    solution = solved(text, 0.5, tol=1e-6)
    assert_solves(solution, 1e-6, u=lambda x, t: 1 + x**2 - t + np.maximum(x**2 - t + 0.1, 0) ** 3)


def test_the_order_of_the_equations_does_not_matter():
    equations = ["z_t(t) = -p(1, t)^2", "p(0, t) = z(t)", "p_t = -p_x", "p(x, 0) = 1", "z(0) = 1"]
    first, second = (
        solved("; ".join(each), 0.5, tol=3e-3)["z"](0.5) for each in (equations, equations[::-1])
    )
    assert first == second == pytest.approx(0.5, abs=1e-3)


def test_a_condition_that_follows_from_another():
    text = "u_t = v; v_t = u_xx - u^3 + (x*cos(t))^3 - x*cos(t); u(x, 0) = x; v(x, 0) = 0; u(1, t) = cos(t); "
    assert_solves(solved(text + "u(0, t) = v(0, t) = 0", 1), u=lambda x, t: x * np.cos(t))
    with pytest.raises(pde.PdeError, match=r"v\(0, t\) = 1"):
        solved(text + "u(0, t) = 0; v(0, t) = 1", 1)


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("integral(u(s)/sqrt(x - s), s, 0, x) = x", lambda x: 2 * sqrt(x) / pi),
        ("integral(u(s)/sqrt(x - s), s, 0, x) = 1", lambda x: 1 / (pi * sqrt(x))),
        ("integral(u(s)/sqrt(s - x), s, x, 1) = 1 - x", lambda x: 2 * sqrt(1 - x) / pi),
        ("u + integral(u(s)*(x - s)^(-1/2), s, 0, x) = 1", lambda x: erfcx(sqrt(pi * x))),
    ],
)
def test_abels_kernel_as_typed(text, exact):
    xs = np.array([1e-6, 0.1, 0.5, 0.999])
    solution = galerkin.solve(pde.System(text, (0, 1)))
    assert solution["u"](xs) == pytest.approx(exact(xs), rel=1e-9)
    assert "Abel" in solution.reason


def test_vector_states():
    system = pde.System(
        "z_t(t) = A@z(t) - [0, z[0](t)^2]; z(0) = [1, 0]", parameters={"A": [[-1, 0], [0, 0]]}
    )
    assert galerkin.solve(system, 1)["z"](1) == pytest.approx([np.exp(-1), (np.exp(-2) - 1) / 2], rel=1e-10)


def test_a_boundary_value_that_changes_within_a_few_million_floats():
    step = "tanh((t - 0.7)/1e-8)"
    text = f"u_t = u_xx + (1 - {step}^2)/1e-8 - 1e-300*u^2; u(0, t) = u(1, t) = {step}; u(x, 0) = -1"
    with pytest.warns(galerkin.AccuracyWarning):
        solution = solved(text, 1, tol=1e-12)
    assert abs(solution["u"](0.4, 1) - 1) < 10 * solution.error_estimate < 1e-5
