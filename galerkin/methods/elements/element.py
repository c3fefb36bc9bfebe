"""The matrices of one element, on the Chebyshev extreme points of [-1, 1]."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from opvar.numerics.conversion import chebyshev_to_legendre
from opvar.numerics.cosines import chebyshev_rows


class Element(NamedTuple):
    """Matrices that act on the values at the nodes.

    Attributes:
        places: the nodes, as shares of the element's width from its left end.
        tests: by the order of an equation in x, the functionals of its residual that must vanish.
    """

    places: np.ndarray
    to_series: np.ndarray
    slope: np.ndarray
    quadrature: np.ndarray
    tests: np.ndarray


@lru_cache(maxsize=512)
def element(degree: int, size: int) -> Element:
    """Return an element padded to `size` nodes by repeating its last, so that all degrees stack."""
    k = np.arange(degree + 1)
    angles = np.pi * k / degree
    halves = np.where(k % degree, 1.0, 0.5)
    to_series = np.cos(np.pi * (np.outer(k, degree - k) % (2 * degree)) / degree) * np.outer(halves, halves)
    to_series *= 2 / degree
    legendre = chebyshev_to_legendre(to_series)
    tests = [np.eye(degree + 1), np.vstack([0 * k, legendre[:-1]]), _integrated_tests(to_series, legendre)]
    repeated = np.minimum(np.arange(size), degree)
    spread = np.eye(size)[np.append(k[:-1], size - 1)]
    return Element(
        places=np.sin(angles[repeated] / 2) ** 2,
        to_series=np.eye(size, degree + 1) @ to_series @ spread,
        slope=_differentiation(angles, halves)[repeated] @ spread,
        quadrature=2 * legendre[0] @ spread,
        tests=spread.T @ np.array(tests) @ spread,
    )


@lru_cache(maxsize=64)
def stacked(degrees: tuple[int, ...]) -> Element:
    """Return the elements of some degrees along a new first axis."""
    return Element(
        *map(np.array, zip(*(element(degree, max(degrees) + 1) for degree in degrees), strict=True))
    )


def _differentiation(angles: np.ndarray, halves: np.ndarray) -> np.ndarray:
    gaps = 2 * np.sin((angles[:, None] + angles) / 2) * np.sin((angles[:, None] - angles) / 2)
    weights = halves * (-1.0) ** np.arange(len(angles))
    matrix = weights / weights[:, None] / (gaps + np.eye(len(angles)))
    return matrix - np.diag(matrix.sum(axis=1))


def _integrated_tests(to_series: np.ndarray, legendre: np.ndarray) -> np.ndarray:
    """Return the matrix C of Berzins and Dew.

    Its inner rows are the Chebyshev coefficients 1 to N - 1 of the antiderivative, their (2.8). Its outer
    rows are the integrals against the two hat functions, which turn the flux at an end into their
    perturbed flux (2.12).
    """
    inner = chebyshev.chebint(to_series)[1:-2]
    return np.vstack([legendre[0] - legendre[1] / 3, inner, legendre[0] + legendre[1] / 3])


def polynomials(places: np.ndarray, count: int) -> np.ndarray:
    """Return ``T_j`` for j below `count` along a new last axis, at shares of an interval."""
    return chebyshev_rows(2 * places - 1, count)
