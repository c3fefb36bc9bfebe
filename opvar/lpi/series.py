"""Chebyshev series on [0, 1], multiplied and integrated coefficient by coefficient.

Arrays are ``[variable, i, j, row, column]``, for ``T_i(x) T_j(s)``. Work on a grid would leave the same
absolute error in every coefficient, and the derivatives taken in a reduction would amplify it.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from opvar.kernels.base import Limits
from opvar.kernels.series import along

_SWAPPED = {"a": "a", "b": "b", "x": "s", "s": "x"}


def padded_sum(arrays: list[np.ndarray]) -> np.ndarray:
    """Add arrays that differ in their numbers of variables and their degrees."""
    total = np.zeros(np.max([array.shape for array in arrays], axis=0), np.result_type(*arrays))
    for array in arrays:
        total[tuple(map(slice, array.shape))] += array
    return total


def values_at(points: np.ndarray, size: int) -> np.ndarray:
    """Return ``T_j(points)`` for ``j < size``, along a new last axis."""
    return chebyshev.chebvander(2 * np.asarray(points) - 1, size - 1).reshape(*np.shape(points), size)


def diagonal(array: np.ndarray) -> np.ndarray:
    """Return ``K(x, x)``."""
    if array.shape[1] < array.shape[2]:
        array = array.swapaxes(1, 2)
    size = array.shape[1]
    return padded_sum([along(_shift(j, size), array[:, :, j : j + 1], 1) for j in range(array.shape[2])])


def integral_weights(size: int) -> np.ndarray:
    """Return the integral of each ``T_j``."""
    return _antiderivative(0, size).sum(axis=0)


def product(left: np.ndarray, right: np.ndarray, limits: Limits | None) -> np.ndarray:
    """Return ``left(x, s) right(x, s)``, or ``∫ left(x, θ) right(θ, s) dθ``; one factor is constant."""
    if len(left) > 1 or (len(right) == 1 and left.shape[2] > right.shape[1]):
        mirrored = limits and (_SWAPPED[limits[0]], _SWAPPED[limits[1]])
        return _mirror(_fixed_times(_mirror(right)[0], _mirror(left), mirrored))
    return _fixed_times(left[0], right, limits)


def _mirror(array: np.ndarray) -> np.ndarray:
    return array.transpose(0, 2, 1, 4, 3)


def _fixed_times(fixed: np.ndarray, array: np.ndarray, limits: Limits | None) -> np.ndarray:
    if limits is None:
        columns = range(fixed.shape[1])
        parts = (_applied(_multiplication(fixed[:, k], array.shape[1]), array) for k in columns)
        return padded_sum([along(_shift(k, array.shape[2]), part, 2) for k, part in enumerate(parts)])
    upper = _integral_up_to(limits[1], fixed, array)
    return upper if limits[0] == "a" else padded_sum([upper, -_integral_up_to(limits[0], fixed, array)])


def _integral_up_to(end: str, fixed: np.ndarray, array: np.ndarray) -> np.ndarray:
    primitives = [_antiderivative(k, array.shape[1]) for k in range(fixed.shape[1])]
    if end == "b":
        weights = np.array([primitive.sum(axis=0) for primitive in primitives])
        return _applied(along(weights.T, fixed, 1), array)
    if end == "x":
        matrices = [along(p.T, _multiplication(fixed[:, k], len(p)), 1) for k, p in enumerate(primitives)]
        return _applied(padded_sum(matrices), array)
    size = len(primitives[-1]) + array.shape[2] - 1
    inner = np.zeros((len(array), len(primitives), size, *array.shape[3:]), array.dtype)
    for k, primitive in enumerate(primitives):
        part = diagonal(along(primitive, array, 1))[:, :, 0]
        inner[:, k, : part.shape[1]] = part
    return _applied(fixed, inner)


def _applied(matrix: np.ndarray, array: np.ndarray) -> np.ndarray:
    """Contract ``matrix[p, i, row, c]`` with the degree in x and the row of the array."""
    return np.tensordot(array, matrix, ((1, 3), (1, 3))).transpose(0, 3, 1, 4, 2)


def _multiplication(series: np.ndarray, size: int) -> np.ndarray:
    """Return the matrix that multiplies a series of `size` terms by ``series[i, row, column]``."""
    matrix = np.zeros((len(series) + size - 1, size, *series.shape[1:]), series.dtype)
    i, j = np.ogrid[: len(series), :size]
    for degrees in (i + j, abs(i - j)):  # 2 T_i T_j = T_{i+j} + T_{|i-j|}
        np.add.at(matrix, (degrees.astype(int), j), series[:, None] / 2)
    return matrix


@lru_cache(maxsize=1024)
def _shift(degree: int, size: int) -> np.ndarray:
    """Return the matrix that multiplies by ``T_degree``."""
    return _multiplication(np.eye(degree + 1)[degree], size)


@lru_cache(maxsize=1024)
def _antiderivative(degree: int, size: int) -> np.ndarray:
    """Return the matrix that multiplies by ``T_degree`` and integrates from 0."""
    return chebyshev.chebint(_shift(degree, size), lbnd=-1, scl=0.5)
