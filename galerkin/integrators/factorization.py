"""LU factors of combinations of two matrices, by the routine that suits their pattern."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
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


class SingularMatrixError(ArithmeticError):
    """A pivot is exactly zero."""


class Combinations:
    """Factors ``p * first + q * second``: dense, banded, or sparse if dense rows break the band."""

    def __init__(self, first: Matrix, second: Matrix) -> None:
        size = first.shape[0]
        self._row_sizes = [_row_sizes(first), _row_sizes(second)]
        self._matrices = [first, second]
        self._band: tuple[int, int] | None = None
        self.entries = size * size
        if size <= _SMALL:
            self._matrices = [dense(first), dense(second)]
            return
        triplets = [_triplets(first), _triplets(second)]
        offsets = np.concatenate([[0], *(rows - columns for rows, columns, _ in triplets)])
        below, above = int(offsets.max()), int(-offsets.min())
        height = 2 * below + above + 1
        if height < size and height * size <= _BAND_WASTE * len(offsets):
            self._band, self.entries = (below, above), height * size
            self._matrices = [_band_storage(*each, below, above, size) for each in triplets]
        elif isinstance(first, np.ndarray) or len(offsets) > 0.1 * size * size:
            self._matrices = [dense(first), dense(second)]
        else:
            self.entries = 4 * len(offsets)

    def factor(self, p: complex, q: complex) -> Solve:
        """Return the solver of ``(p * first + q * second) z = r``."""
        return self.factors(p, np.array([q]))[0]

    def factors(self, p: complex, qs: np.ndarray) -> list[Solve]:
        """Return the solvers for several q. Small matrices are formed together, which saves overhead."""
        if len(qs) > 1 and len(qs) * self.entries > _TOGETHER:
            return [self.factor(p, q) for q in qs]
        sizes = abs(p) * self._row_sizes[0] + np.abs(qs)[:, None] * self._row_sizes[1]
        # Pivoting compares rows, so they are brought to one size; powers of two add no rounding.
        scales = np.ldexp(1.0, -np.frexp(sizes)[1])
        first, second = self._matrices
        if self._band is not None:
            solvers = [_banded_solver(band.T, *self._band) for band in self._scaled_bands(p, qs, scales)]
        elif isinstance(first, np.ndarray):
            solvers = list(map(_dense_solver, (p * first + qs[:, None, None] * second) * scales[:, :, None]))
        else:
            solvers = [
                _sparse_solver(scipy.sparse.diags_array(own) @ (p * first + q * second))
                for q, own in zip(qs, scales, strict=True)
            ]
        if np.result_type(p, qs, first.dtype, second.dtype).kind == "c":
            return [partial(_scaled, *each) for each in zip(solvers, scales.astype(complex), strict=True)]
        return [partial(_by_parts, *each) for each in zip(solvers, scales, strict=True)]

    def _scaled_bands(self, p: complex, qs: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Return the transposes of LAPACK's storage, formed in pieces that stay in the processor's cache."""
        assert self._band is not None
        (below, above), (first, second) = self._band, (matrix.T for matrix in self._matrices)
        size, width = first.shape
        padded = np.ones((len(qs), above + size + below))
        padded[:, above : above + size] = scales
        by_row = np.ndarray((len(qs), size, width), float, padded, strides=(*padded.strides, padded.itemsize))
        bands = np.zeros((len(qs), size, below + width), np.result_type(p, qs, first, second))
        for start in range(0, size, 1024):
            part = slice(start, start + 1024)
            bands[:, part, below:] = (p * first[part] + qs[:, None, None] * second[part]) * by_row[:, part]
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


def _row_sizes(matrix: Matrix) -> np.ndarray:
    return np.asarray(abs(matrix).sum(axis=1)).ravel()


def _triplets(matrix: Matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if isinstance(matrix, np.ndarray):
        rows, columns = np.nonzero(matrix)
        return rows, columns, matrix[rows, columns]
    entries = matrix.tocoo()
    kept = entries.data != 0
    return entries.row[kept], entries.col[kept], entries.data[kept]


def _band_storage(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, below: int, above: int, size: int
) -> np.ndarray:
    band = np.zeros((below + above + 1, size), values.dtype, order="F")
    band[above + rows - columns, columns] = values
    return band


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


def _sparse_solver(matrix: Matrix) -> Solve:
    """Eliminate from the high degrees down, so that the dense top rows come last and fill nothing in."""
    reversed_ = scipy.sparse.csc_array(matrix.tocsr()[::-1, ::-1])
    try:
        lu = scipy.sparse.linalg.splu(reversed_, permc_spec="NATURAL", diag_pivot_thresh=1e-4)
    except RuntimeError:
        raise SingularMatrixError from None

    def solve(rows: np.ndarray) -> np.ndarray:
        wanted = rows.T[::-1]
        found = lu.solve(wanted)
        # The pivoting is weak; one round of refinement makes up for it.
        return (found + lu.solve(wanted - reversed_ @ found))[::-1].T

    return solve
