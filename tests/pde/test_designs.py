"""Controllers and observers, against closed forms, simulation, and the optima of a collocation model."""

import math
import re

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import galerkin
import pde
from tests.pde.random_plants import DESIGNS, delay_plant, optimum, parabolic_plant

MEAN = "integral(u(s, t), s, 0, 1)"
ZERO_ENDS = "u(0, t) = 0; u(1, t) = 0"
MIXED_ENDS = "u(0, t) = 0; u_x(1, t) = 0"
TWO_DELAYED = (
    "a_t(t) = 2*a(t) + b(t) - a(t - 0.3) - 0.5*w + 3*f; b_t(t) = -b(t) - a(t - 0.3) + b(t - 0.3) + w + f"
)


def plant(text, inputs="w f", domain=(0, 1), **outputs):
    return pde.System(text, domain, inputs=inputs.split(), outputs=outputs)


def assert_keeps_its_promise(found):
    assert (found.stability.certified, found.rigor) == (True, "exact")
    assert galerkin.eigenvalues(found.closed_loop, k=2).real.max() < 0
    response = galerkin.transfer_function(found.closed_loop)
    gains = [np.linalg.norm(np.atleast_2d(response(1j * w)), 2) for w in (0, 0.3, 1, 3, 10, 30)]
    assert 0.8 * found.value <= max(gains) <= found.value


def energy(solution, names):
    times = np.linspace(0, solution.t_end, 8001)
    return scipy.integrate.simpson(sum(solution[name](times) ** 2 for name in names), x=times)


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize(("family", "seed"), [(delay_plant, 2), (parabolic_plant, 4)])
def test_random_plants_come_near_the_optimum_of_a_collocation_model(family, seed, name):
    (make, allowed), system = DESIGNS[name], family(seed)
    found, least = make(system), optimum(system, name)
    assert found.optimum == pytest.approx(least, rel=1e-3)
    assert 0.999 * least <= found.value <= allowed * least
    assert "far" not in found.reason


@pytest.mark.parametrize(
    ("text", "outputs", "least"),
    [
        (TWO_DELAYED, {"z": "a - 0.5*b", "effort": "f"}, 0.3953),
        # The control must cancel a steady w.
        (
            "a_t(t) = -a(t - 0.99) - b(t - 0.99) + w; b_t(t) = b(t) - 0.9*b(t - 0.99) + w + f",
            {"z": "b", "effort": "0.1*f"},
            0.1,
        ),
    ],
)
def test_delay_plants_of_pietools(text, outputs, least):
    found = pde.hinf_controller(plant(text, domain=None, **outputs), control="f")
    assert_keeps_its_promise(found)
    assert found.optimum == pytest.approx(least, rel=5e-4)
    assert found.value <= 1.06 * least


def test_controller_in_the_domain():
    rod = plant(f"u_t = u_xx + 10*u + w + f; u(x, 0) = x*(1 - x); {ZERO_ENDS}", z=MEAN, effort="0.1*f")
    found = pde.hinf_controller(rod, control="f")
    assert_keeps_its_promise(found)
    assert found.value <= 0.106  # f must cancel a steady w, so the least is 0.1.
    solution = galerkin.solve(found.closed_loop, 0.5, tol=1e-6)
    assert abs(solution["u"](0.5, 0.5)) < 0.01
    assert found.gain(lambda x: solution["u"](x, 0.1)) == pytest.approx(solution["f"](0.1), rel=1e-4)


@pytest.mark.parametrize(
    ("text", "output"),
    [
        ("z_t(t) = z(t) + f(t - 0.2) + w", "z(t)"),
        ("u_t = u_xx + u + w; u(0, t) = 0; u(1, t) = f(t - 1)", MEAN),
        ("u_t = u_xx + 4*u + w(t); u(0, t) = 0; u_x(1, t) = b(t); b_t(t) = f(t)", MEAN),
        ("u_tt = u_xx + w; u(0, t) = 0; u_x(1, t) = f(t)", MEAN),
    ],
)
def test_control_that_is_delayed_or_at_an_end(text, output):
    found = pde.hinf_controller(
        plant(text, domain=(0, 1) if "u" in text else None, z=output, e="f"), control="f"
    )
    assert_keeps_its_promise(found)
    assert found.value <= 1.06 * found.optimum


