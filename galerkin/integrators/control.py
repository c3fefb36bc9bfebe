"""Step size control: the error of a step, the error that it may have, and the length of the next."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from galerkin.integrators.problem import Segment
from galerkin.integrators.steps import Steps
from galerkin.integrators.tableau import Tableau
from opvar.numerics import EPS

# The share of the tolerance that the last Chebyshev coefficients of a step may take.
_SAFETY = 0.1
# Steps may err by this multiple of the last coefficients in space. They then pass over, and so damp, the
# highest modes of the discretization, which belong to no solution and may even grow.
_SPACE_ERROR_FACTOR = 2.0
# A decaying solution keeps its relative accuracy down to this share of its peak.
_LEAST_LEVEL = 1e-30
# A group is measured against at least this share of its size without cancellation; a derivative, the second.
_CANCELLED_STATE, _CANCELLED_DERIVATIVE = 1e-4, 1e-2
# A solution that starts from zero is measured against at least this share of its size in an earlier run.
_EARLIER_SHARE = 1e-3
# The rounding of a step's Chebyshev coefficients, in units of EPS, for about 16 stages.
_STEP_ROUNDING = 30
# A step whose error is below this share of the allowed one may be worth doubling.
_DOUBLING_RATIO = 1e-2
# The factor by which batches of steps, and the wait after a failed doubling, grow; and their limit.
_BATCH_GROWTH, _MOST_AT_ONCE = 8, 4096
# The segments that are tried at once, to begin with.
_FIRST_SEGMENTS = 8


@attrs.frozen(eq=False)
class ErrorScales:
    """The groups of rows of a readout. Each is measured against its own size, so units do not matter.

    Attributes:
        groups: the first row of each group of the readout; a group's rows are adjacent.
        tails: the rows of the readout that hold the last coefficients in space. Their size is an error that
            no step can remove, so the steps need not be more accurate than it.
        norms: for each group, its size when the unknowns are smooth and of size 1.
        gains: for each group, how much more than that it may magnify errors; 1 except for derivatives.
        sizes: for each group, its size in an earlier run, if there was one.
        shares: for each differentiated row, how much of an error in it reaches the readout.
        roughness: the relative size of the last coefficients in space at the start.
        influence: ``[group, other]``, from 0 to 1, how strongly the other acts on the group.
    """

    groups: np.ndarray = attrs.field(factory=lambda: np.zeros(1, int))
    tails: np.ndarray = attrs.field(factory=lambda: np.zeros(0, int))
    norms: np.ndarray = attrs.field(factory=lambda: np.ones(1))
    gains: np.ndarray | float = 1.0
    sizes: np.ndarray | float = 0.0
    shares: np.ndarray | float = 1.0
    roughness: float = 0.0
    influence: np.ndarray | float = 1.0

    @cached_property
    def tail_groups(self) -> np.ndarray:
        """The group of each row in ``tails``."""
        return self.groups.searchsorted(self.tails, side="right") - 1

    def natural(self, sizes: np.ndarray) -> np.ndarray:
        """Return the sizes ``[..., group]`` that the groups would have if nothing cancelled in them.

        Rounding is relative to these, so it swamps a group that is zero by symmetry, say.
        """
        if len(self.groups) == 1:
            return np.maximum(sizes, 1e-300)
        return np.maximum(np.maximum(sizes, self.unknowns(sizes) * self.norms), 1e-300)

    def unknowns(self, sizes: np.ndarray) -> np.ndarray:
        """Return, for each group, the size of the unknowns that act on it."""
        return ((sizes * self._inverse_norms)[..., None, :] * self.influence).max(axis=-1)

    def scales(self, sizes: np.ndarray, natural: np.ndarray | None = None) -> np.ndarray:
        """Return what errors are measured against: the sizes, unless they are far below the natural ones."""
        least = np.where(np.asarray(self.gains) == 1, _CANCELLED_STATE, _CANCELLED_DERIVATIVE)
        return np.maximum(sizes, least * (self.natural(sizes) if natural is None else natural))

    @cached_property
    def _inverse_norms(self) -> np.ndarray:
        plain = (self.norms > 0) & (np.asarray(self.gains) == 1)
        return plain / np.where(plain, self.norms, 1.0)


class StepError(NamedTuple):
    """The errors of some equal steps.

    Attributes:
        errors, ratios: for each step, its relative error, and its error over the allowed one.
        peaks, roughness: for each step, the groups' largest sizes so far, and the relative tail in space.
        at_floor: whether the last step's error is no more than rounding or the error in space.
    """

    errors: np.ndarray
    ratios: np.ndarray
    peaks: np.ndarray
    roughness: np.ndarray
    at_floor: bool


class StepErrorEstimator:
    """Measures the error of steps by the decay of their Chebyshev series, which bounds it at every time."""

    def __init__(self, scaling: ErrorScales, tableau: Tableau, tol: float) -> None:
        self._scaling, self._tableau, self._tol = scaling, tableau, tol
        self._tail_groups = scaling.tail_groups
        self._peaks, self._roughness = np.zeros(len(scaling.groups)), scaling.roughness
        self._step = np.inf
        earlier = scaling.unknowns(scaling.sizes).max() if isinstance(scaling.sizes, np.ndarray) else 0.0
        self._least_start = max(_EARLIER_SHARE * float(earlier), 1e-300)

    def accept(self, error: StepError, count: int, step: float) -> None:
        """Record that the first ``count`` of the steps measured were kept."""
        self._peaks, self._roughness = error.peaks[count - 1], error.roughness[count - 1]
        self._step = step

    def measure(
        self,
        steps: Steps,
        coefficients: np.ndarray,
        stops: np.ndarray,
        step: Any,
        start: np.ndarray,
        first: Any,
    ) -> StepError:
        """Measure steps of one length, or of one each, from `start`.

        `first` is None, or selects the steps that may meet a new transient: those of `Steps.first`.
        """
        scaling = self._scaling
        sizes = np.maximum.reduceat(np.abs(steps.readout).max(axis=1), scaling.groups, axis=1)
        peaks = np.maximum(np.maximum.accumulate(sizes), self._peaks)
        scales = np.maximum(np.maximum(peaks, _EARLIER_SHARE * scaling.sizes), 1e-300)
        natural = scaling.natural(scales)
        tails = np.maximum.reduceat(np.abs(coefficients[:, -2:]).max(axis=1), scaling.groups, axis=1)
        level = np.maximum((sizes / np.maximum(peaks, 1e-300)).max(axis=1), _LEAST_LEVEL)
        # Rounding a node t changes the data by their slope times EPS * t.
        rounding = EPS * (_STEP_ROUNDING + 4 * stops / step) * level
        in_space = np.abs(steps.readout[:, :, scaling.tails]) / natural[:, None, self._tail_groups]
        in_space = in_space.max(axis=2, initial=0.0)
        roughness = in_space[:, len(self._tableau.nodes) // 2 :].max(axis=1)
        # The error in space at the end of the step before counts only if that step was not far shorter.
        inherited = np.concatenate([[self._roughness], roughness[:-1]])
        if isinstance(step, np.ndarray):
            inherited *= step <= 8 * np.append(self._step, step[:-1])
        elif step > 8 * self._step:
            inherited[0] = 0.0
        noise = np.maximum(rounding, np.maximum(_SPACE_ERROR_FACTOR * inherited, 0.1 * in_space.max(axis=1)))
        floor = noise[:, None] * scaling.gains * natural
        allowed = np.maximum(_SAFETY * self._tol * level[:, None] * scales, floor)
        errors, ratios = (tails / natural).max(axis=1), (tails / np.maximum(allowed, 1e-305)).max(axis=1)
        if first is not None:
            limit = np.maximum(self._tol, np.maximum(30 * rounding[first], 3 * noise[first]))
            starts = start if isinstance(first, int) else np.vstack([start, steps.ends])[first]
            jump = self._jump(steps.first, starts)
            errors[first], ratios[first] = (
                np.maximum(errors[first], jump),
                np.maximum(ratios[first], jump / limit),
            )
        return StepError(errors, ratios, peaks, roughness, bool((tails[-1] <= floor[-1]).all()))

    def _jump(self, stages: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Return how far steps miss their start: a far shorter transient leaves no other trace."""
        reached = (self._tableau.to_start @ stages.reshape(len(stages), -1)).reshape(start.shape)
        missed = np.abs(reached - start) * self._scaling.shares
        sizes = np.maximum(np.abs(stages).max(axis=0), np.abs(start)) * self._scaling.shares
        return missed.max(axis=-1) / np.maximum(sizes.max(axis=-1), self._least_start)


