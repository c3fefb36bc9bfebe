"""Norms and spectra of operators on a box, from finite sections in orthonormal Legendre bases.

An operator with a multiplier along an axis is not compact. Functions that crowd at one point of that axis see
only its fibre there: the operator on the other axes, in which each factor along this one is replaced by the
value of its multiplier. The fibres' spectra make up the essential spectrum, and their norms bound the
singular values from below.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

import attrs
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse.linalg
from numpy.polynomial import Legendre

from galerkin.errors import GalerkinError, warn_inaccurate
from galerkin.matrices.assembly import Assembler
from galerkin.spectra.comparison import movements, ranked, warn_unsettled
from galerkin.spectra.modes import without_rounding_phase
from opvar.numerics.bases import legendre_norms
from opvar.operators import Opvar
from opvar.tensors.boxes import Component, space_text
from opvar.tensors.functions import BoxFunction
from opvar.tensors.operators import TensorOpvar
from opvar.tensors.separation import outer_products

# All eigenvalues of 2,000 rows take seconds. A few values by Arnoldi's method pay from a few hundred rows.
_MOST_DENSE, _LEAST_ITERATIVE, _MOST_ITERATIVE = 2000, 300, 150_000
# Spare Arnoldi values, which let the copies of a repeated eigenvalue appear.
_SPARE_VALUES = 12
_NORM_TOLERANCE, _EIGENVALUE_TOLERANCE, _ROUNDING = 1e-11, 1e-8, 4e-15
# A value that moves by less than this share of its gap is an eigenvalue that is still converging.
_CONVERGING = 1e-2
# Each sample of a fibre costs a decomposition.
_MOST_FIBRES, _SPECTRUM_FIBRES, _MOST_STARTS = 4000, 200, 6
# The search ends after this many sections in a row with no value still converging.
_PATIENCE = 2
# Arnoldi's method needs a few restarts on a compact operator, and never ends on one without eigenvalues.
_RESTARTS = 100

Entries = dict[tuple[int, int], list[dict[str, Any]]]


@attrs.frozen(eq=False)
class _TensorSection:
    """A matrix of sums of Kronecker products. `counts` has the number of coefficients along each axis."""

    counts: dict[str, int]
    rows: list[Component | None]
    columns: list[Component | None]
    entries: Entries

    def sizes(self, space: list[Component | None]) -> list[int]:
        """A component that is None takes no part."""
        return [0 if axes is None else math.prod(self.counts.get(a, 1) for a in axes) for axes in space]

    @property
    def shape(self) -> tuple[int, int]:
        return sum(self.sizes(self.rows)), sum(self.sizes(self.columns))

    def dense(self) -> np.ndarray:
        blocks = [[np.zeros((m, n)) for n in self.sizes(self.columns)] for m in self.sizes(self.rows)]
        for (i, j), products in self.entries.items():
            blocks[i][j] = np.asarray(sum(reduce(np.kron, product.values()) for product in products))
        return np.block(blocks)

    def times(self, vector: np.ndarray) -> np.ndarray:
        parts = np.split(vector.ravel(), np.cumsum(self.sizes(self.columns))[:-1])
        images = [np.zeros(size) for size in self.sizes(self.rows)]
        for (i, j), products in self.entries.items():
            for product in products:
                array = parts[j]
                for matrix in product.values():
                    array = (matrix @ array.reshape(matrix.shape[1], -1)).T
                images[i] = images[i] + array.ravel()
        return np.concatenate(images)

    def linear_operator(self) -> scipy.sparse.linalg.LinearOperator:
        mirrored = {
            (j, i): [{axis: matrix.conj().T for axis, matrix in product.items()} for product in products]
            for (i, j), products in self.entries.items()
        }
        adjoint = _TensorSection(self.counts, self.columns, self.rows, mirrored)
        dtype = self.times(np.zeros(self.shape[1])).dtype
        return scipy.sparse.linalg.LinearOperator(self.shape, self.times, adjoint.times, dtype=dtype)

    def singular_values(self, k: int) -> np.ndarray:
        least = min(self.shape)
        if least <= max(_LEAST_ITERATIVE, 4 * (k + _SPARE_VALUES)):
            return scipy.linalg.svdvals(self.dense())[:k] if least else np.zeros(0)
        if not self.entries:
            return np.zeros(k)
        wanted = k + _SPARE_VALUES * (k > 1)
        values = scipy.sparse.linalg.svds(
            self.linear_operator(), wanted, v0=_start(least), return_singular_vectors=False
        )
        return np.sort(values)[::-1][:k]


def _start(size: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(size)


def _orthonormal_matrix(factor: Opvar, count: int) -> np.ndarray:
    norms = legendre_norms(count - 1, factor.domain.length)
    target, source = (norms if space.functions else np.ones(1) for space in (factor.range, factor.source))
    matrix = Assembler.of(factor).sparse(count - 1, count - 1, basis="legendre").toarray()
    return target[:, None] * matrix / source


def _sections(operator: TensorOpvar, wanted: int) -> Iterator[_TensorSection]:
    """Yield ever larger sections, at least two."""
    products = [product for own in operator.entries.values() for product in own]
    # The first section must see most of the kernels' detail, or two could agree by missing it.
    counts = {
        axis: 6
        + round(wanted ** (1 / len(operator.domain)))
        + max((_detail(p[k]) for p in products), default=0) // 2
        for k, axis in enumerate(operator.domain)
    }
    for step in itertools.count():
        section = _TensorSection(counts, list(operator.range), list(operator.source), {})
        if max(section.shape) > _MOST_ITERATIVE or max(counts.values()) > _MOST_DENSE:
            if step < 2:
                raise GalerkinError(
                    f"this needs matrices of more than {_MOST_ITERATIVE:,} rows",
                    "ask for fewer values, or work with the factors in operator.entries",
                )
            return
        for index, own in operator.entries.items():
            section.entries[index] = [
                {axis: _orthonormal_matrix(f, counts[axis]) for axis, f in zip(counts, p, strict=True)}
                for p in own
            ]
        yield section
        # An odd step, as sections of one parity can share a false eigenvalue by symmetry.
        counts = {axis: count + (count // 3 | 1) for axis, count in counts.items()}


def _detail(factor: Opvar) -> int:
    return max(
        max(kernel.coefficients.shape[:2])
        for kernel in (factor.Q1, factor.Q2, factor.R0, factor.R1, factor.R2)
    )


@attrs.frozen(eq=False)
class _Fibres:
    """The fibres of a section over the points of some axes, each of which is mapped to [-1, 1]."""

    section: _TensorSection
    multipliers: dict[tuple[int, int], list[tuple[dict[str, np.ndarray], dict[str, np.ndarray]]]]
    degrees: dict[str, int]

    @classmethod
    def all_of(cls, operator: TensorOpvar, section: _TensorSection) -> Iterator["_Fibres"]:
        axes = list(operator.domain)
        for frozen in (set(c) for n in range(len(axes)) for c in itertools.combinations(axes, n + 1)):
            rows, columns = (
                [c if frozen <= set(c) else None for c in s] for s in (operator.range, operator.source)
            )
            counts = {axis: count for axis, count in section.counts.items() if axis not in frozen}
            empty = _TensorSection(counts, rows, columns, {})
            if not all(empty.shape):
                continue
            multipliers: Any = {}
            for index, products in operator.entries.items():
                for product, matrices in zip(products, section.entries[index], strict=True):
                    kernels = {axis: f.R0 for axis, f in zip(axes, product, strict=True) if axis in frozen}
                    if not any(kernel.is_zero for kernel in kernels.values()):
                        series = {axis: kernel.coefficients.ravel() for axis, kernel in kernels.items()}
                        multipliers.setdefault(index, []).append((series, matrices))
            every = [series for own in multipliers.values() for series, _ in own]
            degrees = {axis: max((len(own[axis]) - 1 for own in every), default=0) for axis in sorted(frozen)}
            yield cls(empty, multipliers, {axis: degree for axis, degree in degrees.items() if degree})

    def at(self, place: Sequence[float]) -> _TensorSection:
        point = dict(zip(self.degrees, place, strict=True))

        def value(axis: str, series: np.ndarray) -> np.ndarray:
            return np.polynomial.chebyshev.chebval(np.full((1, 1), point.get(axis, 0.0)), series)

        entries = {
            index: [
                matrices | {axis: value(axis, c) for axis, c in series.items()} for series, matrices in own
            ]
            for index, own in self.multipliers.items()
        }
        return attrs.evolve(self.section, entries=entries)

    def grids(self, least: int = 0) -> list[np.ndarray]:
        """Return two points for each degree of the multipliers, along each axis on which they vary."""
        counts = [max(2 * degree + 3, least) for degree in self.degrees.values()]
        if math.prod(counts) > _MOST_FIBRES:
            warn_inaccurate(
                "The multiplier varies too fast for a full search: a narrow peak of it may be missed.",
                stacklevel=2,
            )
            counts = [min(count, int(_MOST_FIBRES ** (1 / len(counts)))) for count in counts]
        return [np.cos(np.linspace(0, np.pi, count)) for count in counts]

    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the centres and radii of discs that cover the fibres' eigenvalues."""
        if not self.multipliers:
            return np.zeros(1), np.zeros(1)
        grids = self.grids(int(_SPECTRUM_FIBRES ** (1 / max(len(self.degrees), 1))))
        values = np.array([np.linalg.eigvals(self.at(point).dense()) for point in itertools.product(*grids)])
        values = values.reshape(*map(len, grids), -1)
        radii = np.zeros(values.shape)
        # An eigenvalue between two samples is no farther from one of them than they are from each other.
        for index, (axis, step) in itertools.product(
            np.ndindex(values.shape[:-1]), itertools.product(range(len(grids)), (-1, 1))
        ):
            if 0 <= index[axis] + step < len(grids[axis]):
                neighbour = values[(*index[:axis], index[axis] + step, *index[axis + 1 :])]
                radii[index] = np.maximum(radii[index], movements(values[index], neighbour))
        return values.ravel(), radii.ravel()

    def largest_norm(self) -> float:
        def norm(point: Any) -> float:
            return float(self.at(point).singular_values(1)[0])

        if not self.multipliers:
            return 0.0
        sampled = sorted(((norm(point), point) for point in itertools.product(*self.grids())), reverse=True)
        best = sampled[0][0]
        if not (self.degrees and best):
            return best
        # Between two points of that grid a polynomial rises by less than a factor of sqrt(2) for each axis.
        starts = [point for value, point in sampled[:_MOST_STARTS] if value * 2 ** (len(point) / 2) > best]
        options = {"ftol": 1e-15, "gtol": 1e-9}
        bounds = [(-1, 1)] * len(self.degrees)
        peaks = (
            scipy.optimize.minimize(
                lambda p: -norm(p) / best, start, bounds=bounds, jac="3-point", options=options
            )
            for start in starts
        )
        return best * max(1.0, *(-peak.fun for peak in peaks))


