"""The judge of steps: how large a step's error is, and how large it may be."""

from typing import NamedTuple

import attrs
import numpy as np

from galerkin.integrators.steps import Steps
from galerkin.integrators.tableau import Tableau

_EPS = np.finfo(float).eps
# The share of the tolerance that the last Chebyshev coefficients of a step may take.
_SAFETY = 0.1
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
        seen: for each differentiated row, whether the readout shows it. Velocities, say, are not seen.
    """

    groups: np.ndarray = attrs.field(factory=lambda: np.zeros(1, int))
    tails: np.ndarray = attrs.field(factory=lambda: np.zeros(0, int))
    norms: np.ndarray = attrs.field(factory=lambda: np.ones(1))
    gains: np.ndarray | float = 1.0
    sizes: np.ndarray | float = 0.0
    seen: np.ndarray | bool = True

    def natural(self, sizes: np.ndarray) -> np.ndarray:
        """Return the sizes ``[..., group]`` that the groups would have if nothing cancelled in them.

        Rounding is relative to these, so it swamps a group that is zero by symmetry, say.
        """
        plain = (self.norms > 0) & (np.asarray(self.gains) == 1)
        unknowns = (sizes[..., plain] / self.norms[plain]).max(axis=-1, keepdims=True, initial=0.0)
        return np.maximum(np.maximum(sizes, unknowns * self.norms), 1e-300)


class Verdict(NamedTuple):
    """For each step: its relative error, that error over the allowed one, and the peaks up to it."""

    errors: np.ndarray
    ratios: np.ndarray
    peaks: np.ndarray
    at_rounding: bool


class Control:
    """Judges steps by the decay of their Chebyshev series, so that the error is small at every time."""

    def __init__(self, gauge: Gauge, tableau: Tableau, tol: float) -> None:
        self._gauge, self._tableau, self._tol = gauge, tableau, tol
        self._tail_groups = np.searchsorted(gauge.groups, gauge.tails, side="right") - 1
        self.peaks = np.zeros(len(gauge.groups))

    def judge(
        self, steps: Steps, coefficients: np.ndarray, stops: np.ndarray, step: float, start: np.ndarray | None
    ) -> Verdict:
        """Judge equal steps. ``start`` is given where the first of them may meet a new transient."""
        gauge = self._gauge
        largest = np.abs(steps.readout).max(axis=1)
        sizes = np.maximum.reduceat(largest, gauge.groups, axis=1)
        peaks = np.maximum(np.maximum.accumulate(sizes), self.peaks)
        # A solution that starts from nothing need not be followed down to nothing.
        scales = np.maximum(np.maximum(peaks, 1e-3 * gauge.sizes), 1e-300)
        natural = gauge.natural(scales)
        tails = np.maximum.reduceat(np.abs(coefficients[:, -2:]).max(axis=1), gauge.groups, axis=1)
        level = np.maximum((sizes / np.maximum(peaks, 1e-300)).max(axis=1), _FADED)
        # The nodes themselves are rounded, which shakes the data by its slope times that rounding.
        rounding = _EPS * (30 + 4 * stops / step) * level
        roughness = (largest[:, gauge.tails] / natural[:, self._tail_groups]).max(axis=1, initial=0.0)
        noise = np.maximum(rounding, 0.3 * roughness)
        floor = noise[:, None] * gauge.gains * natural
        allowed = np.maximum(_SAFETY * self._tol * level[:, None] * scales, floor)
        errors, ratios = (tails / natural).max(axis=1), (tails / np.maximum(allowed, 1e-305)).max(axis=1)
        if start is not None:
            seen, unseen = self._jumps(steps.first, start)
            # An unresolved transient leaves the stage values smooth, but they miss the start.
            limit = 10 * max(_SAFETY * self._tol, noise[0])
            errors[0] = max(errors[0], seen)
            ratios[0] = max(ratios[0], seen / limit, unseen / max(np.sqrt(limit), 1e3 * limit))
        return Verdict(errors, ratios, peaks, bool(np.all(tails[-1] <= floor[-1])))

    def _jumps(self, stages: np.ndarray, start: np.ndarray) -> tuple[float, float]:
        """Return how far the first step misses its start, in the rows that are seen and in the others."""
        missed = np.abs(self._tableau.to_start @ stages - start)
        sizes = np.maximum(np.abs(stages).max(axis=0), np.abs(start))
        seen = np.broadcast_to(self._gauge.seen, start.shape)
        whole = max(sizes.max(), 1e-300)
        return missed[seen].max(initial=0.0) / whole, missed[~seen].max(initial=0.0) / whole
