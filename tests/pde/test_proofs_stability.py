"""Stability proofs, on both sides of known thresholds."""

import math
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import galerkin
import pde
from opvar.support.budget import Budget, OverBudget
from pde.proofs.claims import Claim, Kind, NoProof
from pde.proofs.realizations import Subject
from pde.proofs.search.driver import Search

ZERO_ENDS = "u(0, t) = 0; u(1, t) = 0"
HEAT = f"u_t = u_xx + lam*u; {ZERO_ENDS}"
MIXED = "u_t = u_xx + lam*u; u(0, t) = 0; u_x(1, t) = 0"
VARIABLE = MIXED.replace(
    "u_xx + lam*u", "dx((x^3 - x^2 + 2)*u_x) + (-0.5*x^3 + 1.3*x^2 - 1.5*x + 0.7 + lam)*u"
)
DELAY = "z_t(t) = -z(t - lam)"
DAMPER = "u_tt = u_xx; u(0, t) = 0; u_x(1, t) = -lam*u_t(1, t)"


def system(text, lam=None, domain=(0, 1)):
    return pde.System(text, domain, parameters={"lam": lam} if "lam" in text else None)


def holds_unaided(system, dual=False):
    """Whether any inequality is certified, with no estimate of the spectrum to warn the search off."""
    try:
        return bool(Search(Subject(system, Claim(Kind.EXPONENTIAL, dual)), Budget(0.3), screen=False).prove())
    except (NoProof, OverBudget):
        return False


@pytest.mark.parametrize(
    ("text", "inside", "outside"),
    [(HEAT, 9.86, 9.87), (MIXED, 2.466, 2.468), (VARIABLE, 4.65, 4.66), (DELAY, 1.56, 1.58)],
)
def test_known_thresholds(text, inside, outside):
    found = pde.stability(system(text, inside))
    assert (found.certified, found.notion) == (True, "exponential stability")
    assert found.margin > 0
    assert found.lyapunov.is_self_adjoint()
    refused = pde.stability(system(text, outside))
    assert not refused.certified
    assert "not a proof" in refused.reason
    assert not holds_unaided(system(text, outside))


# Each family is stable exactly for lam below the threshold, and is drawn at any size and speed.
FAMILIES = st.sampled_from(
    [
        ("u_t = c*(L^2*u_xx + lam*u); u(0, t) = 0; u(L, t) = 0", math.pi**2),
        ("u_t = c*(L^2*u_xx + 2*L*u_x + lam*u); u(0, t) = 0; u(L, t) = 0", math.pi**2 + 1),
        ("z_t(t) = -c*z(t - lam/c)", math.pi / 2),
        ("u_t = -c*L*u_x; u(0, t) = lam*u(L, t)", 1),
        ("z_t(t) = -c*z(t) + lam*z_t(t - 1/c)", 1),
    ]
)
SCALES = st.sampled_from([1e-4, 1, 300])


@settings(max_examples=12)
@given(FAMILIES, SCALES, SCALES, st.integers(1, 9), st.booleans())
def test_nothing_past_a_threshold_is_certified(family, c, L, digits, dual):
    values = {"c": c, "L": L, "lam": family[1] * (1 + 10.0**-digits)}
    assert not holds_unaided(pde.System(family[0], (0, "L"), parameters=values), dual=dual)


@settings(max_examples=8)
@given(FAMILIES, SCALES, SCALES, st.sampled_from([0.5, 0.99]))
def test_systems_inside_a_threshold_are_certified(family, c, L, share):
    assert pde.stability(
        pde.System(family[0], (0, "L"), parameters={"c": c, "L": L, "lam": family[1] * share})
    )


@pytest.mark.parametrize(
    "text",
    [
        "z_t(t) = -y(t); y_t(t) = z(t)",
        "u_t = u_xx; u_x(0, t) = 0; u_x(1, t) = 0",
        f"u_tt = u_xx; {ZERO_ENDS}",
        "u_tt = u_xx - u_t; u_x(0, t) = 0; u_x(1, t) = 0",
        DAMPER.replace("lam", "(-1e-7)"),
    ],
)
def test_marginal_systems_are_not_certified(text):
    assert not pde.stability(system(text))
    assert not holds_unaided(system(text))


@pytest.mark.parametrize(
    ("text", "norm"),
    [
        (DAMPER.replace("lam", "0.5"), "(u_x, u_t)"),
        ("u_tt = dx(exp(x)*u_x); u(0, t) = 0; u_x(1, t) = -0.5*u_t(1, t)", "(u_x, u_t)"),
        ("u_tt = -u_xxxx; u(0, t) = u_x(0, t) = u_xx(1, t) = 0; u_xxx(1, t) = u_t(1, t)", "(u_xx, u_t)"),
        (
            "w_tt = dx(w_x - p); p_tt = p_xx + w_x - p; w(0, t) = p(0, t) = 0; "
            "p_x(1, t) = -p_t(1, t); w_x(1, t) - p(1, t) = -w_t(1, t)",
            "(w_x, w_t, p_x, p_t)",
        ),
        ("u_t = -u_x + v/2; v_t = 2*v_x + u/2; u(0, t) = v(0, t)/2; v(1, t) = u(1, t)/2", "(u, v)"),
        ("z_t(t) = -z(t) + u_x(0, t); u_t = u_xx; u(0, t) = z(t); u(1, t) = 0", "(z, u)"),
        (f"u_t = (1 + 1j)*u_xx + (9 + 2j)*u; {ZERO_ENDS}", "u"),
        (f"u_t = u_xx + q + sin(t); q_xx = -50*u; q(0, t) = q(1, t) = 0; {ZERO_ENDS}", "u"),
        (f"u_t = u_xx + 12*u - 10*u(0.5, t); {ZERO_ENDS}", "u"),
        ("z_tt(t) = -z(t) - 0.001*z_t(t)", "(z, z_t)"),
    ],
)
def test_kinds_of_systems(text, norm):
    assert pde.stability(system(text)).norm.endswith(f"norm of {norm}")


