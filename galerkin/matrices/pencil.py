"""The matrices of a PIE at any degree, scaled so that the choice of units costs no accuracy."""

import copy
import itertools
import operator
from collections.abc import Iterable, Sequence
from functools import lru_cache, reduce
from typing import Any

import attrs
import numpy as np
import scipy.sparse

from galerkin.integrators.factorization import dense
from galerkin.integrators.problem import Matrix
from galerkin.matrices.assembly import Assembler
from opvar.kernels.chebyshev import ChebyshevKernel
from opvar.kernels.series import placed_sum
from opvar.numerics.balancing import balancing_logs
from opvar.numerics.bases import BasisName
from opvar.rules import PARTS, SIDES
from opvar.spaces import Space
from pde.conversion.family import PieFamily
from pde.pie import Pie
from pde.pie_parts import AffineMap

# Up to this many unknowns, dense arrays beat the overhead of sparse ones.
_DENSE_SIZE = 160
# The matrices of a family are kept up to this many unknowns.
_LARGEST_KEPT = 2000
# The size of a block is read from this many of its first rows and columns.
_CORNER = 8


@attrs.frozen(eq=False)
class Rows:
    """The rows of one map: its constant matrix, and one matrix for each part that varies in time.

    Columns hold the unknowns, then the inputs, then the boundary data. ``index[entry]`` says where an entry
    of the map's value lies: one row if it is finite, or one for each coefficient. A part comes with the first
    entry that it adds to. It is not yet multiplied by its coefficient, and so neither cut nor scaled: its
    rows go up to `Matrices.out_degree`, entry by entry.
    """

    matrix: Matrix
    parts: tuple[tuple[int, Matrix], ...]
    index: tuple[np.ndarray, ...]
    scales: np.ndarray


@attrs.frozen(eq=False)
class Matrices:
    """A PIE tested against the polynomials of one degree: ``d/dt (M a + ...) = A a + ...``.

    Unknowns and equations are scaled, and ordered by degree first so that M and A are banded. Inputs are
    plain coefficients, and so is the readout (the states as typed, then the outputs), up to ``out_degree``.

    Attributes:
        inputs: for each entry of the inputs and then of the boundary data, its columns.
    """

    left: Rows
    right: Rows
    readout: Rows
    inputs: tuple[np.ndarray, ...]
    degree: int
    out_degree: int

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return self.left.matrix.shape[0]

    @property
    def M(self) -> Matrix:
        """The mass matrix."""
        return self.left.matrix[:, : self.size]

    @property
    def A(self) -> Matrix:
        """The matrix on the right."""
        return self.right.matrix[:, : self.size]


