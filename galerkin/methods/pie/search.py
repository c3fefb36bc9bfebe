"""The search for the degree that meets a tolerance in a simulation."""

import attrs
import numpy as np

from galerkin.adaptive.data import significant
from galerkin.methods.pie.estimate import Difference, Estimate, finer_degree
from galerkin.methods.pie.runs import RUN_BUDGET, Run, Runner, RunStopped

_MOST_DEGREE = 2**15
# Work that nobody waits for, and the most that is spent while the tolerance seems out of reach.
_CHEAP, _PATIENCE = 4e8, 2e9
# The share of the time that layers may take: the first while work is cheap, the second at worst.
_THIN_LAYER, _THICK_LAYER = 2e-4, 5e-2
# A refinement that leaves more than this share of the error marks algebraic convergence.
_SLOW = 0.02
# At this tolerance the steps do not chase the rounding in a derivative of the past, and so magnify it.
_CALM = 1e-7


@attrs.frozen(eq=False)
class Outcome:
    """A run with its error.

    Attributes:
        rate: the factor by which the last refinement changed the error.
        hurried: whether the steps had to take a looser tolerance to reach t_end.
        noisy: whether further refinement only magnified rounding.
    """

    run: Run
    estimate: Estimate
    rate: float = 0.0
    hurried: bool = False
    noisy: bool = False

    @property
    def slow(self) -> bool:
        """Whether the error falls only like a power of the degree."""
        return self.rate > _SLOW

    def with_error(self, error: float) -> "Outcome":
        """Return the outcome with a larger error."""
        return attrs.evolve(self, estimate=attrs.evolve(self.estimate, error=max(error, self.estimate.error)))


def search(runner: Runner, tol: float) -> Outcome:
    """Raise the degree until two runs agree within ``tol``, or until more work is of no use."""
    first = _first_run(runner, min(runner.model.first_degree(tol), _MOST_DEGREE), tol)
    outcome = _counting_haste(_refine(runner, first), first, tol)
    if runner.model.differentiates_its_past and tol < _CALM < outcome.estimate.error:
        calm = attrs.evolve(
            search(Runner(runner.model, runner.progress), _CALM).with_error(_CALM), noisy=True
        )
        return min(outcome, calm, key=lambda each: each.estimate.error)
    return outcome


def verify(runner: Runner, run: Run, tol: float) -> Outcome:
    """Estimate the error of a run whose degree or integrator the user chose, by a run of the default kind."""
    needed = max(significant(part.series(run.path.coefficients), 1e-15) for part in run.quantities)
    # A degree far beyond need is checked from below, which keeps the cost of a huge degree down.
    degree = needed if 2 * needed + 8 < run.degree and run.visible else run.degree
    try:
        other = runner.radau(_finer(degree, []), 0.1 * tol)
    except RunStopped:
        other = _first_run(runner, _coarser(degree), tol)
    estimate = Difference(run, other, runner.model).estimate(tol, _THICK_LAYER)
    return _counting_haste(Outcome(run, estimate), other, tol)


def _counting_haste(outcome: Outcome, run: Run, tol: float) -> Outcome:
    """What a looser tolerance has passed over is missing from all runs alike."""
    return attrs.evolve(outcome.with_error(run.tol), hurried=True) if run.tol > tol else outcome


def _refine(runner: Runner, coarse: Run) -> Outcome:
    aim = tol = coarse.tol
    patience = min(max(_PATIENCE, 40 * coarse.path.work), 2 * RUN_BUDGET)
    outcomes: list[Outcome] = []
    while True:
        try:
            fine = runner.radau(_finer(coarse.degree, outcomes), _tolerance_in_time(aim, outcomes))
        except RunStopped as stopped:
            if outcomes:
                return _best(outcomes)
            if stopped.cause != "budget":
                raise
            return Outcome(coarse, _from_below(runner, coarse))
        difference = Difference(fine, coarse, runner.model)
        strict = lenient = difference.estimate(aim, _THICK_LAYER)
        if lenient.layers:
            strict = difference.estimate(aim, _layer_share(runner, lenient, outcomes))
        runner.sizes, aim = lenient.sizes, _aim(tol, lenient)
        if max(strict.error, fine.tol) <= aim:
            return Outcome(fine, strict)
        outcome = Outcome(fine, lenient, lenient.error / outcomes[-1].estimate.error if outcomes else 0.0)
        outcomes.append(outcome)
        if runner.model.differentiates_its_past and (best := _least_noisy(outcomes, aim)):
            return best
        next_work = fine.path.work * max(fine.path.work / coarse.path.work, 1.5)
        limit = 2 * RUN_BUDGET if _within_reach(outcome, aim) else patience
        if runner.work + next_work > limit or _stalled(outcome, coarse, aim):
            return _best(outcomes)
        coarse = fine


