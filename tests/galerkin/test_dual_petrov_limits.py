"""What method="dual-petrov" refuses, declines and warns of."""

import re

import numpy as np
import pytest

import galerkin
import pde
from galerkin.errors import AccuracyWarning, GalerkinError, MethodError, SolveError
from galerkin.methods.dual_petrov import method, prepare
from pde.errors import EquationError, IllPosedError, UnsupportedError

FLOW = "u_t + (1 + x)*u_x = 0"


def solve(text, t_end=1.0, domain=(0, 1), **options):
    return galerkin.solve(pde.System(text, domain), t_end, method="dual-petrov", progress=False, **options)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"{FLOW}; u(1, t) = 0", r"x = 1 it is positive.*outflow.*remove.*`u\(1, t\) = 0`.*add u\(0, t\)"),
        (FLOW, r"x = 0 it is positive.*missing: add u\(0, t\)"),
        ("u_t + (0.5 - x)*u_x = 0; u(0, t) = 0", r"x = 1 it is negative.*missing"),
        ("u_t + sin(pi*x)*u_x = 0; u(1, t) = 0", "x = 1 it is zero, so nothing flows in"),
        (f"{FLOW}; u(0, t) = 0; u(0, t) = t", "takes one condition"),
        ("u_t + (1 + x)*cos(2*t)*u_x = 0; u(0, t) = 0", "changes sign at the end x = 0 at t = 0.785398"),
        ("u_t + (1 - 2*t*x)*u_x = 0; u(0, t) = 0", "end x = 1 at t = 0.5: the flow leaves there until then"),
        ("u_t + (1 - 2*exp(-1e6*(t - 0.3)^2))*u_x = 0; u(0, t) = 0", "changes sign .* t = 0.299167"),
        ("(0.5 - t)*u_t + (1 + x)*u_x = 0; u(0, t) = 0", "vanishes at t = 0.5"),
        (f"{FLOW}; (t - 0.25)*u(0, t) = t", "vanishes at t = 0.25"),
    ],
)
def test_conditions_must_fit_the_speed(text, cause):
    with pytest.raises(IllPosedError, match=cause):
        galerkin.solve(pde.System(f"{text}; u(x, 0) = 0", (0, 1)), 1.0)


def test_the_time_offered_at_a_sign_change_can_be_reached():
    text = "u_t + (2/3 - t)*u_x = 0; u(0, t) = t^2/2 - 2*t/3; u(x, 0) = x"
    with pytest.raises(IllPosedError) as caught:
        solve(text)
    t_end = float(re.search(r"t_end = ([\d.]+),", str(caught.value))[1])
    assert solve(text, t_end)["u"](1, t_end) == pytest.approx(7 / 9, abs=1e-9)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"{FLOW}; u(0, t) = u(1, t)", "value of u at one end"),
        (f"{FLOW}; u_x(0, t) = 0", "value of u at one end"),
        ("u_t + (1 + x)*u_x = u(x, t - 1); u(0, t) = 0", "present time"),
        ("u_t + (1 + x)*u_x = u(1, t); u(0, t) = 0", "another place"),
        ("u_t + (1 + x)*u_x = integral(u(s, t), s, 0, x); u(0, t) = 0", "is an integral"),
        ("u_t + where(x < 0.5, 1, 2)*u_x = 0; u(0, t) = 0", "jumps in x"),
        ("u_t + u_x + u/x = 0; u(0, t) = 0", "not finite at x = 0"),
        ("u_t = u_xx; u(0, t) = 0; u(1, t) = 0", "above first order"),
        ("u_t = -u", "no term in u_x"),
        ("u_t = -u_x + v; v_t = u; u(0, t) = 0; v(x, 0) = 0", "one state"),
    ],
)
def test_a_misfit_names_its_cause_and_the_method_that_fits(text, cause):
    with pytest.raises(MethodError, match=f'{cause}.*Use method="pie"'):
        solve(f"{text}; u(x, 0) = 0")


def misfit(system):
    with pytest.raises(UnsupportedError) as refusal:
        prepare(system)
    return refusal.value.cause


def test_other_misfits():
    assert "nonlinear" in misfit(pde.System("u_t + u*u_x = 0", (0, 1)))
    assert "not real" in misfit(pde.System("u_t + 1j*x*u_x = 0", (0, 1)))
    assert "factor of u_t vanishes" in misfit(pde.System("x*u_t + u_x = 0", (0, 1)))
    assert "one space variable" in misfit(pde.System("z_t(t) = -z(t)"))
    blurred = {"y": "integral(exp(x*s)*u(s, t), s, 0, 1)"}
    assert "output y" in misfit(pde.System(FLOW, (0, 1), outputs=blurred))