class Pencil:
    """Prepares a PIE once, and gives its `Matrices` for any degree of the fundamental state.

    ``weight`` names the inner product in which the residual is orthogonal to the polynomials. Legendre's is
    that of L2, in which a self-adjoint problem stays self-adjoint and so gains no unstable mode.
    With ``read_state`` the readout ends with the fundamental state.
    """

    def __init__(self, pie: Pie, weight: BasisName = "legendre", *, read_state: bool = False) -> None:
        self.pie, self.weight, self.read_state = pie, weight, read_state
        self.domain = (float(pie.T.domain[0]), float(pie.T.domain[1]))
        self.order = max((entry.order for entry in pie.layout.fundamental), default=0)
        self.functions = pie.T.source.functions
        maps = self._maps(pie)
        self._counts = [1 + len(each.varying) for each in maps]
        self._ranges = [part.state.range for part in _with_parts(maps)]
        self._sources = [op.source for op in (pie.left.state, pie.left.inputs, pie.left.data)]
        self._assemblers = [self._assembler(pie)]
        self._weights: np.ndarray | None = None
        self._kept: dict[int, tuple[_Places, Any]] = {}
        self._scales: tuple[np.ndarray, np.ndarray] | None = None

    @staticmethod
    def of_family(family: PieFamily, weights: np.ndarray, weight: BasisName = "legendre") -> "Pencil":
        """Return the pencil of a weighted sum of a family's parts, whose matrices are assembled only once."""
        pencil = copy.copy(_family_pencil(family, weight))
        pencil._weights = weights
        return pencil

    def at(self, degree: int) -> Matrices:
        """Return the matrices with every function of the fundamental state of the given degree, 1 or more."""
        places, whole = self._whole(degree)
        index, size = places.index, places.size
        rows = np.ones(whole.shape[0])
        if len(index) > 1:  # A single entry has nothing to be balanced against.
            self._scales = self._scales or _balance(_block_sizes(whole, places))
            columns = np.ones(whole.shape[1])
            rows[:size], columns[:size] = (each[places.entries] for each in self._scales)
            rows[size : 2 * size] = rows[:size]
            whole = _scaled(whole, rows, columns)
        left, right, readout = (tuple((first, whole[part]) for first, part in each) for each in places.parts)
        read = slice(2 * size, 2 * size + sum(map(len, places.readout)))
        return Matrices(
            Rows(whole[:size], left, index, rows[:size]),
            Rows(whole[size : 2 * size], right, index, rows[:size]),
            Rows(whole[read], readout, places.readout, rows[read]),
            places.inputs,
            degree,
            places.out_degree,
        )

    def _maps(self, pie: Pie) -> list[AffineMap]:
        return [pie.left, pie.right, pie.primary, pie.output, *([_identity(pie)] if self.read_state else [])]

    def _assembler(self, pie: Pie) -> Assembler:
        kernels = _stacked_kernels(_with_parts(self._maps(pie)), self._ranges, self._sources)
        return Assembler.of_kernels(*kernels, length=self.domain[1] - self.domain[0])

    def _whole(self, degree: int) -> tuple["_Places", Matrix]:
        """Return the unscaled rows of both sides, of the readout and of the varying parts, as one matrix."""
        places, parts = self._kept.get(degree) or self._assembled(degree)
        if self._weights is None:
            return places, parts[0]
        if places.size <= _DENSE_SIZE:
            self._kept[degree] = places, parts
            return places, (self._weights @ parts.reshape(len(parts), -1)).reshape(parts.shape[1:])
        if places.size <= _LARGEST_KEPT:
            self._kept[degree] = places, parts
        return places, reduce(operator.add, map(operator.mul, self._weights.tolist(), parts))

    def _assembled(self, degree: int) -> tuple["_Places", Any]:
        (finite, functions), inputs = self._sources[0], sum(each.functions for each in self._sources[1:])
        out_degree = max(each.image_degree(degree) for each in self._assemblers)
        degrees = [degree] * functions + [min(degree + self.order, out_degree)] * inputs
        rows, columns = _entries(self._ranges, itertools.repeat(out_degree)), _entries(self._sources, degrees)
        left, right, *read = (rows[a:b] for a, b in itertools.pairwise(_edges(self._counts)))
        index, known = _by_degree(finite, functions, degree), columns[1] + columns[2]
        size, readout = sum(map(len, index)), [entry for constant, *_ in read for entry in constant]
        order = [_gathered(index, left[0]), _gathered(index, right[0]), *readout]
        parts: list[list[tuple[int, slice]]] = [[], [], []]
        firsts = [0, 0, *_edges(len(constant) for constant, *_ in read)]
        for side, (first, (_, *varying)) in enumerate(zip(firsts, (left, right, *read), strict=False)):
            for part in map(np.concatenate, varying):
                start = sum(map(len, order))
                parts[min(side, 2)].append((first, slice(start, start + len(part))))
                order.append(part)
        entries = np.empty(size, int)
        for entry, own in enumerate(index):
            entries[own] = entry
        places = _Places(
            index, entries, _consecutive(readout, 0), _consecutive(known, size), parts, out_degree
        )
        kept_rows, kept_columns = (
            np.concatenate(order),
            np.concatenate([_gathered(index, columns[0]), *known]),
        )
        if size <= _DENSE_SIZE:
            matrices = [each.dense(degrees, out_degree, basis=self.weight) for each in self._assemblers]
            return places, np.array([each[kept_rows][:, kept_columns] for each in matrices])
        sparse = (each.sparse(degrees, out_degree, basis=self.weight) for each in self._assemblers)
        return places, [each[:, kept_columns].tocsr()[kept_rows] for each in sparse]


@attrs.frozen(eq=False)
class _Places:
    """Where things lie in the one matrix of a degree.

    Attributes:
        index, readout, inputs: the indices of each entry, as in `Rows` and `Matrices`.
        entries: for each unknown, its entry.
        parts: for the left side, the right side and the readout, the first entry and the rows of each part.
    """

    index: tuple[np.ndarray, ...]
    entries: np.ndarray
    readout: tuple[np.ndarray, ...]
    inputs: tuple[np.ndarray, ...]
    parts: list[list[tuple[int, slice]]]
    out_degree: int

    @property
    def size(self) -> int:
        return len(self.entries)


