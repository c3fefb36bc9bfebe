"""One axis of a box: its cells with their Gauss points, and the piecewise polynomials of a state on them."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, lru_cache
from typing import final

import attrs
import numpy as np
import scipy.linalg
from numpy.polynomial import legendre

from opvar.numerics.conversion import legendre_to_chebyshev
from opvar.numerics.gauss import gauss_rule, legendre_table
from opvar.numerics.piecewise import locate

# Gauss points beyond the degree. With three, coefficients up to degree 5 are integrated exactly.
_SPARE_POINTS = 3
# A value below this share of the largest in its row is an exact zero, blurred by rounding.
_ZERO = 1e-13


def contract(array: np.ndarray, matrices: Iterable[np.ndarray | None]) -> np.ndarray:
    """Apply each matrix along its axis of ``array[batch, axis 0, axis 1, ...]``. None is the identity."""
    for axis, matrix in enumerate(matrices, 1):
        if matrix is not None:
            array = along(array, matrix, axis)
    return array


def along(array: np.ndarray, matrix: np.ndarray, axis: int) -> np.ndarray:
    """Apply a matrix along one axis of an array."""
    if array.ndim == 3 and len(array) == 1 and axis > 0:  # one function of two variables
        return matrix @ array if axis == 1 else array @ matrix.T
    before, count, after = array.shape[:axis], array.shape[axis], array.shape[axis + 1 :]
    rest = math.prod(after)
    product = array.reshape(-1, count) @ matrix.T if rest == 1 else matrix @ array.reshape(-1, count, rest)
    return product.reshape(*before, len(matrix), *after)


def _blocks(parts: Sequence[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else scipy.linalg.block_diag(*parts)


@attrs.frozen(slots=False)
class AxisMesh:
    """Cells between `edges`, each with a degree. A *series* lists the coefficients of each cell in turn."""

    edges: tuple[float, ...]
    degrees: tuple[int, ...]

    @property
    def length(self) -> float:
        return self.edges[-1] - self.edges[0]

    @cached_property
    def offsets(self) -> np.ndarray:
        """Where each cell begins in a series, and where the last one ends."""
        return np.cumsum([0, *(degree + 1 for degree in self.degrees)])

    @property
    def cells(self) -> Iterator[tuple[float, float, int]]:
        """The lower end, the half width and the degree of each cell."""
        return (
            (a, (b - a) / 2, p) for a, b, p in zip(self.edges, self.edges[1:], self.degrees, strict=False)
        )

    @cached_property
    def points(self) -> np.ndarray:
        return np.concatenate([a + half * (1 + _rule(p)[0]) for a, half, p in self.cells])

    @cached_property
    def weights(self) -> np.ndarray:
        return np.concatenate([half * _rule(p)[1] for _, half, p in self.cells])

    def analysis(self, most: int | None = None) -> np.ndarray:
        """Return the matrix from values at the points to the Legendre series of their interpolant."""
        return _blocks([_analysis(p)[:most] for p in self.degrees])

    def smoothing(self, degree: int) -> np.ndarray:
        """Return the matrix that projects values at the points on a lower degree in each cell."""
        return _blocks([_table(p)[:, : degree + 1] @ _analysis(p)[: degree + 1] for p in self.degrees])

    @cached_property
    def to_series(self) -> np.ndarray:
        """The matrix from values at the points to the Chebyshev series of their projection."""
        return _blocks([_to_chebyshev(p) @ _analysis(p)[: p + 1] for p in self.degrees])

    def interpolation(self, places: np.ndarray, *, integrated: bool = False) -> np.ndarray:
        """Return the matrix from values at the points to those at `places`, or to integrals up to there."""
        cells, local = locate(np.array(self.edges), places)
        parts = []
        for index, (_, half, degree) in enumerate(self.cells):
            series, here = _analysis(degree), cells == index
            part = np.zeros((len(places), len(series)))
            if integrated:
                series = half * legendre.legint(series, lbnd=-1)
                part[cells > index] = half * _rule(degree)[1]
            part[here] = legendre_table(local[here], len(series)) @ series
            parts.append(part)
        return np.hstack(parts)


def _rule(degree: int) -> tuple[np.ndarray, np.ndarray]:
    return gauss_rule(degree + _SPARE_POINTS)


@lru_cache(maxsize=32)
def _table(degree: int) -> np.ndarray:
    return legendre_table(_rule(degree)[0], degree + _SPARE_POINTS)


@lru_cache(maxsize=32)
def _analysis(degree: int) -> np.ndarray:
    # The inverse is more accurate than the transpose with Gauss's weights, which are rounded near the ends.
    return np.linalg.inv(_table(degree))


@lru_cache(maxsize=32)
def _to_chebyshev(degree: int) -> np.ndarray:
    return legendre_to_chebyshev(np.eye(degree + 1))


@lru_cache(maxsize=128)
def _shape_functions(degree: int, contact: int, order: int) -> np.ndarray:
    """Return the Legendre series ``[k, function]`` of a derivative of the basis of one cell.

    The first `contact` functions carry the derivatives below that order at -1, and the last those at 1
    (Hermite's basis). Between them stand the `contact`-fold integrals of P_k, which vanish to that order at
    both ends. All matrices of derivatives and of low polynomials are banded in this basis.
    """
    inner = np.eye(degree + 1)[:, contact : degree + 1 - contact]
    k = np.arange(1, degree)[:, None]
    integrals = [inner]
    for _ in range(contact):
        slope, integral = integrals[0][1:-1] / (2 * k + 1), np.zeros_like(inner)
        integral[2:] += slope
        integral[:-2] -= slope
        integrals.insert(0, integral)
    inner = _derivative(integrals[min(order, contact)], order - contact) / np.abs(integrals[0]).sum(axis=0)
    if not contact:
        return inner
    low = np.eye(2 * contact)
    traces = [legendre.legval(end, legendre.legder(low, j)) for end in (-1, 1) for j in range(contact)]
    hermite = np.zeros((degree + 1, 2 * contact))
    hermite[: 2 * contact] = _derivative(np.linalg.inv(traces), order)
    return np.hstack([hermite[:, :contact], inner, hermite[:, contact:]])


def _derivative(series: np.ndarray, order: int) -> np.ndarray:
    if order <= 0:
        return series
    result = np.zeros_like(series)
    if series.size:
        lower = legendre.legder(series, order)
        result[: len(lower)] = lower
    return result


@lru_cache(maxsize=128)
def _shape_values(degree: int, contact: int, order: int) -> np.ndarray:
    return _table(degree)[:, : degree + 1] @ _shape_functions(degree, contact, order)


@final
@attrs.frozen(eq=False, slots=False)
class AxisBasis:
    """Piecewise polynomials on a mesh, whose derivatives below the order `contact` are continuous.

    With `constrained`, the first `free` functions meet some conditions. They are the test functions of
    the equation. Each of the others gives one condition the value `scales`, and the rest 0.
    """

    mesh: AxisMesh
    contact: int
    combinations: np.ndarray | None = None
    scales: tuple[complex, ...] = ()
    _tables: dict[int, np.ndarray] = attrs.field(init=False, factory=dict)

    @cached_property
    def size(self) -> int:
        return int(self.mesh.offsets[-1]) - self.contact * (len(self.mesh.degrees) - 1)

    @property
    def free(self) -> int:
        return self.size - len(self.scales)

    def _joined(self, parts: Sequence[np.ndarray], order: int) -> np.ndarray:
        """Stack matrices ``[row, shape function]`` of the cells' derivatives as one on the whole basis."""
        halves, powers = np.diff(self.mesh.edges) / 2, np.arange(self.contact)
        # The derivatives at an edge are measured by the narrower of its cells.
        units = np.minimum(np.append(halves, np.inf), np.append(np.inf, halves))
        whole, row, column = np.zeros((sum(map(len, parts)), self.size)), 0, 0
        for index, (part, half) in enumerate(zip(parts, halves, strict=True)):
            block = whole[row : row + len(part), column : column + part.shape[1]]
            block[:] = part / half**order
            if self.contact and len(parts) > 1:
                block[:, : self.contact] *= (half / units[index]) ** powers
                block[:, -self.contact :] *= (half / units[index + 1]) ** powers
            row, column = row + len(part), column + part.shape[1] - self.contact
        return whole if self.combinations is None else whole @ self.combinations

    def table(self, order: int = 0) -> np.ndarray:
        """Return a derivative of the basis at the Gauss points, as ``[point, function]``."""
        if order not in self._tables:
            parts = [_shape_values(degree, self.contact, order) for degree in self.mesh.degrees]
            self._tables[order] = self._joined(parts, order)
        return self._tables[order]

    def at(self, places: np.ndarray, order: int = 0) -> np.ndarray:
        """Return a derivative of the basis at ascending places, as ``[place, function]``."""
        cells, local = locate(np.array(self.mesh.edges), places)
        parts = []
        for index, degree in enumerate(self.mesh.degrees):
            here = local[cells == index]
            at_end = len(here) == 1 and abs(here[0]) == 1
            table = here[:, None] ** np.arange(degree + 1) if at_end else legendre_table(here, degree + 1)
            parts.append(table @ _shape_functions(degree, self.contact, order))
            if at_end and order < self.contact:
                parts[-1] = np.round(parts[-1]) * (np.abs(parts[-1]) > 0.5)
                parts[-1][:, self.contact : -self.contact] = 0
        return self._joined(parts, order)

    @cached_property
    def to_series(self) -> np.ndarray:
        """The matrix from coordinates to the Chebyshev series."""
        parts = [_to_chebyshev(p) @ _shape_functions(p, self.contact, 0) for p in self.mesh.degrees]
        return self._joined(parts, 0)

    @cached_property
    def tests(self) -> np.ndarray:
        """The matrix from values at the Gauss points to their integrals against the basis."""
        return np.ascontiguousarray(self.table().conj().T) * self.mesh.weights

    def projection(self, count: int | None = None) -> np.ndarray:
        """Return the matrix from values at the Gauss points to the L2 projection on the first functions."""
        roots = np.sqrt(self.mesh.weights)
        orthonormal, triangle = np.linalg.qr(roots[:, None] * self.table()[:, :count])
        return np.linalg.solve(triangle, orthonormal.conj().T * roots)

    def constrained(self, conditions: np.ndarray) -> "AxisBasis | None":
        """Return the basis adapted to conditions ``[condition, function]``, or None if they are dependent."""
        if not len(conditions):
            return self
        scales = np.abs(conditions).max(axis=1)
        if not scales.all():
            return None
        rows = conditions / scales[:, None]
        rows[np.abs(rows) < _ZERO] = 0
        triangle, order = scipy.linalg.qr(rows, mode="r", pivoting=True, check_finite=False)
        if len(rows) >= self.size or abs(triangle[-1, len(rows) - 1]) < 1e3 * _ZERO:
            return None
        pivots, free = order[: len(rows)], np.sort(order[len(rows) :])
        combinations = np.zeros((self.size, self.size), rows.dtype)
        combinations[free, np.arange(len(free))] = 1
        combinations[pivots] = np.linalg.solve(
            rows[:, pivots], np.hstack([-rows[:, free], np.eye(len(rows))])
        )
        return AxisBasis(self.mesh, self.contact, combinations, tuple(scales))
