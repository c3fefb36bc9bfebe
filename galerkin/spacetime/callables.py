"""Continue a callable into the last few floats before an end, where it cannot be asked.

Next to x = 1 no float is closer than 1e-16, and a solution like ``sqrt(1 - x)`` has 1e-8 of its size there.
"""

import math

import attrs
import numpy as np

# Further from an end than this many spacings of floats, the rounding of a point does not matter.
_REACH = 2.0**40
_RATIO, _ANCHORS = 4.0, 4
_NOISE, _AGREEMENT = 1e-12, 0.1


@attrs.frozen(eq=False)
class Approach:
    """The points `chosen`, at the distances `wanted` from an end, and the floats `taken` in their place.

    The values at the `anchors` give the law ``c + a * distance**p`` that leads from one to the other.
    """

    chosen: np.ndarray
    wanted: np.ndarray
    taken: np.ndarray
    anchors: np.ndarray

    @classmethod
    def of(cls, end: float, distances: np.ndarray) -> "Approach | None":
        """Return None if floats serve these distances as they are."""
        spacing = float(np.spacing(abs(end)))
        chosen = np.flatnonzero(distances < _REACH * spacing)
        if not (end and math.isfinite(end) and (distances < 1e-3 * _REACH * spacing).any()):
            return None
        # The anchors differ from grid to grid, so that the error of the law shows in the estimate.
        first = spacing * (32 + 37 * len(distances) % 223)
        taken = np.maximum(np.round(distances[chosen] / spacing) * spacing, first)
        return cls(chosen, distances[chosen], taken, first * _RATIO ** np.arange(_ANCHORS))

    def correction(self, at_anchors: np.ndarray) -> np.ndarray | None:
        """Return what to add to the values at `taken`, along the first axis; None if no power shows."""
        steps = np.diff(at_anchors, axis=0)
        sizes = np.abs(steps).reshape(len(steps), -1).max(axis=1)
        if not (np.isfinite(sizes).all() and sizes.min() > _NOISE * np.abs(at_anchors).max()):
            return None
        power, further = np.diff(np.log(sizes)) / math.log(_RATIO)
        if abs(power - further) > _AGREEMENT or not -2.5 < power < 1:
            return None
        # A logarithm is the limit of small powers, and the end itself is asked only of bounded data.
        power = power or 1e-12
        wanted = (
            np.maximum(self.wanted, 1e-100) if power > 0 else np.where(self.wanted, self.wanted, self.taken)
        )
        rises = (self.taken / self.anchors[0]) ** power * np.expm1(power * np.log(wanted / self.taken))
        return np.multiply.outer(rises / math.expm1(power * math.log(_RATIO)), steps[0])
