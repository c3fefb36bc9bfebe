"""The search for the degree that meets a tolerance in a simulation."""

import math

import attrs
import numpy as np

from galerkin.pie.data import significant
from galerkin.pie.estimate import Difference, Estimate
from galerkin.pie.runs import RUN_BUDGET, Run, Runner, RunStopped

_MOST_DEGREE = 2**15
# Work that is always worth spending, and the most that is spent while the tolerance seems out of reach.
_CHEAP, _PATIENCE = 5e8, 3e9
# The share of the time that layers may take: the first while work is cheap, the second at worst.
_THIN_LAYER, _THICK_LAYER = 1e-3, 5e-2


@attrs.frozen(eq=False)
class Outcome:
    """A run with its error. ``rate`` is the factor by which the last refinement changed the error."""

    run: Run
    estimate: Estimate
    rate: float = 0.0


def search(runner: Runner, tol: float) -> Outcome:
    """Raise the degree until two runs agree within ``tol``, or until more work is of no use."""
    model, aim = runner.model, tol
    coarse = _first_run(runner, min(model.first_degree(tol), _MOST_DEGREE), tol)
    allowance = min(max(_PATIENCE, 40 * runner.work), 2 * RUN_BUDGET)
    outcomes: list[Outcome] = []
    while True:
        in_time = aim * 0.2 ** sum(resolved_in_space(each.run, aim) for each in outcomes)
        try:
            fine = runner.radau(_finer(coarse.degree, outcomes), in_time)
        except RunStopped as stopped:
            if outcomes:
                break
            if stopped.cause != "budget":
                raise
            fine, coarse = coarse, runner.radau(max(2 * coarse.degree // 3, 1), tol)
        difference = Difference(fine, coarse, _shown(runner, fine))
        outcome = _judge(runner, fine, difference, aim, outcomes)
        runner.sizes, aim = outcome.estimate.sizes, _aim(tol, outcome.estimate)
        if outcome.estimate.error <= aim:
            return outcome
        outcomes.append(
            attrs.evolve(outcome, estimate=difference.estimate(tol, model.timeline.restarts, _THICK_LAYER))
            if runner.work > _CHEAP
            else outcome
        )
        growth = max(fine.path.work / coarse.path.work, 1.5)
        limit = 2 * RUN_BUDGET if _within_reach(outcome, aim) else allowance
        if (
            runner.work + growth * fine.path.work > limit
            or _stalled(outcome, aim)
            or fine.degree >= _MOST_DEGREE
        ):
            break
        coarse = fine
    return _best(outcomes)


def verify(runner: Runner, run: Run, tol: float) -> Outcome:
    """Estimate the error of a run whose degree or integrator the user chose, by a run of the default kind."""
    needed = max(significant(part.series(run.path.coefficients), 1e-16) for part in run.quantities)
    # A degree far beyond need is checked from below, which keeps the cost of a huge degree down.
    degree = _finer(needed, []) if 2 * needed + 8 < run.degree else _finer(run.degree, [])
    difference = Difference(run, runner.radau(degree, 0.1 * tol), _shown(runner, run))
    estimate = difference.estimate(tol, runner.model.timeline.restarts, _THICK_LAYER)
    return Outcome(run, estimate)


def resolved_in_space(run: Run, tol: float) -> bool:
    """Whether the last coefficients in space are far below the tolerance, so that the degree is not to blame."""
    sizes = np.abs(run.path.coefficients).max(axis=(0, 1))
    natural = run.gauge.natural(np.maximum.reduceat(sizes, run.gauge.groups))
    groups = np.searchsorted(run.gauge.groups, run.gauge.tails, side="right") - 1
    return bool(np.all(sizes[run.gauge.tails] <= max(1e-4 * tol, 1e-15) * natural[groups]))


def _first_run(runner: Runner, degree: int, tol: float) -> Run:
    """A degree that is too low may be unstable or singular where a higher one is not."""
    for _ in range(2):
        try:
            return runner.radau(degree, tol)
        except RunStopped as stopped:
            if stopped.cause == "budget" or not runner.model.pencil.functions:
                raise
            degree = 3 * degree + 1
    return runner.radau(degree, tol)


def _finer(degree: int, outcomes: list[Outcome]) -> int:
    slow = bool(outcomes) and outcomes[-1].rate > 0.03 and degree < 100
    return 2 * degree if slow else degree + max(8, degree // 2)


def _shown(runner: Runner, run: Run) -> np.ndarray:
    return np.array([part.name not in runner.model.lags for part in run.quantities])


def _judge(runner: Runner, run: Run, difference: Difference, aim: float, before: list[Outcome]) -> Outcome:
    """Allow layers only once refinement has shown that they will not simply go away."""
    restarts = runner.model.timeline.restarts
    estimate = difference.estimate(aim, restarts, 0.0)
    if not before:
        return Outcome(run, estimate)
    last = before[-1].estimate
    rate = estimate.peak / last.peak
    if rate > 0.01 or runner.work > _CHEAP:
        estimate = difference.estimate(aim, restarts, _THIN_LAYER if runner.work < _CHEAP else _THICK_LAYER)
        rate = rate if runner.work < _CHEAP else estimate.error / last.error
    return Outcome(run, estimate, rate)


def _aim(tol: float, estimate: Estimate) -> float:
    """Aim lower for a solution that varies little about a large value, as temperatures in kelvin do."""
    spread = max(estimate.spread, 1e-3) if estimate.spread < 0.05 else 1.0
    return min(tol, max(tol * spread, 100 * estimate.rounding))


def _within_reach(outcome: Outcome, aim: float) -> bool:
    return outcome.rate < 1 and outcome.estimate.error * outcome.rate**3 <= aim


def _stalled(outcome: Outcome, aim: float) -> bool:
    at_floor = outcome.estimate.error <= 2 * outcome.estimate.rounding
    return at_floor or (outcome.rate > 0.3 and resolved_in_space(outcome.run, aim))


def _best(outcomes: list[Outcome]) -> Outcome:
    """Where convergence is slow, the error left is several times the last change."""
    best = outcomes[-1]
    if best.rate > 3 and outcomes[-2].estimate.error < 1e-4:
        best = outcomes[-2]
    factor = 1.0 if resolved_in_space(best.run, 0.0) else min(max(best.rate / max(1 - best.rate, 0.1), 1), 3)
    error = best.estimate.error * factor
    return attrs.evolve(
        best, estimate=attrs.evolve(best.estimate, error=error if math.isfinite(error) else math.inf)
    )
