import numpy as np
import pytest
from numpy import exp
from scipy.special import lambertw

import galerkin
from pde import System
from tests.textbook.answers import assert_solves, assert_spectrum


def test_history_as_a_callable():
    assert_solves(System("z_t(t) = -z(t - pi/2)", history={"z": np.cos}), "z", np.cos, 10)


def test_long_delay():
    first, second = (lambertw(-100 * exp(50), branch) / 50 - 1 for branch in (0, 1))
    assert_spectrum(System("z_t(t) = -z(t) - 2*z(t - 50)"), [first, first.conjugate(), second])


LATE_DAMPER = "u_tt = u_xx; u(0, t) = 0; u_x(1, t) = -0.5*u_t(1, t - 0.3)"


def test_a_delay_in_the_damper_destabilises_a_string():
    (rate,) = galerkin.eigenvalues(System(LATE_DAMPER, (0, 1)), 1)
    assert rate.real > 0.4
    assert abs(np.cosh(rate) + 0.5 * exp(-0.3 * rate) * np.sinh(rate)) < 1e-10


def test_a_pulse_reflects_from_a_delayed_damper():
    @np.vectorize
    def wave(z):
        """The solution is wave(t + x) - wave(t - x)."""
        if z <= 1:
            return np.sign(z) * exp(-150 * (abs(z) - 0.5) ** 2) / 2
        return -wave(z - 2) - (0.5 * (wave(z - 0.3) - wave(z - 2.3)) if z > 1.3 else 0)

    string = System([LATE_DAMPER, "u(x, 0) = exp(-150*(x - 0.5)^2); u_t(x, 0) = 0"], (0, 1))
    assert_solves(string, "u", lambda x, t: wave(t + x) - wave(t - x), 2.4)


def test_tool_chatter_is_not_hidden_by_a_slow_mode():
    lathe = System("z_tt(t) + 20*z_t(t) + 1e6*z(t) = -1e5*(z(t) - z(t - 0.3)); y_t(t) = z(t) - 0.1*y(t)")
    found = turns = 2j * np.pi * np.arange(40, 60) / 0.3
    for _ in range(500):
        found = (found + turns - np.log((found**2 + 20 * found + 1.1e6) / 1e5) / 0.3) / 2
    assert_spectrum(lathe, [found[found.real.argmax()]])


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("u_t = u_xx; u_x(0, t) = 0; u_x(1, t) = w(t)", lambda s: 1 / np.tanh(s**0.5) / s**0.5),
        ("u_t = -2*u_x; u(0, t) = w(t)", lambda s: exp(-s / 2)),
    ],
)
def test_transfer_function_and_model(text, exact):
    plant, s = System(text, (0, 1), inputs=["w"], outputs={"y": "u(1, t)"}), 2 + 5j
    model = galerkin.state_space(plant, degree=24)
    modelled = model.C @ np.linalg.solve(s * np.eye(len(model.A)) - model.A, model.B) + model.D
    assert [galerkin.transfer_function(plant)(s), modelled.item()] == pytest.approx([exact(s)] * 2, rel=1e-10)