class StepSizeController:
    """Has taken ``done`` of ``count`` equal steps. Steps only halve or double, so few matrices are factored.

    Errors at rounding level do not tell whether a longer step would do, so one is simply tried. Each failure
    multiplies the wait until the next trial.
    """

    def __init__(self, segment: Segment, first_step: float) -> None:
        self._segment, self._length = segment, segment.stop - segment.start
        parts = self._length / segment.steps / max(first_step, 1e-9 * segment.start)
        self.count, self.done = segment.steps << math.ceil(math.log2(max(parts, 1.0)) - 1e-9), 0
        self._batch, self._patience, self._waited, self._trying = 1, 1, 0, False

    @property
    def step(self) -> float:
        """The present length of a step."""
        return self._length / self.count

    def wanted(self, most: int) -> int:
        """Return how many steps to try next. They end where a step of twice the length could begin."""
        odd = self.done > 0 and (self.done + self._batch) % 2
        return min(self._batch + odd, most, self.count - self.done)

    def failed(self, taken: int, excess: float, stages: int) -> None:
        """Shorten the steps, as the one after ``taken`` good ones erred by ``excess`` times too much."""
        self.done += taken
        # The error falls at most like the power of the number of stages; in a layer, far more slowly.
        halvings = 1 if self._trying else math.ceil(math.log2(2 * min(excess, 1e30)) / stages)
        # A first step that fails again and again is in a layer, which may be far thinner.
        halvings += 2 * (self.done == 0 and self.count >= 16 * self._segment.steps)
        self.count, self.done = self.count << halvings, self.done << halvings
        self._patience = min(_BATCH_GROWTH * self._patience, _MOST_AT_ONCE) if self._trying else 1
        self._batch, self._waited, self._trying = self._patience, 0, False

    def passed(self, taken: int, error: StepError) -> None:
        """Go on after steps that were all good, with longer ones if that seems worth a trial."""
        if self._trying or not self.done:
            self._patience, self._waited = 1, 0
        self.done, self._waited = self.done + taken, self._waited + taken
        # After a layer the steps double at once: each is then as long as the time since the restart.
        leaving_layer = self.done <= 4 and self.count >= 256
        due = self._waited >= self._patience and (
            error.ratios[-1] < _DOUBLING_RATIO or error.at_floor or leaving_layer
        )
        self._trying = due and self.done % 2 == 0 and self.count > self._segment.steps
        if self._trying:
            self.count, self.done = self.count // 2, self.done // 2
        self._batch = 1 if due else min(_BATCH_GROWTH * max(self._batch, 2), _MOST_AT_ONCE)