def test_a_control_without_cost_has_no_best_law_and_says_so():
    text = "a_t = -0.1*b_xx + f(x, t) + x^2*w; b_t = a_xx; a(0, t) = a_x(0, t) = b(1, t) = b_x(1, t) = 0"
    found = pde.hinf_controller(plant(text, z="integral((1 - s)*b(s, t), s, 0, 1)"), control="f")
    assert found.optimum == 0 < found.value < 0.7224  # the gain under f = -100 a
    assert "far from the optimum" in str(found)


def test_lqr_of_an_ode_is_scipys():
    A, B = np.array([[0, 1], [2, -1]]), np.array([[0, 1], [1, 0.5]])
    system = pde.System(
        "z_t(t) = A@z(t) + B@f(t); z(0) = [1, -2]",
        parameters={"A": A, "B": B},
        inputs=["f"],
        outputs={"state": "z(t)", "effort": "2*f(t)"},
    )
    found, X = pde.lqr(system, control="f"), scipy.linalg.solve_continuous_are(A, B, np.eye(2), 4 * np.eye(2))
    assert found.gain.P() == pytest.approx(-B.T @ X / 4, rel=1e-5)
    assert found.optimum == pytest.approx([1, -2] @ X @ [1, -2], rel=1e-9)
    assert found.optimum <= found.value <= 1.002 * found.optimum


def test_lqr_of_a_rod_is_that_of_its_one_weighed_mode():
    text = f"u_t = u_xx + (pi^2 + 1)*u + sin(pi*x)*f(t); {ZERO_ENDS}"
    found = pde.lqr(plant(text, "f", z="2*integral(sin(pi*s)*u(s, t), s, 0, 1)", e="f"), control="f")
    places = np.linspace(0.1, 0.9, 9)
    assert found.gain.Q1(places).ravel() == pytest.approx(
        -2 * (1 + 2**0.5) * np.sin(np.pi * places), abs=0.01
    )


def test_the_cost_of_lqr_counts_the_history():
    text = "z_t(t) = 0.3*z(t) + 0.5*z(t - 1) + f(t)"
    system = pde.System(text, inputs=["f"], outputs={"y": "z(t)", "e": "f(t)"}, history={"z": "1 + 2*t"})
    found = pde.lqr(system, control="f")
    cost = energy(galerkin.solve(found.closed_loop, 20, tol=1e-7), ["y", "e"])
    assert found.optimum == pytest.approx(cost, rel=2e-4)
    assert cost <= found.value <= 1.002 * cost


def test_h2_controller_for_varying_diffusion():
    text = f"u_t = 3*u + (x^2 + 0.2)*u_xx + x*f + x^2*w; {MIXED_ENDS}"
    found = pde.h2_controller(plant(text, z=MEAN, e="f"), control="f")
    assert 1.0899 <= found.value <= 1.01 * 1.0899  # by collocation


def test_output_feedback_connects_to_the_plant():
    text = "u_t = u_xx + 5*u + w; u(0, t) = 0; u_x(1, t) = f(t)"
    rod = plant(text, "w n f", z=MEAN, effort="0.1*f", y="u(0.5, t) + 0.1*n")
    found = pde.hinf_controller(rod, control="f", measured="y", order=2)
    assert_keeps_its_promise(found)
    assert (len(found.controller.states), list(found.closed_loop.outputs)) == (2, ["z", "effort"])
    assert found.value <= 1.06 * found.optimum
    joined = galerkin.transfer_function(pde.connect(rod, found.controller), outputs=["z", "effort"])
    assert joined(2j) == pytest.approx(galerkin.transfer_function(found.closed_loop)(2j), rel=1e-8)


def test_an_order_that_is_too_low_is_told():
    lagging = plant("z_t(t) = z(t) + f(t - 0.2) + w", "w n f", None, o="z(t)", e="f", y="z(t - 0.3) + n")
    assert "far from the optimum" in str(pde.hinf_controller(lagging, control="f", measured="y", order=0))
    system = plant("z_tt(t) = z(t) + w + f", "w n f", None, o="z(t)", e="f", y="z(t) + n")
    assert pde.hinf_controller(system, control="f", measured="y", order=1).certified  # a lead compensator
    found = pde.hinf_controller(system, control="f", measured="y", order=0)
    assert (found.certified, found.value) == (False, math.inf)
    assert "order 0" in found.reason


