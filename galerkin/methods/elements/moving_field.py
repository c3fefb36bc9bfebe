"""The field on elements that move."""

from typing import Any

import attrs
import numpy as np

from galerkin.chebyshev_field import ChebyshevField
from galerkin.errors import GalerkinError


def _arrays(items: Any) -> tuple[np.ndarray, ...]:
    return tuple(np.asarray(item, float) for item in items)


@attrs.frozen(eq=False, repr=False, kw_only=True)
class MovingField(ChebyshevField):
    """A Chebyshev field whose edges move at constant speed in each run, from `breaks` to `last_breaks`."""

    last_breaks: tuple[np.ndarray, ...] = attrs.field(converter=_arrays)

    @last_breaks.validator
    def _check_motion(self, _: Any, last_breaks: tuple[np.ndarray, ...]) -> None:
        alike = [each.shape for each in last_breaks] == [each.shape for each in self.breaks]
        rising = alike and all(np.isfinite(each).all() and (np.diff(each) > 0).all() for each in last_breaks)
        if len(self.variables) != 2 or not rising:
            raise GalerkinError("A moving field of x and t needs rising last edges, one for each first edge.")

    def _evaluate(self, *points: np.ndarray) -> np.ndarray:
        x, t = np.broadcast_arrays(*points)
        origins, times = x.flatten(), t.ravel()
        runs = np.searchsorted([each[0] for each in self.times[1:]], times)
        order = np.argsort(runs, kind="stable")
        for chosen in np.split(order, np.flatnonzero(np.diff(runs[order])) + 1):
            origins[chosen] = self._origins(runs[chosen[0]], origins[chosen], times[chosen])
        return self._at_pairs(origins, times).reshape(x.shape)

    def _origins(self, run: int, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Return where the points of the mesh that are at x at the time t were when the run began."""
        first, (start, stop) = self.breaks[run], self.times[run][[0, -1]]
        moves = self.last_breaks[run] - first
        if not moves.any():
            return x
        shares = (t - start) / ((stop - start) or 1)
        own = sum(
            (x > edge + shares * move for edge, move in zip(first[1:-1], moves[1:-1], strict=True)), 0 * x
        )
        left, right = own.astype(int), own.astype(int) + 1
        stretch = 1 + shares * (moves[right] - moves[left]) / (first[right] - first[left])
        return first[left] + (x - first[left] - shares * moves[left]) / stretch

    def _samples(self, variable: str) -> np.ndarray:
        lower, upper = self.ranges[self.variables.index(variable)]
        # A front is anywhere on its way, not only where the edges were.
        return np.union1d(
            super()._samples(variable), np.linspace(lower, upper, 2001 if variable != "t" else 201)
        )
