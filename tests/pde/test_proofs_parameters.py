"""Ranges of parameters, margins and maps, against thresholds in closed form."""

import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import attrs
import pytest
from sympy import Rational

import pde
from opvar import Opvar
from opvar.support.budget import Budget
from pde.proofs.cells import Cell, Cover
from pde.proofs.claims import NoProof
from tests.pde.proof_helpers import DAMPER, DELAY, HEAT, MEAN, ZERO_ENDS, system

# Unstable just where |lam - 0.3137| < 1e-4, which no scan meets.
WINDOW = "z_t(t) = (1e-8 - (lam - 0.3137)^2)*z(t)"


@pytest.mark.parametrize(
    ("subject", "inside", "outside"),
    [
        (system(HEAT), {"lam": (-5, 9.86)}, {"lam": (0, 9.87)}),
        (system(DELAY), {"lam": (0, 1.57)}, {"lam": (-0.1, 1)}),
        (system(WINDOW), {"lam": (0, 0.3135)}, {"lam": (0, 1)}),
        (
            system("z_t(t) = -k*z(t - lam)", k=None),
            {"k": (0.5, 1), "lam": (1, 1.5)},
            {"k": (0.5, 1.1), "lam": (1, 1.5)},
        ),
        (
            system("u_t = u_xx + u; u(0, t) = u(lam, t) = 0", domain=(0, "lam")),
            {"lam": (1, 3.14)},
            {"lam": (1, 3.15)},
        ),
        (system("u_t = u_xx; u(0, t) = 0; u_x(1, t) = lam*u(1, t)"), {"lam": (-3, 0.99)}, {"lam": (0, 1.5)}),
        (
            system(DAMPER.replace("u_xx", "c^2*u_xx"), 0.5, c=None),
            {"c": (1, 1.5)},
            {"c": (1, 1.5), "lam": (-0.1, 1)},
        ),
        (system("lam*z_t(t) = -lam*z(t)"), {"lam": (1, 2)}, {"lam": (-1, 2)}),
    ],
)
def test_ranges(subject, inside, outside):
    found = pde.stability(subject, over=inside)
    assert found.rigor == "exact" and "for all" in str(found)
    assert not pde.stability(subject, over=outside)


def test_ranges_with_other_options():
    assert pde.stability(system(HEAT), over={"lam": (0, 9)}, lyapunov=Opvar(R0=1))
    assert not pde.stability(system(HEAT), over={"lam": (0, 10)}, lyapunov=Opvar(R0=1))
    assert (
        0.99
        < pde.stability(system(HEAT), over={"lam": (0, 5)}, decay_rate=True).decay_rate / (math.pi**2 - 5)
        < 1
    )
    assert pde.stability(system(f"u_tt = u_xx - lam*u; {ZERO_ENDS}"), over={"lam": (0, 3)}, notion="neutral")
    assert pde.stability(system(HEAT.replace("lam", "lam*exp(x)")), over={"lam": (0, 5)}).rigor == "enclosed"


def test_true_witnesses_at_the_corners_do_not_cover_a_window():
    ends = [pde.stability(system(WINDOW, lam)).certificate.evidence for lam in (0, 1)]
    claim = attrs.evolve(ends[0].claim, over=(("lam", Rational(0), Rational(1)),))
    for factor in (Rational(1, 10**9), Rational(1), Rational(10**9)):
        cell = Cell(((0, Rational(1)), (1, factor)))
        cover = Cover(system(WINDOW), claim, ends[0].recipe, tuple(end.witness for end in ends), cell)
        with pytest.raises(NoProof, match="V decreases"):
            cover.check(claim, Budget())


def test_gains_over_a_range():
    # The steady mean of u'' + k² u + 1 = 0, and a peak inside the range.
    rod, k = system(HEAT.replace("lam*u", "lam*u + w"), y=MEAN), math.sqrt(5)
    assert (
        1 <= pde.hinf_gain(rod, over={"lam": (0, 5)}).value / ((2 * math.tan(k / 2) / k - 1) / k**2) <= 1.001
    )
    lag = system("z_t(t) = -(1 + (lam - 0.37)^2/100)*z(t) + w", y="z(t)")
    assert 1 <= pde.hinf_gain(lag, over={"lam": (0, 1)}).value <= 1.001
    assert 1 <= pde.h2_norm(lag, over={"lam": (0, 1)}).value * math.sqrt(2) <= 1.001


@pytest.mark.parametrize(
    ("text", "interval", "start", "edge"),
    [
        (HEAT, (0, 20), 0, math.pi**2),
        (DELAY, (0, 3), 0, math.pi / 2),
        ("z_t(t) = (1 - lam)*z(t)", (0, 5), 5, 1),
        (WINDOW, (0, 1), 0, 0.3136),
        # |1 - ω² + 0.1 i ω| = 1/2 at ω² = 0.995 + √0.240025, where sin(ω lam) = ω/5.
        (
            "z_tt(t) + 0.1*z_t(t) + z(t) = -0.5*z(t - lam)",
            (0.01, 70),
            0.01,
            math.asin((w := math.sqrt(0.995 + 0.240025**0.5)) / 5) / w,
        ),
    ],
)
def test_margins_prove_their_stretch(text, interval, start, edge):
    found = pde.stability_margin(system(text), "lam", interval)
    assert (found.covered, found.start, found.rigor) == (True, start, "exact")
    assert 0 < (edge - found.value) * math.copysign(1, edge - start) < 2e-4 * edge


def test_margins_at_an_end_nowhere_and_uncovered():
    assert 0.999 < pde.stability_margin(system("z_t(t) = lam*(lam - 1)*z(t)"), "lam", (0, 100)).value < 1
    assert pde.stability_margin(system("z_t(t) = -lam*z(t)"), "lam", (1, 2)).value == 2
    nowhere = pde.stability_margin(system("z_t(t) = lam*z(t)"), "lam", (1, 2))
    assert not (nowhere.certified or nowhere.covered) and math.isnan(nowhere.value)
    # The scan of 17 points meets only the zeros of the sine.
    found = pde.stability_margin(system("z_t(t) = (2*sin(16*pi*lam)^2 - 1)*z(t)"), "lam", (0, 1))
    assert 0.999 < found.value * 64 < 1 and (found.covered or "only sampled" in found.reason)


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
        (lambda: pde.stability(system(HEAT), over=[0, 1]), "two limits"),
        (lambda: pde.stability(system(HEAT), over={"mu": (0, 1)}), "not a constant parameter"),
        (lambda: pde.stability(system(HEAT), over={"lam": (0, math.inf)}), "two finite numbers"),
        (lambda: pde.stability(PLANE, over={"lam": (0, 1)}), "nu has no value"),
        (
            lambda: pde.stability(system(HEAT.replace("lam", "exp(lam*x)")), over={"lam": (0, 1)}),
            "no rational function",
        ),
        (lambda: pde.stability_margin(system(HEAT), "mu", (0, 1)), "not a constant parameter"),
        (lambda: pde.stability_margin(system(HEAT), "lam", (1, 0)), "lower one first"),
        (lambda: pde.stability_map(system(HEAT), {"lam": []}), "finite real numbers"),
        (lambda: pde.stability_map(PLANE, {"lam": [1]}), "nu has no value"),
    ],
)
def test_bad_requests_are_refused(call, message):
    with pytest.raises(pde.PdeError, match=message):
        call()
