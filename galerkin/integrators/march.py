"""The march through time: it chooses the steps and collects them."""

import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from galerkin.integrators.control import Control, Gauge, Verdict
from galerkin.integrators.factorization import SingularMatrixError
from galerkin.integrators.pace import Pace
from galerkin.integrators.problem import Segment
from galerkin.integrators.steps import Stepper
from galerkin.integrators.trajectory import Trajectory

# The most numbers that a trajectory may hold, and the work of one call of a stepper beyond its own count.
_MOST_STORED = 6e7
_CALL_WORK = 3e5


class Stopped(Exception):
    """The march ended early. ``cause`` is "budget", "overflow" or "singular"; ``so_far`` may be None."""

    def __init__(self, cause: str, time: float, so_far: Trajectory | None) -> None:
        super().__init__(cause, time, so_far)
        self.cause, self.time, self.so_far = cause, time, so_far


def march(
    stepper: Stepper,
    start: np.ndarray,
    segments: Sequence[Segment],
    *,
    tol: float,
    gauge: Gauge | None = None,
    dt: float | None = None,
    first_step: float = math.inf,
    shortest: float = 1e-12,
    budget: float = math.inf,
    progress: Callable[[float], object] | None = None,
) -> Trajectory:
    """Integrate over the segments, with steps that meet ``tol`` at every time or are at most ``dt``.

    A step below ``shortest`` times the time reached is accepted whatever its error.
    Raises `Stopped` if the work passes ``budget``, the solution overflows or the equations are singular.

    >>> from galerkin.integrators.coupled import radau
    >>> from galerkin.integrators.problem import Problem, Side
    >>> one = np.eye(1)
    >>> decay = Problem(Side(one), Side(-one), Side(one), start=np.ones(1))
    >>> path = march(radau(decay, 12, 1e-12), decay.start, [Segment(0, 5)], tol=1e-12)
    >>> bool(abs(path(np.array([2.0]))[0, 0] - np.exp(-2)) < 1e-12)
    True
    """
    control = Control(gauge or Gauge(), stepper.tableau, tol)
    span = Segment(float(segments[0].start), segments[-1].stop)
    walker = _Walker(stepper, control, start, span, first_step, shortest, budget, progress)
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        for segment in segments:
            stepper.restart()
            if dt is None:
                walker.cross(segment)
            else:
                walker.cross_evenly(segment, dt)
    return walker.trajectory()


@attrs.define
class _Walker:
    """The state of a march."""

    _stepper: Stepper
    _control: Control
    _state: np.ndarray
    _span: Segment
    _first_step: float
    _shortest: float
    _budget: float
    _progress: Callable[[float], object] | None
    _stops: list[np.ndarray] = attrs.field(init=False, factory=list)
    _coefficients: list[np.ndarray] = attrs.field(init=False, factory=list)
    _errors: list[np.ndarray] = attrs.field(init=False, factory=list)
    _stored: int = attrs.field(init=False, default=0)
    _calls: int = attrs.field(init=False, default=0)

    def trajectory(self) -> Trajectory:
        times = np.concatenate([[self._span.start], *self._stops])
        return Trajectory(times, np.concatenate(self._coefficients), np.concatenate(self._errors), self._work)

    def cross_evenly(self, segment: Segment, dt: float) -> None:
        count, done = math.ceil((segment.stop - segment.start) / dt * (1 - 1e-12)), 0
        while done < count:
            taken, _ = self._attempt(segment, done, count, min(self._stepper.batch, count - done), True)
            if not taken:
                raise self._stopped("singular")
            done += taken

    def cross(self, segment: Segment) -> None:
        pace = Pace(segment, self._first_step)
        while pace.done < pace.count:
            wanted = pace.wanted(self._stepper.batch)
            reached = max(segment.start + pace.done * pace.step, 1e-8 * self._span.stop)
            forced = pace.step < self._shortest * reached
            taken, verdict = self._attempt(segment, pace.done, pace.count, wanted, forced)
            if taken and not pace.done:
                # The next segment is likely to begin as this one did, unless only its length set the step.
                self._first_step = 2 * pace.step if pace.count > segment.steps else math.inf
            if verdict is not None and taken == wanted:
                pace.passed(taken, verdict)
            else:
                excess = 1.0 if verdict is None else verdict.ratios[taken]
                pace.failed(taken, excess, len(self._stepper.tableau.nodes))

    def _attempt(
        self, segment: Segment, done: int, count: int, wanted: int, forced: bool
    ) -> tuple[int, Verdict | None]:
        """Try some steps, keep those before the first bad one (all if forced) and return how many."""
        stepper, step = self._stepper, (segment.stop - segment.start) / count
        times = segment.start + (float(done) + np.arange(wanted)[:, None] + stepper.tableau.nodes) * step
        stops = times[:, -1].copy()
        if done + wanted == count:
            # Data that jump at the end of the segment must be read on its own side.
            stops[-1], times[-1, -1] = segment.stop, segment.stop - 2 * np.spacing(segment.stop)
        self._calls += 1
        # Give up early where the pace so far would need the budget fifty times over.
        used = max(self._work / self._budget, self._stored / _MOST_STORED)
        if used > 1 or (used > 0.1 and times[0, 0] < 0.02 * used * self._span.stop):
            raise self._stopped("budget")
        try:
            steps = stepper.advance(self._state, times, step)
        except SingularMatrixError:
            raise self._stopped("singular") from None
        if steps is None:
            if forced:
                raise self._stopped("singular")
            return 0, None
        coefficients = stepper.tableau.to_chebyshev @ steps.readout
        verdict = self._control.judge(steps, coefficients, stops, step, None if done else self._state)
        finite = verdict.peaks.max(axis=1) < 1e290
        good = finite & (forced | (verdict.ratios <= 1))
        taken = wanted if good.all() else int(good.argmin())
        if taken:
            self._keep(stops[:taken], coefficients[:taken])
            self._errors.append(verdict.errors[:taken])
            self._state = steps.ends[taken - 1]
            self._control.accept(verdict, taken, step)
        if taken < wanted and not finite[taken]:
            raise self._stopped("overflow")
        return taken, verdict

    def _keep(self, stops: np.ndarray, coefficients: np.ndarray) -> None:
        self._stops.append(stops)
        self._coefficients.append(coefficients)
        self._stored += coefficients.size
        self._stepper.accept(stops, coefficients)
        if self._progress is not None:
            self._progress(float(stops[-1]))

    @property
    def _work(self) -> float:
        return self._stepper.work + _CALL_WORK * self._calls + 20 * self._stored

    def _stopped(self, cause: str) -> Stopped:
        so_far = self.trajectory() if self._stops else None
        return Stopped(cause, self._span.start if so_far is None else float(so_far.times[-1]), so_far)
