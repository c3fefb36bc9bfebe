"""Operators on [0, 1] as matrices of floats, in orthonormal Legendre polynomials.

A vector has its finite components first, and then its functions degree by degree.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import attrs
import numpy as np
from numpy.polynomial import legendre

from opvar.numerics.balancing import balancing_logs
from opvar.numerics.chebyshev import chebyshev_table
from opvar.numerics.gauss import gauss_rule, legendre_table
from opvar.rules import NAMES
from opvar.spaces import Space
from pde.proofs.claims import Unknowns, Witness
from pde.proofs.plant import Plant, polynomial_part

# The weight with which the time scale of a finite row, and of a function, is drawn to the common one.
_TIES = 10.0, 0.1


def series_of(operator: Any) -> list[np.ndarray]:
    """Return the Chebyshev coefficients ``[i, j, row, column]`` of the six blocks."""
    return [getattr(polynomial_part(operator), name).coefficients for name in NAMES]


def degree_of(*operators: Any) -> int:
    """Return about how far the operators raise the degree of a polynomial."""
    return max(max(series.shape[:2]) for operator in operators for series in series_of(operator))


def legendre_matrix(operator: Any, rows: int, columns: int | None = None) -> np.ndarray:
    """Return the matrix for the given numbers of polynomials in each function of the range and the source."""
    P, Q1, Q2, R = legendre_blocks(series_of(operator), rows, rows if columns is None else columns)
    return np.block([[flat(P), flat(Q1)], [flat(Q2), flat(R)]])


def family_matrices(series: Sequence[np.ndarray], members: int, count: int) -> np.ndarray:
    """Return the matrix of each of some operators, whose series stand side by side."""

    def apart(block: np.ndarray) -> np.ndarray:
        *head, columns = block.shape
        return flat(np.moveaxis(block.reshape(*head, members, columns // members), 3, 0))

    P, Q1, Q2, R = map(apart, legendre_blocks(series, count, count))
    return np.block([[P, Q1], [Q2, R]])


def flat(block: np.ndarray) -> np.ndarray:
    i, j, rows, columns = block.shape[-4:]
    return block.swapaxes(-3, -2).reshape(*block.shape[:-4], i * rows, j * columns)


def legendre_blocks(series: Sequence[np.ndarray], rows: int, columns: int) -> tuple[np.ndarray, ...]:
    """Return the four corners of the matrix, each as ``[degree, degree, row, column]``."""
    P, Q1, Q2, R0, R1, R2 = series
    size = max(rows, columns) + max(sum(each.shape[:2]) for each in series)
    points, weights, basis, cumulative = _rule(size)
    tests, trials = (weights[:, None] * basis)[:, :rows].T, basis[:, :columns]

    def along_x(block: np.ndarray) -> np.ndarray:
        return np.tensordot(chebyshev_table(points, len(block)), block, 1)

    image = along_x(R0) * trials[:, :, None, None]
    for kernel, rule in ((R1, cumulative), (R2, weights - cumulative)):
        if kernel.any():
            # integrals[g, l, j] is that of T_j times the l-th polynomial, on one side of the g-th point.
            products = trials[:, :, None] * chebyshev_table(points, kernel.shape[1])[:, None]
            integrals = np.tensordot(rule, products, 1)
            image = image + (integrals @ along_x(kernel).reshape(size, kernel.shape[1], -1)).reshape(
                image.shape
            )
    across = np.tensordot((weights[:, None] * trials).T, along_x(Q1.swapaxes(0, 1)), 1).swapaxes(0, 1)
    return P, across, np.tensordot(tests, along_x(Q2), 1), np.tensordot(tests, image, 1)


@lru_cache(maxsize=64)
def _rule(size: int) -> tuple[np.ndarray, ...]:
    """Return Gauss points on [-1, 1]; for [0, 1] the weights, the basis, and the weights up to each point."""
    points, weights = gauss_rule(size)
    roots = np.sqrt(2 * np.arange(size) + 1)
    basis = legendre_table(points, size) * roots
    primitives = legendre_table(points, size + 1) @ legendre.legint(np.diag(roots), lbnd=-1) / 2
    return points, weights / 2, basis, primitives @ basis.T * weights / 2


def spread(values: np.ndarray, space: Space, count: int) -> np.ndarray:
    """Repeat a value of each component for each of its coefficients."""
    return np.concatenate([values[: space.finite], np.tile(values[space.finite :], count)])


def legendre_norms(space: Space, count: int) -> np.ndarray:
    """Return the factors that make the polynomials with ``P_k(1) = 1`` orthonormal."""
    return np.concatenate([np.ones(space.finite), np.sqrt(2 * np.arange(count) + 1).repeat(space.functions)])


def balancing(plant: Plant) -> tuple[np.ndarray, np.ndarray]:
    """Return scales for the rows and columns of T and A, without which physical units spoil the floats."""
    sizes = np.stack([_magnitudes(operator) for operator in (plant.T, plant.A)])
    (_, rows, columns), (side, row, column) = sizes.shape, sizes.nonzero()
    # Each row has its own time scale, so that a short delay does not change the scale of its past.
    first, count = rows + columns, 2 * rows + columns + 1
    places = np.column_stack([row, rows + column, first + row])
    tie = np.repeat(_TIES, plant.space)
    ties = np.column_stack([first + np.arange(rows), *np.full((2, rows), count - 1)])
    powers = np.vstack([np.column_stack([np.ones((len(side), 2)), side]), np.outer(tie, [1, -1, 0])])
    sizes = np.concatenate([sizes[side, row, column], np.ones(rows)])
    logs = balancing_logs(np.vstack([places, ties]), sizes, count, powers, weak_couplings=True)
    shift = np.median(logs[:rows])
    return np.exp2(np.round(logs[:rows] - shift)), np.exp2(np.round(logs[rows:first] + shift))


def _magnitudes(operator: Any) -> np.ndarray:
    P, Q1, Q2, R0, R1, R2 = (np.abs(series).sum(axis=(0, 1)) for series in series_of(operator))
    return np.block([[P, Q1], [Q2, R0 + (R1 + R2) / 2]])


def cholesky(matrices: np.ndarray) -> np.ndarray | None:
    """Return the factors, or None unless all the matrices are positive definite."""
    try:
        return np.linalg.cholesky(matrices) if np.isfinite(matrices).all() else None
    except np.linalg.LinAlgError:
        return None


@attrs.frozen(eq=False)
class Section:
    """A matrix with the signs of an operator, so that the inequalities of a claim can be formed from it."""

    matrix: np.ndarray

    @property
    def H(self) -> Section:
        return Section(self.matrix.conj().T)

    @property
    def hermitian(self) -> np.ndarray:
        return (self.matrix + self.matrix.conj().T) / 2

    def __matmul__(self, other: Section) -> Section:
        return Section(self.matrix @ other.matrix)

    def __add__(self, other: Section) -> Section:
        return Section(self.matrix + other.matrix)

    def __sub__(self, other: Section) -> Section:
        return Section(self.matrix - other.matrix)

    def __mul__(self, factor: Any) -> Section:
        return Section(self.matrix * float(factor))


class Sections:
    """Plants and witnesses as matrices, on the polynomials of degree below `count`."""

    def __init__(self, count: int, degree: int) -> None:
        self.count, self.rows = count, count + degree

    def plant(self, plant: Plant) -> Plant:
        on_source = {id(operator) for operator in (plant.T, plant.A, plant.C, plant.W, plant.U)}
        return plant.map(
            lambda op: Section(legendre_matrix(op, self.rows, self.count if id(op) in on_source else None))
        )

    def unknowns(self, witness: Witness, weight: Section, general: bool = False) -> Unknowns:
        P = legendre_matrix(witness.local, self.rows, self.count if general else None)
        if witness.matrix is not None:
            norms = legendre_norms(witness.local.range, witness.count)
            real, imaginary = witness.matrix
            X = (
                (real.floats() + (0 if imaginary.is_zero else 1j * imaginary.floats()))
                / norms
                / norms[:, None]
            )
            P = P + np.pad(X @ weight.matrix[: len(X)], ((0, len(P) - len(X)), (0, 0)))
        return Unknowns(witness.shape, Section(P), 0)
