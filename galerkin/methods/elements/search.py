"""Runs at ever tighter tolerances, until two of them show that the last is good enough."""

from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np

from galerkin.methods.elements.setup import MarchSetup
from galerkin.methods.elements.slabs import Estimate, SlabSequence, differences, estimate

# Takes a tolerance, a budget, and whether to give up as soon as the budget is likely to be passed.
Runner = Callable[[float, float, bool], SlabSequence]

TIGHTEST, _LOOSEST = 1e-14, 3e-3
# Each run is this much tighter than the one before, and is credited with the second factor of it.
_TIGHTER, _CREDIT = 40.0, 5.0
# Work that grows by more from run to run shows a solution that is not smooth.
_STEEP = 3.0


class Outcome(NamedTuple):
    """`obstacle` is what ended the search above its tolerance: "budget", "rounding" or "singularity"."""

    run: SlabSequence
    estimate: Estimate
    obstacle: str = ""


def search(runner: Runner, tol: float, budget: float, setup: MarchSetup) -> Outcome:
    """Return the last run with its error."""
    # A kink that moves is costly at any tight tolerance, so that case works its way down.
    first = float(np.clip(tol, 1e-3 if setup.degenerate else TIGHTEST * _TIGHTER, _LOOSEST))
    # Where there may be one, a run that labours is given up sooner.
    trial = budget / 4 if setup.model.may_switch and first < _LOOSEST else budget
    coarse = runner(first, trial, first < _LOOSEST)
    if _exhausted(coarse) and coarse.tol < _LOOSEST:
        coarse = runner(_LOOSEST, budget, False)
    if not coarse.slabs or _exhausted(coarse):
        return Outcome(coarse, Estimate(np.inf, np.inf))
    best, tighter, growth = None, _TIGHTER, 1.0
    while coarse.work * growth < 2 * budget:
        fine = runner(max(coarse.tol / tighter, TIGHTEST), 2 * budget, best is not None)
        if _exhausted(fine):
            break
        if not fine.slabs:
            return Outcome(fine, Estimate(np.inf, np.inf))
        found = estimate(fine, _credited(fine, differences(fine, coarse), tol), tol, setup)
        if fine.halt:
            return Outcome(_doubted(fine, coarse), found)
        if found.error <= tol:
            return Outcome(fine, found)
        stalled = best is not None and found.local > max(best.estimate.local / 3, found.error / 3)
        if stalled or fine.tol <= 3 * TIGHTEST:
            return Outcome(fine, found, "singularity" if found.local > 1e5 * fine.tol else "rounding")
        best, growth, coarse = Outcome(fine, found, "budget"), fine.work / coarse.work, fine
        if _hopeless(fine.work, growth, found.error / tol, budget):
            break
        # The next estimate is the error of this run, whatever comes after it.
        tighter = _TIGHTER if found.error < 300 * tol or growth > _STEEP else 300.0
    if best is not None:
        return best
    rough = runner(min(coarse.tol * 10, 0.03), budget, False)
    gaps = differences(coarse, rough) / 2 if rough.slabs else np.inf + coarse.scales
    return Outcome(coarse, estimate(coarse, gaps, tol, setup), "budget")


def _hopeless(work: float, growth: float, excess: float, budget: float) -> bool:
    """Whether the next run would be dear, and the budget would end the search short of tol all the same."""
    runs = max(np.log(excess) / np.log(_TIGHTER), 1)
    return growth > _STEEP and work * growth > budget / 5 and work * growth**runs > 2 * budget


def _credited(fine: SlabSequence, gaps: np.ndarray, tol: float) -> np.ndarray:
    """Return the share of the differences that may be the finer run's error; rounding is as large in both."""
    rounding = np.minimum(gaps, min(tol, 1e-11) * fine.scales)
    return np.maximum(gaps / (_CREDIT if fine.tol > 3 * TIGHTEST else 2.0), 0.99 * rounding)


def _doubted(fine: SlabSequence, coarse: SlabSequence) -> SlabSequence:
    """Add a doubt to the cause of a halt that the coarser run does not confirm."""
    assert fine.halt is not None
    if abs(coarse.stops[-1] - fine.halt.time) <= max(100 * coarse.tol, 1e-3) * fine.halt.time:
        return fine
    doubt = f". A coarser run got to t = {coarse.stops[-1]:.6g}, so errors that grow may be the true cause"
    return attrs.evolve(fine, halt=fine.halt._replace(cause=fine.halt.cause + doubt))


def _exhausted(run: SlabSequence) -> bool:
    return run.halt is not None and run.halt.exhausted
