"""The degree that meets a tolerance, and the error at a given one."""

from collections.abc import Callable
from typing import NamedTuple

from galerkin.errors import SolveError
from galerkin.methods.dual_petrov.runs import Run
from galerkin.methods.pie.estimate import finer_degree
from galerkin.methods.pie.runs import RUN_BUDGET

# Takes a degree and the tolerance for all that is not the error in space.
RunAt = Callable[[int, float], Run]

_LAST_DEGREE = 2400
# The work to spend on a solution that is known to be rough; a few times more if the tolerance is in reach.
_PATIENCE = 1.5e9
# If the error falls like a power of the degree, what is left may be this many times the last change.
_SLOW_FACTOR = 2.5
# A difference this small that has stopped falling is rounding, magnified by the flow.
_NOISE = 1e-11


class Outcome(NamedTuple):
    """A run and its relative error.

    Attributes:
        resolved: whether the degree is not to blame for the error.
        slow: whether the error falls only like a power of the degree, if at all.
    """

    run: Run
    error: float
    resolved: bool
    slow: bool


def search(run_at: RunAt, degree: int, tol: float, rough: Callable[[], object]) -> Outcome:
    """Raise the degree until two runs agree within ``tol``, or until more work is of no use.

    ``rough()`` says whether the data show a reason for slow convergence.
    """
    coarse = run_at(degree, tol)
    work, rate, outcomes = coarse.path.work, 0.0, list[Outcome]()
    while True:
        degree = 2 * degree if rate > 0.03 and not coarse.resolved else finer_degree(degree)
        # Where the series in space had converged, it was the steps' errors that the flow magnified.
        misses = sum(each.resolved or each.run.tail < 0.1 * tol for each in outcomes)
        try:
            fine = run_at(min(degree, _LAST_DEGREE), tol * 0.1**misses)
        except SolveError:
            if outcomes:
                break
            return verify(run_at, coarse, tol, from_below=True)
        outcome = _judged(fine, coarse)
        if outcome.error <= tol:
            return outcome
        rate = outcome.error / outcomes[-1].error if outcomes else 0.0
        outcomes.append(outcome)
        work += fine.path.work
        expected = work + fine.path.work * min(max(fine.path.work / coarse.path.work, 2), 8)
        # Geometric convergence squares its rate at each doubling.
        within_reach = outcome.error * min(rate, 1) ** 6 <= tol
        patience = _PATIENCE * (5 if within_reach else 1)
        if (
            (rate > 0.3 and (coarse.resolved or outcome.error < _NOISE))
            or 1.2 * degree > _LAST_DEGREE
            or expected > RUN_BUDGET * (2 if within_reach else 1)
            or (expected > patience and rough())
        ):
            break
        coarse = fine
    # Past the point where rounding takes over, an earlier run is the better one.
    best = min(outcomes, key=lambda each: each.error)
    return best._replace(resolved=True) if best.error < _NOISE and rate > 0.3 else outcomes[-1]


def verify(run_at: RunAt, run: Run, tol: float, *, from_below: bool = False) -> Outcome:
    """Estimate the error of one run by another: of lower degree if that is enough, and else of higher."""
    from_below = from_below or (run.resolved and run.degree > 256)
    if not from_below:
        try:
            return _judged(run, run_at(finer_degree(run.degree), 0.1 * tol))
        except SolveError:
            pass
    return _judged(run, run_at(max(2, run.degree - run.degree // 8 - 1), 0.1 * tol))


def _judged(run: Run, other: Run) -> Outcome:
    coarse, fine = sorted((run, other), key=lambda each: each.degree)
    slow = not fine.resolved and fine.tail > 0.03 * coarse.tail
    return Outcome(
        run, max(run.gap(other) * (_SLOW_FACTOR if slow else 1), run.unseen), coarse.resolved, slow
    )
