"""Connected systems, against loops that are closed by hand."""

import control
import numpy as np
import pytest
import scipy.signal

import galerkin
from pde import EquationError, IllPosedError, System
from pde.connection import connect

PLANT = System("z_t(t) = z(t) + f(t) + w(t); z(0) = 1", inputs=["f", "w"], outputs={"y": "2*z(t)"})
ROD = System(
    "u_t = u_xx; u(0, t) = 0; u_x(1, t) = f(t)",
    (0, 1),
    inputs=["f"],
    outputs={"y": "u(1, t)", "q": "u_x(1, t)"},
)


def spectrum(system, k):
    return np.sort_complex(galerkin.eigenvalues(system, k=k))


def test_a_gain_closes_the_loop():
    loop = connect(PLANT, System("f(t) = -3*y(t)", inputs=["y"]))
    assert (list(loop.inputs), list(loop.outputs)) == (["w"], ["y"])
    sol = galerkin.solve(loop, t_end=1)
    assert (sol["z"](1), sol["f"](1)) == pytest.approx((np.exp(-5), -6 * np.exp(-5)))
    assert list(connect(PLANT, System("f = -y", inputs=["y"]), outputs=["f", "z"]).outputs) == ["f", "z"]


@pytest.mark.parametrize(
    "model",
    [
        (-2, 1, -3, -1),
        ([[-2]], [[1]], [[-3]], [[-1]]),
        (scipy.signal.StateSpace(-2.0, 1.0, -3.0, -1.0),),
        (scipy.signal.TransferFunction([-1, -5], [1, 2]),),
        (control.ss(-2, 1, -3, -1),),
        (control.tf([-1, -5], [1, 2]),),
    ],
)
def test_a_controller_from_state_space(model):
    loop = connect(PLANT, System.from_state_space(*model, inputs=["y"], outputs=["f"]))
    assert spectrum(loop, 2) == pytest.approx(np.sort_complex(np.linalg.eigvals([[-1, -3], [2, -2]])))


def test_models_of_several_signals_in_series():
    rng = np.random.default_rng(0)
    first, second = ([rng.normal(size=(2, 2)) for _ in range(4)] for _ in range(2))
    series = connect(
        System.from_state_space(*first, inputs=["a", "b"], outputs="v"),
        System.from_state_space(control.ss(*second, inputs=["v[0]", "v[1]"], outputs=["p", "q"])),
        outputs=["p", "q"],
    )
    expected = (control.ss(*second) * control.ss(*first))(2j)
    assert galerkin.transfer_function(series)(2j) == pytest.approx(expected)


def test_a_static_model_makes_a_robin_end():
    loop = connect(ROD, System.from_state_space(control.ss([], [], [], -2), inputs="y", outputs="f"))
    robin = System("u_t = u_xx; u(0, t) = 0; u_x(1, t) = -2*u(1, t)", (0, 1))
    assert spectrum(loop, 2) == pytest.approx(spectrum(robin, 2))


def test_two_fields_on_one_domain():
    first = System("a_t = a_xx + b(x, t); a(0, t) = a(1, t) = 0", (0, 1), inputs=["b"], outputs={"g": "4*a"})
    second = System("b_t = b_xx + g(x, t); b(0, t) = b(1, t) = 0", (0, 1), inputs=["g"])
    assert spectrum(connect(first, second), 2) == pytest.approx(np.array([-2, 2]) - np.pi**2)


def test_a_delayed_signal_is_at_rest_before_the_start():
    loop = connect(PLANT, System("f(t) = -y(t - 1)", inputs=["y"]))
    assert galerkin.solve(loop, t_end=1)["z"](1) == pytest.approx(np.e)


@pytest.mark.parametrize(
    "systems",
    [
        (System("a(t) = 0.1*b(t) + w(t)", inputs=["b", "w"]), System("b(t) = 10*a(t)", inputs=["a"])),
        (ROD, System("f(t) = q(t)", inputs=["q"])),
        (
            System.from_state_space(-1, 1, 1, 1 / 3, inputs="f", outputs="y"),
            System.from_state_space(-1, 1, 1, 3, inputs="y", outputs="f"),
        ),
    ],
)
def test_an_ill_posed_loop_is_named(systems):
    with pytest.raises(IllPosedError, match=r"algebraic loop through \w, \w is ill-posed"):
        connect(*systems)


def test_a_well_posed_algebraic_loop_is_solved():
    loop = connect(
        System.from_state_space(-1, 1, 1, 0.5, inputs="f", outputs="y"), System("f = y", inputs=["y"])
    )
    assert spectrum(loop, 1) == pytest.approx([1])


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (System("u_t(t) = -u(t)"), "u is a state of system 1 and a state of system 2"),
        (System("y(t) = 1 + r(t)", inputs=["r"]), "y is an output of system 1 and a state of system 2"),
        (System("a_t(t) = q*a(t)", parameters={"q": 1}), "q is a parameter of system 2 and an output"),
        (System("x_t(t) = -x(t)"), "x is a space variable of system 1 and a state"),
        (System("f(t) = [1, 2]@y(t)", inputs=["y"]), r"y\(t\) of size 1, but an input .* y\(t\) of size 2"),
        (System("f(t) = u(t)", inputs=["u"]), r"u\(x, t\) of size 1, but an input of system 2 is u\(t\)"),
        (System("v_t = v_x; v(2, t) = 0", (0, 2)), "domain.*intervals="),
        (System("v_x = 1; v(0) = 0", (0, 1)), "system 2 is steady"),
        (control.ss(-1, 1, 1, 0), "from_state_space"),
    ],
)
def test_clashes_are_named(other, cause):
    with pytest.raises(EquationError, match=cause):
        connect(ROD, other)


def test_a_parameter_has_one_value():
    systems = [System(f"{z}_t(t) = k*{z}(t)", parameters={"k": k}) for z, k in (("a", 1), ("b", 2), ("c", 1))]
    assert connect(systems[0], systems[2]).parameters == {"k": 1}
    with pytest.raises(EquationError, match="parameter k has two different values"):
        connect(*systems)


@pytest.mark.parametrize(
    ("model", "keywords", "cause"),
    [
        ((np.eye(2), np.ones((3, 1)), np.ones((1, 2)), 0), {}, "B is 3 by 1.*must be 2 by 1"),
        ((-1, [1, 1], 1, 0), {"inputs": ["a", "b", "c"]}, "there are 2 columns"),
        ((control.ss(-1, 1, 1, 0, dt=0.1),), {}, "discrete time"),
        ((control.tf([1, 0], [1]),), {}, "no state space form"),
        ((np.eye(2),), {}, "takes the matrices"),
    ],
)
def test_bad_models_are_named(model, keywords, cause):
    with pytest.raises(EquationError, match=cause):
        System.from_state_space(*model, **keywords)
