import pickle

import numpy as np
import pytest
import scipy.signal

import pde
from galerkin import AccuracyWarning, GalerkinError, state_space, transfer_function

MEAN = "integral(u(s, t), s, 0, 1)"
HEATED_END = "u_t = u_xx; u(0, t) = 0; u(1, t) = w(t)"
CANTILEVER = "u(0, t) = 0; u_x(0, t) = 0; u_xx(L, t) = 0; u_xxx(L, t) = -w(t)"


def plant(text, output=MEAN, length=1):
    equations = text.replace("L", str(length)).split(";")
    return pde.System(equations, domain=(0, length), inputs=["w"], outputs={"y": output} if output else None)


def response(model, s):
    return model.C @ np.linalg.solve(s * np.eye(len(model.A)) - model.A, model.B) + model.D


def tip_compliance(s):
    b = np.sqrt(s / 1j)
    return (np.sin(b) * np.cosh(b) - np.cos(b) * np.sinh(b)) / (b**3 * (1 + np.cos(b) * np.cosh(b)))


CLOSED_FORMS = {
    "heated end": ((HEATED_END,), lambda s: np.tanh(np.sqrt(s) / 2) / np.sqrt(s)),
    "transport": (("u_t = -u_x; u(0, t) = w(t)", "u(1, t)"), lambda s: np.exp(-s)),
    "delays": (("z_t(t) = -z(t - 1) + w(t - 0.5)", "z(t)"), lambda s: np.exp(-s / 2) / (s + np.exp(-s))),
    "ode": (("z_tt(t) = -z(t) - 0.1*z_t(t) + w(t)", "z(t)"), lambda s: 1 / (s * s + 0.1 * s + 1)),
    "damped string": (
        ("u_tt = u_xx; u(0, t) = w(t); u_x(1, t) = -0.5*u_t(1, t)", "u(1, t)"),
        lambda s: 1 / (np.cosh(s) + 0.5 * np.sinh(s)),
    ),
    "cantilever": ((f"u_tt = -u_xxxx; {CANTILEVER}", "u(1, t)"), tip_compliance),
    "algebraic": (
        ("u_t = -u + v; v_xx = 0; v(0, t) = 0; v(1, t) = w(t)", "integral(u(s, t) + v(s, t), s, 0, 1)"),
        lambda s: (1 + 1 / (s + 1)) / 2,
    ),
    "complex": (
        ("u_t = 1j*u_xx; u(0, t) = 0; u(1, t) = w(t)",),
        lambda s: np.tanh(np.sqrt(s / 1j) / 2) / np.sqrt(s / 1j),
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(name):
    arguments, exact = CLOSED_FORMS[name]
    pie = plant(*arguments).to_pie()
    points = np.array([[0.2j, 2 + 3j], [-0.2 + 7j, 900j]])
    np.testing.assert_allclose(transfer_function(pie)(points), exact(points), rtol=1e-10)
    model = state_space(pie, degree=24)
    assert isinstance(model, scipy.signal.StateSpace)
    assert response(model, 2 + 3j)[0, 0] == pytest.approx(exact(2 + 3j), rel=1e-9)
    poles = np.linalg.eigvals(model.A)
    assert np.all(poles.real <= 1e-12 * np.abs(poles))


def test_very_high_frequencies():
    G = transfer_function(plant(HEATED_END))
    assert G(1e6j) == pytest.approx(1 / np.sqrt(1e6j), rel=1e-10, abs=0)
    # Here rounding, on the scale of the input, is what limits the accuracy.
    assert G(1e10j) == pytest.approx(1 / np.sqrt(1e10j), rel=0, abs=1e-11)


def test_poles_and_cancelled_poles():
    insulated = "u_t = u_xx + (x - c)*w(t); u_x(0, t) = 0; u_x(1, t) = 0"
    assert transfer_function(plant(insulated.replace("c", "0.5"), "u(1, t)"))(0) == pytest.approx(
        1 / 24, rel=1e-10
    )
    with pytest.warns(AccuracyWarning, match="pole"):
        assert np.isinf(transfer_function(plant(insulated.replace("c", "0"), "u(1, t)"))(0))


def test_several_signals_are_chosen_by_name():
    system = pde.System(
        "z_t(t) = -z(t) + a(t) + 2*b(t)", inputs=["a", "b"], outputs={"y": "z(t)", "e": "z(t) + b(t)"}
    )
    G = pickle.loads(pickle.dumps(transfer_function(system)))
    assert (G.inputs, G.outputs) == (("a", "b"), ("y", "e"))
    np.testing.assert_allclose(G([1]), [[[0.5, 1], [0.5, 2]]])
    np.testing.assert_allclose(response(state_space(system, inputs=["b", "a"], outputs="e"), 1), [[2, 0.5]])
    with pytest.raises(GalerkinError, match="no input 'c'; its inputs: a, b"):
        transfer_function(system, inputs="c")


def test_distributed_signals_have_the_l2_gain():
    system = plant("u_t = u_xx + w(x, t); u(0, t) = 0; u(2, t) = 0", "u(x, t)", length=2)
    for gain in (transfer_function(system)(0), response(state_space(system), 0)):
        assert np.linalg.norm(gain, 2) == pytest.approx(4 / np.pi**2, rel=1e-11)


def test_the_state_has_the_l2_norm():
    model = state_space(plant(HEATED_END.replace("1", "3"), None, length=3))
    steady = -np.linalg.solve(model.A, model.B)  # u = x / 3
    assert np.linalg.norm(steady) == pytest.approx(1, rel=1e-7)
    assert np.linalg.norm(model.C @ steady + model.D) == pytest.approx(1, rel=1e-10)


def test_the_state_of_a_string_holds_its_velocity():
    model = state_space(plant("u_tt = u_xx + sin(pi*x)*w(t); u(0, t) = 0; u(1, t) = 0"))
    state = np.linalg.solve(2j * np.eye(len(model.A)) - model.A, model.B)
    assert np.linalg.norm(state) == pytest.approx(np.sqrt((1 + 4) / 2) / (np.pi**2 - 4), rel=1e-7)


def test_python_control_takes_the_model():
    import control

    model = state_space(plant(HEATED_END))
    system = control.ss(model.A, model.B, model.C, model.D)
    assert control.dcgain(system) == pytest.approx(0.5, rel=1e-10)
    assert not system.D.any()


def test_a_micro_beam_in_si_units():
    length, time = 1e-5, 1e-10 * np.sqrt(2.33e-9 / 2e-14)
    model = state_space(plant(f"2.33e-9*u_tt = -2e-14*u_xxxx; {CANTILEVER}", "u(1e-5, t)", length))
    assert response(model, 2j / time)[0, 0] == pytest.approx(length**3 * tip_compliance(2j), rel=1e-8, abs=0)


def test_no_unstable_mode_is_invented_or_hidden():
    timoshenko = """u_tt = u_xx - p_x; p_tt = p_xx + u_x - p - p_t
        u(0, t) = 0; p(0, t) = 0; p_x(1, t) = 0; u_x(1, t) = p(1, t) + w(t)"""
    assert np.linalg.eigvals(state_space(plant(timoshenko.replace("\n", ";")), 16).A).real.max() < 0
    poles = np.linalg.eigvals(state_space(plant(HEATED_END.replace("u_xx", "u_xx + 50*u"))).A)
    assert np.sort(poles[poles.real > 0].real) == pytest.approx([50 - 4 * np.pi**2, 50 - np.pi**2])
    with pytest.warns(AccuracyWarning, match="0 unstable mode.*Raise the degree"):
        state_space(plant("z_tt(t) + 0.1*z_t(t) + 1e4*z(t) = -300*z(t - 1) + w(t)", "z(t)"), 32)


def test_bad_requests_are_refused():
    with pytest.raises(GalerkinError, match="from w to y.*derivative"):
        state_space(plant("z(t) = w_t(t); v_t(t) = -v(t) + z(t)", "z(t)"))
    with pytest.raises(GalerkinError, match="needs an input and an output"):
        transfer_function(plant(HEATED_END, None))
    with pytest.raises(GalerkinError, match="finite numbers"):
        transfer_function(plant(HEATED_END))(np.nan)


def test_vector_signals():
    A, B, C = np.array([[-1, 2], [0, -3]]), np.array([[1, 0], [1, 1]]), np.array([[1, 0], [2, 1]])
    system = pde.System(
        "z_t(t) = A@z(t - 0.1) + B@w(t) + B@d(t)",
        parameters={"A": A, "B": B, "C": C},
        inputs=["d", "w"],
        outputs={"first": "z[0](t)", "y": "C@z(t)"},
    )
    exact = C @ np.linalg.solve(2j * np.eye(2) - A * np.exp(-0.2j), B)
    G = transfer_function(system.to_pie(), inputs="w", outputs="y")
    assert (G.inputs, G.outputs) == (("w[0]", "w[1]"), ("y[0]", "y[1]"))
    np.testing.assert_allclose(G(2j), exact, rtol=1e-10)
    np.testing.assert_allclose(response(state_space(system, inputs="w[1]", outputs="y"), 2j), exact[:, 1:])
