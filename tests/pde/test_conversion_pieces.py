"""States on parts of the domain, and coefficients with narrow features."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

import galerkin
from pde import IllPosedError, System, UnsupportedError

LAYERS = {"A": (0, 1), "B": (1, 3)}
WALL = "A_t = A_xx; B_t = 0.1*B_xx; B(3, t) = 0; A_x(1, t) = 0.1*B_x(1, t)"
ENDS = "u(0, t) = u(1, t) = 0"


def layered(text, intervals=LAYERS, **options):
    return System(text, (0, 3), intervals=intervals, **options)


def first_root(function, start, stop):
    grid = np.linspace(start, stop, 2000)
    k = np.flatnonzero(np.diff(np.sign(function(grid))))[0]
    return brentq(function, grid[k], grid[k + 1], xtol=1e-15)


@pytest.mark.parametrize("resistance", [0, 0.7])
def test_a_wall_with_a_contact_resistance(resistance):
    wall = layered(f"{WALL}; A(0, t) = 0; A(1, t) + {resistance}*A_x(1, t) = B(1, t)")
    c = np.sqrt(0.1)
    w = first_root(
        lambda w: (
            c * np.cos(2 * w / c) * (np.sin(w) + resistance * w * np.cos(w)) + np.cos(w) * np.sin(2 * w / c)
        ),
        0.01,
        1,
    )
    (value,), (mode,) = galerkin.eigenpairs(wall, 1)
    assert value == pytest.approx(-(w**2), rel=1e-12)
    assert mode["A"](0.4) / mode["A"](1) == pytest.approx(np.sin(0.4 * w) / np.sin(w))
    assert mode["B"](2.5) / mode["B"](1) == pytest.approx(np.sin(0.5 * w / c) / np.sin(2 * w / c))


def test_the_wall_is_solved():
    wall = layered(f"{WALL}; A(0, t) = 1; A(1, t) = B(1, t); A(x, 0) = 0; B(x, 0) = 0")
    assert galerkin.solve(wall, 2, method="pie")["A"](1, 2) == pytest.approx(0.8371653431, abs=1e-9)


def test_a_pipe_feeds_a_rod_whose_sensors_are_inside():
    outputs = {
        "y": "B(2.5, t) + A(0.5, t)",
        "mass": "integral(B(s, t), s, 1, 3)",
        "all": "where(x < 1, A, B)",
    }
    text = "A_t = -A_x; A(0, t) = w(t); B_t = B_xx; B(1, t) = A(1, t - 0.5); B(3, t) = 0"
    G = galerkin.transfer_function(layered(text, inputs=["w"], outputs=outputs))
    s = 0.3 + 2j
    r, inlet = np.sqrt(s), np.exp(-1.5 * s)
    expected = [inlet * np.sinh(r / 2) / np.sinh(2 * r) + np.exp(-s / 2), inlet * np.tanh(r) / r]
    assert G(s)[:2, 0] == pytest.approx(expected, rel=1e-10)
    assert np.linalg.norm(G(0)[2:]) == pytest.approx(np.sqrt(1 + 2 / 3))


def test_a_coating_on_part_of_a_rod():
    text = "u_t = u_xx + where(1 < x < 2, A, 0); A = 2*u; u(0, t) = u(3, t) = 0"
    w = first_root(lambda w: np.sqrt(2 - w**2) * np.tan(np.sqrt(2 - w**2) / 2) - w / np.tanh(w), 0.01, 1.4)
    assert galerkin.eigenvalues(layered(text, {"A": (1, 2)}), 1) == pytest.approx([w**2])


def test_a_core_in_a_shell_with_a_jump():
    text = """A_t = A_xx + 2*A_x/x; B_t = dx(x^2*where(x < 2, 1, 1 + 1e-13)*B_x)/x^2
        A(1, t) = B(1, t); A_x(1, t) = B_x(1, t); B(3, t) = 0"""
    assert galerkin.eigenvalues(layered(text), 2) == pytest.approx(-((np.pi / 3 * np.array([1, 2])) ** 2))


@pytest.mark.parametrize(
    ("text", "options", "error", "cause"),
    [
        (
            f"{WALL}; A(0, t) = 0; A(1, t) = B(1, t)",
            {"intervals": None},
            IllPosedError,
            r'intervals={"A": \(0, 1\), "B"',
        ),
        (f"{WALL}; A(0, t) = 0; A_x(0, t) = 0", {}, IllPosedError, "no condition fixes . at x = 1"),
        ("A_t = -A_x; B_t = B_x; A(0, t) = 0; B(1, t) = A(1, t)", {}, IllPosedError, "at x = 3 instead"),
        ("A_t = -A; B_t = A - B", {}, UnsupportedError, r"A lives on \[0, 1\].*between 1 and 3"),
        (
            "A_t = -A; B_t = -B",
            {"outputs": {"y": "A + B"}},
            UnsupportedError,
            "no part of the domain in common",
        ),
    ],
)
def test_refusals(text, options, error, cause):
    with pytest.raises(error, match=cause):
        layered(text, **options).to_pie()


def spike(width):
    return lambda x: np.interp(x, [0, 0.8 - width, 0.8, 0.8 + width, 1], [0, 0, 15 / width, 0, 0])


SPIKES = {
    "where(abs(x - 0.8) < 1e-6, 7.5e6, 0)": 1e-6,
    "15e6/sqrt(pi)*exp(-1e12*(x - 0.8)^2)": 1e-6,
    "15e4/sqrt(pi)*exp(-1e8*(x^2 - 1.6*x + 0.64))": 1e-4,
    "15e5*sqrt(log(2)/pi)*2^(-((x - 0.8)/1e-5)^2)": 1e-5,
    "7.5e5/cosh(1e5*(x - 0.8))^2": 1e-5,
    "tent(x)": 3e-4,
    "tent(0.4 + x/2)/2": 6e-4,
    "bell(x)": 2e-4,
}
CALLABLES = {
    "tent": spike(3e-4),
    "bell": lambda x: 15 / 2e-4 / np.sqrt(np.pi) * np.exp(-(((x - 0.8) / 2e-4) ** 2)),
}


@pytest.mark.parametrize("formula", SPIKES)
def test_a_narrow_coefficient_acts_like_a_delta_of_its_area(formula):
    parameters = {name: f for name, f in CALLABLES.items() if name in formula}
    text = f"u_t = u_xx + {formula}*u + w(t); {ENDS}"
    rod = System(text, (0, 1), parameters=parameters, inputs=["w"], outputs={"y": "u(0.8, t)"})
    w = brentq(lambda w: w / np.tanh(0.8 * w) + w / np.tanh(0.2 * w) - 15, 1, 20)
    assert galerkin.eigenvalues(rod, 1) == pytest.approx([w**2], rel=30 * SPIKES[formula])
    assert galerkin.transfer_function(rod)(0) == pytest.approx(
        0.08 / (1 - 15 * 0.16), rel=30 * SPIKES[formula]
    )


@pytest.mark.parametrize(
    "weight", ["where(0.3 < s < 0.3001, 1e4, 0)", "1e5/sqrt(pi)*exp(-1e10*(s - 0.30005)^2)"]
)
def test_a_narrow_sensor(weight):
    outputs = {"y": f"integral({weight}*u(s, t), s, 0, 1)"}
    rod = System("u_t = u_xx; u(0, t) = 0; u(1, t) = w(t)", (0, 1), inputs=["w"], outputs=outputs)
    assert galerkin.transfer_function(rod)(1) == pytest.approx(np.sinh(0.30005) / np.sinh(1), rel=1e-8)


@pytest.mark.parametrize("rate", [30, 30000])
def test_a_steep_well_has_the_bound_states_of_poeschl_and_teller(rate):
    text = f"u_t = u_xx + 6*{rate}*dx(tanh({rate}*x))*u; u(-1, t) = u(1, t) = 0"
    values = galerkin.eigenvalues(System(text, (-1, 1)), 2)
    assert values == pytest.approx([4 * rate**2, rate**2], rel=1e-9)


def test_a_sweep_of_the_depth_of_a_steep_well(monkeypatch):
    well = System("u_t = u_xx + d*9e4/cosh(300*x)^2*u; u(-1, t) = u(1, t) = 0", (-1, 1), parameters={"d": 1})
    monkeypatch.setattr("pde.conversion.pipeline.assemble", None)
    values = [galerkin.eigenvalues(well.subs({"d": n * (n + 1)}), 1)[0] for n in (1, 2)]
    assert values == pytest.approx([9e4, 36e4], rel=1e-9)


def test_a_small_patch_of_a_kernel():
    text = "u_t = -u + integral(where(0.8 < x < 0.805 and 0.8 < s < 0.805, 600, 0)*u(s, t), s, 0, 1)"
    assert galerkin.eigenvalues(System(text, (0, 1)), 1) == pytest.approx([2])


@pytest.mark.parametrize("diffusion", ["where(0.8 < x < 0.8003, -1, 1)", "(1 - 2*exp(-1e8*(x - 0.8)^2))"])
def test_a_narrow_stretch_of_backward_diffusion_is_refused(diffusion):
    with pytest.raises(IllPosedError, match=r"near x = 0\.(8|79)"):
        System(f"u_t = {diffusion}*u_xx; {ENDS}", (0, 1)).to_pie()


def test_a_spline_is_cut_at_its_knots():
    spline = CubicSpline([0, 0.2, 0.5, 0.7, 1], [1, 3, 2, 4, 1], bc_type="natural")
    pie = System("u_t = k(x)*u", (0, 1), parameters={"k": spline}).to_pie()
    assert [float(entry.piece[1]) for entry in pie.layout.states] == [0.2, 0.5, 0.7, 1]


def test_no_answer_outlives_the_values_of_a_callable():
    level = [1.0]
    text = "u_t = k(x)*u_xx; u(0, t) = 0; u(1, t) + (k(1) - 1)*1e15*u_x(1, t) = 0"
    system = System(text, (0, 1), parameters={"k": lambda x: level[0] + 0 * x})
    assert galerkin.eigenvalues(system, 1) == pytest.approx([-(np.pi**2)])
    level[0] = 2.0
    assert galerkin.eigenvalues(system, 1) == pytest.approx([-(np.pi**2) / 2])
