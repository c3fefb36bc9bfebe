"""A gain with polynomial kernels that does what a design asks for.

The design gives the gain as ``Z Q⁻¹``, with Q often compact. Fitting ``K Q ≈ Z`` instead needs no inverse,
and gives a law that can be typed. The closed loop is then proved for that law, so the fit need not be exact.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import attrs
import numpy as np
import scipy.linalg
import sympy
from numpy.polynomial import legendre
from sympy import Expr

from opvar import Opvar
from opvar.expressions import s, x
from opvar.lpi.affine import Affine
from opvar.lpi.polynomials import basis_operator, gauss, on_interval
from opvar.spaces import Interval, Space
from pde.conversion.problem import ONE, Term
from pde.designs.design import Design
from pde.pie import Component
from pde.proofs.estimates import matrix_of
from pde.proofs.forms import decimal

_COUNT = 20
_MULTIPLIER_TERMS = 3


@attrs.frozen(eq=False)
class Gain:
    """A matrix on `count` orthonormal polynomials of each entry, plus a multiplier in the same basis."""

    rows: tuple[Component, ...]
    columns: tuple[Component, ...]
    count: int
    matrix: np.ndarray
    multipliers: np.ndarray

    def adjoint(self) -> Gain:
        return Gain(
            self.columns, self.rows, self.count, self.matrix.conj().T, self.multipliers.conj().swapaxes(1, 2)
        )

    def operator(self, domain: Interval) -> Opvar:
        spaces = _space(self.rows), _space(self.columns)
        left, right = (basis_operator(space, self.count) for space in spaces)
        middle = Affine.from_arrays(left.source, right.source, P=self.matrix)
        change = basis_operator(Space(0, 1), len(self.multipliers)).blocks.Q2.coefficients[0, :, 0, 0]
        local = Affine.from_arrays(*spaces, R0=np.tensordot(change, self.multipliers, 1)[:, None])
        return (left @ middle @ right.H + local).to_opvar(domain)

    def terms(self, name: str) -> Iterator[Term]:
        """Yield the terms, in the columns' names, that give the rows of one name."""
        pieces = sum(row.name == name for row in self.rows)
        for (i, row), (j, column) in itertools.product(enumerate(self.rows), enumerate(self.columns)):
            if row.name != name:
                continue
            window = ONE if pieces == 1 else _window(row, self.rows)
            block = self.matrix[_places(self.rows, self.count)[i], _places(self.columns, self.count)[j]]
            if kernel := _polynomial(block / np.sqrt(_length(row) * _length(column)), row, column):
                yield Term(window * kernel, column.name, s if column.piece else None, limits=column.piece)
            if row.piece and column.piece:
                series = self.multipliers[:, i - _space(self.rows).finite, j - _space(self.columns).finite]
                if factor := _polynomial(series[:, None], row, Component("")):
                    yield Term(window * factor, column.name, x)


def fitted(
    design: Design, rows: Sequence[Component], columns: Sequence[Component], count: int, local: Sequence[str]
) -> Gain:
    """Fit the gain by least squares. Only functions with a name in `local` may be joined by a multiplier."""
    weight = _inverse_root(matrix_of(design.dissipation, _COUNT))
    wanted, offered = (matrix_of(part, _COUNT) @ weight for part in (design.actions, design.readings))
    down, across = _places(rows, _COUNT), _places(columns, _COUNT)
    low = np.concatenate([offered[place][:count] for place in across])
    finite = _space(rows).finite, _space(columns).finite
    terms, blocks = min(count, _MULTIPLIER_TERMS), []
    multipliers = np.zeros((terms, len(rows) - finite[0], len(columns) - finite[1]), wanted.dtype)
    for i, row in enumerate(rows):
        near = [
            j
            for j, c in enumerate(columns)
            if row.piece and c.piece == row.piece and {row.name, c.name} <= set(local)
        ]
        products = [(_multiplication(k) @ offered[across[j]]).ravel() for j in near for k in range(terms)]
        size = down[i].stop - down[i].start
        atoms = np.vstack([np.kron(np.eye(min(count, size), size), low), *products])
        found = _least_squares(atoms, wanted[down[i]].ravel())
        blocks.append(found[: len(found) - len(products)].reshape(-1, len(low)))
        for j, series in zip(near, found[len(found) - len(products) :].reshape(-1, terms), strict=True):
            multipliers[:, i - finite[0], j - finite[1]] = series
    return Gain(tuple(rows), tuple(columns), count, np.vstack(blocks), multipliers)


def _least_squares(atoms: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    sizes = np.linalg.norm(atoms, axis=1)
    sizes[sizes <= 1e-14 * sizes.max()] = np.inf
    found = scipy.linalg.lstsq((atoms / sizes[:, None]).T, wanted, cond=1e-5)[0]
    return found * (np.abs(found) > 1e-7 * np.abs(found).max()) / sizes


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    sizes = np.sqrt(np.abs(np.diag(matrix)) + np.finfo(float).tiny)
    values, vectors = np.linalg.eigh(matrix / np.outer(sizes, sizes))
    return vectors / np.sqrt(np.maximum(values, 1e-10 * values[-1])) / sizes[:, None]


def _multiplication(degree: int) -> np.ndarray:
    points, weights = gauss(_COUNT + degree)
    values = on_interval(points, _COUNT - 1)
    return (values.T * weights * on_interval(points, degree)[:, -1]) @ values


def _polynomial(block: np.ndarray, row: Component, column: Component) -> Expr:
    """Return the series in powers of the distance from each piece's middle, to seven digits."""
    powers = _to_powers(len(block), _length(row)) @ block @ _to_powers(block.shape[1], _length(column)).T
    in_x, in_s = (v - sum(entry.piece or (0, 0)) / sympy.Integer(2) for v, entry in ((x, row), (s, column)))
    return sympy.Add(*(decimal(c) * in_x**i * in_s**j for (i, j), c in np.ndenumerate(powers) if c))


def _to_powers(count: int, length: float) -> np.ndarray:
    columns = [np.pad(legendre.leg2poly(np.eye(k + 1)[k]), (0, count - k - 1)) for k in range(count)]
    degrees = np.arange(count)
    return (2 / length) ** degrees[:, None] * np.array(columns).T * np.sqrt(2 * degrees + 1)


def _window(entry: Component, entries: Sequence[Component]) -> Expr:
    pieces = [other.piece for other in entries if other.name == entry.name and other.piece]
    values = [(int(piece == entry.piece), x < piece[1]) for piece in pieces]
    return sympy.Piecewise(*values[:-1], (values[-1][0], True))


def _length(entry: Component) -> float:
    return float(entry.piece[1] - entry.piece[0]) if entry.piece else 1.0


def _space(entries: Sequence[Component]) -> Space:
    finite = sum(entry.piece is None for entry in entries)
    return Space(finite, len(entries) - finite)


def _places(entries: Sequence[Component], count: int) -> list[slice]:
    ends = np.cumsum([0, *(count if entry.piece else 1 for entry in entries)]).tolist()
    return [slice(*pair) for pair in itertools.pairwise(ends)]