def test_auto_leaves_a_periodic_flow_to_pie():
    system = pde.System(f"{FLOW}; u(0, t) = u(1, t); u(x, 0) = 1", (0, 1))
    assert galerkin.solve(system, 1.0).method == "pie"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"weight": "jacobi"}, "weight must be"),
        ({"form": None}, "form must be"),
        ({"solver": "gmres"}, "solver must be"),
        ({"solver": "iterative", "form": "physical"}, "needs form='frequency'"),
        ({"integrator": "bdf3"}, "'radau' only"),
        ({"degree": 1}, "degree from 2"),
        ({"degree": 10**5}, "degree from 2"),
        ({"t_end": np.inf}, "finite t_end"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(GalerkinError, match=cause):
        solve(f"{FLOW}; u(0, t) = 0; u(x, 0) = 0", **options)


def test_initial_data_are_needed():
    with pytest.raises(EquationError, match="initial data is missing"):
        solve(f"{FLOW}; u(0, t) = 0")


def test_steady_refusals():
    with pytest.raises(MethodError, match="vanishes at x = 0"):
        solve("x*u_x = x; u(1) = 0", None)
    # Any multiple of x could be added to a solution.
    with pytest.raises(IllPosedError, match=r"add u\(1\)"):
        solve("x*u_x - u = 0", None)
    with pytest.raises(GalerkinError, match="leave out dt"):
        solve("u_x = u; u(0) = 1", None, dt=0.1)


def test_overflow_keeps_the_solution_so_far():
    with pytest.raises(SolveError, match="floating point") as caught:
        solve("u_t + x*u_x = 800*u; u(x, 0) = 1")
    assert caught.value.solution["u"](0.5, 0.1) == pytest.approx(np.exp(80), rel=1e-9)


def since_entry(x, t):
    return np.maximum(t - np.log1p(x), 0)


@pytest.mark.parametrize(
    ("text", "t_end", "exact", "cause"),
    [
        (f"{FLOW}; u(0, t) = 1; u(x, 0) = 0", 1, lambda x, t: 1.0 * (since_entry(x, t) > 0), "u = 1.*a jump"),
        (f"{FLOW}; u(0, t) = t; u(x, 0) = 0", 1, since_entry, "corner x = 0.*u_t = 1.*a kink"),
        (f"{FLOW}; u(0, t) = t^2; u(x, 0) = 0", 1, lambda x, t: since_entry(x, t) ** 2, "u_tt = 2"),
        (
            f"{FLOW}; u(0, t) = where(t > 0.3, 1, 0); u(x, 0) = 0",
            1,
            lambda x, t: 1.0 * (since_entry(x, t) > 0.3),
            "jump or bend at t = 0.3",
        ),
        (
            "u_t + x*u_x = 0; u(x, 0) = abs(x - 0.3)",
            1,
            lambda x, t: abs(x * np.exp(-t) - 0.3),
            "smooth at x = 0.3",
        ),
        (
            "u_t = (x - 0.5)*u_x; u(x, 0) = tanh(x - 0.5); "
            "u(0, t) = -tanh(exp(t)/2); u(1, t) = tanh(exp(t)/2)",
            8,
            lambda x, t: np.tanh((x - 0.5) * np.exp(t)),
            r"stagnation point at x = 0.5.*steepens.*3.0e\+03 times",
        ),
        (
            "u_t + (1 + x)*u_x = 30*u; u(0, t) = 1; u(x, 0) = (1 + x)^30",
            1,
            lambda x, t: (1 + x) ** 30 + 0 * t,
            "[Rr]ounding errors",
        ),
    ],
)
def test_a_missed_tolerance_has_a_cause_and_an_honest_estimate(text, t_end, exact, cause, monkeypatch):
    monkeypatch.setattr(method, "_PATIENCE", 0.03)
    with pytest.warns(AccuracyWarning, match=cause):
        sol = solve(text, t_end)
    xs, ts = np.linspace(0, 1, 401)[:, None], np.append(np.logspace(-6, -2, 20), np.linspace(0.01, t_end, 99))
    error = np.abs(sol["u"](xs, ts) - exact(xs, ts)).max() / np.abs(exact(xs, ts)).max()
    assert error / 2 < sol.error_estimate < 200 * error


def test_a_source_between_the_nodes_is_not_overlooked():
    with pytest.warns(AccuracyWarning, match="forcing.*not smooth at x = 0.51"):
        sol = solve("u_t + (1 + x)*u_x = where(0.51 < x < 0.5101, 1, 0); u(0, t) = 1; u(x, 0) = 1", degree=40)
    assert sol.error_estimate > np.log(1.5101 / 1.51)


def test_a_steady_power_at_a_stagnation_point():
    with pytest.warns(AccuracyWarning, match="power 1.5"):
        sol = solve("-x*u_x + 1.5*u = 0; u(1) = 1", None, degree=64)
    xs = np.linspace(0, 1, 1001)
    assert np.abs(sol["u"](xs) - xs**1.5).max() < 1.5 * sol.error_estimate < 1e-3
