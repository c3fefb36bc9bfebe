"""State-space models against the closed forms of their systems, at all frequencies."""

import numpy as np
import pytest
from numpy import exp, sqrt, tanh

import galerkin
import pde
from galerkin import AccuracyWarning, GalerkinError, state_space
from opvar import Opvar
from tests.galerkin.test_frequency_response import HEATED_END, plant

OMEGA = np.concatenate([np.geomspace(1e-3, 1e7, 1000), np.linspace(0.01, 300, 10000)])
UNSTABLE_ROD = "u_t = u_xx + 12*u; u(0, t) = 0; u(1, t) = w(t)", "u_x(0, t)"
STRING = "u_tt = u_xx - u_t + w(t); u(0, t) = 0; u(1, t) = 0", "u(0.5, t)"


def over_sinh(r):
    return 2 * r * exp(-r) / (1 - exp(-2 * r))


def string(s):
    return (1 - 1 / np.cosh(sqrt(s * s + s) / 2)) / (s * s + s)


# The system, its transfer function, the poles that do not decay, and an error that six states reach.
PLANTS = {
    "heated end": ((HEATED_END,), lambda s: tanh(sqrt(s) / 2) / sqrt(s), [], 2e-3),
    "unstable rod": (UNSTABLE_ROD, lambda s: over_sinh(sqrt(s - 12)), [12 - np.pi**2], 4e-4),
    "insulated rod": (
        ("u_t = u_xx; u_x(0, t) = 0; u_x(1, t) = w(t)", "u(0, t)"),
        lambda s: over_sinh(sqrt(s)) / s,
        [0],
        1e-5,
    ),
    "string": (STRING, string, [], 0.03),
    "lightly damped string": (
        ("u_tt = u_xx - 0.1*u_t; u(0, t) = 0; u_x(1, t) = w(t)", "u(1, t)"),
        lambda s: tanh(sqrt(s * s + 0.1 * s)) / sqrt(s * s + 0.1 * s),
        [],
        5,
    ),
    "delays": (("z_t(t) = -z(t - 1) + w(t - 0.5)", "z(t)"), lambda s: exp(-s / 2) / (s + exp(-s)), [], 0.1),
}


@pytest.mark.parametrize("name", PLANTS)
def test_the_error_bound_holds_and_is_sharp(name):
    arguments, exact, lasting, most = PLANTS[name]
    model = state_space(plant(*arguments), order=6)
    error = abs(model.freqresp(OMEGA)[1] - exact(1j * OMEGA)).max()
    assert len(model.A) == 6
    assert error <= model.error_bound <= min(4 * error, most)
    assert model.poles[model.poles.real > -1e-9] == pytest.approx(lasting, abs=1e-9)


def test_what_has_no_reduced_model():
    with pytest.raises(GalerkinError, match="order=4 is too low"):
        state_space(plant(STRING[0].replace("- u_t", "")), order=4)
    with pytest.warns(AccuracyWarning, match="no model has a finite error bound"):
        assert state_space(plant(HEATED_END, "u_x(1, t)"), order=4).error_bound == np.inf


def test_poles_and_frequency_response_come_from_the_matrices():
    model = state_space(plant(*STRING))
    omega = np.array([0.1, 3, 20])
    assert model.poles.real == pytest.approx(-0.5)
    assert model.freqresp(omega)[1] == pytest.approx(string(1j * omega), rel=1e-8)
    assert model.bode(omega)[1] == pytest.approx(20 * np.log10(abs(string(1j * omega))))
    assert (-model + 3 * model).freqresp(omega)[1] == pytest.approx(2 * string(1j * omega), rel=1e-8)


def test_zeros_and_gain():
    model = state_space(plant("a_t(t) = -a(t) + w(t); b_t(t) = -3*b(t) + w(t)", "a(t) + b(t)")).to_zpk()
    assert (*model.zeros, *sorted(model.poles), model.gain) == pytest.approx((-2, -3, -1, 2))


def test_the_gain_of_a_flux_rolls_off():
    model = state_space(plant(*UNSTABLE_ROD))
    assert not model.D.any()
    exact = over_sinh(sqrt(1j * OMEGA - 12))
    assert abs(model.freqresp(OMEGA)[1] - exact).max() < 1e-3 * abs(exact).max()


def test_a_pie_from_operators():
    T = Opvar(R1="s*(x - 1)", R2="x*(s - 1)")
    pie = pde.Pie.from_operators(T=T, A=1 + 12 * T, B=Opvar(Q2=1), C=Opvar(Q1=1) @ T, D=2)

    def exact(s):
        r = sqrt(s - 12)
        return 2 + (1 - 2 * tanh(r / 2) / r) / r**2

    (value,), (mode,) = galerkin.eigenpairs(pie, 1)
    assert (value, mode["u"](0.5)) == pytest.approx((12 - np.pi**2, sqrt(2)))
    assert galerkin.transfer_function(pie)(3j) == pytest.approx(exact(3j), rel=1e-10)
    model = state_space(pie, order=3)
    assert abs(model.freqresp(OMEGA)[1] - exact(1j * OMEGA)).max() <= model.error_bound < 1e-3
