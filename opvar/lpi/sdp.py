"""Semidefinite programs in standard form, and the linear maps on their matrices."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

# An eigenvalue of a cost of norm 1 that counts as zero.
_ZERO_COST = 1e-12


class MapTerm(NamedTuple):
    """The coordinates `rows` gain ``Σ table[row, a, b] X[block][left][:, right][a, b]``."""

    block: int
    rows: slice
    left: slice
    right: slice
    table: np.ndarray


@attrs.frozen(eq=False)
class MatrixMap:
    """A linear map from symmetric matrices of the given sizes to `count` coordinates."""

    sizes: tuple[int, ...]
    count: int
    terms: tuple[MapTerm, ...]

    @classmethod
    def side_by_side(cls, maps: Sequence[MatrixMap]) -> MatrixMap:
        sizes: list[int] = []
        count, terms = 0, []
        for part in maps:
            for term in part.terms:
                rows = slice(term.rows.start + count, term.rows.stop + count)
                terms.append(term._replace(block=term.block + len(sizes), rows=rows))
            sizes, count = [*sizes, *part.sizes], count + part.count
        return cls(tuple(sizes), count, tuple(terms))

    def with_trace(self) -> MatrixMap:
        """Return the map with the sum of the traces as a last coordinate."""
        row, every = slice(self.count, self.count + 1), slice(None)
        traces = (MapTerm(block, row, every, every, np.eye(n)[None]) for block, n in enumerate(self.sizes))
        return MatrixMap(self.sizes, self.count + 1, (*self.terms, *traces))

    def __call__(self, matrices: Sequence[np.ndarray]) -> np.ndarray:
        total = np.zeros(self.count)
        for block, rows, left, right, table in self.terms:
            total[rows] += table.reshape(len(table), -1) @ matrices[block][left, right].ravel()
        return total

    def adjoint(self, weights: np.ndarray) -> list[np.ndarray]:
        """Return the matrices of the functionals ``weights[coordinate, ...]``."""
        matrices = [np.zeros((*weights.shape[1:], n, n)) for n in self.sizes]
        for block, rows, left, right, table in self.terms:
            part = weights[rows].T @ table.reshape(len(table), -1)
            matrices[block][..., left, right] += part.reshape(*weights.shape[1:], *table.shape[1:])
        return [(matrix + matrix.swapaxes(-1, -2)) / 2 for matrix in matrices]


@attrs.frozen(eq=False)
class Sdp:
    """Minimize ``Σ trace(cost X)`` over ``X ⪰ 0`` with ``mixing.T @ map(X) = target``."""

    map: MatrixMap
    mixing: np.ndarray
    target: np.ndarray
    cost: list[np.ndarray]
    gap: float
    """The relative accuracy wanted of the objective."""

    def constraints(self) -> list[np.ndarray]:
        """Return, for each block, the matrices ``[equality, row, column]``."""
        return self.map.adjoint(self.mixing)


class Answer(NamedTuple):
    """The matrices, the dual slacks, and the solver's status. Nothing in it is trusted."""

    primal: list[np.ndarray]
    dual: list[np.ndarray]
    status: str


def without_equalities(cost: list[np.ndarray]) -> Answer:
    """Solve a program that has only a cost."""
    bounded = all(np.linalg.eigvalsh(matrix)[0] > -_ZERO_COST for matrix in cost)
    return Answer([0 * matrix for matrix in cost], cost, "optimal" if bounded else "unbounded")


def upper_triangle(size: int) -> np.ndarray:
    """Return orthonormal symmetric matrices ``[k, row, column]``, one for each entry of a triangle."""
    rows, columns = np.triu_indices(size)
    table = np.zeros((len(rows), size, size))
    table[np.arange(len(rows)), rows, columns] = table[np.arange(len(rows)), columns, rows] = np.where(
        rows == columns, 1, np.sqrt(0.5)
    )
    return table
