"""Chebyshev polynomials on [-1, 1] as cosines: their points, the fast transform, and tables of values."""

import numpy as np
import scipy.fft


def chebyshev_points(count: int) -> np.ndarray:
    """Return the points of the first kind, descending, as the cosine transform takes them."""
    return np.cos(np.pi * (np.arange(count) + 0.5) / count)


def interpolant(values: np.ndarray) -> np.ndarray:
    """Return the Chebyshev coefficients, along axis 0, from the values at `chebyshev_points`."""
    series = scipy.fft.dct(values, axis=0) / len(values)
    series[0] /= 2
    return series


def chebyshev_rows(points: np.ndarray, count: int) -> np.ndarray:
    """Return ``T_j(points)`` for j below `count` along a new last axis, with no loop in Python."""
    return np.cos(np.arccos(np.minimum(np.maximum(points, -1), 1))[..., None] * np.arange(count))
