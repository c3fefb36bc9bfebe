"""Two approximate inverses of the equations on a box, whose symbol in time is ``P0 + λ P1 + λ² P2``.

`ModalInverse` diagonalizes one operator along each axis, and keeps the diagonal of the equations in the
products of those eigenvectors (fast diagonalization). It is exact where the equations separate, and its
memory is linear in the unknowns. `SparseInverse` factors the equations with their coefficients cut to a low
degree. It serves any coupling and any transport, up to a moderate size.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from sympy import Symbol

from galerkin.box.axes import AxisBasis, AxisMesh, along, contract
from galerkin.box.equations import CALL_WORK, PRODUCT_WORK, BoxEquations, DiscreteTerm, Matrices, Sampled
from galerkin.integrators.factorization import SingularMatrixError

Solve = Callable[[np.ndarray], np.ndarray]

# Eigenvectors are used up to this condition number, which their products raise to the power of the dimension.
_MOST_CONDITION = 1e4
# A diagonal entry below this share of its natural size counts as zero.
_VANISHING = 1e-11
# Up to this many unknowns a dense factorization takes a few milliseconds, and no coefficient is cut.
_MOST_DENSE = 450
# Coefficients are cut to the least of these degrees that leaves at most this relative error.
_CUT_DEGREES, _CUT_ERROR = (0, 1, 2, 3, 4, 6, 8), 1e-3
# Stands for the degree of the grid, at which nothing is cut.
_WHOLE = -1
# An entry below this share of the sum of the sizes of its terms is an exact zero, blurred by rounding.
_ZERO = 1e-12
# The most entries of a sparse factorization, about 0.5 GB if they are complex.
MOST_FACTOR_ENTRIES = 2.5e7


def _as_array(coefficient: np.ndarray, dimensions: int) -> np.ndarray:
    """Return a coefficient as ``[1, axis 0, ...]``, at the middle one of its times."""
    if coefficient.ndim == 0:
        return coefficient.reshape((1,) * (dimensions + 1))
    return coefficient[len(coefficient) // 2][None]


def _integrals(coefficient: np.ndarray, weights: Matrices) -> np.ndarray:
    """Return the sums of a coefficient against ``weights[entry, point]`` along each axis."""
    sizes = coefficient.shape[1:]
    matrices = [
        own if own is None or size > 1 else own.sum(axis=1, keepdims=True)
        for own, size in zip(weights, sizes, strict=True)
    ]
    return contract(coefficient, matrices)[0]


class _Modes(NamedTuple):
    """The eigenvectors along one axis, and the rows of the inverse of the mass matrix times them."""

    right: np.ndarray
    left: np.ndarray
    orthogonal: bool


def _modes(
    basis: AxisBasis, axis: Symbol, index: int, terms: Sequence[tuple[DiscreteTerm, np.ndarray]]
) -> _Modes:
    """Diagonalize the terms that act along one axis alone, with coefficients averaged over the others."""
    mesh, free = basis.mesh, basis.free

    def profile(coefficient: np.ndarray) -> np.ndarray:
        return np.moveaxis(coefficient, index + 1, 0).reshape(coefficient.shape[index + 1], -1).mean(axis=1)

    local = [(term.source, coefficient) for term, coefficient in terms if term.source.local]
    own = [(a, c) for a, c in local if not a.dt and a.order(axis) == a.space_order]
    # The mass is the weight of the leading term that has no derivative along this axis.
    others = [(a, c) for a, c in local if not a.order(axis) and (a.dt or a.space_order)]
    density = np.ones(1)
    if others:
        density = profile(np.abs(max(others, key=lambda pair: (pair[0].dt, pair[0].space_order))[1]))
        density = np.maximum(density / (density.max() or 1.0), 1e-8)
    values = basis.table()[:, :free]
    triangle = np.asarray(np.linalg.qr(np.sqrt(density * mesh.weights)[:, None] * values, mode="r"))
    vectors = inverse = np.eye(free)
    if order := max((a.space_order for a, _ in own), default=0):
        stiffness = basis.tests[:free] @ sum(
            profile(c)[:, None] * basis.table(a.space_order)[:, :free] for a, c in own
        )
        vectors, inverse = _eigenvectors(stiffness, triangle, order)
    from_triangle = scipy.linalg.solve_triangular(triangle, np.eye(free), check_finite=False)
    return _Modes(
        from_triangle @ vectors, inverse @ from_triangle.conj().T, np.allclose(inverse, vectors.conj().T)
    )


def _eigenvectors(stiffness: np.ndarray, triangle: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvectors in the orthonormal basis ``triangle⁻¹``, and their inverse."""
    mass = triangle.conj().T @ triangle
    norms = np.sqrt(mass.diagonal().real)
    quotients = stiffness / norms / norms[:, None]
    sizes, total = np.sort(np.abs(quotients).max(axis=1)), np.trace(quotients)
    sizes = sizes[sizes > 1e-12 * sizes[-1]] if sizes[-1] else np.ones(1)
    # A shift halfway through the spectrum, on a logarithmic scale, keeps digits at both of its ends.
    shift = math.sqrt(sizes[0] * sizes[-1]) * (total / abs(total) if abs(total) > 1e-8 * sizes[-1] else 1.0)
    try:
        resolvent = shift * triangle @ np.linalg.solve(stiffness + shift * mass, triangle.conj().T)
    except np.linalg.LinAlgError:
        return np.eye(len(mass)), np.eye(len(mass))
    skew = resolvent - resolvent.conj().T
    if np.abs(skew).max() > 1e-9 * np.abs(resolvent).max():
        vectors = np.linalg.eig(resolvent)[1]
        if np.linalg.cond(vectors) < _MOST_CONDITION:
            return vectors, np.linalg.inv(vectors)
    vectors = np.linalg.eigh(1j * skew if order % 2 else resolvent + resolvent.conj().T)[1]
    return vectors, vectors.conj().T


