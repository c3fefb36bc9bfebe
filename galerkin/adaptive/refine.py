"""The one refinement loop: run at finer and finer resolutions until two runs agree."""

import math
from collections.abc import Sequence
from typing import Any

import attrs

from galerkin.adaptive.estimate import NO_DIGIT, SLOW_RATE, Comparison, ErrorEstimate, remaining_error
from galerkin.adaptive.protocol import Discretization, Result, RunStopped, RunType, StopReason
from opvar.support.budget import Budget
from opvar.support.progress import report

# Seconds of work that go unnoticed. Until they are spent, a layer is resolved rather than left out.
CHEAP_WORK = 0.4
# The patience is at least the work of this many first runs, so that a large problem is refined too.
_FIRST_RUNS = 40
# The tolerance is within reach if this many more refinements at the present rate would meet it.
_REFINEMENTS_AHEAD = 3
# The least factor by which the work is expected to grow from run to run.
_LEAST_GROWTH = 1.5
# A difference below the first that then grows by the second is rounding, so the earlier run is the better.
_SETTLED, _RELAPSE = 1e-4, 2.0
# Runs whose data are each off by the floor differ by up to this multiple of it.
_FLOOR_MARGIN = 8


def refine(method: Discretization[RunType], tol: float) -> Result[RunType]:
    """Return a run whose estimated error is within `tol`, or the best one and the reason for stopping."""
    if method.fixed:
        return _checked(method, method.run(method.first), tol, StopReason.FIXED)
    coarse = _first_run(method, method.first)
    budget, patience = Budget(method.budget, coarse.work), max(method.patience, _FIRST_RUNS * coarse.work)
    history: list[Result[RunType]] = []
    reason = StopReason.LIMIT
    while (resolution := method.finer(coarse, history)) is not None:
        try:
            fine = method.run(resolution)
        except RunStopped as stopped:
            if not (history or stopped.over_budget):
                raise
            reason = StopReason.BUDGET
            break
        budget.spent += fine.work
        comparison = method.compare(fine, coarse)
        lenient = _estimate(method, fine, comparison, history, tol, method.layer_shares[1])
        if fine.stopped is not None:
            return Result(fine, lenient, StopReason.STOPPED)
        strict = lenient
        if lenient.layers:
            share = _layer_share(method, comparison, history, budget.spent)
            strict = _estimate(method, fine, comparison, history, tol, share)
        if strict.error <= strict.target:
            return Result(fine, strict, StopReason.CONVERGED)
        history.append(Result(fine, lenient))
        report(note=f"degree {fine.degree}, error {lenient.error:.0e}")
        noise = max(2 * comparison.rounding, _FLOOR_MARGIN * fine.floor)
        only_rounding = max(lenient.difference, fine.unseen) <= noise and not lenient.layers
        if only_rounding or (lenient.error > lenient.target and method.at_rounding(history)):
            reason = StopReason.ROUNDING
            break
        expected = fine.work * max(fine.work / (coarse.work or math.inf), _LEAST_GROWTH)
        within_reach = lenient.difference * min(lenient.rate, 1) ** _REFINEMENTS_AHEAD <= lenient.target
        impatient = budget.spent + expected > patience and not within_reach and not method.is_worth_more()
        if impatient or not budget.affords(expected):
            reason = StopReason.BUDGET
            break
        coarse = fine
    return _best(history, reason) if history else _checked(method, coarse, tol, reason, skip=resolution)


def _first_run(method: Discretization[RunType], resolution: Any) -> RunType:
    while True:
        try:
            return method.run(resolution)
        except RunStopped as stopped:
            if (resolution := method.fallback(resolution, stopped)) is None:
                raise


def _estimate(
    method: Discretization[RunType],
    run: RunType,
    comparison: Comparison,
    history: Sequence[Result[RunType]],
    tol: float,
    share: float,
) -> ErrorEstimate:
    """Return the error of the finer of two runs, with layers that take at most `share` of the time."""
    target = max(comparison.target(tol), run.floor)
    difference, layers = comparison.outside_layers(target, share)
    before = history[-1].estimate.difference if history else math.inf
    rate = difference / before if before < math.inf else comparison.rate or 0.0
    # Rounding does not add up over refinements, and the ends of layers move from run to run.
    adds_up = rate and not (layers or difference <= 2 * comparison.rounding or method.is_converged(run))
    error = max(method.least_share * difference, remaining_error(difference, rate) if adds_up else 0.0)
    error = max(error, comparison.rounding, run.unseen, run.floor)
    return ErrorEstimate(error, difference, rate, layers, target, comparison)


def _layer_share(
    method: Discretization[RunType], comparison: Comparison, history: Sequence[Result[RunType]], spent: float
) -> float:
    """Allow layers only once refinement has shown that they stay, and thicker ones as the work grows."""
    thin, thick = method.layer_shares
    if thin == thick:
        return thick
    if not history or (
        comparison.peak < SLOW_RATE / 2 * history[-1].estimate.comparison.peak and spent < CHEAP_WORK
    ):
        return 0.0
    return min(thin * max(spent / CHEAP_WORK, 1) ** 2, thick)


def _checked(
    method: Discretization[RunType], run: RunType, tol: float, reason: StopReason, skip: Any = None
) -> Result[RunType]:
    """Return a run with its difference to a reference, and the error that is left in the reference."""
    comparison, floor = Comparison(math.inf), run.floor
    for resolution in method.references(run):
        if skip is None or resolution != skip:
            try:
                reference = method.run(resolution)
                comparison, floor = method.compare(run, reference), max(run.floor, reference.floor)
                break
            except RunStopped:
                continue
    difference, layers = comparison.outside_layers(tol, method.layer_shares[1])
    rate = comparison.rate or 0.0
    error = max(difference + remaining_error(difference, rate), run.unseen, floor)
    return Result(run, ErrorEstimate(error, difference, rate, layers, tol, comparison), reason)


def _best(history: Sequence[Result[RunType]], reason: StopReason) -> Result[RunType]:
    best = history[-1]
    least = min(history, key=lambda each: each.estimate.error)
    grown = best.estimate.difference > _RELAPSE * least.estimate.difference
    if grown and least.estimate.error < _SETTLED and (reason is StopReason.ROUNDING or least is history[-2]):
        best = least
    estimate = best.estimate
    comparison = estimate.comparison
    if (estimate.difference > NO_DIGIT and not comparison.local) or comparison.rounding > NO_DIGIT / 10:
        estimate = attrs.evolve(estimate, error=math.inf)
    return Result(best.run, estimate, reason)
