"""Gains, against closed forms."""

import math

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import Legendre

import galerkin
import pde
from opvar import Opvar
from pde.proofs.search.estimates import Estimate, Matrices
from tests.pde.proof_helpers import MEAN, MIXED_ENDS, ZERO_ENDS

VARIABLE = "dx((x^3 - x^2 + 2)*u_x) + (-0.5*x^3 + 1.3*x^2 - 1.5*x + 5.3)*u"


def plant(text, inputs="w", domain=(0, 1), **outputs):
    return pde.System(text, domain, inputs=inputs.split(), outputs=outputs)


@pytest.mark.parametrize(
    ("text", "output", "truth"),
    [
        ("u_t = -u_x + w; u(0, t) = 0", MEAN, 0.5),
        (f"u_t = u_xx + x*w; {MIXED_ENDS}", MEAN, 5 / 24),
        ("z_tt(t) + 2e-4*z_t(t) + z(t) = w(t)", "z(t)", 5000),
        ("u_t = -u_x; u(0, t) = u(1, t)/2 + w(t)", "u(1, t)", 2),
        (f"u_t = u_xx + sin(pi*x)*w; {ZERO_ENDS}", MEAN, 2 / math.pi**3),
        ("u_t = u_xx + u_x/x + w; u(1, t) = 0", MEAN, 1 / 6),
        ("u_t = u_xx; u(0, t) = 0; u(1, t) = w(t)", MEAN, 0.5),
        (f"u_t = u_xx + w; {ZERO_ENDS}", "u_x(1, t)", 0.5),
        ("u_t = u_xx; u(0, t) = 0; u_x(1, t) = w(t)", "u + 0*u(0.5, t)", 3**-0.5),
        ("u_t = u_xx; u(0, t) = 0; u_x(1, t) = w(t)", "where(x < 0.5, u, 0)", 24**-0.5),
    ],
)
def test_hinf_gain_is_just_above_the_truth(text, output, truth):
    found = pde.hinf_gain(plant(text, y=output))
    assert truth <= found.value <= 1.001 * truth
    assert found.margin > 0


@pytest.mark.parametrize(
    ("text", "output", "frequencies"),
    [
        ("u_tt = u_xx + w; u(0, t) = 0; u_x(1, t) = -0.5*u_t(1, t)", MEAN.replace("u(", "u_t("), (1.2, 2.2)),
        (f"u_t = {VARIABLE} + w; {MIXED_ENDS}", "u(1, t)", (0, 0.1)),
    ],
)
def test_hinf_gain_is_just_above_the_frequency_response(text, output, frequencies):
    response = galerkin.transfer_function(plant(text, y=output))
    peak = np.abs(response(1j * np.linspace(*frequencies, 60))).max()
    assert peak <= pde.hinf_gain(plant(text, y=output)).value <= 1.001 * peak


def test_an_estimate_that_lies_gives_no_false_bound(monkeypatch):
    monkeypatch.setattr(Estimate, "peak", (0.9, 0.0))
    assert 1 <= pde.hinf_gain(plant("z_t(t) = -z(t) + w", y="z(t)")).value < 1.01


def test_a_pole_on_the_axis_has_an_infinite_gain():
    one, zero = np.ones((1, 1)), np.zeros((1, 1))
    assert Matrices(one, zero, zero, one, one, zero).gain(0) == math.inf
    assert pde.hinf_gain(plant("z_t(t) = w", y="z(t)")).value == math.inf


def test_operators_and_vectors():
    green = Opvar(R1="s*(x - 1)", R2="x*(s - 1)")
    pie = pde.Pie.from_operators(T=green, A=1, B=Opvar(Q2=1), C=Opvar(Q1=1) @ green)
    assert 1 <= 12 * pde.hinf_gain(pie).value <= 1.001
    A = np.diag([-1, -2])
    vector = pde.System(
        "z_t(t) = A@z(t) + w(t)", parameters={"A": A}, inputs=["w"], outputs={"y": "z(t)"}, sizes={"w": 2}
    )
    assert 1 <= pde.hinf_gain(vector, inputs="w", outputs="y").value <= 1.001
    assert 0.5 <= pde.hinf_gain(vector, inputs="w[1]").value <= 0.5005
    assert 1 <= pde.h2_norm(vector).value / math.sqrt(0.75) <= 1.001


