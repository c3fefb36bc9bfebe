"""Adaptive Chebyshev interpolation of one function on the whole square."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from opvar.errors import OpvarError
from opvar.kernels.series import evaluate_on_grid, transform, trim
from opvar.numerics import EPS
from opvar.numerics.chebyshev import analysis, chebyshev_points, chebyshev_table
from opvar.spaces import Interval

Sampler = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Takes points in x and points in s, and gives the values at all pairs: ``[x, s, row, column]``."""

MAX_SIZE = {1: 2049, 2: 1025}
"""Most coefficients in each variable, by the number of variables."""


class UnresolvedError(OpvarError):
    """No series within the limit of degree matches the function to rounding."""


def noise_level(domain: Interval) -> float:
    """The relative error to accept. Far from the origin the points themselves carry more rounding."""
    return max(2e-13, 40 * EPS * max(map(abs, domain.floats)) / domain.length)


def interpolate(
    sample: Sampler, domain: Interval, varies: tuple[bool, bool], *, limit: int = 0, level: float = 0.0
) -> np.ndarray:
    """Double the degree in each variable that ``varies`` until the series converges and passes a check."""
    limit = limit or MAX_SIZE[max(1, sum(varies))]
    level = max(level, noise_level(domain))
    # An even and an odd grid share no point, so a formula such as sin(x - s)/(x - s) is never 0/0.
    sizes = [16 if varies[0] else 1, 17 if varies[1] else 1]
    check = check_points(varies)
    with np.errstate(all="ignore"):
        expected = sample(*map(domain.from_reference, check))
    while max(sizes) <= limit:
        coefficients, scale = series_on_grid(sample, domain, sizes)
        floors = [noise_floor(coefficients, axis, scale, level) for axis in (0, 1)]
        unsettled = [floor is None for floor in floors]
        if floors[0] is not None and floors[1] is not None:
            coefficients = trim(coefficients, np.maximum(floors[0], floors[1]))
            exact_check = (domain.to_reference(domain.from_reference(points)) for points in check)
            error = np.abs(evaluate_on_grid(coefficients, *exact_check) - expected)
            if not (error > 5 * level * scale).any():
                return coefficients
            unsettled = list(varies)
        if not any(unsettled):
            break
        sizes = [2 * n - axis if unsettled[axis] else n for axis, n in enumerate(sizes)]
    raise UnresolvedError(f"no Chebyshev series up to degree {limit - 1} matches it to rounding")


def check_points(varies: tuple[bool, bool]) -> list[np.ndarray]:
    """Evenly spread points that are on no grid, and two very near the ends."""
    counts = (61, 68) if all(varies) else (1001, 1001)
    return [
        np.concatenate([[-1 + near], (np.arange(count) + 0.4142) * 2 / count - 1, [1 - near]])
        if used
        else np.zeros(1)
        for used, count, near in zip(varies, counts, (1e-9, 1e-4 if all(varies) else 1e-9), strict=True)
    ]


def series_on_grid(sample: Sampler, domain: Interval, sizes: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the interpolant's coefficients, and the largest value of each entry."""
    points = [domain.from_reference(chebyshev_points(n)) for n in sizes]
    with np.errstate(all="ignore"):
        values = sample(*points)
    if not np.isfinite(values).all():
        raise UnresolvedError("it is NaN or infinite at some points")
    in_x, in_s = (_analysis_at(p, domain) for p in points)
    return transform(in_x, in_s, values), np.abs(values).max(axis=(0, 1))


def _analysis_at(points: np.ndarray, domain: Interval) -> np.ndarray:
    """Far from the origin, interpolate where the rounded points really are."""
    if max(map(abs, domain.floats)) <= 4 * domain.length:
        return analysis(len(points))
    if len(np.unique(points)) < len(points):
        raise UnresolvedError("floating point has too few numbers in so short an interval so far from 0")
    return np.linalg.inv(chebyshev_table(domain.to_reference(points), len(points)))


def noise_floor(coefficients: np.ndarray, axis: int, scale: np.ndarray, level: float) -> np.ndarray | None:
    """Return the size at which the coefficients stop falling along an axis, or None if they have not yet."""
    size = coefficients.shape[axis]
    if size == 1:
        return 0 * scale
    profile = np.abs(coefficients).max(axis=1 - axis)
    tail, before = profile[3 * size // 4 :].max(axis=0), profile[5 * size // 8 :].max(axis=0)
    settled = (tail <= 2 * EPS * scale) | ((tail <= level / 4 * scale) & (before <= 3 * tail))
    return np.maximum(2 * tail, EPS / 2 * scale) if settled.all() else None
