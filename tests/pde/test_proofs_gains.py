"""Gains, controllers and observers, against closed forms and the frequency response."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import galerkin
import pde

MEAN = "integral(u(s, t), s, 0, 1)"
ZERO_ENDS = "u(0, t) = 0; u(1, t) = 0"
MIXED_ENDS = "u(0, t) = 0; u_x(1, t) = 0"
VARIABLE = "dx((x^3 - x^2 + 2)*u_x) + (-0.5*x^3 + 1.3*x^2 - 1.5*x + 5.3)*u"


def plant(text, inputs="w", domain=(0, 1), **outputs):
    return pde.System(text, domain, inputs=inputs.split(), outputs=outputs)


@pytest.mark.parametrize(
    ("text", "output", "truth"),
    [
        ("u_t = -u_x + w; u(0, t) = 0", MEAN, 0.5),
        (f"u_t = u_xx + x*w; {MIXED_ENDS}", MEAN, 5 / 24),
        ("u_tt = u_xx + w; u(0, t) = 0; u_x(1, t) = -0.5*u_t(1, t)", MEAN.replace("u(", "u_t("), 0.841877),
        (f"u_t = {VARIABLE} + w; {MIXED_ENDS}", "u(1, t)", 23.7058),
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


@settings(max_examples=8)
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


def assert_keeps_its_promise(found):
    assert found.stability.certified
    assert galerkin.eigenvalues(found.closed_loop, k=2).real.max() < 0
    response = galerkin.transfer_function(found.closed_loop)
    gains = [np.linalg.norm(np.atleast_2d(response(1j * w)), 2) for w in (0, 0.3, 1, 3, 10, 30)]
    assert 0.8 * found.value <= max(gains) <= found.value


def test_controller_in_the_domain():
    rod = plant(f"u_t = u_xx + 10*u + w + f; u(x, 0) = x*(1 - x); {ZERO_ENDS}", "w f", z=MEAN, effort="0.1*f")
    found = pde.hinf_controller(rod, control="f")
    assert_keeps_its_promise(found)
    assert found.value <= 0.107  # f must cancel a steady w, so the least is 0.1.
    solution = galerkin.solve(found.closed_loop, 0.5, tol=1e-6)
    assert abs(solution["u"](0.5, 0.5)) < 0.01
    assert found.gain(lambda x: solution["u"](x, 0.1)) == pytest.approx(solution["f"](0.1), rel=1e-4)


def test_controller_predicts_across_an_input_delay():
    found = pde.hinf_controller(
        plant("z_t(t) = z(t) + f(t - 0.2) + w", "w f", None, y="z(t)", e="f"), control="f"
    )
    assert_keeps_its_promise(found)


def test_no_controller_for_a_mode_out_of_reach():
    system = plant("z_t(t) = z(t) + w; q_t(t) = f", "w f", None, y="z(t) + q(t)")
    found = pde.hinf_controller(system, control="f")
    assert (found.certified, found.closed_loop) == (False, None)
    assert "design inequality" in found.reason


def test_observer_from_a_boundary_measurement():
    text = f"u_t = u_xx + 3*u + w + x*f + sin(t); u(x, 0) = x*(2 - x); {MIXED_ENDS}"
    found = pde.hinf_observer(
        plant(text, "w n f", z=MEAN, y="u(1, t) + 0.1*n + f"), measured="y", control="f"
    )
    assert_keeps_its_promise(found)
    both = galerkin.solve(found.combined, 0.3, inputs={"f": "cos(t)"}, tol=1e-6)
    errors = galerkin.solve(found.closed_loop, 0.3, tol=1e-6)
    assert both["z"](0.3) - both["z_hat"](0.3) == pytest.approx(errors["z"](0.3), abs=1e-5)
    assert list(found.estimator.inputs) == ["y", "f"]


@pytest.mark.parametrize("text", ["z_tt(t) = z(t) + w", "z_t(t) = 0.5*z(t) - 0.2*z(t - 1) + w"])
def test_observer_of_all_states(text):
    found = pde.hinf_observer(plant(text, "w n", None, y="z(t) + n"), measured="y")
    assert_keeps_its_promise(found)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda system: pde.hinf_gain(plant("z_t(t) = -z(t) + w")), "needs an output"),
        (lambda system: pde.hinf_gain(system, inputs="v"), "no input 'v'"),
        (lambda system: pde.h2_norm(system, rtol=2), "rtol"),
        (lambda system: pde.hinf_controller(system, control="w"), "another input"),
        (lambda system: pde.hinf_observer(system, measured="q"), "no output 'q'"),
        (lambda system: pde.hinf_observer(system.to_pie(), measured="y"), "takes a pde.System"),
    ],
)
def test_bad_requests_are_refused(call, message):
    with pytest.raises(pde.PdeError, match=message):
        call(plant("z_t(t) = -z(t) + w", y="z(t)"))
