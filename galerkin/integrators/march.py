"""The march through time: it chooses the steps and collects them."""

import enum
import math
from collections.abc import Sequence
from itertools import accumulate

import attrs
import numpy as np

from galerkin.integrators.control import (
    ErrorScales,
    GradedPlan,
    StepError,
    StepErrorEstimator,
    StepSizeController,
)
from galerkin.integrators.factorization import SingularMatrixError
from galerkin.integrators.problem import Segment, Trajectory
from galerkin.integrators.steps import ConstantStepper, Stepper, Steps
from opvar.support.budget import OPERATIONS_PER_SECOND
from opvar.support.progress import report

# The most numbers that a trajectory may hold, and the work of one call of a stepper beyond its own count.
_MOST_STORED = 6e7
_CALL_WORK = 3e5
# Values above this count as overflow, which leaves room for the sums that read them.
_LARGEST = 1e290
# With this share of the budget spent, stop if the steps so far project to this many budgets.
_TRIAL_SHARE, _HOPELESS = 0.1, 50
# From this many segments on, a problem of at most this many unknowns crosses several of them in one call.
_MANY_SEGMENTS, _SMALL = 12, 200
# Such a call takes up to this many of the stepper's batches, as they are spread over several lengths.
_PLANNED_BATCHES = 4


class Failure(enum.Enum):
    """Why a march ended early: the cause and the remedy."""

    BUDGET = (
        "it needs too many steps for the time and memory that one solve may take",
        "lower t_end, or look for a tiny dt, a very fast oscillation or growth, noisy data or a "
        "coefficient that blows up",
    )
    OVERFLOW = ("the solution grows beyond the range of floating point", "lower t_end")
    SINGULAR = (
        "the equations do not determine the solution there",
        "look for an equation that repeats another, or a coefficient that vanishes",
    )
    DIVERGED = ("GMRES does not converge", "lower dt, or look for a coefficient that vanishes or blows up")


class MarchStopped(Exception):
    """The march ended early, at ``time``. ``so_far`` is None if no step was kept."""

    def __init__(self, failure: Failure, time: float, so_far: Trajectory | None) -> None:
        super().__init__(failure, time, so_far)
        self.failure, self.time, self.so_far = failure, time, so_far


def march(
    stepper: Stepper,
    start: np.ndarray,
    segments: Sequence[Segment],
    *,
    tol: float,
    scaling: ErrorScales | None = None,
    dt: float | None = None,
    first_step: float = math.inf,
    shortest: float = 1e-12,
    budget: float = math.inf,
) -> Trajectory:
    """Integrate over the segments, with steps that meet ``tol`` at every time or are at most ``dt``.

    A step below ``shortest`` times the time reached is accepted whatever its error.
    Raises `MarchStopped` if the work passes ``budget`` seconds, or for another `Failure`.

    >>> from galerkin.integrators.iterative import radau
    >>> from galerkin.integrators.problem import SemidiscreteDae, Side
    >>> one = np.eye(1)
    >>> decay = SemidiscreteDae(Side(one), Side(-one), Side(one), start=np.ones(1))
    >>> path = march(radau(decay, 12, 1e-12), decay.start, [Segment(0, 5)], tol=1e-12)
    >>> bool(abs(path(np.array([2.0]))[0, 0] - np.exp(-2)) < 1e-12)
    True
    """
    estimator = StepErrorEstimator(scaling or ErrorScales(), stepper.tableau, tol)
    span = Segment(float(segments[0].start), segments[-1].stop)
    loop = _TimeLoop(stepper, estimator, start, span, first_step, shortest, budget)
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        if dt is not None:
            for segment in segments:
                loop.cross_evenly(segment, dt)
        elif (
            len(segments) >= _MANY_SEGMENTS and isinstance(stepper, ConstantStepper) and len(start) <= _SMALL
        ):
            loop.cross_many(stepper, segments)
        else:
            for segment in segments:
                loop.cross(segment)
    return loop.trajectory()