class ModalInverse:
    """The diagonal of each state's own terms, in the eigenvectors along its axes."""

    def __init__(self, equations: BoxEquations, rows: Sequence[Sampled]) -> None:
        self._equations = equations
        self._states: list[tuple[str, tuple[slice, ...], list[_Modes | None], tuple[int, ...]]] = []
        parts: list[list[np.ndarray]] = [[] for _ in range(equations.problem.time_order + 1)]
        floors: list[list[np.ndarray]] = [[] for _ in parts]
        for sampled in rows[: len(equations.equations)]:
            row, bases = sampled.row, equations.own_bases(sampled.row.state)
            terms = [
                (term, _as_array(coefficient, len(bases)))
                for term, coefficient in zip(row.terms, sampled.coefficients, strict=True)
                if term.key[0] == row.state and not term.key[2]
            ]
            modes = [
                basis and _modes(basis, axis, index, terms)
                for index, (axis, basis) in enumerate(zip(equations.meshes, bases, strict=True))
            ]
            shape = tuple(basis.free if basis else 1 for basis in bases)
            self._states.append((row.state, row.place, modes, shape))
            lefts = [own and own.left @ test for own, test in zip(modes, row.tests, strict=True)]
            diagonals: list = [np.zeros(shape) for _ in parts]
            natural = [0.0 for _ in parts]
            for term, coefficient in terms:
                weights = [
                    None
                    if own is None or left is None or table is None
                    else left * (table[:, : len(left)] @ own.right).T
                    for own, left, table in zip(modes, lefts, term.matrices, strict=True)
                ]
                diagonals[term.key[1]] = diagonals[term.key[1]] + _integrals(coefficient, weights)
                natural[term.key[1]] += equations.term_size(term, coefficient)
            for k, (diagonal, size) in enumerate(zip(diagonals, natural, strict=True)):
                parts[k].append(diagonal.ravel())
                floors[k].append(np.full(diagonal.size, size))
            equations.work += 100 * CALL_WORK * len(bases) + 3 * sum(size**3 for size in shape)
        self.diagonals = [np.concatenate(each) for each in parts]
        self._floors = [np.concatenate(each) for each in floors]
        arrays = [own.right for _, _, modes, _ in self._states for own in modes if own]
        self.real = not any(map(np.iscomplexobj, [*self.diagonals, *arrays]))
        self.entries = len(self.diagonals[0])
        # The entries are then Rayleigh quotients, which show no growth that the energy rules out.
        self.orthogonal = all(own.orthogonal for _, _, modes, _ in self._states for own in modes if own)
        self._grams: dict[tuple[int, int | None], tuple[np.ndarray, np.ndarray]] = {}

    def forward(self, residuals: np.ndarray) -> np.ndarray:
        views = self._equations.split(residuals)
        parts = [
            contract(views[name][:, *place], [own and own.left for own in modes]).reshape(len(residuals), -1)
            for name, place, modes, _ in self._states
        ]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def backward(self, amplitudes: np.ndarray) -> np.ndarray:
        result = np.zeros((len(amplitudes), self._equations.size), amplitudes.dtype if self.real else complex)
        views, start = self._equations.split(result), 0
        for name, place, modes, shape in self._states:
            part = amplitudes[:, start : (start := start + math.prod(shape))].reshape(-1, *shape)
            views[name][:, *place] = contract(part, [own and own.right for own in modes])
            self._equations.work += 10 * CALL_WORK + part.size * (10 + 2 * PRODUCT_WORK * sum(shape))
        return result

    def times(self, power: int, amplitudes: np.ndarray) -> np.ndarray:
        return self.diagonals[power] * amplitudes

    def _symbol(self, rate: complex) -> tuple[np.ndarray, np.ndarray]:
        diagonal, natural = self.diagonals[-1], self._floors[-1]
        for lower, floor in zip(self.diagonals[-2::-1], self._floors[-2::-1], strict=True):
            diagonal, natural = rate * diagonal + lower, abs(rate) * natural + floor
        return diagonal, natural

    def is_singular(self, rate: complex) -> bool:
        """Whether an entry of the diagonal vanishes. The equations are singular too, unless coupled."""
        diagonal, natural = self._symbol(rate)
        return bool((np.abs(diagonal) <= _VANISHING * natural).any())

    def solver(self, rate: complex) -> Solve:
        diagonal, natural = self._symbol(rate)
        vanishing = np.abs(diagonal) <= _VANISHING * natural
        reciprocals = 1 / (
            np.where(vanishing, natural + (natural == 0), diagonal) if vanishing.any() else diagonal
        )
        return partial(np.multiply, reciprocals)

    @property
    def rate(self) -> float:
        """The size of a slow eigenvalue, from the coefficients and the lengths of the axes."""
        with np.errstate(all="ignore"):
            rates = [(self._floors[0] / floor) ** (1 / k) for k, floor in enumerate(self._floors[1:], 1)]
        own = np.fmin.reduce([np.full(self.entries, np.inf), *rates])
        own = own[(own > 0) & (own < np.inf)]
        return float(np.median(own)) if len(own) else 1.0

    def roots(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the values of λ at which an entry of the diagonal vanishes, and the indices of those."""
        constant, linear, quadratic = (*self.diagonals, 0 * self.diagonals[0], 0 * self.diagonals[0])[:3]
        with np.errstate(all="ignore"):
            root = np.sqrt(linear**2 - 4 * constant * quadratic + 0j)
            far = -(linear + np.where((root * linear.conj()).real < 0, -root, root)) / 2
            both = np.concatenate([constant / far, far / quadratic])
        finite = np.flatnonzero(np.isfinite(both))
        return both[finite], finite % self.entries

    def lifts(self, residuals: np.ndarray) -> np.ndarray:
        """Return the coordinates at which the models of the conditions have these residuals."""
        equations = self._equations
        complex_bases = any(np.iscomplexobj(basis.combinations) for basis in equations.bases.values())
        result = np.zeros(residuals.shape, complex if complex_bases else residuals.dtype)
        given, found = equations.split(residuals), equations.split(result)
        for name in equations.shapes:
            bases = equations.own_bases(name)
            for index, own in enumerate(bases):
                if own is None or not own.scales:
                    continue
                whole = [slice(own.free, None) if k == index else slice(None) for k in range(len(bases))]
                place = [slice(b.free) if b and k < index else whole[k] for k, b in enumerate(bases)]
                grams = [
                    (None, None) if b is None or k == index else self._gram(b, place[k].stop)
                    for k, b in enumerate(bases)
                ]
                rest = given[name][:, *place]
                if index:
                    rest = rest - contract(found[name][:, *whole], [gram for gram, _ in grams])
                found[name][:, *place] = contract(rest, [inverse for _, inverse in grams])
        return result

    def _gram(self, basis: AxisBasis, count: int | None) -> tuple[np.ndarray, np.ndarray]:
        if (key := (id(basis), count)) not in self._grams:
            gram = basis.tests[:count] @ basis.table()
            self._grams[key] = gram, np.linalg.inv(gram[:, :count])
        return self._grams[key]


def _cut(
    coefficient: np.ndarray, index: int, mesh: AxisMesh, degrees: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Return a coefficient at the first degree along an axis that fits it, and a generic such function."""
    generic = 1.5 + np.sin(np.arange(len(mesh.points)) ** 2)
    for degree in degrees:
        if degree == _WHOLE:
            return coefficient, generic
        smoothing = mesh.smoothing(degree)
        smooth = along(coefficient, smoothing, index + 1)
        if np.abs(smooth - coefficient).max() <= _CUT_ERROR * np.median(np.abs(coefficient)):
            break
    return smooth, smoothing @ generic


def _entries(
    equations: BoxEquations, sampled: Sampled, degrees: Sequence[int]
) -> Iterator[tuple[int, list[tuple[np.ndarray, np.ndarray]], str, Callable[[], np.ndarray]]]:
    """Yield for each term its power of λ, its rows and columns along each axis, its state and entries."""
    row, meshes = sampled.row, list(equations.meshes.values())
    for term, coefficient in zip(row.terms, sampled.coefficients, strict=True):
        if term.key[0] not in equations.shapes or term.key[2]:
            continue
        coefficient, pairs, weights = _as_array(coefficient, len(meshes)), [], []
        for index, (test, table) in enumerate(zip(row.tests, term.matrices, strict=True)):
            test, table = (np.ones((1, 1)) if each is None else each for each in (test, table))
            table = np.broadcast_to(table, (test.shape[1], table.shape[1]))
            generic: np.ndarray | float = 1.0
            if coefficient.shape[index + 1] > 1:
                coefficient, generic = _cut(coefficient, index, meshes[index], degrees)
            sizes = np.abs((test * generic) @ table)
            i, j = np.nonzero(sizes > _ZERO * (np.abs(test) @ np.abs(table)))
            pairs.append((i + (row.place[index].start or 0), j))
            weights.append(test[i] * table[:, j].T)
        yield term.key[1], pairs, term.key[0], lambda c=coefficient, w=weights: _integrals(c, w)  # type: ignore[misc]


def _flat(indices: Sequence[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    flat = np.zeros((), np.int32)
    for own, size in zip(indices, shape, strict=True):
        flat = np.add.outer(flat * np.int32(size), own.astype(np.int32))
    return flat.ravel()


def assembled(
    equations: BoxEquations,
    rows: Sequence[Sampled],
    degrees: Sequence[int] = (_WHOLE,),
    most: float = math.inf,
) -> list[scipy.sparse.csr_array] | None:
    """Return P0, P1, ... without the delayed terms, or None if a term has more than `most` entries.

    Coefficients are cut to the first of the `degrees` that fits them, or else to the last.
    """
    size = equations.size
    terms = [(sampled.row.state, *each) for sampled in rows for each in _entries(equations, sampled, degrees)]
    if any(math.prod(len(i) for i, _ in pairs) > most for _, _, pairs, _, _ in terms):
        return None
    parts: list[list[tuple[np.ndarray, ...]]] = [[] for _ in range(equations.problem.time_order + 1)]
    for state, power, pairs, name, values in terms:
        i, j = (
            _flat(indices, equations.shapes[own]) + np.int32(equations.slices[own].start)
            for indices, own in zip(zip(*pairs, strict=True), (state, name), strict=True)
        )
        parts[power].append((values().ravel(), i, j))
        equations.work += 50 * CALL_WORK + 60 * len(i)
    empty = (np.zeros(0), np.zeros(0, np.int32), np.zeros(0, np.int32))
    triplets = (tuple(map(np.concatenate, zip(empty, *own, strict=True))) for own in parts)
    return [scipy.sparse.csr_array((data, (i, j)), shape=(size, size)) for data, i, j in triplets]


class SparseInverse:
    """The factors of the assembled equations, conditions included."""

    def __init__(self, equations: BoxEquations, matrices: list[scipy.sparse.csr_array]) -> None:
        self._equations, self._matrices = equations, matrices
        self.real = not any(map(np.iscomplexobj, matrices))
        stored = max(matrix.nnz for matrix in matrices)
        self.entries = min(_fill(equations, stored), equations.size**2)
        self._dense = equations.size <= _MOST_DENSE or (
            equations.size <= 3000 and stored > equations.size**2 / 8
        )

    @classmethod
    def of(cls, equations: BoxEquations, rows: Sequence[Sampled], factors: int = 1) -> "SparseInverse | None":
        """Return None if this many factorizations would not fit in the memory allowed."""
        most = MOST_FACTOR_ENTRIES / factors
        if equations.size**2 > most:
            most /= _fill(equations, 1)
        if equations.size > most / 3:
            return None
        choices = [(_WHOLE,)] if equations.size <= _MOST_DENSE else [(*_CUT_DEGREES, _WHOLE), _CUT_DEGREES]
        matrices = next(filter(None, (assembled(equations, rows, each, most) for each in choices)), None)
        return None if matrices is None else cls(equations, matrices)

    def forward(self, residuals: np.ndarray) -> np.ndarray:
        return residuals

    backward = forward

    def times(self, power: int, vectors: np.ndarray) -> np.ndarray:
        return (self._matrices[power] @ vectors.T).T

    def solver(self, rate: complex) -> Solve:
        matrix = self._matrices[-1]
        for lower in self._matrices[-2::-1]:
            matrix = rate * matrix + lower
        sizes = abs(matrix).max(axis=1).toarray().ravel()
        if not sizes.all():
            raise SingularMatrixError
        matrix = scipy.sparse.diags_array(1 / sizes) @ matrix
        solve, entries = self._factor(matrix)
        equations, real = self._equations, matrix.dtype.kind != "c"
        equations.work += (1 if real else 3) * entries * (0.03 * equations.size if self._dense else 60)

        def solved(rows: np.ndarray) -> np.ndarray:
            if real and rows.dtype.kind == "c":
                return solved(rows.real) + 1j * solved(rows.imag)
            equations.work += 5 * CALL_WORK + (1 if real else 3) * entries * rows.size / equations.size
            return solve((rows / sizes).T.astype(matrix.dtype)).T

        return solved

    def _factor(self, matrix: scipy.sparse.csr_array) -> tuple[Solve, int]:
        if self._dense:
            factor, solve = scipy.linalg.get_lapack_funcs(("getrf", "getrs"), dtype=matrix.dtype)
            factors, pivots, failed = factor(matrix.toarray(order="F"), overwrite_a=True)
            if failed:
                raise SingularMatrixError
            return lambda columns: solve(factors, pivots, columns)[0], factors.size
        try:
            # The pattern is nearly symmetric, and pivots off the diagonal would spoil its ordering.
            sparse = scipy.sparse.linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=1e-3)
        except RuntimeError:
            raise SingularMatrixError from None
        return sparse.solve, sparse.nnz


def _fill(equations: BoxEquations, stored: int) -> int:
    """Return about how many entries the factors have: nested dissection adds a log in 2D, a root in 3D."""
    flat = equations.problem.dimension <= 2
    return int(stored * (math.log2(equations.size) if flat else 3 * equations.size ** (1 / 3)))
