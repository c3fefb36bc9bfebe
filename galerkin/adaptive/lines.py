"""The method of lines for linear problems: a degree in space, and adaptive Radau steps in time."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from galerkin.adaptive.data import KnownFunction
from galerkin.adaptive.estimate import NO_DIGIT, Comparison, ErrorEstimate
from galerkin.adaptive.protocol import Discretization, Result, RunStopped, coarser_degree, finer_degree
from galerkin.adaptive.refine import CHEAP_WORK
from galerkin.adaptive.series import Quantity, SeriesRun, compare_runs
from galerkin.adaptive.timeline import Timeline
from galerkin.fields import Field
from galerkin.integrators.control import ErrorScales
from galerkin.integrators.growth import GrowingModes, GrowthSearch, longest_step
from galerkin.integrators.iterative import radau
from galerkin.integrators.march import Failure, MarchStopped, march
from galerkin.integrators.problem import Segment, SemidiscreteDae, Trajectory
from galerkin.integrators.steps import Stepper
from opvar.expressions.features import PROBE_FRACTIONS
from opvar.numerics import EPS

# The seconds of work that one run may take, for each this many unknowns or segments.
RUN_BUDGET, _UNKNOWNS_IN_BUDGET, _SEGMENTS_IN_BUDGET = 20.0, 2e4, 5e3
# The seconds of work to spend while the rate of convergence puts the tolerance out of reach.
PATIENCE = 2.0
# With more restarts than this, as for sampled data, the patience and the share of each layer grow.
_MANY_RESTARTS = 10
# The work of setting up a run, for each unknown.
_SETUP_WORK = 3e-5
# The looser tolerances at which steps may pass over a small oscillation that is too fast to follow.
_RELAXED_TOLS = (1e-6, 1e-3)
# A degree that is too low may be unstable or singular. It is tripled up to this often.
_RETRIES = 2
# The factor on the steps' tolerance after each run that misses tol though its degree is high enough.
_TIGHTER = 0.2
# The degree is high enough if the last coefficients are below this share of tol, or the second number.
_RESOLVED_SHARE, _RESOLVED_TAIL = 1e-4, 1e-15
# While runs differ by more than this and are cheap, the degree doubles.
_FAR_OFF = 1e-7
# The share of the work so far that a search for growing modes at a higher degree may take.
_SEARCH_SHARE = 0.1
# A start with a larger relative tail is rough, so the first step is at most the second share of the time.
_ROUGH_START, _STEP_IN_LAYER = 1e-7, 1e-5
# The start is checked at these shares of the domain. It counts if it is this much worse than the comparison.
_START_PROBES, _HIDDEN_START = (np.arange(397) + 0.618) / 397, 10
# A mode is taken to live in the quantities in which it has more than this share of its size.
_MODE_SUPPORT = 1e-6


class Variant(NamedTuple):
    """Choices in which two runs differ, so that they share no error of time stepping or of rounding.

    Attributes:
        dither: the sign with which the data are moved by their rounding error.
        shortest: the share of the time reached below which a step is accepted whatever its error.
    """

    stages: int
    dither: int
    shortest: float


VARIANTS = (Variant(14, 1, 1e-10), Variant(16, -1, 1e-12))


@attrs.frozen
class Resolution:
    """A degree, and steps that meet `tol` or are of length `dt`.

    Attributes:
        aim: the tolerance that the solve aims at. It is above the user's if the steps cannot reach that.
        integrator: None for Radau's.
    """

    degree: int
    tol: float
    aim: float
    variant: Variant = VARIANTS[0]
    dt: float | None = None
    integrator: str | None = None

    def following(self, degree: int, tol: float) -> "Resolution":
        """Return a resolution to compare with this one."""
        return Resolution(degree, tol, self.aim, VARIANTS[self.variant is VARIANTS[0]])


class Semidiscrete(NamedTuple):
    """A problem at one degree, the parts of its readout, and how errors in them are measured."""

    dae: SemidiscreteDae
    quantities: Sequence[Quantity]
    scales: ErrorScales


class MethodOfLines(Discretization[SeriesRun]):
    """Raises the degree, and tightens the steps where they are the cause. A subclass gives `semidiscrete`.

    Attributes:
        data: the known functions.
        restarts: the times after which a layer may be left out of the estimate, or None.
        relaxed: the tolerance that the steps had to take to reach the end, if it is above the user's.
    """

    most_degree = 2**15

    def __init__(
        self, first: Resolution, fixed: bool, timeline: Timeline, data: Sequence[KnownFunction]
    ) -> None:
        many = max(len(timeline.restarts) / _MANY_RESTARTS, 1)
        super().__init__(first=first, fixed=fixed, budget=2 * RUN_BUDGET, patience=PATIENCE)
        self._long_patience, self._latest = PATIENCE * math.sqrt(many), Comparison(math.inf)
        thin, thick = self.layer_shares
        self.layer_shares = min(thin * many, thick / 10), thick
        self.tol, self.timeline, self.data = first.aim, timeline, data
        self.t_end = timeline.segments[-1].stop
        self.restarts: np.ndarray | None = timeline.restarts
        self.relaxed = 0.0
        self._searches: dict[float, GrowthSearch] = {}
        self._sizes: np.ndarray | None = None
        self._first_step, self._work, self._retries, self._least_degree = math.inf, 0.0, 0, 0

    def semidiscrete(self, degree: int, dither: int) -> Semidiscrete:
        """Return the problem at a degree, with its data moved by `dither` times their rounding error."""
        raise NotImplementedError

    def stepper(self, dae: SemidiscreteDae, resolution: Resolution) -> Stepper:
        """Return the integrator."""
        return radau(dae, resolution.variant.stages, resolution.tol)

    def growing_modes(self, dae: SemidiscreteDae, time: float) -> GrowingModes:
        """Return the modes that grow with the matrices frozen at a time."""
        if time not in self._searches:
            self._searches[time] = GrowthSearch(time, self.t_end)
        return self._searches[time].modes(dae, _SEARCH_SHARE * self._work)

    def look_ahead(self, degree: int) -> None:
        """Search a degree that the tolerance alone would not reach, and go up to it if a mode grows there.

        A mode that is far below the tolerance at first may be the largest in the end.
        """
        if degree <= finer_degree(self.first.degree):
            return
        search = self._searches[0.0] = GrowthSearch(0.0, self.t_end)
        if len(search.modes(self.semidiscrete(degree, 0).dae, thorough=True).rates):
            self._least_degree = degree
            self.first = self.first if self.fixed else attrs.evolve(self.first, degree=degree)

    def initial(self, name: str) -> KnownFunction | None:
        """Return the initial data of a state, if the user gave them."""
        return None

    def state_degree(self, degree: int) -> int:
        """Return the degree of the states, for that of a resolution."""
        return degree

    def completed(self, run: SeriesRun, stepper: Stepper) -> SeriesRun:
        """Return a run with what only the subclass knows of it."""
        return run

    def run(self, resolution: Resolution) -> SeriesRun:
        dae, quantities, scales = self.semidiscrete(resolution.degree, resolution.variant.dither)
        if self._sizes is not None:
            scales = attrs.evolve(scales, sizes=self._sizes)
        if scales.roughness > _ROUGH_START:
            # The error in space excuses that of the first step, so that step must stay inside the layer.
            self._first_step = min(self._first_step, _STEP_IN_LAYER * self.t_end)
        segments, modes = self._segments(dae, resolution)
        stepper = self.stepper(dae, resolution)
        size = max(1.0, dae.size / _UNKNOWNS_IN_BUDGET, len(segments) / _SEGMENTS_IN_BUDGET)

        def finished(path: Trajectory) -> SeriesRun:
            if resolution.aim > self.tol:
                self.relaxed = resolution.aim
            run = SeriesRun(
                resolution=resolution,
                degree=self.state_degree(resolution.degree),
                quantities=quantities,
                scales=scales,
                path=path,
                work=path.work + _SETUP_WORK * dae.size,
                magnified=_magnified_rounding(modes, scales, path),
                unseen=max([resolution.tol * (resolution.tol > resolution.aim), *self._unseen(resolution)]),
                floor=max([self.relaxed, *(datum.noise for datum in self.data)]),
            )
            return self.completed(run, stepper)

        try:
            path = march(
                stepper,
                dae.start,
                segments,
                tol=resolution.tol,
                scaling=scales,
                dt=resolution.dt,
                first_step=self._first_step,
                shortest=resolution.variant.shortest,
                budget=RUN_BUDGET * size,
            )
        except MarchStopped as stopped:
            cause, remedy = stopped.failure.value
            raise RunStopped(
                f"The solve stopped at t = {stopped.time:.6g}: {cause}",
                remedy,
                time=stopped.time,
                run=None if stopped.so_far is None else finished(stopped.so_far),
                over_budget=stopped.failure is Failure.BUDGET,
            ) from None
        self._work += path.work
        if resolution.dt is None:
            self._first_step = 2.01 * (path.times[1] - path.times[0])
        return finished(path)

    def _unseen(self, resolution: Resolution) -> list[float]:
        return [datum.unseen(resolution.degree + 1) for datum in self.data]

    def _segments(
        self, dae: SemidiscreteDae, resolution: Resolution
    ) -> tuple[Sequence[Segment], GrowingModes | None]:
        """Return segments whose steps follow the growing modes, and the modes if they are constant."""
        segments, varying = self.timeline.segments, dae.left.varying or dae.right.varying
        times = np.zeros(1)
        if varying:
            times = np.union1d(self.timeline.middles, self.t_end * np.append(PROBE_FRACTIONS[::2], 1 - 1e-9))
        found = [self.growing_modes(dae, time) for time in times.tolist()]
        if not any(len(modes.rates) for modes in found):
            return segments, None
        longest = np.array(
            [longest_step(each.rates, resolution.variant.stages, resolution.tol) for each in found]
        )

        def bounded(segment: Segment) -> Segment:
            first, last = np.searchsorted(times, [segment.start, segment.stop])
            near = longest[first:last] if first < last else longest[max(first - 1, 0) : last + 1]
            steps = math.ceil((segment.stop - segment.start) / near.min())
            return attrs.evolve(segment, steps=max(segment.steps, steps))

        return list(map(bounded, segments)), None if varying else found[0]

    def is_resolved(self, run: SeriesRun, tol: float) -> bool:
        """Return whether the last coefficients in space are so far below `tol` that the degree suffices."""
        return run.tail <= max(_RESOLVED_SHARE * tol, _RESOLVED_TAIL) and run.unseen <= run.resolution.tol

    def fallback(self, resolution: Resolution, stopped: RunStopped) -> Resolution | None:
        if stopped.over_budget:
            tol = next((each for each in _RELAXED_TOLS if each > 10 * resolution.tol), None)
            return None if tol is None else attrs.evolve(resolution, tol=tol, aim=tol)
        self._retries += 1
        degree = min(3 * resolution.degree + 1, self.most_degree)
        return attrs.evolve(resolution, degree=degree) if self._retries <= _RETRIES else None

    def finer(self, run: SeriesRun, history: Sequence[Result[SeriesRun]]) -> Resolution | None:
        now = run.resolution
        if now.degree >= self.most_degree:
            return None
        far_off = len(history) > 1 and history[-1].estimate.comparison.peak > _FAR_OFF
        degree = 2 * now.degree if far_off and run.work < CHEAP_WORK / 15 else finer_degree(now.degree)
        return now.following(min(degree, self.most_degree), self._step_tol(run, history))

    def _step_tol(self, run: SeriesRun, history: Sequence[Result[SeriesRun]]) -> float:
        """Keep the time error just below the space error: a tighter step tolerance gains nothing."""
        if not history:
            return run.resolution.tol
        estimate = history[-1].estimate
        if len(history) > 1 and history[-2].estimate.slow and estimate.slow and run.work > CHEAP_WORK / 10:
            expected = min(estimate.difference * min(estimate.rate, 1), 1e-2)
            # The tail shows that the degree is the limit; the difference may be that of loosened steps.
            if (loose := min(expected / 100, 100 * run.lasting_tail)) > estimate.target:
                return loose
        return estimate.target * _TIGHTER ** sum(self.is_resolved(each.run, self.tol) for each in history)

    def references(self, run: SeriesRun) -> Iterator[Resolution]:
        now, needed = run.resolution, run.needed_degree(_RESOLVED_TAIL)
        # A degree far beyond need is checked from below, which keeps the cost of a huge degree down.
        degree = needed if 2 * needed + 8 < now.degree and self.is_resolved(run, 0.0) else now.degree
        if self.fixed:
            yield now.following(max(finer_degree(degree), self._least_degree), now.aim / 10)
        yield now.following(coarser_degree(degree), now.aim)
        for tol in _RELAXED_TOLS:
            if self.fixed and tol > 10 * now.aim:
                yield attrs.evolve(now.following(coarser_degree(degree), tol), aim=tol)

    def compare(self, run: SeriesRun, other: SeriesRun) -> Comparison:
        comparison, self._sizes = compare_runs(run, other, self.restarts)
        if (missed := self._missed_start(run)) > _HIDDEN_START * comparison.peak:
            # Both runs lack fine ripples of the initial data, which a wave would carry on.
            comparison = Comparison(missed, rounding=comparison.rounding)
        self._latest = (
            attrs.evolve(comparison, local=True)
            if comparison.peak > NO_DIGIT and run.tail > _FAR_OFF
            else comparison
        )
        return self._latest

    def _missed_start(self, run: SeriesRun) -> float:
        """Return the relative error at t = 0, if some data are not smooth."""
        if all(datum.plain_in_space or datum.degree(self.tol) is not None for datum in self.data):
            return 0.0
        assert self._sizes is not None
        first, errors = (
            attrs.evolve(run.path, times=run.path.times[:2], coefficients=run.path.coefficients[:1]),
            [0.0],
        )
        for part, size in zip(run.quantities, run.scales.scales(self._sizes), strict=True):
            if part.breaks and (initial := self.initial(part.name)):
                points = part.breaks[0] + np.ptp(part.breaks) * _START_PROBES
                errors.append(
                    np.abs(part.field(first, (), None)(points, 0.0) - initial(points, 0.0)).max() / size
                )
        return max(errors)

    def is_worth_more(self) -> bool:
        """Many restarts take more work, which pays if the error falls off after each of them."""
        late = self._latest.outside_layers(self.tol, self.layer_shares[1])[0]
        return self._work < self._long_patience and late < self._latest.peak / 10

    def is_converged(self, run: SeriesRun) -> bool:
        return self.is_resolved(run, self.tol) and run.resolution.tol <= run.resolution.aim

    def publish(
        self, run: SeriesRun, estimate: ErrorEstimate | None
    ) -> tuple[Mapping[str, Field], Mapping[str, Any]]:
        layers = estimate.layers if estimate else ()
        return run.published(layers, self.initial), {"steps": len(run.path.coefficients), "layers": layers}


def _magnified_rounding(modes: GrowingModes | None, scales: ErrorScales, path: Trajectory) -> float:
    """Return the relative error that the growing modes make of the rounding in each step.

    Rounding at time s gives a mode the amplitude EPS times the size of the states in which it lives.
    At the end that has grown by ``exp(Re λ (t_end - s))``.
    """
    if modes is None or not modes.readouts.size:
        return 0.0
    # The value at the start of each step is the alternating sum of its coefficients.
    starts = (-1.0) ** np.arange(path.coefficients.shape[1]) @ path.coefficients
    sizes = np.maximum.reduceat(np.abs(starts), scales.groups, axis=1)
    peaks = np.maximum.reduceat(np.abs(path.coefficients).sum(axis=1).max(axis=0), scales.groups)
    states = (np.asarray(scales.gains) == 1) & (scales.norms > 0)
    worst = -math.inf
    with np.errstate(divide="ignore"):
        for rate, shape in zip(
            modes.rates, np.maximum.reduceat(modes.readouts, scales.groups).T, strict=True
        ):
            shares = np.where(states, shape, 0.0) / np.where(states, scales.norms, 1.0)
            if (support := shares > _MODE_SUPPORT * shares.max()).any():
                logs = np.log((sizes[:, support] / shape[support]).min(axis=1))
                amplitude = (logs + rate.real * (path.times[-1] - path.times[:-1])).max()
                worst = max(worst, amplitude + np.log((shape / scales.scales(peaks))[support].max()))
    return EPS * math.exp(min(worst, 100.0))
