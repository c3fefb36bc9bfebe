"""The linear algebra of one interior-point step, for CVXOPT's ``kktsolver`` hook.

With G the constraints scaled as ``root.T A root``, a step solves ``G.T G x = b + G.T c`` and returns x and
``G x - c``. CVXOPT's own routine does the same, but scales the equalities one at a time.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

Matrices = Sequence[np.ndarray]
Step = Callable[[np.ndarray, Matrices], tuple[np.ndarray, Matrices]]


def factored(constraints: Matrices, roots: Matrices) -> Step:
    """Factor G by QR. Cholesky on the normal equations is seldom quicker, and stalls at seven digits."""
    count, sizes = len(constraints[0]), [len(root) for root in roots]
    scaled = np.hstack([packed([root.T @ (A @ root)]) for root, A in zip(roots, constraints, strict=True)])
    factor, reflectors, _ = lapack.dgeqrt(min(count, 64), scaled.T, overwrite_a=True)
    R = np.triu(factor[:count])
    if not np.diag(R).all():
        raise ArithmeticError("the Newton equations are singular")

    def step(b: np.ndarray, c: Matrices) -> tuple[np.ndarray, Matrices]:
        turned = lapack.dgemqrt(factor, reflectors, packed(c)[:, None], trans="T")[0]
        lifted = scipy.linalg.solve_triangular(R, b, trans="T", check_finite=False)
        x = scipy.linalg.solve_triangular(R, lifted + turned[:count, 0], check_finite=False)
        turned[:count, 0] = -lifted
        return x, unpacked(-lapack.dgemqrt(factor, reflectors, turned)[0][:, 0], sizes)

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
