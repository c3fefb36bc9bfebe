"""Orthonormal polynomials and Gauss rules, on [0, 1] and on the triangle ``0 <= s <= x <= 1``."""

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from opvar.lpi.affine import Affine
from opvar.numerics.chebyshev import analysis, chebyshev_points
from opvar.numerics.gauss import gauss_rule, legendre_table
from opvar.spaces import Space


def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and weights on [0, 1]."""
    return gauss_rule(count, 0.0, 1.0)


def triangle_rule(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return x, s and weights, each ``[count, count]``; exact up to the total degree ``2 count - 2``."""
    points, weights = gauss(count)
    x = np.broadcast_to(points[:, None], (count, count))
    return x, x * points, x * np.outer(weights, weights)


def on_interval(points: np.ndarray, degree: int) -> np.ndarray:
    """Return the Legendre polynomials of norm 1, along a new last axis."""
    return legendre_table(2 * points - 1, degree + 1) * np.sqrt(2 * np.arange(degree + 1) + 1)


def on_triangle(x: np.ndarray, s: np.ndarray, degree: int) -> np.ndarray:
    """Return Dubiner's polynomials of norm 1 in order of total degree, along a new last axis."""
    i, j = np.array([(n - j, j) for n in range(degree + 1) for j in range(n + 1)], int).reshape(-1, 2).T
    x, s = np.asarray(x)[..., None], np.asarray(s)[..., None]
    across = special.eval_legendre(j, 2 * s / x - 1) * x**j
    return (
        across * special.eval_jacobi(i, 0, 2 * j + 1, 2 * x - 1) * np.sqrt((2 * j + 1) * (2 * i + 2 * j + 2))
    )


def basis_operator(space: Space, count: int) -> Affine:
    """Return the isometry from coordinates: the finite part, then `count` for each function."""
    finite, functions = space
    size = finite + functions * count
    series = np.triu(analysis(count) @ on_interval((chebyshev_points(count) + 1) / 2, count - 1))
    series[1::2, ::2] = series[::2, 1::2] = 0
    columns = np.zeros((1, count, 1, functions, size))
    for k in range(functions):
        columns[0, :, 0, k, finite + k * count : finite + (k + 1) * count] = series
    return Affine.from_arrays(space, Space(size, 0), P=np.eye(finite, size), Q2=columns)


def section(operator: Affine, count: int) -> np.ndarray:
    """Return the matrices ``[variable, row, column]`` on polynomials with `count` coefficients."""
    rows, columns = basis_operator(operator.range, count), basis_operator(operator.source, count)
    return (rows.H @ (operator @ columns)).blocks.P.coefficients[:, 0, 0]


def largest_norm(series: np.ndarray) -> float:
    """Return an upper bound on the norm of a Chebyshev series of matrices ``[i, row, column]``."""
    if not series.size:
        return 0.0
    # A polynomial of degree n exceeds its values at 8n Chebyshev points by 1/cos(π/16) at most.
    values = np.moveaxis(chebyshev.chebval(chebyshev_points(8 * len(series)), series), -1, 0)
    return float(np.linalg.norm(values, 2, axis=(1, 2)).max() / np.cos(np.pi / 16))