class GradedPlan:
    """Guesses the steps of many short segments, as between the samples of an input, from an earlier one.

    In each segment they double from `first` up to `longest`. All but the last are the `unit` times a power
    of two, so the segments share their factors.
    """

    def __init__(self, segments: Sequence[Segment]) -> None:
        lengths = np.array([each.stop - each.start for each in segments])
        # Lengths that differ by the rounding of the times are replaced by their mean.
        order = np.argsort(lengths)
        labels = np.cumsum(np.diff(lengths[order], prepend=0.0) > 8 * np.spacing(segments[-1].stop))
        means = np.bincount(labels, lengths[order]) / np.maximum(np.bincount(labels), 1)
        lengths[order] = means[labels]
        self._segments, self._lengths, self._unit = (
            segments,
            lengths.tolist(),
            float(lengths[order[len(order) // 2]]),
        )
        self._first = self._longest = math.inf
        self._batch, self._wait, self._patience = _FIRST_SEGMENTS, 1, 1

    def learn(self, steps: np.ndarray) -> None:
        """Take over the lengths of the steps that the controller chose for a segment."""
        first, longest = (
            self._unit * 2.0 ** math.floor(math.log2(each / self._unit) + 1e-6)
            for each in (steps[0], steps.max())
        )
        self._first = first / 2 if len(steps) > 1 else math.inf
        self._longest = longest if self._patience > 2 else math.inf
        self._wait -= 1

    def propose(self, position: int, most: int) -> list[list[float]]:
        """Return the lengths of the steps for some segments from `position` on: about `most` in all."""
        plans: list[list[float]] = []
        for index in range(position, min(position + self._batch * (self._wait <= 0), len(self._segments))):
            length = self._lengths[index]
            longest, steps, elapsed = min(self._longest, length / self._segments[index].steps), [], 0.0
            if (most := most - length / longest) < 0:
                break
            while (step := min(max(elapsed, self._first), longest)) * (1 + 1e-3) < length - elapsed:
                steps.append(step)
                elapsed += step
            plans.append([*steps, length - elapsed])
            most -= len(steps)
        return plans

    def judge(self, proposed: int, kept: int, worst: float) -> None:
        """Adapt, after `kept` of the segments were good, with errors up to `worst` times the allowed ones."""
        if kept == proposed:
            self._batch, self._patience = min(_BATCH_GROWTH * self._batch, _MOST_AT_ONCE), 1
            if worst < _DOUBLING_RATIO:
                self._first, self._longest = 2 * self._first, 2 * self._longest
        else:
            self._patience = min(2 * self._patience, _MOST_AT_ONCE) if not kept else 1
            self._batch, self._wait = max(2 * kept, _FIRST_SEGMENTS), self._patience
