"""Values of Chebyshev series, quickly at any degree."""

import math

import numpy as np
from numpy.polynomial.chebyshev import chebvander

# Above this degree a Python loop over the three-term recurrence costs more than the arithmetic.
_RECURRENCE_DEGREE = 200
# So it does at any but the lowest degrees, for this many points or fewer.
_FEW_POINTS = 64
# Work arrays are cut to about this many entries.
CHUNK = 1 << 20


def chebyshev_values(coefficients: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return ``sum_k coefficients[k, ...] T_k(point)``, as ``[point, ...]``, for points in [-1, 1].

    >>> chebyshev_values(np.array([0.0, 0.0, 1.0]), np.array([0.0, 1.0]))
    array([-1.,  1.])
    """
    count = len(coefficients)
    columns = coefficients.reshape(count, -1)
    values = np.empty((len(points), columns.shape[1]), np.result_type(columns, float))
    if 8 < count <= _RECURRENCE_DEGREE and len(points) <= _FEW_POINTS:
        evaluate, work = _by_cosines, count
    elif count <= _RECURRENCE_DEGREE:
        evaluate, work = _by_recurrence, count
    elif columns.shape[1] ** 2 > count:
        evaluate, work = _by_cosines, count
    else:
        evaluate, work = _by_angle_sums, (math.isqrt(count) + 1) * columns.shape[1]
    step = max(1, CHUNK // max(work, 1))
    for start in range(0, len(points), step):
        values[start : start + step] = evaluate(columns, points[start : start + step])
    return values.reshape(len(points), *coefficients.shape[1:])


def _by_recurrence(columns: np.ndarray, points: np.ndarray) -> np.ndarray:
    return chebvander(points, len(columns) - 1) @ columns


def _by_cosines(columns: np.ndarray, points: np.ndarray) -> np.ndarray:
    return chebyshev_table(points, len(columns)) @ columns


def chebyshev_table(points: np.ndarray, count: int) -> np.ndarray:
    """Return ``T_k(point)`` as ``[point, k]``, without a loop. The left half is reflected, as in `_waves`."""
    table = np.cos(np.arccos(np.abs(points))[:, None] * np.arange(count))
    table[:, 1::2] *= np.sign(points)[:, None]
    return table


def _by_angle_sums(columns: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Write k = high + low, so that 4 sqrt(n) sines and cosines a point and two products do the sum."""
    side = math.isqrt(len(columns)) + 1
    padded = np.pad(columns, ((0, side * side - len(columns)), (0, 0))).reshape(side, -1)
    cos_high, sin_high = _waves(points, side * np.arange(side))
    cos_low, sin_low = _waves(points, np.arange(side))
    shape = (len(points), side, -1)
    even = cos_low[:, None, :] @ (cos_high @ padded).reshape(shape)
    odd = sin_low[:, None, :] @ (sin_high @ padded).reshape(shape)
    return (even - odd)[:, 0]


def _waves(points: np.ndarray, orders: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # Reflecting the left half keeps the angle small near -1, where the rounding of pi would be magnified.
    angles = np.arccos(np.abs(points))[:, None] * orders
    signs = np.where((points < 0)[:, None] & (orders % 2 == 1), -1.0, 1.0)
    return signs * np.cos(angles), signs * np.sin(angles)
