"""The linear algebra of one interior-point step, for CVXOPT's ``kktsolver`` hook.

With G the constraints scaled as ``root.T A root``, a step solves ``G.T G x = b + G.T c`` and returns x and
``G x - c``. CVXOPT's own routine treats the equalities one at a time, and as dense.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from opvar.lpi.sdp import Sdp

Matrices = Sequence[np.ndarray]
Step = Callable[[np.ndarray, Matrices], tuple[np.ndarray, Matrices]]
# Normal equations worse than this leave errors above the margins that we ask for.
_LEAST_RCOND = 1e-13


class Newton:
    """Uses Cholesky on the sparse structure while that is accurate, and dense QR after."""

    def __init__(self, sdp: Sdp) -> None:
        self.sdp, self.needs_qr = sdp, False

    @cached_property
    def _constraints(self) -> list[np.ndarray]:
        return self.sdp.constraints()

    def factored(self, roots: Matrices) -> Step:
        step = None if self.needs_qr else self._by_cholesky(roots)
        self.needs_qr = step is None
        return step or self._by_qr(roots)

    def _by_cholesky(self, roots: Matrices) -> Step | None:
        gram, mixing = self.sdp.map, self.sdp.mixing
        normal = mixing.T @ gram.normal_matrix([root @ root.T for root in roots]) @ mixing
        factor, failed = lapack.dpotrf(normal)
        if failed or lapack.dpocon(factor, np.linalg.norm(normal, 1))[0] < _LEAST_RCOND:
            return None

        def step(b: np.ndarray, c: Matrices) -> tuple[np.ndarray, Matrices]:
            pulled = gram([root @ part @ root.T for root, part in zip(roots, c, strict=True)]) @ mixing
            x = lapack.dpotrs(factor, b + pulled)[0]
            return x, [
                r.T @ A @ r - part for r, A, part in zip(roots, gram.adjoint(mixing @ x), c, strict=True)
            ]

        return step

    def _by_qr(self, roots: Matrices) -> Step:
        count = len(self.sdp.target)
        parts = (root.T @ (A @ root) for root, A in zip(roots, self._constraints, strict=True))
        scaled = np.hstack([packed([part]) for part in parts]).T
        factor, reflectors, _ = lapack.dgeqrt(min(count, 64), scaled, overwrite_a=True)
        R = np.triu(factor[:count])
        if not np.diag(R).all():
            raise ArithmeticError("the Newton equations are singular")

        def step(b: np.ndarray, c: Matrices) -> tuple[np.ndarray, Matrices]:
            turned = lapack.dgemqrt(factor, reflectors, packed(c)[:, None], trans="T")[0]
            lifted = scipy.linalg.solve_triangular(R, b, trans="T", check_finite=False)
            x = scipy.linalg.solve_triangular(R, lifted + turned[:count, 0], check_finite=False)
            turned[:count, 0] = -lifted
            return x, unpacked(-lapack.dgemqrt(factor, reflectors, turned)[0][:, 0], self.sdp.map.sizes)

        return step


@lru_cache(maxsize=64)
def _triangle(size: int, lower: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows, columns = np.tril_indices(size) if lower else np.triu_indices(size)
    return rows * size + columns, columns * size + rows, np.where(rows == columns, 1, np.sqrt(2))


def packed(matrices: Matrices, lower: bool = False) -> np.ndarray:
    """Return one triangle of each matrix, row by row, scaled so that inner products are kept."""
    parts = []
    for matrix in matrices:
        places, _, weights = _triangle(matrix.shape[-1], lower)
        parts.append(matrix.reshape(*matrix.shape[:-2], -1).take(places, axis=-1) * weights)
    return np.concatenate(parts, axis=-1)


def unpacked(vector: np.ndarray, sizes: Sequence[int], lower: bool = False) -> list[np.ndarray]:
    matrices, start = [], 0
    for size in sizes:
        places, mirrored, weights = _triangle(size, lower)
        flat = np.empty(size * size)
        flat[places] = flat[mirrored] = vector[start : start + len(places)] / weights
        matrices.append(flat.reshape(size, size))
        start += len(places)
    return matrices