def _least_noisy(outcomes: list[Outcome], aim: float) -> Outcome | None:
    """Return the best outcome once two refinements in a row have failed to beat it.

    This is for equations that differentiate their own past, where shorter steps only magnify rounding.
    """
    best = min(outcomes, key=lambda each: each.estimate.error)
    if best in outcomes[-2:] or best.run.lasting_tail > max(100 * best.estimate.error, aim):
        return None
    return attrs.evolve(best.with_error(3 * best.estimate.error), noisy=True)


def _from_below(runner: Runner, run: Run) -> Estimate:
    other = runner.radau(_coarser(run.degree), run.tol)
    return Difference(run, other, runner.model).estimate(run.tol, _THICK_LAYER)


def _first_run(runner: Runner, degree: int, tol: float) -> Run:
    """Run the default integrator, and try what may help if it does not reach t_end."""
    for _ in range(2):
        try:
            return runner.radau(degree, tol)
        except RunStopped as stopped:
            if stopped.cause != "budget":
                # A degree that is too low may be unstable or singular where a higher one is not.
                degree = 3 * degree + 1
            elif tol < 1e-4:
                # A looser tolerance may let the steps pass over a fast oscillation of small amplitude.
                tol = 1e-6 if tol < 1e-7 else 1e-3
            else:
                raise
    return runner.radau(degree, tol)


def _finer(degree: int, outcomes: list[Outcome]) -> int:
    far_off = (
        bool(outcomes) and outcomes[-1].estimate.peak > 1e-7 and outcomes[-1].run.path.work < _CHEAP / 15
    )
    return 2 * degree if far_off and len(outcomes) > 1 else finer_degree(degree)


def _coarser(degree: int) -> int:
    return max(2 * degree // 3, 1)


def _tolerance_in_time(aim: float, outcomes: list[Outcome]) -> float:
    """Tighten where the degree is not to blame, and spare the steps an accuracy that the degree denies."""
    if len(outcomes) > 1 and outcomes[-2].slow and (last := outcomes[-1]).slow:
        expected = min(last.estimate.error * min(last.rate, 1), 1e-2)
        # The tail shows that the degree is the limit; the error alone may be that of the loosened steps.
        loose = min(1e-2 * expected, 100 * last.run.lasting_tail)
        if loose > aim and last.run.path.work > _CHEAP / 10:
            return loose
    return aim * 0.2 ** sum(each.run.resolved(aim) for each in outcomes)


def _layer_share(runner: Runner, estimate: Estimate, before: list[Outcome]) -> float:
    """Allow layers only once refinement has shown that they will not simply go away."""
    if not before or (estimate.peak < 0.5 * _SLOW * before[-1].estimate.peak and runner.work < _CHEAP):
        return 0.0
    return min(_THIN_LAYER * max(runner.work / _CHEAP, 1) ** 2, _THICK_LAYER)


def _aim(tol: float, estimate: Estimate) -> float:
    """Aim lower for a solution that varies little about a large value, as temperatures in kelvin do."""
    return min(tol, max(tol * estimate.spread, 100 * estimate.rounding))


def _within_reach(outcome: Outcome, aim: float) -> bool:
    return outcome.estimate.error * min(outcome.rate, 1) ** 3 <= aim


def _stalled(outcome: Outcome, coarse: Run, aim: float) -> bool:
    estimate, run = outcome.estimate, outcome.run
    if run.degree >= _MOST_DEGREE or (estimate.error <= 2 * estimate.rounding and not estimate.layers):
        return True
    if estimate.error <= aim:
        return False
    # Above this degree the pattern is settled; below it a layer may still be unresolved.
    hopeless = run.degree > 1000 and estimate.error < 0.1 and estimate.error * min(outcome.rate, 1) ** 8 > aim
    at_best = all(each.tol <= aim and each.resolved(aim) for each in (run, coarse))
    return hopeless or (outcome.rate > 0.3 and at_best)


def _best(outcomes: list[Outcome]) -> Outcome:
    """Where convergence is slow, the error left is several times the last change."""
    best = outcomes[-1]
    if best.rate > 3 and outcomes[-2].estimate.error < 1e-4:
        best = outcomes[-2]
    if best.estimate.error > 0.3 and best.run.resolved(0.0):
        # Both runs show magnified rounding, and the solution may be any amount smaller than that.
        return best.with_error(np.inf)
    settled = best.estimate.layers or best.run.resolved(0.0)
    factor = 1.0 if settled else min(best.rate / max(1 - best.rate, 0.1), 3)
    return best.with_error(max(best.estimate.error * factor, best.run.tol if best.slow else 0.0))
