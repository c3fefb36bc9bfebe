"""Conditions that repeat others, the order of the equations, and point terms."""

import random

import numpy as np
import pytest

import galerkin
from pde import IllPosedError, System
from pde.conversion import independent_conditions

WAVE = "u_t = v; v_t = u_xx"
BEAM = "u_t = v; v_t = -u_xxxx"
CLAMPED = "u(0, t) = u_x(0, t) = v(0, t) = v_x(0, t) = 0"
CANTILEVER = 1.875104068711961**2 * 1j
VISCOUS = max(np.roots([1, 0.1 * np.pi**2, np.pi**2]), key=np.imag)

REPEATED = {
    f"{WAVE}; u(0, t) = v(0, t) = u(1, t) = v(1, t) = 0": np.pi * 1j,
    f"{WAVE}; v(0, t) = u(0, t) = 0; v_x(1, t) = u_x(1, t) = 0": np.pi / 2 * 1j,
    f"{WAVE}; u(0, t) = v(0, t) = 0; v(1, t) + 2*u_x(1, t) = 0": np.pi / 2 * 1j - np.log(3) / 2,
    f"{WAVE}; u(0, t) = sin(t)^2; v(0, t) = sin(2*t); u(1, t) = 0": np.pi * 1j,
    f"{WAVE}; u(0, t) = u(1, t) = 0; v(0, t) + 3*v(1, t) = u(1, t)": np.pi * 1j,
    f"{WAVE}; u_x(0, t) = integral(u(s, t), s, 0, 1) = integral(2*v(s, t), s, 0, 1) = 0": np.pi * 1j,
    "3*u_t = v - u; v_t = 3*u_xx + u_t; u(0, t) = v(0, t) = u(1, t) = v(1, t) = 0": np.pi * 1j,
    f"{BEAM}; {CLAMPED}; u_xx(1, t) = u_xxx(1, t) = 0": CANTILEVER,
    f"{BEAM}; {CLAMPED}; u_xx(1, t) = u_xxx(1, t) = v_xx(1, t) = v_xxx(1, t) = 0": CANTILEVER,
    f"{WAVE} + 0.1*v_xx; u(0, t) = v(0, t) = u(1, t) = v(1, t) = 0": VISCOUS,
    f"{WAVE} + 0.1*v_xx; u(0, t) = v(0, t) = u(1, t) = 0": VISCOUS,
    "u_tt = u_xx; u(0, t) = u_t(0, t) = u(1, t) = u_tt(1, t) = 0": np.pi * 1j,
    "u_t = u_xx; u(0, t) = u(1, t) = 0; u(0, t) = u(1, t)": -(np.pi**2),
    "u_t = u_xx; u(0, t) = u(1, t) = u_xx(0, t) = 0": -(np.pi**2),
}


@pytest.mark.parametrize("text", REPEATED)
def test_a_condition_that_follows_from_the_others_is_accepted(text):
    lines = text.split(";")
    for order in (lines, lines[::-1]):
        assert galerkin.eigenvalues(System(order, (0, 1)), 1, order="size") == pytest.approx([REPEATED[text]])


def test_the_first_order_form_has_the_solution_of_the_second():
    start = "u(x, 0) = sin(pi*x)^4"
    first = f"{WAVE} - 2*v - u; u(0, t) = v(0, t) = 0; v(1, t) + u_x(1, t) = 0; v(x, 0) = 0; {start}"
    second = f"u_tt = u_xx - 2*u_t - u; u(0, t) = 0; u_t(1, t) + u_x(1, t) = 0; u_t(x, 0) = 0; {start}"
    u, expected = (galerkin.solve(System(text, (0, 1)), 0.3, tol=1e-6)["u"] for text in (first, second))
    assert u([0.2, 1], 0.3) == pytest.approx(expected([0.2, 1], 0.3), abs=1e-5)


def test_inputs_nonlinear_equations_and_boxes():
    def kept(*arguments, **options):
        return [equation.text for equation in independent_conditions(System(*arguments, **options).model)]

    ends = ["u(0, t) = w(t)", "u_x(1, t) = -v(1, t)^3"]
    assert kept(["u_t = v", "v_t = u_xx - sin(u)", "v(0, t) = w_t(t)", *ends], (0, 1), inputs=["w"]) == ends
    edges = [f"u({edge}, t) = 0" for edge in ("0, y", "1, y", "x, 0", "x, 1")]
    membrane = ["u_t = v", "v_t = u_xx + u_yy", *edges, *(edge.replace("u", "v") for edge in edges)]
    assert kept(membrane, {"x": (0, 1), "y": (0, 1)}) == edges