def tensor_singular_values(operator: TensorOpvar, k: int) -> np.ndarray:
    """Return the k largest singular values, which never fall below the norm of any fibre."""
    operator = operator.numeric()
    if 0 in operator.shape:
        return np.empty(0)
    found = (_with_fibres(operator, section, k) for section in _sections(operator, k))
    for coarse, fine in itertools.pairwise(found):
        change = np.abs(fine - coarse) if len(fine) == len(coarse) else np.inf * fine
        if np.all(change <= _NORM_TOLERANCE * fine + _ROUNDING * fine[0]):
            return fine
    warn_unsettled(change, fine, stacklevel=4)
    return fine


def _with_fibres(operator: TensorOpvar, section: _TensorSection, k: int) -> np.ndarray:
    essential = max((fibres.largest_norm() for fibres in _Fibres.all_of(operator, section)), default=0.0)
    return np.maximum(section.singular_values(k), essential)


def tensor_eigenpairs(operator: TensorOpvar, k: int, with_functions: bool) -> tuple[np.ndarray, list[Any]]:
    """Return up to k eigenvalues, the farthest from the essential spectrum first, and their functions."""
    if operator.source != operator.range:
        raise GalerkinError(
            f"an operator from {space_text(operator.source)} to {space_text(operator.range)} "
            "has no eigenvalues",
            "use singular_values for one that is not square",
        )
    if 0 in operator.shape:
        return np.empty(0), []
    operator, coarse, settled, idle = operator.numeric(), None, False, 0
    for section in _sections(operator, k):
        if (spectrum := _spectrum(operator, section, k, with_functions)) is None:
            break
        values, vectors, gaps = spectrum
        size = np.abs(values).max()
        errors = movements(values, np.empty(0) if coarse is None else coarse) + _ROUNDING * size
        # Rounding moves the small eigenvalues of a matrix that is not normal far more than its entries.
        gaps[gaps <= (1e-7 if values.imag.any() else 1e-13) * size] = 0
        candidates = np.flatnonzero((gaps > 0) & (errors <= _CONVERGING * gaps))
        order = itertools.islice(ranked(values[candidates], gaps[candidates], errors[candidates]), k)
        best = candidates[list(order)]
        chosen = best[errors[best] <= _EIGENVALUE_TOLERANCE * gaps[best] + 2 * _ROUNDING * size]
        found, coarse, idle = (
            (section, values, vectors, chosen),
            values,
            idle + 1 if len(chosen) == len(best) else 0,
        )
        leading = len(chosen) == k and gaps[chosen].min() >= np.sort(gaps)[-k] * (1 - _CONVERGING)
        if settled := leading or idle > _PATIENCE:
            break
    if coarse is None:
        raise GalerkinError(
            f"this needs dense matrices of more than {_MOST_DENSE:,} rows", "ask for fewer values"
        )
    if not settled:
        message = "The largest matrices did not settle all eigenvalues; those in doubt are left out."
        warn_inaccurate(message, stacklevel=4)
    section, values, vectors, chosen = found
    functions = [_functions(operator, section, vectors[:, i]) for i in chosen] if with_functions else []
    return values[chosen], functions