@attrs.define
class _TimeLoop:
    """The state of a march."""

    _stepper: Stepper
    _estimator: StepErrorEstimator
    _state: np.ndarray
    _span: Segment
    _first_step: float
    _shortest: float
    _budget: float
    _stops: list[np.ndarray] = attrs.field(init=False, factory=list)
    _coefficients: list[np.ndarray] = attrs.field(init=False, factory=list)
    _errors: list[np.ndarray] = attrs.field(init=False, factory=list)
    _stored: int = attrs.field(init=False, default=0)
    _calls: int = attrs.field(init=False, default=0)

    def trajectory(self) -> Trajectory:
        times = np.concatenate([[self._span.start], *self._stops])
        return Trajectory(times, np.concatenate(self._coefficients), np.concatenate(self._errors), self._work)

    def cross_evenly(self, segment: Segment, dt: float) -> None:
        self._stepper.restart()
        count, done = math.ceil((segment.stop - segment.start) / dt * (1 - 1e-12)), 0
        while done < count:
            taken, _ = self._attempt(segment, done, count, min(self._stepper.batch, count - done), True)
            if not taken:
                raise self._stopped(Failure.DIVERGED)
            done += taken

    def cross(self, segment: Segment) -> None:
        self._stepper.restart()
        controller = StepSizeController(segment, self._first_step)
        while controller.done < controller.count:
            wanted = controller.wanted(self._stepper.batch)
            reached = max(segment.start + controller.done * controller.step, 1e-8 * self._span.stop)
            forced = controller.step < self._shortest * reached
            taken, error = self._attempt(segment, controller.done, controller.count, wanted, forced)
            if taken and not controller.done:
                # The next segment is likely to begin as this one did, unless only its length set the step.
                self._first_step = 2 * controller.step if controller.count > segment.steps else math.inf
            if error is not None and taken == wanted:
                controller.passed(taken, error)
            else:
                excess = 1.0 if error is None else error.ratios[taken]
                controller.failed(taken, excess, len(self._stepper.tableau.nodes))

    def cross_many(self, stepper: ConstantStepper, segments: Sequence[Segment]) -> None:
        """Cross segments in batches by a guessed plan. The controller takes those in which a step fails."""
        plan, position = GradedPlan(segments), 0
        while position < len(segments):
            if proposed := plan.propose(position, _PLANNED_BATCHES * stepper.batch):
                kept, worst = self._attempt_segments(stepper, segments[position:], proposed)
                plan.judge(len(proposed), kept, worst)
                position += kept
            else:
                known = len(self._stops)
                self.cross(segments[position])
                plan.learn(np.diff(np.concatenate([[segments[position].start], *self._stops[known:]])))
                position += 1

    def _attempt_segments(
        self, stepper: ConstantStepper, segments: Sequence[Segment], plans: list[list[float]]
    ) -> tuple[int, float]:
        """Keep the segments before the first bad step. Return how many, and the largest ratio of error."""
        lengths, counts = np.concatenate(plans), np.cumsum([len(each) for each in plans])
        pairs = zip(segments, plans, strict=False)
        starts = np.array([time for at, each in pairs for time in accumulate(each[:-1], initial=at.start)])
        times = starts[:, None] + lengths[:, None] * stepper.tableau.nodes
        stops = np.append(starts[1:], segments[len(plans) - 1].stop)
        times[counts - 1, -1] = stops[counts - 1] - 2 * np.spacing(stops[counts - 1])
        self._count_call(starts[0])
        first = np.append(0, counts[:-1])
        try:
            steps = stepper.advance_unevenly(self._state, times, lengths, first, len(segments) / len(plans))
        except SingularMatrixError:
            return 0, math.inf
        coefficients = stepper.tableau.to_chebyshev @ steps.readout
        error = self._estimator.measure(steps, coefficients, stops, lengths, self._state, first)
        good = (error.peaks.max(axis=1) < _LARGEST) & (error.ratios <= 1) & (stops > starts)
        kept = len(plans) if good.all() else int(np.searchsorted(counts, good.argmin(), "right"))
        if kept:
            taken = counts[kept - 1]
            self._keep(stops[:taken], coefficients[:taken], steps, error, lengths[taken - 1])
        return kept, float(error.ratios.max())

    def _attempt(
        self, segment: Segment, done: int, count: int, wanted: int, forced: bool
    ) -> tuple[int, StepError | None]:
        """Try some steps, keep those before the first bad one (all if forced) and return how many."""
        stepper, step = self._stepper, (segment.stop - segment.start) / count
        times = segment.start + (float(done) + np.arange(wanted)[:, None] + stepper.tableau.nodes) * step
        stops = times[:, -1].copy()
        if done + wanted == count:
            # Data that jump at the end of the segment must be read on its own side.
            stops[-1], times[-1, -1] = segment.stop, segment.stop - 2 * np.spacing(segment.stop)
        self._count_call(times[0, 0])
        try:
            steps = stepper.advance(self._state, times, step)
        except SingularMatrixError:
            raise self._stopped(Failure.SINGULAR) from None
        if steps is None:
            if forced:
                raise self._stopped(Failure.DIVERGED)
            return 0, None
        coefficients = stepper.tableau.to_chebyshev @ steps.readout
        error = self._estimator.measure(steps, coefficients, stops, step, self._state, None if done else 0)
        finite = error.peaks.max(axis=1) < _LARGEST
        good = finite & (forced | (error.ratios <= 1))
        taken = wanted if good.all() else int(good.argmin())
        if taken:
            self._keep(stops[:taken], coefficients[:taken], steps, error, step)
        if taken < wanted and not finite[taken]:
            raise self._stopped(Failure.OVERFLOW)
        return taken, error

    def _count_call(self, time: float) -> None:
        self._calls += 1
        used = max(self._work / self._budget, self._stored / _MOST_STORED)
        if used > 1 or (used > _TRIAL_SHARE and _HOPELESS * time < used * self._span.stop):
            raise self._stopped(Failure.BUDGET)

    def _keep(
        self, stops: np.ndarray, coefficients: np.ndarray, steps: Steps, error: StepError, step: float
    ) -> None:
        self._errors.append(error.errors[: len(stops)])
        self._state = steps.ends[len(stops) - 1]
        self._estimator.accept(error, len(stops), step)
        self._stops.append(stops)
        self._coefficients.append(coefficients)
        self._stored += coefficients.size
        self._stepper.accept(stops, coefficients)
        report(float(stops[-1]) / self._span.stop)

    @property
    def _work(self) -> float:
        return (self._stepper.work + _CALL_WORK * self._calls + 20 * self._stored) / OPERATIONS_PER_SECOND

    def _stopped(self, failure: Failure) -> MarchStopped:
        so_far = self.trajectory() if self._stops else None
        return MarchStopped(failure, self._span.start if so_far is None else float(so_far.times[-1]), so_far)
