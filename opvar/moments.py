"""Running integrals ``∫_a^x T_j(s) u(s) ds`` of a function that may have jumps, kinks or singular ends."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache

import attrs
import numpy as np
from numpy.polynomial import chebyshev

from opvar.errors import OpvarError
from opvar.numerics.chebyshev import analysis, chebyshev_points, chebyshev_table
from opvar.numerics.piecewise import Piecewise, locate, members, resolve
from opvar.spaces import Interval

MAX_PIECES = 20_000
# The error in the mean at which an integral is refused.
_WORST_ERROR = 1e-9
# On a panel that holds ten of its zeros, a polynomial of any degree is one of degree 48 to rounding.
_ZEROS_PER_PANEL, _PANEL_TERMS = 10, 48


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
        breaks: Sequence[float] = (),
        bumps: Sequence[float] = (),
    ) -> Moments:
        """Integrate a function that gives ``[..., component]`` against the first ``count`` polynomials."""
        pieces, units = _resolved(function, domain, breaks, bumps)
        spans = [
            (*domain.floats, count),
            *zip(pieces.edges, pieces.edges[1:], map(len, pieces.series), strict=False),
        ]
        cuts = [
            a + (b - a) * (1 + chebyshev_points(terms // _ZEROS_PER_PANEL)) / 2
            for a, b, terms in spans
            if terms > _PANEL_TERMS
        ]
        edges = np.unique(np.concatenate([pieces.edges, *cuts]))
        halves = np.diff(edges) / 2
        size = min(max(map(len, pieces.series)), _PANEL_TERMS) + min(count, _PANEL_TERMS)
        points = edges[:-1, None] + halves[:, None] * (1 + chebyshev_points(size))
        values = (pieces(points.ravel()) * units).reshape(*points.shape, 1, len(units))
        products = chebyshev_table(domain.to_reference(points), count)[..., None] * values
        running = np.tensordot(_antiderivative(size), products, (1, 1)).swapaxes(0, 1)
        running *= halves[:, None, None, None]
        running[1:, 0] += running.sum(axis=1).cumsum(axis=0)[:-1]
        return cls(edges, running)

    @property
    def total(self) -> np.ndarray:
        return self.series[-1].sum(axis=0)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return ``[point, j, component]`` for a flat array of points."""
        panels, places = locate(self.edges, points)
        basis = chebyshev_table(places, self.series.shape[1])
        result = np.empty((len(points), *self.series.shape[2:]), self.series.dtype)
        for panel, own in members(panels):
            result[own] = np.tensordot(basis[own], self.series[panel], 1)
        return result


@lru_cache(maxsize=32)
def _antiderivative(size: int) -> np.ndarray:
    """Return the matrix from values at Chebyshev points to the series of their integral from -1."""
    return chebyshev.chebint(analysis(size), lbnd=-1)


def _resolved(
    function: Callable[[np.ndarray], np.ndarray],
    domain: Interval,
    breaks: Sequence[float],
    bumps: Sequence[float],
) -> tuple[Piecewise, np.ndarray]:
    """Return the components in pieces, each in a unit of its own so that a small one keeps its digits."""
    with np.errstate(all="ignore"):
        sizes = np.abs(function(np.append(bumps, domain.from_reference(chebyshev_points(64)))))
    units = np.nan_to_num(sizes, posinf=0).max(axis=0)
    units = np.where(units > 0, units, 1.0) if len(units) > 1 else np.ones(len(units))
    pieces = resolve(
        lambda points: function(points) / units,
        domain.floats,
        breaks=breaks,
        bumps=bumps,
        most_pieces=MAX_PIECES,
        in_mean=True,
    )
    if pieces.error > _WORST_ERROR:
        place = pieces.edges[np.diff(pieces.edges).argmin()]
        raise OpvarError(f"cannot integrate the function near x = {place:.6g}: it is too singular or noisy")
    return pieces, units
