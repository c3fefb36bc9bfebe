"""Chebyshev polynomials on [-1, 1]: points, transforms, tables, and values of series at any degree."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial.chebyshev import chebint
from numpy.typing import ArrayLike

# The three-term recurrence is a loop in Python. It beats cosines for short series, and for series of medium
# length at many points.
_SHORT, _MEDIUM, _MANY_POINTS = 8, 200, 64
# Work arrays are cut to about this many entries.
CHUNK = 1 << 20


def chebyshev_points(count: int) -> np.ndarray:
    """Return the points of the first kind, ascending. They leave out the ends."""
    return np.sin(np.pi * np.arange(1 - count, count, 2) / (2 * count))


def chebyshev_coefficients(values: np.ndarray) -> np.ndarray:
    """Return the interpolant's coefficients, along axis 0, from the values at `chebyshev_points`."""
    series = scipy.fft.dct(values[::-1], axis=0) / len(values)
    series[0] /= 2
    return series


@lru_cache(maxsize=32)
def synthesis(count: int) -> np.ndarray:
    """Return the matrix from coefficients to the values at `chebyshev_points`."""
    # Reducing the angle in integers keeps high degrees accurate to the last bit.
    angles = np.outer(np.arange(2 * count - 1, 0, -2), np.arange(count)) % (4 * count)
    sines = np.sin(np.arange(-count, count + 1) * np.pi / (2 * count))
    return sines[np.abs(angles - 2 * count)]


@lru_cache(maxsize=32)
def analysis(count: int) -> np.ndarray:
    """Return the matrix of `chebyshev_coefficients`, the inverse of `synthesis`."""
    matrix = np.ascontiguousarray(synthesis(count).T) * 2 / count
    matrix[0] /= 2
    return matrix


def analysis_at(points: np.ndarray) -> np.ndarray:
    """Return the matrix from the values at any distinct points of [-1, 1] to the coefficients."""
    return np.linalg.inv(chebyshev_table(points, len(points)))


@lru_cache(maxsize=32)
def integration(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return weights on `chebyshev_points` for the integrals from -1 to each point, and from -1 to 1."""
    antiderivative = chebint(analysis(count), lbnd=-1)
    # T_count vanishes at the points.
    return synthesis(count) @ antiderivative[:count], antiderivative.sum(axis=0)


def integrals(degrees: np.ndarray) -> np.ndarray:
    """Return the integrals of T_k over [-1, 1]."""
    return np.divide(2, 1.0 - degrees * degrees, out=np.zeros(degrees.shape), where=degrees % 2 == 0)


def of_products(
    functional: Callable[[np.ndarray], np.ndarray], count: int, start: int, stop: int
) -> np.ndarray:
    """Apply a functional of the T_m to ``T_j T_k = (T_(k+j) + T_|k-j|) / 2``, for k from start to stop."""
    windows = sliding_window_view(functional(np.abs(np.arange(start - count, stop + count))), stop - start)
    return (windows[count : 2 * count] + windows[count:0:-1]) / 2


def inner_products(rows: int, columns: int) -> np.ndarray:
    """Return the integrals of ``T_j T_k`` over [-1, 1]."""
    return of_products(integrals, rows, 0, columns)


def chebyshev_table(points: ArrayLike, count: int) -> np.ndarray:
    """Return ``T_k(points)`` for k below `count` along a new last axis. Points are clipped to [-1, 1]."""
    points = np.minimum(np.maximum(points, -1.0), 1.0)
    if count <= _SHORT or (count <= _MEDIUM and points.size > _MANY_POINTS):
        return _table_by_recurrence(points.ravel(), count).reshape(*points.shape, count)
    if count > _MEDIUM and points.size > _MANY_POINTS:
        return _table_by_angle_sums(points.ravel(), count).reshape(*points.shape, count)
    # Reflecting the left half keeps the angle small near -1, where the rounding of pi would be magnified.
    table = np.cos(np.arccos(np.abs(points))[..., None] * np.arange(count))
    table[..., 1::2] *= np.sign(points)[..., None]
    return table


def chebyshev_values(coefficients: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return ``sum_k coefficients[k, ...] T_k(point)``, as ``[point, ...]``, for points in [-1, 1].

    >>> chebyshev_values(np.array([0.0, 0.0, 1.0]), np.array([0.0, 1.0]))
    array([-1.,  1.])
    """
    count = len(coefficients)
    columns = coefficients.reshape(count, -1)
    values = np.empty((len(points), columns.shape[1]), np.result_type(columns, float))
    by_table = count <= max(_MEDIUM, columns.shape[1] ** 2)
    step = max(1, CHUNK // max(count if by_table else (math.isqrt(count) + 1) * columns.shape[1], 1))
    for start in range(0, len(points), step):
        part = points[start : start + step]
        values[start : start + step] = (
            chebyshev_table(part, count) @ columns if by_table else _by_angle_sums(columns, part)
        )
    return values.reshape(len(points), *coefficients.shape[1:])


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


def _table_by_recurrence(points: np.ndarray, count: int) -> np.ndarray:
    table, doubled = np.empty((count, len(points))), 2 * points
    table[:1], table[1:2] = 1, points
    for k in range(2, count):
        table[k] = doubled * table[k - 1] - table[k - 2]
    return table.T


def _table_by_angle_sums(points: np.ndarray, count: int) -> np.ndarray:
    side = math.isqrt(count) + 1
    cos_high, sin_high = _waves(points, side * np.arange(side))
    products = np.stack([cos_high, -sin_high], axis=2) @ np.stack(_waves(points, np.arange(side)), axis=1)
    return products.reshape(len(points), -1)[:, :count]


def _waves(points: np.ndarray, orders: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    angles = np.arccos(np.minimum(np.abs(points), 1))[:, None] * orders
    signs = np.where((points < 0)[:, None] & (orders % 2 == 1), -1.0, 1.0)
    return signs * np.cos(angles), signs * np.sin(angles)
