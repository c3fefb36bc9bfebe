"""The matrices of a PIE at any degree, scaled so that the choice of units costs no accuracy."""

import itertools
from collections.abc import Iterable, Sequence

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
from pde.pie import AffineMap, Pie

# Up to this many unknowns, dense arrays beat the overhead of sparse ones.
_DENSE_SIZE = 160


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
        self._maps = [pie.left, pie.right, pie.primary, pie.output, *([_identity(pie)] if read_state else [])]
        stacked = [part for each in self._maps for part in (each, *(part for _, part in each.varying))]
        self._ranges = [each.state.range for each in stacked]
        self._sources = [op.source for op in (pie.left.state, pie.left.inputs, pie.left.data)]
        kernels = _stacked_kernels(stacked, self._ranges, self._sources)
        self._assembler = Assembler.of_kernels(*kernels, length=self.domain[1] - self.domain[0])
        self.functions = self._sources[0].functions
        self._scales: tuple[np.ndarray, np.ndarray] | None = None

    def at(self, degree: int) -> Matrices:
        """Return the matrices with every function of the fundamental state of the given degree, 1 or more."""
        (finite, functions), inputs = self._sources[0], sum(each.functions for each in self._sources[1:])
        out_degree = self._assembler.image_degree(degree)
        degrees = [degree] * functions + [min(degree + self.order, out_degree)] * inputs
        size = finite + functions * (degree + 1)
        assemble = self._assembler.dense if size <= _DENSE_SIZE else self._assembler.sparse
        whole = assemble(degrees, out_degree, basis=self.weight)
        rows, columns = _entries(self._ranges, itertools.repeat(out_degree)), _entries(self._sources, degrees)
        sizes = [1 + len(each.varying) for each in self._maps]
        left, right, *read = (rows[a:b] for a, b in itertools.pairwise(_edges(sizes)))
        if self._scales is None:
            self._scales = _balance(_block_sizes(whole, left[0] + right[0], columns[0]))
        row_scales, column_scales = self._scales

        index = _by_degree(finite, functions, degree)
        known = columns[1] + columns[2]
        order = np.concatenate([_gathered(index, columns[0]), *known])
        scales = np.ones(len(order))
        scales[:size] = _spread(index, column_scales)
        whole = _scaled(whole[:, order], None, scales)
        scales = _spread(index, row_scales)

        def equations(side: list[list[np.ndarray]]) -> Rows:
            parts = tuple((0, whole[np.concatenate(part)]) for part in side[1:])
            return Rows(_scaled(whole[_gathered(index, side[0])], scales, None), parts, index, scales)

        readout = self._readout(whole, read)
        inputs_index = _consecutive(known, size)
        return Matrices(equations(left), equations(right), readout, inputs_index, degree, out_degree)

    def _readout(self, whole: Matrix, maps: list[list[list[np.ndarray]]]) -> Rows:
        entries = [entry for constant, *_ in maps for entry in constant]
        firsts = _edges(len(constant) for constant, *_ in maps)
        placed = [(first, part) for first, each in zip(firsts, maps, strict=False) for part in each[1:]]
        parts = tuple((first, whole[np.concatenate(part)]) for first, part in placed)
        matrix = whole[np.concatenate(entries)]
        return Rows(matrix, parts, _consecutive(entries, 0), np.ones(matrix.shape[0]))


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


def _spread(index: Sequence[np.ndarray], values: np.ndarray) -> np.ndarray:
    spread = np.empty(sum(map(len, index)))
    for places, value in zip(index, values, strict=True):
        spread[places] = value
    return spread


def _scaled(matrix: Matrix, rows: np.ndarray | None, columns: np.ndarray | None) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return matrix * (columns if rows is None else rows[:, None])
    diagonal = scipy.sparse.diags_array(columns if rows is None else rows)
    return scipy.sparse.csr_array(matrix @ diagonal if rows is None else diagonal @ matrix)


def _block_sizes(whole: Matrix, rows: list[np.ndarray], columns: list[np.ndarray]) -> np.ndarray:
    """Return the largest entry of the low-degree corner of each block, as ``[side, row, column]``."""
    rows, columns = [entry[:8] for entry in rows], [entry[:8] for entry in columns]
    sizes = dense(abs(whole[:, np.concatenate(columns)][np.concatenate(rows)]))
    for axis, entries in enumerate((rows, columns)):
        sizes = np.maximum.reduceat(sizes, _edges(map(len, entries[:-1])), axis)
    return sizes.reshape(2, -1, len(columns))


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