def _spectrum(
    operator: TensorOpvar, section: _TensorSection, k: int, with_vectors: bool
) -> tuple[np.ndarray, Any, np.ndarray] | None:
    """Return eigenvalues, eigenvectors and distances from the essential spectrum; None if too costly."""
    discs = [(np.zeros(0), np.zeros(0))]
    for fibres in _Fibres.all_of(operator, section):
        if fibres.multipliers and fibres.section.shape[0] > _MOST_DENSE:
            return None
        discs.append(fibres.spectrum())
    (points, radii), size = map(np.concatenate, zip(*discs, strict=True)), section.shape[0]
    one_point = points.size and np.ptp(points) == 0
    if one_point and size > max(_LEAST_ITERATIVE, 4 * (k + _SPARE_VALUES)) and section.entries:
        identity = scipy.sparse.linalg.aslinearoperator(scipy.sparse.eye_array(size))
        shifted = section.linear_operator() - np.real_if_close(points[0]).item() * identity
        try:
            values, vectors = scipy.sparse.linalg.eigs(
                shifted, k + _SPARE_VALUES, v0=_start(size), maxiter=_RESTARTS
            )
        except scipy.sparse.linalg.ArpackError:
            return None
        values = values + points[0]
    elif size > _MOST_DENSE:
        return None
    else:
        matrix = section.dense()
        hermitian = np.abs(matrix - matrix.conj().T).max() <= 10 * _ROUNDING * np.abs(matrix).max()
        solvers = (np.linalg.eigvalsh, np.linalg.eigh) if hermitian else (np.linalg.eigvals, np.linalg.eig)
        values, vectors = solvers[1](matrix) if with_vectors else (solvers[0](matrix), None)
    values = values.astype(complex)
    values.imag[np.abs(values.imag) <= 10 * _ROUNDING * np.abs(values).max()] = 0
    if not points.size:
        return values, vectors, np.abs(values) + (np.abs(values).max() or 1)
    gaps = np.array([(np.abs(value - points) - radii).min() for value in values])
    return values, vectors, gaps


def _functions(operator: TensorOpvar, section: _TensorSection, vector: np.ndarray) -> Any:
    """Return the numbers and functions that a vector stands for: alone if there is one, else as a list."""
    box, results = operator.domain, []
    parts = np.split(without_rounding_phase(vector), np.cumsum(section.sizes(section.columns))[:-1])
    for axes, part in zip(operator.source, parts, strict=True):
        if not axes:
            results.append(part[0])
            continue
        terms = tuple(
            (
                1.0,
                tuple(
                    Legendre(c / legendre_norms(len(c) - 1, box[axis].length), box[axis].floats)
                    for c, axis in zip(product, axes, strict=True)
                ),
            )
            for product in outer_products(part.reshape([section.counts[axis] for axis in axes]), _ROUNDING)
        )
        results.append(BoxFunction({axis: box[axis] for axis in axes}, terms))
    return results[0] if len(results) == 1 else results
