"""The Green's matrix ``G = K⁻¹`` of one axis, and its triangular and diagonal forms.

The K of a graded grid spans many orders of magnitude, and a factorisation of it loses the small eigenvalues,
which matter most. One of G loses at worst the large ones.
"""

import math
from functools import cached_property

import attrs
import numpy as np
import scipy.linalg

from opvar.kernels.series import EPS

# Eigenvalues of G below this share of its norm are rounding noise of either sign, so they are lifted to it.
_FLOOR = 8 * EPS
# Eigenvalues within this factor of each other may stand in any order.
_DISORDER = 4


@attrs.frozen(eq=False)
class Form:
    """``G = backward @ reduced @ forward``, with `reduced` upper triangular or a diagonal as a vector."""

    forward: np.ndarray
    reduced: np.ndarray
    backward: np.ndarray

    @property
    def spectrum(self) -> np.ndarray:
        """The eigenvalues of K."""
        return 1 / (self.reduced if self.reduced.ndim == 1 else np.diagonal(self.reduced))

    def divide(self, columns: np.ndarray) -> np.ndarray:
        if self.reduced.ndim == 1:
            return columns / self.reduced[:, None]
        return scipy.linalg.solve_triangular(self.reduced, columns, check_finite=False)


@attrs.frozen(eq=False)
class Green:
    """The inverse of one axis's operator.

    If it is block lower triangular, `blocks` has the sizes. It is `scaled` if it is a well-conditioned matrix
    between two diagonal ones; then every entry keeps its digits, and loads are taken as they are.
    """

    matrix: np.ndarray
    blocks: tuple[int, ...] = ()
    scaled: bool = False

    @cached_property
    def triangular(self) -> Form:
        if self.scaled:
            return _scaled_form(self.matrix)
        if len(self.blocks) > 1:
            # Reducing each block alone keeps the relative accuracy of the smallest.
            parts = np.split(np.arange(len(self.matrix)), np.cumsum(self.blocks)[:-1])
            vectors = [_rising_schur(self.matrix[np.ix_(part, part)])[1][:, ::-1] for part in parts]
            backward = scipy.linalg.block_diag(*vectors)[:, ::-1].copy()
            return Form(backward.conj().T, np.triu(backward.conj().T @ self.matrix @ backward), backward)
        reduced, backward = _rising_schur(self._lifted)
        return Form(backward.conj().T, reduced, backward)

    @cached_property
    def diagonal(self) -> tuple[Form | None, float]:
        """The form in eigenvectors and their condition number."""
        if self.scaled or len(self.blocks) > 1:
            return None, math.inf
        values, vectors = np.linalg.eig(self._lifted)
        condition = float(np.linalg.cond(vectors))
        if not condition < 1 / math.sqrt(EPS):
            return None, math.inf
        return Form(np.linalg.inv(vectors), values, vectors), condition

    @property
    def _lifted(self) -> np.ndarray:
        trace = np.trace(self.matrix)
        floor = _FLOOR * np.linalg.norm(self.matrix, np.inf) * (trace / abs(trace) if trace else 1)
        return self.matrix + floor * np.eye(len(self.matrix))


def _schur(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    reduced, vectors = scipy.linalg.schur(matrix)
    if np.diagonal(reduced, -1).any():
        reduced, vectors = scipy.linalg.rsf2csf(reduced, vectors)
    return np.triu(reduced), vectors


def _scaled_form(matrix: np.ndarray) -> Form:
    """Balanced, and with its largest entries first, a graded matrix keeps its digits in the QR algorithm."""
    sizes = np.abs(matrix)
    scales = np.sqrt(sizes.max(axis=1) / sizes.max(axis=0))
    order = np.argsort(-np.diagonal(sizes), kind="stable")
    reduced, vectors = _schur((matrix / scales[:, None] * scales)[np.ix_(order, order)])
    vectors = vectors[np.argsort(order)]
    return Form(vectors.conj().T / scales, reduced, scales[:, None] * vectors)


def _rising_schur(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a Schur form with rising eigenvalues, so that the columns of small ones are small."""
    # LAPACK tends to give them in falling order, which the transpose turns round.
    reduced, vectors = _schur(matrix.T)
    reduced, vectors = (
        np.asfortranarray(reduced.T[::-1, ::-1]),
        np.asfortranarray(vectors.conj()[:, ::-1]),
    )
    move = scipy.linalg.get_lapack_funcs("trexc", (reduced,))
    for place in range(len(matrix)):
        sizes = np.abs(np.diagonal(reduced)[place:])
        if sizes[0] > _DISORDER * sizes.min():
            reduced, vectors, _ = move(
                reduced, vectors, place + 1 + sizes.argmin(), place + 1, overwrite_a=1, overwrite_q=1
            )
    return reduced, vectors