@pytest.mark.parametrize(
    ("conditions", "cause"),
    [
        ("u(0, t) = 0; v(0, t) = 1", r"`v\(0, t\) = 1` does not follow from .*`u\(0, t\) = 0`.*contradicts"),
        ("u(0, t) = sin(t); v(0, t) = 1.000001*cos(t)", "contradicts"),
        ("u(0, t) = 0; v(0, t) = where(500 < t < 500.001, 1, 0)", "contradicts"),
        ("u(0, t) = g(t); v(0, t) = g(t)", "which a callable cannot show"),
        ("v_x(0, t) = 0; u(0, t) = 0", r"too many.*`v_x\(0, t\) = 0` does not follow"),
        ("u(0, t) = 0; v(0, t) = 0; v(0.5, t) = 0", r"too many.*`v\(0.5, t\) = 0` does not follow"),
        ("u(0, t) = heaviside(t - 1); v(0, t) = 0", r"too many.*`v\(0, t\) = 0` does not follow"),
    ],
)
def test_the_condition_that_does_not_follow_is_named(conditions, cause):
    parameters = {"g": np.exp} if "g(" in conditions else {}
    with pytest.raises(IllPosedError, match=cause):
        System(f"{WAVE}; {conditions}; u(1, t) = 0", (0, 1), parameters=parameters).to_pie()


def test_a_condition_does_not_follow_from_its_own_derivative():
    with pytest.raises(IllPosedError, match="too many"):
        System("u_t = -u; z_t(t) = -z(t); u(0, t) = 0", (0, 1)).to_pie()


def test_a_damper_on_a_derivative_of_the_velocity():
    root = "u(0, t) = u_x(0, t) = u_xxx(1, t) = 0; u_xx(1, t) = -0.1*"
    first, second = (
        galerkin.eigenvalues(System(text, (0, 1)), 4, order="size")
        for text in (f"{BEAM}; {root}v_x(1, t)", f"u_tt = -u_xxxx; {root}u_xt(1, t)")
    )
    assert first == pytest.approx(second, rel=1e-9)


@pytest.mark.parametrize(
    "text",
    [
        "u_t = u_xx + w_x; w_xx = u; w(0, t) = 0; w_x(1, t) = 0; u(0, t) = 0; u(1, t) = 0",
        "u_t = w_x + v_x; w_t = u_x - w; v_t = u_x - v; u(0, t) = 0; u(1, t) = 0",
        "z_t(t) = -p(1, t); p(0, t) = z(t); p_t = -p_x",
        "u_t + w_t = u_xx; u_t - w_t = 2*u_xx/3 - w_xx; u(0, t) = u(1, t) = 0; w_x(0, t) = 0; w(1, t) = 0",
        "u_t = u_xx + u_x/x + w; w_t = w_xx + 2*w_x/x - u; u(1, t) = 0; w_x(0, t) = 0; w(1, t) = 0",
    ],
)
def test_the_order_of_the_equations_does_not_matter(text):
    lines, spectra = text.split(";"), []
    for seed in range(4):
        random.Random(seed).shuffle(lines)
        values = galerkin.eigenvalues(System(lines, (0, 1)), 8)
        spectra.append(values)
    assert np.array(spectra[1:]) == pytest.approx(np.array([spectra[0]] * 3), abs=1e-8)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("u_xxxx = (1 - u(0.5))*dx(heaviside(x - 0.5)); u(0) = u(1) = u_xx(0) = u_xx(1) = 0", 1 / 49),
        ("-u_xx = (1 - u(0.5))*dx(heaviside(x - 0.5)); u(0) = u(1) = 0", 1 / 5),
        ("-u_xx + 3*u*dx(heaviside(x - 0.5)) = 8; u(0) = u(1) = 0", 4 / 7),
        ("-(1 + x)*u_xx = dx(heaviside(x - 0.5)); u(0) = u(1) = 0", 1 / 6),
        ("-u_xx = dx(heaviside(2*x - 1)) - dx(heaviside(0.25 - x)); u(0) = u(1) = 0", 3 / 8),
        ("-u_xx = dx(2*heaviside(x - 0.5) + x); u(0) = u(1) = 0", 5 / 8),
        ("-u_xx = dx(where(x > 0.5, 2, 1)); u(0) = u(1) = 0", 1 / 4),
        ("u_xxxx = dx(dx(heaviside(x - 0.25))); u(0) = u_x(0) = u_xx(1) = u_xxx(1) = 0", -3 / 32),
        (
            "u_xxxx = dx(dx(2*heaviside(x - 0.25))) + 6*dx(heaviside(x - 0.5)); "
            "u(0) = u_x(0) = u_xx(1) = u_xxx(1) = 0",
            1 / 4 - 3 / 16,
        ),
    ],
)
def test_point_terms(text, expected):
    assert galerkin.solve(System(text, (0, 1)), method="pie")["u"](0.5) == pytest.approx(expected, abs=1e-12)
