"""What a multiplier contributes to a spectrum. The rest of an operator is compact, and cannot move it."""

from collections.abc import Callable

import attrs
import numpy as np

from opvar.numerics.chebyshev import chebyshev_values

# Maps an array of points of [-1, 1] to a real array of the same shape.
Measure = Callable[[np.ndarray], np.ndarray]

_GRADING = 0.15


@attrs.frozen(eq=False)
class Multiplier:
    """The matrix function with the Chebyshev series ``series[k, row, column]`` on [-1, 1]."""

    series: np.ndarray

    @property
    def grid(self) -> np.ndarray:
        """Points close enough to see every extremum."""
        return -np.cos(np.linspace(0, np.pi, 1 if len(self.series) == 1 else 257 + 16 * len(self.series)))

    def _at(self, points: np.ndarray) -> np.ndarray:
        return chebyshev_values(self.series, points.ravel()).reshape(*points.shape, *self.series.shape[1:])

    def norms(self, points: np.ndarray) -> np.ndarray:
        """Return the matrix's norm at each point. The largest is the operator's essential norm."""
        matrices = self._at(points)
        return np.linalg.norm(matrices, 2 if min(self.series.shape[1:]) > 1 else "fro", axis=(-2, -1))

    def eigenvalues(self, points: np.ndarray) -> np.ndarray:
        """Return ``[..., branch]``. These curves are the operator's essential spectrum."""
        matrices = self._at(points)
        return matrices[..., 0] if self.series.shape[1] == 1 else np.linalg.eigvals(matrices)

    def gaps(self, values: np.ndarray, *, exact: np.ndarray) -> np.ndarray:
        """Return each value's distance from the essential spectrum.

        It is found to rounding where ``exact`` says so. Elsewhere a small distance counts as none.
        """
        grid = self.grid
        curves = self.eigenvalues(grid)
        distances = np.abs(values[:, None, None] - curves).min(axis=2)
        gaps, nearest = distances.min(axis=1), distances.argmin(axis=1)
        if len(grid) == 1:
            return gaps
        gaps[gaps <= np.abs(curves[1:, :, None] - curves[:-1, None]).min(axis=2).max()] = 0

        def closeness(points: np.ndarray) -> np.ndarray:
            return -np.abs(values[exact, None, None] - self.eigenvalues(points)).min(axis=2)

        if exact.any():
            gaps[exact] = -_zoom(closeness, grid, nearest[exact])[1]
        return gaps


def peaks(measure: Measure, grid: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the points at which a measure reaches its maximum, none if it is constant, and that maximum."""
    heights = measure(grid)
    top, spread = heights.max(), np.ptp(heights)
    if spread <= 1e-14 * np.abs(heights).max():
        return np.empty(0), float(top)
    padded = np.pad(heights, 1, constant_values=-np.inf)
    local = (heights > padded[:-2]) & (heights >= padded[2:]) & (heights >= top - 0.05 * spread)
    places, heights = _zoom(measure, grid, np.flatnonzero(local))
    return places[heights >= heights.max() - 1e-9 * spread], float(heights.max())


def _zoom(measure: Measure, grid: np.ndarray, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the place and height of the maximum beside each of these grid points, all found at once."""
    points, rows = np.broadcast_to(grid, (len(indices), len(grid))), np.arange(len(indices))
    for _ in range(15):
        lower, upper = (points[rows, np.clip(indices + side, 0, points.shape[1] - 1)] for side in (-1, 1))
        points = np.linspace(lower, upper, 17, axis=1)
        heights = measure(points)
        indices = heights.argmax(axis=1)
    return points[rows, indices], heights[rows, indices]


def graded_edges(measure: Measure, grid: np.ndarray, depth: float) -> list[float]:
    """Return points that close in on the measure's peaks until it varies by ``depth`` of its range.

    An eigenvalue just beyond the essential spectrum has an eigenfunction that is narrow at such a peak.
    """
    places, top = peaks(measure, grid)
    least = depth * np.ptp(measure(grid))
    offsets = np.outer([-2, 2], _GRADING ** np.arange(1, 16)).ravel()
    # A flat peak is shared by neighbouring points of the grid, and needs only one of them.
    points = (places[np.diff(places, prepend=-2) > 1e-2][:, None] + offsets).ravel()
    points = points[np.abs(points) < 1 - 1e-13]
    return list(points[top - measure(points) > least]) if len(points) else []
