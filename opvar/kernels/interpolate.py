"""Adaptive Chebyshev interpolation of one function on the whole square."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from opvar.errors import OpvarError
from opvar.kernels.series import evaluate_on_grid, interpolate_samples, transform, trim
from opvar.numerics import EPS
from opvar.numerics.chebyshev import analysis_at, chebyshev_points
from opvar.spaces import Interval

Sampler = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Takes points in x and points in s, and gives the values at all pairs: ``[x, s, row, column]``."""

Check = Callable[[np.ndarray], bool]
"""Tells whether a series matches the function at points that the grids do not hold."""

# Even counts for x and odd ones for s. Such grids share no point, so sin(x - s)/(x - s) is never 0/0.
# The large ones have small prime factors, for the cosine transform.
_SIZES = (
    (16, 32, 64, 128, 256, 512, 1024, 1600, 2048, 2800),
    (17, 33, 65, 129, 257, 525, 1029, 1575, 2079, 2835),
)
_COSTLY_SIZE = 1024
MAX_SIZE = 2835
"""The most samples along an axis. A series has converged if it needs three quarters of them."""


class UnresolvedError(OpvarError):
    """No series within the limit of degree matches the function to rounding."""


def noise_level(domain: Interval) -> float:
    """The relative error to accept. Far from the origin the points themselves carry more rounding."""
    return max(2e-13, 40 * EPS * max(map(abs, domain.floats)) / domain.length)


def interpolate(
    sample: Sampler,
    domain: Interval,
    varies: tuple[bool, bool],
    *,
    limit: int = MAX_SIZE,
    level: float = 0.0,
    accepts: Check | None = None,
) -> np.ndarray:
    """Raise the degree in each variable that ``varies`` until the series converges and passes the checks."""
    level = max(level, noise_level(domain))
    ladders = [iter(sizes if used else (1,)) for sizes, used in zip(_SIZES, varies, strict=True)]
    sizes = list(map(next, ladders))
    check = check_points(varies)
    with np.errstate(all="ignore"):
        expected = sample(*map(domain.from_reference, check))
    while max(sizes) <= limit:
        coefficients, scale = _series_on_grid(sample, domain, sizes)
        floors = [_noise_floor(coefficients, axis, scale, level) for axis in (0, 1)]
        unsettled = [floor is None for floor in floors]
        if floors[0] is not None and floors[1] is not None:
            coefficients = trim(coefficients, np.maximum(floors[0], floors[1]))
            exact_check = (domain.to_reference(domain.from_reference(points)) for points in check)
            error = np.abs(evaluate_on_grid(coefficients, *exact_check) - expected)
            if not (error > 5 * level * scale).any() and (accepts is None or accepts(coefficients)):
                return coefficients
            unsettled = list(varies)
        if not any(unsettled) or (min(sizes) >= _COSTLY_SIZE and _is_hopeless(coefficients, scale, level)):
            break
        sizes = [next(ladders[axis], limit + 1) if unsettled[axis] else n for axis, n in enumerate(sizes)]
    raise UnresolvedError(f"no Chebyshev series up to degree {3 * limit // 4} matches it to rounding")


def _is_hopeless(coefficients: np.ndarray, scale: np.ndarray, level: float) -> bool:
    """Tell whether the series would miss the level at the largest size, even if it fell like a Gaussian."""
    nx, ns = coefficients.shape[:2]
    tail = max(np.abs(part).max() for part in (coefficients[3 * nx // 4 :], coefficients[:, 3 * ns // 4 :]))
    return bool((tail / scale.max()) ** ((MAX_SIZE / min(nx, ns)) ** 2) > level)


def check_points(varies: tuple[bool, bool]) -> list[np.ndarray]:
    """Evenly spread points that are on no grid, and two very near the ends."""
    counts = (61, 68) if all(varies) else (1001, 1001)
    return [
        np.concatenate([[-1 + near], (np.arange(count) + 0.4142) * 2 / count - 1, [1 - near]])
        if used
        else np.zeros(1)
        for used, count, near in zip(varies, counts, (1e-9, 1e-4 if all(varies) else 1e-9), strict=True)
    ]


def _series_on_grid(sample: Sampler, domain: Interval, sizes: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the interpolant's coefficients, and the largest value of each entry."""
    points = [domain.from_reference(chebyshev_points(n)) for n in sizes]
    with np.errstate(all="ignore"):
        values = sample(*points)
    if not np.isfinite(values).all():
        raise UnresolvedError("it is NaN or infinite at some points")
    scale = np.abs(values).max(axis=(0, 1))
    if max(map(abs, domain.floats)) <= 4 * domain.length:
        return interpolate_samples(values), scale
    in_x, in_s = (_analysis_at(p, domain) for p in points)
    return transform(in_x, in_s, values), scale


def _analysis_at(points: np.ndarray, domain: Interval) -> np.ndarray:
    """Far from the origin, interpolate where the rounded points really are."""
    if len(np.unique(points)) < len(points):
        raise UnresolvedError("floating point has too few numbers in so short an interval so far from 0")
    return analysis_at(domain.to_reference(points))


def _noise_floor(coefficients: np.ndarray, axis: int, scale: np.ndarray, level: float) -> np.ndarray | None:
    """Return the size at which the coefficients stop falling along an axis, or None if they have not yet."""
    size = coefficients.shape[axis]
    if size == 1:
        return 0 * scale
    profile = np.abs(coefficients).max(axis=1 - axis)
    tail, before = profile[3 * size // 4 :].max(axis=0), profile[5 * size // 8 :].max(axis=0)
    settled = (tail <= 2 * EPS * scale) | ((tail <= level / 4 * scale) & (before <= 3 * tail))
    return np.maximum(2 * tail, EPS / 2 * scale) if settled.all() else None
