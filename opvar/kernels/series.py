"""Tensor Chebyshev series on [-1, 1]², as bare arrays ``[i, j, row, column]``."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy.fft

from opvar.numerics.chebyshev import (
    analysis,
    chebyshev_coefficients,
    chebyshev_table,
    chebyshev_values,
    synthesis,
)

# From this size on, cosine transforms beat matrix products.
_FAST_TRANSFORM = 200
LONG_SERIES = 100
"""From this many terms on, rounding errors add up to more than the estimate from the largest term."""


def evaluate_series(coefficients: np.ndarray, x: np.ndarray, s: np.ndarray) -> np.ndarray:
    """Sum the series at points that broadcast, to shape ``(..., rows, columns)``."""
    nx, ns, rows, columns = coefficients.shape
    in_s = (chebyshev_table(x, nx) @ coefficients.reshape(nx, -1)).reshape(*np.shape(x), ns, rows * columns)
    values = chebyshev_table(s, ns)[..., None, :] @ in_s
    return values.reshape(*values.shape[:-2], rows, columns)


def evaluate_on_grid(coefficients: np.ndarray, x: np.ndarray, s: np.ndarray) -> np.ndarray:
    """Sum the series at all pairs of points, to shape ``(len(x), len(s), ...)``."""
    nx, ns = coefficients.shape[:2]
    if min(nx, ns) == 1 and max(nx, ns) > _FAST_TRANSFORM:
        values = (
            chebyshev_values(coefficients[:, 0], x)[:, None]
            if ns == 1
            else chebyshev_values(coefficients[0], s)
        )
        return np.broadcast_to(values, (len(x), len(s), *coefficients.shape[2:]))
    return transform(
        chebyshev_table(x, coefficients.shape[0]), chebyshev_table(s, coefficients.shape[1]), coefficients
    )


def sample_series(coefficients: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
    """Return the values on so many `chebyshev_points` in x and in s, at least as many as there are terms."""
    nx, ns = coefficients.shape[:2]
    if min(nx, ns) <= _FAST_TRANSFORM:
        return transform(synthesis(sizes[0])[:, :nx], synthesis(sizes[1])[:, :ns], coefficients)
    halved = coefficients / 4
    halved[0] *= 2
    halved[:, 0] *= 2
    return scipy.fft.dctn(halved, 3, sizes, axes=(0, 1))[::-1, ::-1]


def interpolate_samples(values: np.ndarray) -> np.ndarray:
    """Return the series that has these values on `chebyshev_points` in x and in s."""
    if max(values.shape[:2]) <= _FAST_TRANSFORM:
        return transform(analysis(values.shape[0]), analysis(values.shape[1]), values)
    return chebyshev_coefficients(chebyshev_coefficients(values).swapaxes(0, 1)).swapaxes(0, 1)


def along(matrix: np.ndarray, array: np.ndarray, axis: int) -> np.ndarray:
    """Apply a matrix to one axis."""
    return np.moveaxis(np.tensordot(matrix, array, (1, axis)), 0, axis)


def transform(in_x: np.ndarray, in_s: np.ndarray, array: np.ndarray) -> np.ndarray:
    """Apply one matrix along the first axis and another along the second."""
    nx, ns, *shape = array.shape
    entries = math.prod(shape)
    half = (in_x @ array.reshape(nx, ns * entries)).reshape(len(in_x), ns, entries)
    return (half[..., 0] @ in_s.T if entries == 1 else in_s @ half).reshape(len(in_x), len(in_s), *shape)


def placed_sum(shape: tuple[int, int], parts: Sequence[tuple[int, int, np.ndarray]]) -> np.ndarray:
    """Add series of any degrees within a matrix of the given shape, each from its own row and column on."""
    sizes = [max((array.shape[axis] for *_, array in parts), default=1) for axis in (0, 1)]
    total = np.zeros((*sizes, *shape), complex if any(a.dtype.kind == "c" for *_, a in parts) else float)
    for i, j, array in parts:
        nx, ns, rows, columns = array.shape
        total[:nx, :ns, i : i + rows, j : j + columns] += array
    return total


def trim(coefficients: np.ndarray, noise: np.ndarray | float) -> np.ndarray:
    """Drop the last degrees, and whole entries, that do not rise above each entry's noise."""
    sizes = np.abs(coefficients)
    edges = np.count_nonzero(sizes[-1] > noise), np.count_nonzero(sizes[:, -1] > noise)
    if all(edges) and np.count_nonzero(sizes[0, 0] > noise) == sizes[0, 0].size:
        return coefficients
    in_x, in_s = sizes.max(axis=1) > noise, sizes.max(axis=0) > noise
    i, j = in_x.nonzero()[0], in_s.nonzero()[0]
    if not i.size:
        return np.zeros((1, 1, *coefficients.shape[2:]))
    return coefficients[: i[-1] + 1, : j[-1] + 1] * in_x.any(axis=0)


def plateau(coefficients: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Raise an estimate of the noise to the level at which a long series stops falling, if that is near."""
    for axis in np.flatnonzero(np.array(coefficients.shape[:2]) > LONG_SERIES):
        last = np.moveaxis(coefficients, axis, 0)[-coefficients.shape[axis] // 4 :]
        level = 2 * np.abs(last).max(axis=(0, 1))
        noise = np.where(level < 200 * noise, np.maximum(noise, level), noise)
    return noise
