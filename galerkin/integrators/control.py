"""Step size control: the error of a step, the error that it may have, and the length of the next."""

import math
from functools import cached_property
from typing import NamedTuple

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
        self._least_start = max(
            _EARLIER_SHARE * float(scaling.unknowns(scaling.sizes + self._peaks).max()), 1e-300
        )

    def accept(self, error: StepError, count: int, step: float) -> None:
        """Record that the first ``count`` of the steps measured were kept."""
        self._peaks, self._roughness = error.peaks[count - 1], error.roughness[count - 1]
        self._step = step

    def measure(
        self, steps: Steps, coefficients: np.ndarray, stops: np.ndarray, step: float, start: np.ndarray | None
    ) -> StepError:
        """Measure equal steps. ``start`` is given where the first of them may meet a new transient."""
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
        inherited = np.concatenate([[self._roughness * (step <= 8 * self._step)], roughness[:-1]])
        noise = np.maximum(rounding, np.maximum(_SPACE_ERROR_FACTOR * inherited, 0.1 * in_space.max(axis=1)))
        floor = noise[:, None] * scaling.gains * natural
        allowed = np.maximum(_SAFETY * self._tol * level[:, None] * scales, floor)
        errors, ratios = (tails / natural).max(axis=1), (tails / np.maximum(allowed, 1e-305)).max(axis=1)
        if start is not None:
            limit = max(self._tol, 30 * rounding[0], 3 * noise[0])
            jump = self._jump(steps.first, start)
            errors[0], ratios[0] = max(errors[0], jump), max(ratios[0], jump / limit)
        return StepError(errors, ratios, peaks, roughness, bool((tails[-1] <= floor[-1]).all()))

    def _jump(self, stages: np.ndarray, start: np.ndarray) -> float:
        """Return how far a step misses its start: a transient far shorter than it leaves no other trace."""
        missed = np.abs(self._tableau.to_start @ stages - start) * self._scaling.shares
        sizes = np.maximum(np.abs(stages).max(axis=0), np.abs(start)) * self._scaling.shares
        return float(missed.max() / max(sizes.max(), self._least_start))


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
