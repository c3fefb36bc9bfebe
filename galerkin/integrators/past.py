"""Delayed values, read from the history and from the steps taken so far."""

import bisect
from collections.abc import Callable, Iterable

import numpy as np

from galerkin.integrators.problem import Delay
from galerkin.integrators.tableau import Tableau
from opvar.numerics.chebyshev import chebyshev_table

# Each pass through a retarded term adds a derivative, so later echoes are smooth to any method here.
_GENERATIONS = 12
_MOST_ECHOES = 5000


class Past:
    """The readout before the current step."""

    def __init__(self, delays: tuple[Delay, ...], tableau: Tableau) -> None:
        self._delays, self._tableau = delays, tableau
        self._edges = [0.0]
        self._slabs: list[np.ndarray] = []

    def extend(self, stops: np.ndarray, coefficients: np.ndarray) -> None:
        """Remember more steps."""
        if self._delays:
            self._edges.extend(stops.tolist())
            self._slabs.extend(coefficients)

    def delayed(
        self, nodes: np.ndarray, step: float
    ) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray] | None]:
        """Return the delayed values at the nodes of the next step, as ``known + recent(readout)``.

        ``recent`` is None if no delay is short enough to reach into that step itself.
        """
        known, weights = [np.zeros((len(nodes), 0))], []
        for delay in self._delays:
            times = nodes - delay.delay
            # The last node belongs to the left of a jump, whichever way the subtraction has rounded.
            slack = 16 * np.spacing(max(nodes[-1], delay.delay))
            slabs = np.array([bisect.bisect_left(self._edges, time - slack) - 1 for time in times])
            known.append(
                np.vstack([self._read(delay, k, times[slabs == k], slack) for k in np.unique(slabs)])
            )
            inside = slabs == len(self._slabs)
            weights.append(np.zeros((len(nodes), len(nodes))))
            if inside.any():
                weights[-1][inside] = self._tableau.interpolation((times[inside] - self._edges[-1]) / step)

        def recent(readout: np.ndarray) -> np.ndarray:
            return np.hstack([w @ readout[:, d.rows] for w, d in zip(weights, self._delays, strict=True)])

        return np.hstack(known), recent if any(w.any() for w in weights) else None

    def _read(self, delay: Delay, slab: int, times: np.ndarray, slack: float) -> np.ndarray:
        if slab < 0:
            return delay.history(np.minimum(times, -slack / 4))
        if slab == len(self._slabs):
            return np.zeros((len(times), len(delay.rows)))
        lower, upper = self._edges[slab : slab + 2]
        coefficients = self._slabs[slab][:, delay.rows]
        return chebyshev_table(2 * (times - lower) / (upper - lower) - 1, len(coefficients)) @ coefficients


def echoes(
    sources: Iterable[float], delays: Iterable[float], t_end: float, *, smoothing: bool
) -> list[float]:
    """Return the times in (0, t_end) at which delays repeat the kinks at ``sources``.

    >>> echoes([0.0], [1.0, 1.5], 3.0, smoothing=True)
    [1.0, 1.5, 2.0, 2.5]
    """
    shifts, latest = np.array(list(delays), float), np.array(list(sources), float)
    found = np.empty(0)
    for _ in range(_GENERATIONS if smoothing else _MOST_ECHOES):
        latest = distinct((latest[:, None] + shifts).ravel(), 0.0, t_end)
        if not len(latest) or (len(found) and len(found) + len(latest) > _MOST_ECHOES):
            break
        found = distinct(np.concatenate([found, latest]), 0.0, t_end)
    return found.tolist()


def distinct(points: Iterable[float], lower: float, upper: float) -> np.ndarray:
    """Return the sorted points strictly between the ends; of those that differ by rounding, the first."""
    ordered = np.sort(np.append(np.fromiter(points, float), lower))
    ordered = ordered[(ordered >= lower) & (ordered < upper - 64 * np.spacing(abs(upper)))]
    return ordered[1:][np.diff(ordered) > 64 * np.spacing(np.abs(ordered[1:]))]
