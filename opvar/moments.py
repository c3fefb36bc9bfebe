"""Running integrals ``∫_a^x T_j(s) u(s) ds`` of a function that may have jumps, kinks or singular ends."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import attrs
import numpy as np
from numpy.polynomial import chebyshev

from opvar.errors import OpvarError
from opvar.numerics import EPS
from opvar.numerics.chebyshev import analysis, chebyshev_points, chebyshev_table
from opvar.spaces import Interval

POINTS = 32
MAX_PANELS = 20_000
# A jump between the last node and the edge of a panel shows at these two points.
_EDGES = np.array([-1 + 1e-13, 1 - 1e-13])


@attrs.frozen(eq=False)
class Moments:
    """The running integrals on each panel between ``edges``: series ``[panel, degree, j, component]``."""

    edges: np.ndarray
    series: np.ndarray

    @classmethod
    def of(
        cls,
        function: Callable[[np.ndarray], np.ndarray],
        domain: Interval,
        count: int,
        cuts: Sequence[float] = (),
    ) -> Moments:
        """Integrate a function that gives ``[..., component]`` against the first ``count`` polynomials."""
        starts, stops, series = _panels(function, domain, 8 + count // 2, cuts)
        size = POINTS + min(count, 40)
        values = np.einsum("pk,nkc->npc", chebyshev_table(chebyshev_points(size), POINTS), series)
        points = _spread(starts, stops, chebyshev_points(size))
        products = chebyshev_table(domain.to_reference(points), count)[..., None] * values[:, :, None]
        running = chebyshev.chebint(np.tensordot(analysis(size), products, (1, 1)), lbnd=-1).swapaxes(0, 1)
        running *= ((stops - starts) / 2)[:, None, None, None]
        running[1:, 0] += running.sum(axis=1).cumsum(axis=0)[:-1]
        return cls(np.append(starts, stops[-1]), running)

    @property
    def total(self) -> np.ndarray:
        return self.series[-1].sum(axis=0)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return ``[point, j, component]`` for a flat array of points."""
        panels = (np.searchsorted(self.edges, points) - 1).clip(0, len(self.series) - 1)
        starts, stops = self.edges[panels], self.edges[panels + 1]
        basis = chebyshev_table(
            (((points - starts) - (stops - points)) / (stops - starts)).clip(-1, 1), self.series.shape[1]
        )
        result = np.empty((len(points), *self.series.shape[2:]), self.series.dtype)
        for panel in np.unique(panels):
            result[panels == panel] = np.tensordot(basis[panels == panel], self.series[panel], 1)
        return result


def _spread(starts: np.ndarray, stops: np.ndarray, reference: np.ndarray) -> np.ndarray:
    return starts[:, None] + (stops - starts)[:, None] * (reference + 1) / 2


def _panels(
    function: Callable[[np.ndarray], np.ndarray], domain: Interval, count: int, cuts: Sequence[float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Halve panels until the function's series on each has converged, or adds nothing to an integral."""
    edges = domain.from_reference(np.cos(np.linspace(np.pi, 0, max(count, 24))))
    edges[[0, -1]] = domain.floats
    edges = np.union1d(edges, cuts)
    starts, stops, done, mean, error = edges[:-1], edges[1:], [], np.zeros(1), np.zeros(1)
    while len(starts):
        widths, spacing = (stops - starts)[:, None], np.spacing(np.maximum(abs(starts), abs(stops)))
        series, misfit, slope = _fit(function, starts, stops, spacing)
        shares = widths / domain.length
        # A narrow peak shows its weight only as the panels close in on it.
        mean = np.maximum(mean, (np.abs(series).max(axis=1) * shares).sum(axis=0))
        noise = EPS * np.maximum(mean, np.abs(series).sum(axis=1)) + slope * spacing[:, None]
        unsplittable = (widths < 64 * spacing[:, None]) | (shares < 1e-200)
        settled = ((misfit <= 32 * noise) | (misfit * shares <= EPS * mean) | unsplittable).all(axis=1)
        error = error + (misfit * shares)[settled].sum(axis=0)
        if len(starts) > MAX_PANELS or (error > 1e-9 * mean).any():
            place = starts[misfit.max(axis=1).argmax()]
            raise OpvarError(
                f"cannot integrate the function near x = {place:.6g}: it is too singular or noisy"
            )
        done.append((starts[settled], stops[settled], series[settled]))
        starts, stops, middles = starts[~settled], stops[~settled], (starts + stops)[~settled] / 2
        starts, stops = np.concatenate([starts, middles]), np.concatenate([middles, stops])
    starts, stops, series = map(np.concatenate, zip(*done, strict=True))
    order = starts.argsort()
    return starts[order], stops[order], series[order]


def _fit(
    function: Callable[[np.ndarray], np.ndarray], starts: np.ndarray, stops: np.ndarray, spacing: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each panel's series, its error, and the function's typical slope on it."""
    points = _spread(starts, stops, np.concatenate([chebyshev_points(POINTS), _EDGES]))
    with np.errstate(all="ignore"):
        values = function(points.clip((starts + spacing)[:, None], (stops - spacing)[:, None]))
    if not np.isfinite(values).all():
        raise OpvarError(
            f"the function is NaN or infinite at x = {points[~np.isfinite(values).all(axis=2)][0]:.6g}"
        )
    series = analysis(POINTS) @ values[:, :POINTS]
    at_edges = np.abs(chebyshev_table(_EDGES, POINTS) @ series - values[:, POINTS:]).max(axis=1)
    # The median slope, unlike the largest, does not mistake a jump for rounding in the points.
    slope = (
        POINTS * np.median(np.abs(np.diff(values[:, :POINTS], axis=1)), axis=1) / (stops - starts)[:, None]
    )
    return series, np.maximum(np.abs(series[:, -4:]).max(axis=1), at_edges / 8), slope
