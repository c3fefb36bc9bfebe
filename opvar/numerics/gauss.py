"""Gauss, Radau and Lobatto rules, and tables of Legendre polynomials. The arrays are cached."""

from functools import lru_cache

import numpy as np
import scipy.special
from numpy.polynomial import legendre
from numpy.typing import ArrayLike


@lru_cache(maxsize=256)
def gauss_rule(count: int, lower: float = -1.0, upper: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Return the ascending nodes and the weights of the Gauss-Legendre rule on an interval."""
    nodes, weights = legendre.leggauss(count)
    half = (upper - lower) / 2
    return (lower + upper) / 2 + half * nodes, half * weights


@lru_cache(maxsize=256)
def jacobi_rule(count: int, at_left: float, at_right: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gauss rule on [-1, 1] for the weight ``(1 + x)**at_left * (1 - x)**at_right``."""
    return scipy.special.roots_jacobi(count, at_right, at_left)


def gauss_nodes(count: int, left: bool = False, right: bool = False, power: float = 0.0) -> np.ndarray:
    """Return the nodes for the weight ``(1 - x²)**power``: with one end Radau's, with both Lobatto's.

    >>> gauss_nodes(2, right=True).round(6)
    array([-0.333333,  1.      ])
    """
    free = count - left - right
    inner = jacobi_rule(free, power + left, power + right)[0] if free else np.zeros(0)
    return np.concatenate([[-1.0] * left, inner, [1.0] * right])


def legendre_table(points: ArrayLike, count: int) -> np.ndarray:
    """Return ``P_k(points)`` for k below `count` along a new last axis."""
    return legendre.legvander(points, count - 1).reshape(*np.shape(points), count)