def test_a_controller_cancels_a_feedthrough():
    system = plant("z_t(t) = -z(t) + f", "w f", None, o="w + f + 0.1*z(t)", e="0.1*f", y="w")
    assert pde.hinf_controller(system, control="f", measured="y").value < 0.2


@pytest.mark.parametrize(
    ("text", "sensor", "message"),
    [
        ("z_t(t) = z(t) + w; q_t(t) = f", "z(t) + q(t)", "of z with the eigenvalue 1 .* reached from f"),
        # 50 - 4 pi^2 belongs to sin(2 pi x), which has the mean 0, and is 0 in the middle.
        (
            f"u_t = u_xx + 50*u + x*w + f; {ZERO_ENDS}",
            "u(0.3, t)",
            "of u with the eigenvalue 10.5216 .* reached",
        ),
        (f"u_t = u_xx + 50*u + w + x*f; {ZERO_ENDS}", "u(0.5, t)", "eigenvalue 10.5216 .* seen in y"),
        ("z_tt(t) = -4*z(t) + w; q_t(t) = f", "z(t) + q(t)", r"eigenvalue 0 \+/- 2j"),
    ],
)
def test_a_mode_that_cannot_be_reached_or_seen_is_named(text, sensor, message):
    system = plant(text, "w n f", (0, 1) if "u" in text else None, o=sensor, e="f", y=f"{sensor} + n")
    found = pde.hinf_controller(system, control="f", measured="y")
    assert (found.certified, found.closed_loop, found.optimum) == (False, None, math.inf)
    assert re.search(message, found.reason)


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
    assert_keeps_its_promise(pde.hinf_observer(plant(text, "w n", None, y="z(t) + n"), measured="y"))


def test_h2_observer_is_the_kalman_filter_and_is_written_plainly():
    found = pde.h2_observer(
        plant("z_t(t) = z(t) + w + U", "w n U", None, y="z(t) + n"), measured="y", control="U"
    )
    assert (
        found.law
        == "z_hat_t(t) = U(t) + z_hat(t) + 2.41421*y_innovation(t)\ny_innovation(t) = y(t) - z_hat(t)"
    )
    assert found.optimum == pytest.approx((1 + 2**0.5) ** 0.5)
    rod = plant("u_t = u_xx + w; u(0, t) = 0; U(t) = u(1, t)", "w n U", z=MEAN, y="u_x(0, t) + n")
    assert "u_hat(1, t) = U(t)" in pde.h2_observer(rod, measured="y", control="U").law.splitlines()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda system: pde.hinf_controller(system, control="w"), "another input"),
        (lambda system: pde.hinf_observer(system, measured="q"), "no output 'q'"),
        (lambda system: pde.hinf_observer(system.to_pie(), measured="y"), "takes a pde.System"),
        (lambda system: pde.lqr(system, control="w", slack=0), "slack"),
        (
            lambda system: pde.h2_controller(plant(TWO_DELAYED, domain=None, z="a"), control="f", order=2),
            "measured=",
        ),
    ],
)
def test_bad_requests_are_refused(call, message):
    with pytest.raises(pde.PdeError, match=message):
        call(plant("z_t(t) = -z(t) + w", "w", y="z(t)"))


def test_the_advice_on_the_budget_works():
    system = plant(TWO_DELAYED, domain=None, z="a", e="f")
    advised = re.search(r"budget=(\d+)", pde.hinf_controller(system, control="f", budget=1e-5).reason)
    assert pde.hinf_controller(system, control="f", budget=int(advised[1])).certified


def test_a_controller_with_complex_poles_is_written_without_rounding_noise():
    system = plant("z_tt(t) = z(t) + w + f", "w n f", None, o="z(t)", e="f", y="z(t) + n")
    found = pde.h2_controller(system, control="f", measured="y", order=2)
    assert galerkin.eigenvalues(found.controller, k=2).imag.all()
    assert (found.certified, "e-" in found.law) == (True, False)


def test_a_neutral_plant_gets_a_delayed_value_in_its_law():
    found = pde.hinf_controller(
        plant("z_t(t) = 0.4*z_t(t - 1) + z(t) + w + f", domain=None, y="z(t)", e="f"), control="f"
    )
    assert "*z(t - 1)" in found.law
    assert 1 <= found.value <= 1.06  # A steady w gives z + f = -w, and z and f have opposite signs.
