"""solve() on a Pie, on vectors, and on states with their own intervals."""

import numpy as np
import pytest
import scipy.linalg

import galerkin
import pde
from galerkin import AccuracyWarning, GalerkinError
from opvar import Opvar

GREEN = {"R1": "s*(x - 1)", "R2": "x*(s - 1)"}
HEAT = pde.Pie.from_operators(T=Opvar(**GREEN), A=1, B=Opvar(Q2="sin(pi*x)"), C=Opvar(Q1="s*(s - 1)/2"))
XS, TS = np.linspace(0, 1, 11), np.linspace(0, 1, 7)
TURN = np.array([[0.0, 1.0], [-1.0, 0.0]])


@pytest.mark.parametrize("initial", ["sin(pi*x)", lambda x: np.sin(np.pi * x), ["sin(pi*x)"]])
def test_a_pie_from_operators_with_an_input(initial):
    solution = galerkin.solve(HEAT, t_end=1, initial=initial, inputs={"w": "exp(-pi^2*t)"})
    amplitude = (1 + TS) * np.exp(-(np.pi**2) * TS)
    u = np.sin(np.pi * XS[:, None]) * amplitude
    assert sorted(solution) == ["u", "v", "y"]
    assert np.abs(solution["u"](XS[:, None], TS) - u).max() < 1e-12
    assert np.abs(solution["v"](XS[:, None], TS) + np.pi**2 * u).max() < 1e-9
    assert np.abs(solution["y"](TS) - 2 / np.pi * amplitude).max() < 1e-12


def test_a_start_outside_the_range_of_the_operator():
    solution, k = galerkin.solve(HEAT, 0.2, initial=1), np.pi * np.arange(1, 99, 2)
    assert solution["u"](0.0, 0.0) == 1
    assert solution["u"](0.3, 0.1) == pytest.approx(
        4 / k @ (np.sin(0.3 * k) * np.exp(-0.1 * k**2)), abs=1e-11
    )


def test_a_finite_entry_beside_a_function():
    pie = pde.Pie.from_operators(T=Opvar(P=1, **GREEN), A=Opvar(P=-1, R0=1, Q2="sin(pi*x)"))
    solution = galerkin.solve(pie, 1, initial=[1, 0])
    exact = [np.exp(-1), (np.exp(-1) - np.exp(-(np.pi**2))) / (np.pi**2 - 1)]
    assert solution["u"](0.5, 1) == pytest.approx(exact, rel=1e-11)
    assert solution["u[0]"](1) == solution["u"][0](1) == pytest.approx(exact[0], rel=1e-11)


def test_a_converted_pie_has_its_own_start_or_takes_another():
    text = "w_t = w_xx + 0*w(0.3, t); w(0, t) = 0; w(1, t) = 0; w(x, 0) = sin(pi*x)"
    pie = pde.System(text, (0, 1), outputs={"probe": "w(0.3, t)"}).to_pie()
    for k, initial in ((1, None), (2, "sin(2*pi*x)")):
        solution = galerkin.solve(pie, 0.1, initial=initial)
        assert solution["w"](XS, 0.1) == pytest.approx(
            np.sin(k * np.pi * XS) * np.exp(-0.1 * (k * np.pi) ** 2)
        )


def test_a_rough_fundamental_state_warns_only_when_it_is_read():
    pie = pde.System("z_t(t) = -z(t - 1)", history={"z": 1}).to_pie()
    solution = galerkin.solve(pie, 2, tol=1e-4)
    assert solution["z"](2) == pytest.approx(-0.5, abs=1e-4)
    with pytest.warns(AccuracyWarning, match="does not hold for v"):
        solution["v"](0.5, 1)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({}, "initial data is missing"),
        ({"initial": [1, 2]}, "2 of the 1 entries"),
        ({"initial": "t"}, "t is not declared"),
        ({"initial": 0, "method": "elements"}, 'solved by method "pie"'),
        ({"initial": 0, "inputs": {"f": 1}}, "its inputs are: w"),
    ],
)
def test_bad_requests_are_named(keywords, cause):
    with pytest.raises(ValueError, match=cause):
        galerkin.solve(HEAT, 1, **keywords)


