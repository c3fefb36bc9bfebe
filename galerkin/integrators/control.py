"""The judge of steps: how large a step's error is, and how large it may be."""

from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from galerkin.integrators.steps import Steps
from galerkin.integrators.tableau import Tableau

_EPS = np.finfo(float).eps
# The share of the tolerance that the last Chebyshev coefficients of a step may take.
_SAFETY = 0.1
# Steps may err by this multiple of the last coefficients in space. They then pass over, and so damp, the
# highest modes of the discretization, which belong to no solution and may even grow.
_RELIEF = 2.0
# A decaying solution keeps its relative accuracy down to this share of its peak.
_FADED = 1e-30


@attrs.frozen(eq=False)
class Gauge:
    """Says which rows belong together. Each group is measured against its own size, so units do not matter.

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

    def scales(self, sizes: np.ndarray) -> np.ndarray:
        """Return what errors are measured against: the sizes, unless they are far below the natural ones."""
        return np.maximum(sizes, np.where(np.asarray(self.gains) == 1, 1e-4, 1e-2) * self.natural(sizes))

    @cached_property
    def _inverse_norms(self) -> np.ndarray:
        plain = (self.norms > 0) & (np.asarray(self.gains) == 1)
        return plain / np.where(plain, self.norms, 1.0)


class Verdict(NamedTuple):
    """What some steps have shown.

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


class Control:
    """Judges steps by the decay of their Chebyshev series, so that the error is small at every time."""

    def __init__(self, gauge: Gauge, tableau: Tableau, tol: float) -> None:
        self._gauge, self._tableau, self._tol = gauge, tableau, tol
        self._tail_groups = gauge.tail_groups
        self._peaks, self._roughness = np.zeros(len(gauge.groups)), gauge.roughness
        self._step = np.inf
        self._least_start = max(1e-3 * float(gauge.unknowns(gauge.sizes + self._peaks).max()), 1e-300)

    def accept(self, verdict: Verdict, count: int, step: float) -> None:
        """Learn that the first ``count`` of the steps judged were kept."""
        self._peaks, self._roughness = verdict.peaks[count - 1], verdict.roughness[count - 1]
        self._step = step

    def judge(
        self, steps: Steps, coefficients: np.ndarray, stops: np.ndarray, step: float, start: np.ndarray | None
    ) -> Verdict:
        """Judge equal steps. ``start`` is given where the first of them may meet a new transient."""
        gauge = self._gauge
        sizes = np.maximum.reduceat(np.abs(steps.readout).max(axis=1), gauge.groups, axis=1)
        peaks = np.maximum(np.maximum.accumulate(sizes), self._peaks)
        # A solution that starts from nothing need not be followed down to nothing.
        scales = np.maximum(np.maximum(peaks, 1e-3 * gauge.sizes), 1e-300)
        natural = gauge.natural(scales)
        tails = np.maximum.reduceat(np.abs(coefficients[:, -2:]).max(axis=1), gauge.groups, axis=1)
        level = np.maximum((sizes / np.maximum(peaks, 1e-300)).max(axis=1), _FADED)
        # The nodes themselves are rounded, which shakes the data by its slope times that rounding.
        rounding = _EPS * (30 + 4 * stops / step) * level
        in_space = np.abs(steps.readout[:, :, gauge.tails]) / natural[:, None, self._tail_groups]
        in_space = in_space.max(axis=2, initial=0.0)
        roughness = in_space[:, len(self._tableau.nodes) // 2 :].max(axis=1)
        # The roughness of a layer excuses no step that is far longer than the layer.
        inherited = np.concatenate([[self._roughness * (step <= 8 * self._step)], roughness[:-1]])
        noise = np.maximum(rounding, np.maximum(_RELIEF * inherited, 0.1 * in_space.max(axis=1)))
        floor = noise[:, None] * gauge.gains * natural
        allowed = np.maximum(_SAFETY * self._tol * level[:, None] * scales, floor)
        errors, ratios = (tails / natural).max(axis=1), (tails / np.maximum(allowed, 1e-305)).max(axis=1)
        if start is not None:
            limit = max(self._tol, 30 * rounding[0], 3 * noise[0])
            jump = self._jump(steps.first, start)
            errors[0], ratios[0] = max(errors[0], jump), max(ratios[0], jump / limit)
        return Verdict(errors, ratios, peaks, roughness, bool((tails[-1] <= floor[-1]).all()))

    def _jump(self, stages: np.ndarray, start: np.ndarray) -> float:
        """Return how far a step misses its start: a transient far shorter than it leaves no other trace."""
        missed = np.abs(self._tableau.to_start @ stages - start) * self._gauge.shares
        sizes = np.maximum(np.abs(stages).max(axis=0), np.abs(start)) * self._gauge.shares
        return float(missed.max() / max(sizes.max(), self._least_start))