@lru_cache(maxsize=16)
def _family_pencil(family: PieFamily, weight: BasisName) -> Pencil:
    pencil = Pencil(family.pie, weight)
    pencil._assemblers = [pencil._assembler(part) for part in family.parts]
    return pencil


def _with_parts(maps: Sequence[AffineMap]) -> list[AffineMap]:
    return [part for each in maps for part in (each, *(part for _, part in each.varying))]


def _identity(pie: Pie) -> AffineMap:
    """Return the map that gives the fundamental state."""
    return AffineMap(0 * pie.left.state + 1, 0 * pie.left.inputs, 0 * pie.left.data)


def _stacked_kernels(
    maps: Sequence[AffineMap], ranges: Sequence[Space], sources: Sequence[Space]
) -> list[np.ndarray]:
    """Return the six kernels of the one operator that has a block for each map and each of its arguments."""
    operators = [op._blocks for each in maps for op in (each.state, each.inputs, each.data)]
    # Where each block begins among the finite entries, and where among the functions.
    tops, lefts = ([_edges(counts) for counts in zip(*each, strict=True)] for each in (ranges, sources))
    kernels = []
    for k, ((row, column), side) in enumerate(zip(PARTS, SIDES, strict=True)):
        corners = itertools.product(tops[row][:-1], lefts[column][:-1])
        blocks = [
            (*corner, ChebyshevKernel.convert(op[k], side).coefficients)
            for op, corner in zip(operators, corners, strict=True)
            if not op[k].is_zero
        ]
        kernels.append(placed_sum((tops[row][-1], lefts[column][-1]), blocks))
    return kernels


def _edges(lengths: Iterable[int], first: int = 0) -> list[int]:
    return list(itertools.accumulate(lengths, initial=first))


def _ranges(edges: Sequence[int]) -> list[np.ndarray]:
    indices = np.arange(edges[-1])
    return [indices[start:stop] for start, stop in itertools.pairwise(edges)]


def _entries(spaces: Sequence[Space], degrees: Iterable[int]) -> list[list[np.ndarray]]:
    """Return, for each block of a stacked vector, the indices of each of its entries."""
    scalars, count = map(sum, zip(*spaces, strict=True))
    every = _ranges(_edges([1] * scalars + [degree + 1 for degree in itertools.islice(degrees, count)]))
    finite, functions = iter(every[:scalars]), iter(every[scalars:])
    return [[*itertools.islice(finite, n), *itertools.islice(functions, m)] for n, m in spaces]


def _by_degree(finite: int, functions: int, degree: int) -> tuple[np.ndarray, ...]:
    indices = np.arange(finite + functions * (degree + 1))
    return (*indices[:finite, None], *(indices[finite + k :: functions] for k in range(functions)))


def _consecutive(entries: Sequence[np.ndarray], first: int) -> tuple[np.ndarray, ...]:
    return tuple(_ranges(_edges(map(len, entries), first)))


def _gathered(index: Sequence[np.ndarray], sources: Sequence[np.ndarray]) -> np.ndarray:
    order = np.empty(sum(map(len, index)), int)
    for places, source in zip(index, sources, strict=True):
        order[places] = source[: len(places)]
    return order


def _scaled(matrix: Matrix, rows: np.ndarray, columns: np.ndarray) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return matrix * rows[:, None] * columns
    values = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    return scipy.sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def _block_sizes(whole: Matrix, places: _Places) -> np.ndarray:
    """Return the largest entry of the low-degree corner of each block, as ``[side, row, column]``."""
    corner = [own[:_CORNER] for own in places.index]
    chosen, starts = np.concatenate(corner), _edges(map(len, corner[:-1]))
    sizes = np.abs(dense(whole[np.concatenate([chosen, places.size + chosen])][:, chosen]))
    sizes = np.maximum.reduceat(sizes.reshape(2, len(chosen), -1), starts, 1)
    return np.maximum.reduceat(sizes, starts, 2)


def _balance(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return powers of two for rows and columns that, with a unit of time, bring all blocks near 1.

    This is Ward's least-squares balancing of a pencil. A change of units only shifts its answer.
    """
    count = sizes.shape[1]
    matrix, row, column = sizes.nonzero()
    places = np.column_stack([row, count + column, np.full(len(row), 2 * count)])
    powers = np.column_stack([np.ones((len(row), 2)), matrix])
    scales = np.exp2(np.rint(balancing_logs(places, sizes[matrix, row, column], 2 * count + 1, powers)))
    return scales[:count], scales[count:-1]
