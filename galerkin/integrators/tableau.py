"""The Radau IIA method of any number of stages, in a form that is accurate in floating point."""

from functools import cache, cached_property

import attrs
import numpy as np
import scipy.linalg

from opvar.numerics.chebyshev import chebyshev_table
from opvar.numerics.gauss import gauss_nodes, legendre_table


@attrs.frozen(eq=False)
class Tableau:
    """Collocation at the right Radau points of [0, 1].

    With start ``w`` and slopes ``F`` at the nodes, the stage values are ``w + h * integral @ F``.

    Attributes:
        to_chebyshev: takes stage values to the Chebyshev coefficients of their interpolant.
        to_start: takes stage values to that interpolant's value at 0.
    """

    nodes: np.ndarray
    integral: np.ndarray
    to_chebyshev: np.ndarray
    to_start: np.ndarray

    def interpolation(self, points: np.ndarray) -> np.ndarray:
        """Return the matrix from stage values to the values at the given points of [0, 1]."""
        return chebyshev_table(2 * points - 1, len(self.nodes)) @ self.to_chebyshev


@attrs.frozen(eq=False)
class SchurForm:
    """``integral = back @ upper @ forth`` with ``upper`` triangular, so stages are solved one by one.

    In the real form ``upper`` has 2 x 2 blocks on its diagonal, each of which acts as the complex number
    in ``shifts``: one complex solve gives two stages. Eigenvectors would decouple the stages fully, but
    their condition number grows exponentially with the number of stages.
    """

    forth: np.ndarray
    upper: np.ndarray
    back: np.ndarray
    shifts: np.ndarray

    @cached_property
    def identity(self) -> np.ndarray:
        return np.eye(len(self.upper))

    @cached_property
    def coupling(self) -> np.ndarray:
        """``upper`` without its diagonal blocks."""
        blocks = np.arange(len(self.upper)) // (len(self.upper) // len(self.shifts))
        return self.upper * (blocks[:, None] < blocks)


@cache
def tableau(stages: int) -> Tableau:
    """Return the method of order ``2 * stages - 1``."""
    points, values, weights = _quadrature(stages)
    to_chebyshev = np.linalg.inv(chebyshev_table(points, stages))
    integral = values @ _weak_integral(stages) @ (values.T * weights)
    return Tableau((points + 1) / 2, integral, to_chebyshev, (-1.0) ** np.arange(stages) @ to_chebyshev)


@cache
def schur_form(stages: int, real: bool) -> SchurForm:
    """Return the Schur form of the integration matrix; the real one needs an even number of stages."""
    _, values, weights = _quadrature(stages)
    upper, unitary = scipy.linalg.schur(_weak_integral(stages))
    if not real:
        upper, unitary = scipy.linalg.rsf2csf(upper, unitary)
    back = values @ unitary
    forth = _inverse(back, unitary.conj().T @ (values.T * weights))
    if not real:
        return SchurForm(forth, upper, back, upper.diagonal())
    scales = np.ones(stages)
    scales[1::2] = np.sqrt(-upper.diagonal(1)[::2] / upper.diagonal(-1)[::2])
    upper = scales[:, None] * upper / scales
    shifts = upper.diagonal()[::2] + 1j * upper.diagonal(-1)[::2]
    return SchurForm(scales[:, None] * forth, upper, back / scales, shifts)


def _inverse(matrix: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """Polish an inverse. Its error recurs in every step alike, so it would add up over a long run."""
    # Products of multiples of 2^-20 and their sums are exact, so the residual is free of rounding.
    matrix_head, guess_head = (np.round(each * 2**20) / 2**20 for each in (matrix, guess))
    residual = np.eye(len(matrix)) - matrix_head @ guess_head
    residual -= matrix_head @ (guess - guess_head) + (matrix - matrix_head) @ guess
    return guess + guess @ residual


def _quadrature(stages: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the Radau points in [-1, 1], the orthonormal polynomials there, and weights of sum 1."""
    points = gauss_nodes(stages, right=True)
    values = legendre_table(points, stages) * np.sqrt(2 * np.arange(stages) + 1)
    return points, values, 1 / np.sum(values**2, axis=1)


def _weak_integral(stages: int) -> np.ndarray:
    """Return the integration matrix on orthonormal Legendre coefficients, where it is tridiagonal."""
    beside = 0.5 / np.sqrt(4.0 * np.arange(1, stages) ** 2 - 1)
    matrix = np.diag(beside, -1) - np.diag(beside, 1)
    matrix[0, 0] += 0.5
    matrix[-1, -1] += 0.5 / (2 * stages - 1)
    return matrix
