"""An operator's kernels, rewritten as banded operators plus a part of finite rank.

The integral terms are a Volterra integral with kernel ``R1 - R2`` and a Fredholm integral with kernel ``R2``.
Where it is stable, the Volterra kernel is expanded as ``sum_m a_m(x) (x - s)^m / m!``, which turns it into
``sum_m a_m J^(m+1)``. The entries of a fourfold integral then keep their relative accuracy as they fall like
k^-4, on which the stability of stiff modes depends. Other kernels are taken term by term in ``T_j(s)``.
"""

import itertools
import math
from functools import cache

import numpy as np
from numpy.polynomial.chebyshev import chebder

from opvar.numerics import EPS

_LARGE = 2000
_TAYLOR_DEGREE = 12
# Taylor's form is used where its terms exceed the kernel by no more than this factor.
_TAYLOR_GROWTH = 128.0


def padded(array: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """Return a copy with the first two axes extended by zeros."""
    result = np.zeros((rows, columns, *array.shape[2:]), array.dtype)
    result[: array.shape[0], : array.shape[1]] = array
    return result


def side_by_side(*arrays: np.ndarray) -> np.ndarray:
    """Join arrays ``[i, j, ...]`` along j, and drop the highest i at which all are zero."""
    rows = max(1, *map(len, arrays))
    edges = [0, *itertools.accumulate(array.shape[1] for array in arrays)]
    joined = np.zeros((rows, edges[-1], *arrays[0].shape[2:]), np.result_type(*arrays))
    for array, start, stop in zip(arrays, edges, edges[1:], strict=False):
        joined[: len(array), start:stop] = array
    return joined[: max(1, len(trimmed(joined)))]


def trimmed(kernel: np.ndarray) -> np.ndarray:
    """Drop the highest i and j at which a kernel ``[i, j, row, column]`` is zero, down to none."""
    if kernel.size > _LARGE:  # reducing the leading axis first is far quicker on a large array
        i, j = np.flatnonzero(kernel.any(axis=(1, 2, 3))), np.asarray(kernel.any(axis=0)).nonzero()[0]
    else:
        i, j = kernel.nonzero()[:2]
    return kernel[: i[-1] + 1, : j.max() + 1] if len(i) else kernel[:0, :0]


def split_volterra(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split the kernel ``lower - upper`` on [-1, 1], entry by entry, into Taylor's form and the rest.

    Returns three arrays ``[i, j, row, column]`` of Chebyshev series in x: the factors of J^(j+1), the factors
    of the values of those at -1, and the kernel that is left.
    """
    if lower.size > _LARGE and np.array_equal(lower, upper):
        return (lower[:0, :0],) * 3
    shape = max(len(lower), len(upper)), max(lower.shape[1], upper.shape[1])
    lower, upper = padded(lower, *shape), padded(upper, *shape)
    noise = 2 * EPS * np.maximum(np.abs(lower), np.abs(upper)).max(axis=0).max(axis=0)
    difference = lower - upper
    kernel = trimmed(np.where(np.abs(difference) > noise, difference, 0))
    if kernel.size == 0:
        return kernel, kernel, kernel
    high = kernel[:, _TAYLOR_DEGREE + 1 :]
    low = trimmed(kernel * ~high.any(axis=(0, 1))) if high.size else kernel
    if low.size == 0:
        return low, low, kernel
    derivatives, weights = _derivative_table(low.shape[1])
    factors, sizes = _on_diagonal(low, derivatives), np.abs(low)
    bounds = _on_diagonal(np.stack([low != 0, sizes], axis=2), np.abs(derivatives))
    # What should cancel exactly is set to zero, unless the growth of high derivatives would make that felt.
    rounding = np.abs(factors) <= 2 * noise * bounds[:, :, 0]
    effect = weights[:, None, None] * np.abs(factors * rounding).sum(axis=0)
    factors[rounding & (effect <= 16 * noise)] = 0
    growth = np.einsum("imrc,m->rc", bounds[:, :, 1], weights)
    stable = (growth <= _TAYLOR_GROWTH * sizes.sum(axis=(0, 1))) & (growth > 0)
    factors = trimmed(factors * stable)
    at_left = derivatives[: factors.shape[1]].transpose(0, 2, 1) @ (-1.0) ** np.arange(low.shape[1])
    return factors, -np.einsum("mj,ijrc->imrc", at_left, low * stable), trimmed(kernel * ~stable)


@cache
def _derivative_table(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrices of ``(-d/ds)^m`` on Chebyshev coefficients, and the bounds ``2^m / m!``."""
    table = [padded(chebder(np.eye(size), m, scl=-1), size, size) for m in range(size)]
    return np.array(table), np.array([2.0**m / math.factorial(m) for m in range(size)])


def _on_diagonal(kernel: np.ndarray, derivatives: np.ndarray) -> np.ndarray:
    """Return the series in x, ``[i, m, row, column]``, of each derivative in s of the kernel at s = x."""
    rows, size = kernel.shape[:2]
    halves = (derivatives.transpose(1, 0, 2)[:, None] @ kernel.reshape(rows, size, -1)) / 2
    result = np.zeros((rows + size - 1, *halves.shape[2:]), kernel.dtype)
    for j, half in enumerate(halves):
        # T_i T_j is the mean of T_(i+j) and T_|i-j|.
        result[j : j + rows] += half
        result[: max(rows - j, 0)] += half[j:]
        result[max(j - rows, 0) + 1 : j + 1] += half[:j][::-1]
    return result.reshape(len(result), size, *kernel.shape[2:])