@pytest.mark.parametrize(
    "text",
    [
        f"u_tt = u_xx - u_t - integral(x*s*u(s, t), s, 0, x); {ZERO_ENDS}",
        "u_tt = u_xx - u - u_t; u_x(0, t) = 0; u_tt(1, t) = -u_x(1, t)",
        "u_tt = u_xx - u_t; u(0, t) = 0; u(1, t) = z(t); z_tt(t) = -z(t) - u_x(1, t)",
        f"u_tt = -u_xxxx - u_t + u_x; u_x(0, t) = u_xx(1, t) = 0; {ZERO_ENDS}",
    ],
)
def test_energy_variables_keep_the_slowest_modes(text):
    typed = system(text)
    search = Search(Subject(typed, Claim(Kind.EXPONENTIAL)), Budget())
    plant = search.subject.plant(search.recipes[0])
    rewritten = pde.Pie.from_operators(T=plant.T, A=plant.A)
    wanted, found = galerkin.eigenvalues(typed, k=2), galerkin.eigenvalues(rewritten, k=2)
    assert np.sort_complex(found) == pytest.approx(np.sort_complex(wanted), rel=1e-6)


def test_dual_rate_and_the_weaker_notion():
    assert pde.stability(system(HEAT, 9.86), dual=True).norm == "the L2 norm of u_xx"
    found = pickle.loads(pickle.dumps(pde.stability(system(HEAT, 1), decay_rate=True)))
    assert 0.99 <= found.decay_rate / (math.pi**2 - 1) <= 1
    assert pde.stability(system(HEAT, 1).to_pie(), decay_rate=8).decay_rate == 8
    assert not pde.stability(system(HEAT, 1), decay_rate=9)
    assert pde.stability(system(f"u_t = u_xx + x*u_x(1, t); {ZERO_ENDS}")).notion.startswith("exponential")


def test_margins_upward_downward_and_nowhere():
    assert 9.86 < pde.stability_margin(system(HEAT), "lam", (0, 20)).value < math.pi**2
    assert 1 < pde.stability_margin(system("z_t(t) = (1 - lam)*z(t)"), "lam", (0, 5)).value < 1.001
    assert 0.999 < pde.stability_margin(system("z_t(t) = lam*(lam - 1)*z(t)"), "lam", (0, 100)).value < 1
    assert pde.stability_margin(system("z_t(t) = -lam*z(t)"), "lam", (1, 2)).value == 2
    nowhere = pde.stability_margin(system("z_t(t) = lam*z(t)"), "lam", (1, 2))
    assert not nowhere.certified
    assert math.isnan(nowhere.value)


PLANE = pde.System(
    "u_t = nu*u_xx + lam*u; u(0, t) = 0; u(1, t) = 0", (0, 1), parameters={"nu": None, "lam": None}
)
GRID = {"nu": [-1, 0.5, 1], "lam": [7, 20]}
TRUTH = [[False, False], [False, False], [True, False]]


def test_map_shows_progress_and_plots(capsys):
    found = pde.stability_map(PLANE, GRID, progress=True)
    assert found.certified.tolist() == TRUTH
    assert "6/6" in capsys.readouterr().err
    axes = found.plot().axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("nu", "lam")
    assert axes.collections[0].get_array().T.tolist() == TRUTH


def test_map_in_a_process_pool():
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        found = pde.stability_map(PLANE, GRID, executor=pool)
    assert found.certified.tolist() == TRUTH
    assert found.results[2, 0].margin > 0


def test_map_on_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "scheduler_port": 0}
    quiet = {
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with distributed.LocalCluster(**options, **quiet) as cluster, distributed.Client(cluster) as client:
        assert pde.stability_map(PLANE, GRID, executor=client.get_executor()).certified.tolist() == TRUTH


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pde.stability(system(HEAT)), "lam has no value"),
        (lambda: pde.stability(system(HEAT.replace("lam", "sin(t)"))), "do not depend on t"),
        (lambda: pde.stability(system(HEAT.replace("lam", "u"))), "nonlinear"),
        (lambda: pde.stability(system("u_xx = 1; u(0) = 0; u(1) = 0")), "evolves in time"),
        (lambda: pde.stability(HEAT), "takes a pde.System"),
        (lambda: pde.stability(system(HEAT, 1), decay_rate=0), "positive"),
        (lambda: pde.stability(system(HEAT, 20), solver="none"), "one of cvxopt"),
        (lambda: pde.stability_margin(system(HEAT), "mu", (0, 1)), "not a constant parameter"),
        (lambda: pde.stability_margin(system(HEAT), "lam", (1, 0)), "lower one first"),
        (lambda: pde.stability_map(system(HEAT), {"lam": []}), "finite real numbers"),
        (lambda: pde.stability_map(PLANE, {"lam": [1]}), "nu has no value"),
    ],
)
def test_bad_requests_are_refused(call, message):
    with pytest.raises(pde.PdeError, match=message):
        call()