@settings(max_examples=5)
@given(*[st.sampled_from([1e-5, 1, 1e4])] * 3, st.sampled_from([1e-3, 0.1, 0.6]))
def test_oscillator_in_any_units(speed, push, scale, damping):
    text = f"z_tt(t) = -{speed}^2*z(t) - 2*{damping}*{speed}*z_t(t) + {push}*w"
    system, steady = plant(text, domain=None, y=f"{scale}*z(t)"), push * scale / speed**2
    assert 1 <= pde.hinf_gain(system).value / steady * 2 * damping * math.sqrt(1 - damping**2) <= 1.001
    assert 1 <= pde.h2_norm(system).value / steady / math.sqrt(speed / (4 * damping)) <= 1.001


@pytest.mark.parametrize(
    ("text", "output", "square"),
    [
        ("u_t = -u_x + w; u(0, t) = 0", MEAN, 1 / 3),
        (f"u_t = u_xx + w(x, t); {ZERO_ENDS}", MEAN, 1 / 24),
        (f"u_t = u_xx + sin(pi*x)*w; {ZERO_ENDS}", MEAN, 2 / math.pi**4),
        ("z_t(t) = -z(t - 1) + w", "z(t)", math.cos(1) / (2 - 2 * math.sin(1))),
    ],
)
def test_h2_norm_is_just_above_the_truth(text, output, square):
    assert 1 <= pde.h2_norm(plant(text, y=output)).value / math.sqrt(square) <= 1.001


def test_infinite_gains_and_chosen_ports():
    system = plant("z_t(t) = -z(t) + w + 3*n", "w n", None, y="z(t)", direct="z(t) + w")
    assert 3 <= pde.hinf_gain(system, inputs="n", outputs=["y"]).value <= 3.003
    for found in (pde.h2_norm(system), pde.hinf_gain(plant(f"u_t = u_xx + 10*u + w; {ZERO_ENDS}", y=MEAN))):
        assert (found.certified, found.value) == (False, math.inf)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda system: pde.hinf_gain(plant("z_t(t) = -z(t) + w")), "needs an output"),
        (lambda system: pde.hinf_gain(system, inputs="v"), "no input 'v'"),
        (lambda system: pde.h2_norm(system, rtol=2), "rtol"),
    ],
)
def test_bad_requests_are_refused(call, message):
    with pytest.raises(pde.PdeError, match=message):
        call(plant("z_t(t) = -z(t) + w", y="z(t)"))


def test_gains_of_a_controller_that_reads_a_flux():
    loop = plant(
        "u_t = u_xx + 12*u + w; u(0, t) = 0; u(1, t) = f(t); y(t) = u_x(0, t) + 0.1*n(t);"
        "a_t(t) = -108.792*a(t) + 13.6461*y(t); b_t(t) = -1180.69*b(t) + 49.97*y(t);"
        "f(t) = 13.6461*a(t) - 49.97*b(t)",
        "w n",
        z=MEAN,
        e="f(t)",
    )

    def response(frequency):
        # u = w (cos(k (x - 1/2)) / cos(k/2) - 1) / k² + f sin(k x) / sin(k)
        s = 1j * frequency
        k, law = np.sqrt(12 - s), 13.6461**2 / (s + 108.792) - 49.97**2 / (s + 1180.69)
        half = np.tan(k / 2) / k
        f = law * np.array([half, 0.1]) / (1 - law * (1 / half + k**2 * half) / 2)
        return np.array([half * f + [(2 * half - 1) / k**2, 0], f])

    peak = max(np.linalg.norm(response(w), 2) for w in np.arange(0, 200, 0.1))
    energy = scipy.integrate.quad(lambda w: np.linalg.norm(response(w)) ** 2, 0, np.inf, limit=200)[0]
    assert 1 <= pde.hinf_gain(loop).value / peak <= 1.001
    assert 1 <= pde.h2_norm(loop).value / math.sqrt(energy / math.pi) <= 1.001


def test_h2_norm_of_an_observer_that_reads_a_flux():
    text = f"u_t = u_xx + 12*u + w - (29*x*(1 - x) + 4.4)*y(t); y(t) = u_x(0, t) + 0.1*n(t); {ZERO_ENDS}"
    # Galerkin's method, with polynomials that vanish at both ends.
    basis = [Legendre.basis(k, (0, 1)) - Legendre.basis(k + 2, (0, 1)) for k in range(20)]
    x = Legendre.identity((0, 1))

    def moments(images):
        return np.array([[(test * image).integ(lbnd=0)(1) for image in images] for test in basis])

    gain, mass = 29 * x * (1 - x) + 4.4, moments(basis)
    A = np.linalg.solve(mass, moments([u.deriv(2) + 12 * u - gain * u.deriv()(0) for u in basis]))
    B = np.linalg.solve(mass, moments([1, -0.1 * gain]))
    truth = math.sqrt(np.trace(mass @ scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)))
    assert truth <= pde.h2_norm(plant(text, "w n", error="u")).value <= 1.001 * truth
