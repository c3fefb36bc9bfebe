"""The march through time: it chooses the steps and collects them."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from galerkin.integrators.control import Control, Gauge, Verdict
from galerkin.integrators.factorization import SingularMatrixError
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
    """Integrate over the segments, with steps that meet ``tol`` at every time or with steps of at most ``dt``.

    Steps are a segment's length over a power of two, so few different matrices are ever factored.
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
    walker = _Walker(stepper, Control(gauge or Gauge(), stepper.tableau, tol), start, segments[0].start)
    walker.budget, walker.progress, walker.step, walker.t_end = (
        budget,
        progress,
        first_step,
        segments[-1].stop,
    )
    walker.shortest = shortest
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        for segment in segments:
            stepper.restart()
            if dt is None:
                walker.cross(segment)
            else:
                walker.cross_evenly(segment, dt)
    return walker.trajectory()


class _Walker:
    """The state of a march. Within a segment it has taken ``done`` of ``count`` equal steps."""

    def __init__(self, stepper: Stepper, control: Control, start: np.ndarray, time: float) -> None:
        self._stepper, self._control, self._state = stepper, control, start
        self._times, self._stored, self._calls = [np.array([float(time)])], 0, 0
        self._coefficients: list[np.ndarray] = []
        self._errors: list[np.ndarray] = []
        self.step = self.budget = self.t_end = self.shortest = math.inf
        self.progress: Callable[[float], object] | None = None

    def trajectory(self) -> Trajectory:
        parts = (self._times, self._coefficients, self._errors)
        times, coefficients, errors = (np.concatenate(part) for part in parts)
        return Trajectory(times, coefficients, errors, self._work)

    def cross_evenly(self, segment: Segment, dt: float) -> None:
        count, done = math.ceil((segment.stop - segment.start) / dt * (1 - 1e-12)), 0
        while done < count:
            taken, _ = self._attempt(segment, done, count, min(self._stepper.batch, count - done), True)
            if not taken:
                raise self._stopped("singular")
            done += taken

    def cross(self, segment: Segment) -> None:
        length = segment.stop - segment.start
        levels = math.ceil(
            math.log2(max(length / segment.steps / max(self.step, 1e-9 * segment.start), 1.0)) - 1e-9
        )
        count, done, batch, patience, trying = segment.steps << levels, 0, 1, 1, False
        while done < count:
            # End each batch where a step of twice the size could begin.
            wanted = min(batch + (done + batch) % 2 * (done > 0), self._stepper.batch, count - done)
            reach = max(segment.start + length * done / count, 1e-8 * self.t_end)
            taken, verdict = self._attempt(segment, done, count, wanted, length / count < self.shortest * reach)
            done += taken
            if done == taken > 0:
                self.step = 2 * length / count
            if taken < wanted:
                # The error falls at most like the power of the number of stages.
                excess = 1.0 if verdict is None else min(verdict.ratios[taken], 1e30)
                halvings = (
                    1 if trying else math.ceil(math.log2(2 * excess) / len(self._stepper.tableau.nodes))
                )
                halvings += 2 * (done == 0 and count >= 16 * segment.steps)
                count, done = count << halvings, done << halvings
                patience = min(8 * patience, 4096) if trying else 1
                batch, trying = patience, False
                waited = 0
                continue
            assert verdict is not None
            patience, waited = (1, 1) if trying or done == taken else (patience, waited + taken)
            promising = verdict.ratios[-1] < 1e-2 or verdict.at_rounding or (done <= 4 and count >= 256)
            trying = promising and waited >= patience and done % 2 == 0 and count > segment.steps
            if trying:
                count, done, batch = count // 2, done // 2, 1
            else:
                batch = 1 if promising and waited >= patience else min(8 * max(batch, 2), 4096)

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
        used = max(self._work / self.budget, self._stored / _MOST_STORED)
        if used > 1 or (used > 0.1 and times[0, 0] < 0.02 * used * self.t_end):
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
            self._keep(stops[:taken], coefficients[:taken], verdict.errors[:taken])
            self._state = steps.ends[taken - 1]
            self._control.accept(verdict, taken)
        if taken < wanted and not finite[taken]:
            raise self._stopped("overflow")
        return taken, verdict

    def _keep(self, stops: np.ndarray, coefficients: np.ndarray, errors: np.ndarray) -> None:
        self._times.append(stops)
        self._coefficients.append(coefficients)
        self._errors.append(errors)
        self._stored += coefficients.size
        self._stepper.accept(stops, coefficients)
        if self.progress is not None:
            self.progress(float(stops[-1]))

    @property
    def _work(self) -> float:
        return self._stepper.work + _CALL_WORK * self._calls + 20 * self._stored

    def _stopped(self, cause: str) -> Stopped:
        return Stopped(cause, float(self._times[-1][-1]), self.trajectory() if self._errors else None)
