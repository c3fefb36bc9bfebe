"""LU factors of combinations of two matrices, by the routine that suits their pattern."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import lapack

from galerkin.integrators.problem import Matrix

# Takes right-hand sides as rows and returns the solutions as rows.
Solve = Callable[[np.ndarray], np.ndarray]

# Below this size the dense routines win whatever the pattern.
_SMALL = 32
# A band is worth storing while it has at most this many entries for each nonzero one.
_BAND_WASTE = 12
# The most entries of several combinations that are formed in one go.
_TOGETHER = 50_000
_CACHED_COLUMNS = 1024


class SingularMatrixError(ArithmeticError):
    """A pivot is exactly zero, or an entry is not finite."""


class Triplets(NamedTuple):
    """The entries of a square matrix. Those in one place add up."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class Combinations:
    """Factors ``p * first + q * second``: dense, banded, or sparse if dense rows break the band.

    The two are matrices whose unknowns rise in degree, or `Triplets` in any order, of the given `size`.

    Attributes:
        band: the diagonals below and above the main one, if they are stored as a band.
        entries: about as many numbers as one set of factors holds.
    """

    def __init__(self, first: Matrix | Triplets, second: Matrix | Triplets, size: int | None = None) -> None:
        self._by_degree, self._size = size is None, size or first.shape[0]  # type: ignore[union-attr]
        size, pair = self._size, [first, second]
        self.band: tuple[int, int] | None = None
        self.entries = size * size
        if self._by_degree and size <= _SMALL:
            self._matrices = [dense(each) for each in pair]
            self._row_sizes = [np.abs(each).sum(axis=1) for each in self._matrices]
            return
        triplets = [_triplets(each) for each in pair]
        self._row_sizes = [np.bincount(each.rows, np.abs(each.values), size) for each in triplets]
        offsets = np.concatenate([[0], *(each.rows - each.columns for each in triplets)])
        below, above = int(offsets.max()), int(-offsets.min())
        height = 2 * below + above + 1
        if (height < size or not self._by_degree) and height * size <= _BAND_WASTE * len(offsets):
            self.band, self.entries = (below, above), height * size
            self._matrices = [_band_storage(each, below, above, size) for each in triplets]
        elif self._by_degree and (isinstance(first, np.ndarray) or len(offsets) > 0.1 * size * size):
            self._matrices = [dense(each) for each in pair]
        else:
            self.entries = 4 * len(offsets)
            self._matrices = [
                scipy.sparse.csr_array((each.values, each[:2]), (size, size)) for each in triplets
            ]

    def factor(self, p: complex, q: complex) -> Solve:
        """Return the solver of ``(p * first + q * second) z = r``."""
        return self.factors(p, np.array([q]))[0]

    def factors(self, p: complex, qs: np.ndarray) -> list[Solve]:
        """Return the solvers for several q of like size. Small matrices are formed together."""
        if len(qs) > 1 and len(qs) * self.entries > _TOGETHER:
            return [self.factor(p, q) for q in qs]
        scales, (first, second) = self._scales(p, qs), self._matrices
        if self.band is not None:
            solvers = [_banded_solver(band.T, *self.band) for band in self._bands(p, qs, scales)]
        elif isinstance(first, np.ndarray):
            # Transposes are in LAPACK's order, so they are factored in place.
            transposes = np.multiply.outer(qs, second.T * scales, order="C") + first.T * (p * scales)
            solvers = [_dense_solver(each.T) for each in transposes]
        else:
            scaled = (scipy.sparse.diags_array(scales) @ (p * first + q * second) for q in qs)
            solvers = [_sparse_solver(matrix, self._by_degree) for matrix in scaled]
        if np.result_type(p, qs, first.dtype, second.dtype).kind == "c":
            complex_scales = scales.astype(complex)
            return [partial(_scaled, solver, complex_scales) for solver in solvers]
        return [partial(_by_parts, solver, scales) for solver in solvers]

    def factor_together(self, p: complex, qs: np.ndarray) -> Solve:
        """Return the solver that takes one right-hand side for each q, as ``[q, unknown]``.

        Bands stand along the diagonal of one matrix, so that one call of LAPACK serves all.
        """
        if self.band is None:
            solvers = self.factors(p, qs)
            return lambda rows: np.vstack(
                [solve(row[None]) for solve, row in zip(solvers, rows, strict=True)]
            )
        scales = self._scales(p, qs)
        bands = self._bands(p, qs, scales)
        solve = _banded_solver(bands.reshape(-1, bands.shape[2]).T, *self.band)
        scaled = _scaled if bands.dtype.kind == "c" else _by_parts
        return partial(scaled, lambda rows: solve(rows.reshape(1, -1)).reshape(rows.shape), scales)

    def _scales(self, p: complex, qs: np.ndarray) -> np.ndarray:
        """Pivoting compares rows, so they are brought to one size; powers of two add no rounding."""
        sizes = abs(p) * self._row_sizes[0] + max(map(abs, qs.tolist())) * self._row_sizes[1]
        if not math.isfinite(sizes.max()):
            raise SingularMatrixError
        return np.ldexp(1.0, -np.frexp(sizes)[1])

    def _bands(self, p: complex, qs: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Return the transposes of LAPACK's storage, formed in pieces that stay in the processor's cache."""
        assert self.band is not None
        (below, above), (first, second) = self.band, self._matrices
        by_row = sliding_window_view(np.concatenate([np.ones(above), scales, np.ones(below)]), first.shape[1])
        bands = np.zeros((len(qs), self._size, below + first.shape[1]), np.result_type(p, qs, first, second))
        for start in range(0, self._size, _CACHED_COLUMNS):
            part = slice(start, start + _CACHED_COLUMNS)
            target = bands[:, part, below:]
            np.multiply(qs[:, None, None], second[part] * by_row[part], out=target)
            target += p * first[part] * by_row[part]
        return bands


def factor(matrix: Matrix) -> Solve:
    """Return the solver of one matrix."""
    return Combinations(matrix, matrix).factor(1.0, 0.0)


def _scaled(solve: Solve, scales: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return solve(rows * scales)


def _by_parts(solve: Solve, scales: np.ndarray, rows: np.ndarray) -> np.ndarray:
    if rows.dtype.kind == "c":
        return solve(rows.real * scales) + 1j * solve(rows.imag * scales)
    return solve(rows * scales)


def dense(matrix: Matrix) -> np.ndarray:
    """Return the matrix as a NumPy array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _triplets(matrix: Matrix | Triplets) -> Triplets:
    if isinstance(matrix, tuple):
        return Triplets(*matrix)
    if isinstance(matrix, np.ndarray):
        rows, columns = np.divmod(np.flatnonzero(matrix != 0), matrix.shape[1])
        return Triplets(rows, columns, matrix[rows, columns])
    entries = matrix.tocoo()
    kept = entries.data != 0
    return Triplets(entries.row[kept], entries.col[kept], entries.data[kept])


def _band_storage(entries: Triplets, below: int, above: int, size: int) -> np.ndarray:
    """Return the entries as ``[column, above + row - column]``."""
    width = below + above + 1
    places = entries.columns.astype(np.intp) * (width - 1) + entries.rows + above
    band = np.bincount(places, entries.values.real, size * width)
    if entries.values.dtype.kind == "c":
        band = band + 1j * np.bincount(places, entries.values.imag, size * width)
    return band.reshape(size, width)


def _dense_solver(matrix: np.ndarray) -> Solve:
    getrf, getrs = (
        (lapack.zgetrf, lapack.zgetrs) if matrix.dtype.kind == "c" else (lapack.dgetrf, lapack.dgetrs)
    )
    lu, pivots, info = getrf(matrix, overwrite_a=True)
    if info:
        raise SingularMatrixError
    return lambda rows: getrs(lu, pivots, rows.T, overwrite_b=True)[0].T


def _banded_solver(band: np.ndarray, below: int, above: int) -> Solve:
    gbtrf, gbtrs = (
        (lapack.zgbtrf, lapack.zgbtrs) if band.dtype.kind == "c" else (lapack.dgbtrf, lapack.dgbtrs)
    )
    lu, pivots, info = gbtrf(band, below, above, overwrite_ab=True)
    if info:
        raise SingularMatrixError
    return lambda rows: gbtrs(lu, below, above, rows.T, pivots, overwrite_b=True)[0].T


def _sparse_solver(matrix: Matrix, by_degree: bool) -> Solve:
    """If `by_degree`, eliminate from the high degrees down: the dense top rows come last and fill nothing."""
    try:
        if not by_degree:
            pivoted = scipy.sparse.linalg.splu(scipy.sparse.csc_array(matrix))
            return lambda rows: pivoted.solve(rows.T).T
        reversed_ = scipy.sparse.csc_array(matrix.tocsr()[::-1, ::-1])
        lu = scipy.sparse.linalg.splu(reversed_, permc_spec="NATURAL", diag_pivot_thresh=1e-4)
    except RuntimeError:
        raise SingularMatrixError from None

    def solve(rows: np.ndarray) -> np.ndarray:
        wanted = rows.T[::-1]
        found = lu.solve(wanted)
        # The pivoting is weak; one round of refinement makes up for it.
        return (found + lu.solve(wanted - reversed_ @ found))[::-1].T

    return solve