def test_a_system_takes_no_initial():
    with pytest.raises(GalerkinError, match="initial is for a Pie"):
        galerkin.solve(pde.System("z_t(t) = 1; z(0) = 0"), 1, initial=1)


PLANT = pde.System(
    "z_t(t) = A@z(t) + w(t); z(0) = [1, 0]", parameters={"A": TURN}, inputs=["w"], outputs={"y": "2*z(t)"}
)


@pytest.mark.parametrize(
    "inputs",
    [
        {"w": ["t", "2*t"]},
        {"w": "[t, 2*t]"},
        {"w": lambda t: [t, 2 * t]},
        {"w": ([0, 1], [[0, 0], [1, 2]])},
        {"w": [([0, 1], [0, 1]), "2*t"]},
        {"w[0]": "t", "w[1]": lambda t: 2 * t},
    ],
)
def test_vectors_have_their_components_on_the_last_axis(inputs):
    solution = galerkin.solve(PLANT, 1, inputs=inputs)
    generator = np.block([[TURN, np.array([[1, 0], [2, 0]])], [np.zeros((2, 2)), np.eye(2, k=1)]])
    exact = np.array([scipy.linalg.expm(generator * t)[:2] @ [1, 0, 0, 1] for t in TS])
    assert list(solution) == ["z", "y"]
    assert np.abs(solution["z"](TS) - exact).max() < 1e-12
    assert np.abs(solution["y"](TS) - 2 * exact).max() < 1e-12


def test_a_vector_input_of_the_wrong_size():
    with pytest.raises(GalerkinError, match="has 2 components, but 3"):
        galerkin.solve(PLANT, 1, inputs={"w": [1, 2, 3]})


def test_a_vector_of_functions_is_saved_and_loaded(tmp_path):
    text = "u_t = D@u_xx; u(0, t) = 0; u(1, t) = 0; u(x, 0) = [sin(pi*x), sin(2*pi*x)]"
    solution = galerkin.solve(pde.System(text, (0, 1), parameters={"D": np.diag([1, 0.25])}), 1)
    solution.save(tmp_path / "u.npz")
    values = galerkin.load(tmp_path / "u.npz")["u"](XS[:, None], TS)
    assert np.array_equal(values, solution["u"](XS[:, None], TS))
    exact = np.sin(np.pi * XS[:, None, None] * [1, 2]) * np.exp(-(np.pi**2) * TS[:, None])
    assert np.abs(values - exact).max() < 1e-12


def test_states_on_their_own_intervals():
    wall = pde.System(
        """A_t = A_xx; B_t = 0.1*B_xx; A(0, t) = 1; B(3, t) = 0; A(x, 0) = 0; B(x, 0) = 0
        A(1, t) = B(1, t); A_x(1, t) = 0.1*B_x(1, t)""",
        (0, 3),
        intervals={"A": (0, 1), "B": (1, 3)},
    )
    solution = galerkin.solve(wall, 2)
    assert solution["A"](1, 2) == pytest.approx(0.8371653431, abs=1e-10)
    assert solution["B"].ranges[0] == (1, 3)
    with pytest.raises(GalerkinError, match="outside the range"):
        solution["A"](2, 1)


@pytest.mark.parametrize(
    ("text", "middle"),
    [
        ("u_xxxx = (1 - u(0.5))*dx(heaviside(x - 0.5)); u(0) = u(1) = u_xx(0) = u_xx(1) = 0", 1 / 49),
        ("-u_xx = (1 - u(0.5))*dx(heaviside(x - 0.5)); u(0) = u(1) = 0", 1 / 5),
    ],
)
def test_point_terms_go_to_the_method_that_cuts_the_domain(text, middle):
    solution = galerkin.solve(pde.System(text, (0, 1)))
    assert solution.method == "pie"
    assert solution["u"](0.5) == pytest.approx(middle, rel=1e-12)
