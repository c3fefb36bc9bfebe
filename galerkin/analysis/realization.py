"""From the pencil ``d/dt (M a + Mw w) = A a + B w`` to an ordinary state equation."""

import attrs
import numpy as np
import scipy.linalg

from galerkin.analysis.level import Level
from galerkin.analysis.refinement import factor_near_slow_modes
from galerkin.spectra.comparison import movements

# In units of 1/rate: an eigenvalue of the inverse below the first is 0, and one below the second may be,
# if rounding the pencil anew moves it by the third share of itself.
_ZERO, _SUSPECT, _ERRATIC = 1e-14, 1e-6, 0.1


@attrs.frozen(eq=False)
class Realization:
    """``z' = A z + B w`` with ``a = basis z + direct w``. A is in Schur form."""

    A: np.ndarray
    B: np.ndarray
    basis: np.ndarray
    direct: np.ndarray

    def normed_by(self, rows: np.ndarray) -> "Realization":
        """Return the realization whose state has the norm of ``rows @ basis @ z``."""
        if len(self.A) == 0:
            return self
        factor, turn = _triangular_factor(rows @ self.basis), np.eye(len(self.A))
        # An oscillation's position and momentum may differ vastly in norm; mixed, the smaller would be lost.
        for i in np.flatnonzero(np.diag(self.A, -1)):
            turn[i : i + 2, i : i + 2] = np.linalg.svd(factor[i : i + 2, i : i + 2])[2].T
        basis = self.basis @ turn
        factor = _triangular_factor(rows @ basis)

        def divided(matrix: np.ndarray) -> np.ndarray:
            return scipy.linalg.solve_triangular(factor, matrix.T, trans="T").T

        A, B = turn.T @ self.A @ turn, turn.T @ self.B
        return Realization(divided(factor @ A), factor @ B, divided(basis), self.direct)

    @property
    def poles(self) -> np.ndarray:
        """The eigenvalues, in the order of the diagonal."""
        poles = np.diag(self.A).astype(complex)
        for i in np.flatnonzero(np.diag(self.A, -1)):
            poles[i : i + 2] = np.linalg.eigvals(self.A[i : i + 2, i : i + 2])
        return poles

    def mirrored(self, chosen: np.ndarray) -> "Realization":
        """Return the realization with the real parts of the chosen poles negated."""
        return attrs.evolve(self, A=self.A - np.diag(2 * chosen * self.poles.real))


def _triangular_factor(matrix: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def realize(level: Level, Mw: np.ndarray, B: np.ndarray, rate: float) -> Realization:
    """Return the finite modes as a state equation; the infinite ones, from algebraic equations, are static.

    ``A M⁻¹`` would carry the rounding of the stiff modes into the slow ones, and algebraic equations make
    M singular. The Schur form of ``M (A - shift M)⁻¹`` has neither fault. The state is the differentiated
    quantity ``q = M a + Mw w``, so the input's derivative is not needed: with ``r = d/dt - shift``,
    ``q = M (A - shift M)⁻¹ r q + rest w``.
    """
    shift, resolvent = _resolvent(level, rate)
    balanced, (scales, _) = scipy.linalg.matrix_balance(level.M @ resolvent, permute=False, separate=True)
    cut = _infinite_below(balanced, level, rate)
    T, Q, count = scipy.linalg.schur(
        balanced, sort=lambda real, imaginary=0: abs(real + 1j * imaginary) > cut
    )
    response = resolvent @ (shift * Mw - B)
    rest = Q.conj().T @ ((Mw + level.M @ response) / scales[:, None])
    lifted, finite, infinite = resolvent @ (scales[:, None] * Q), slice(count), slice(count, None)
    coupling = np.zeros((count, len(T) - count), T.dtype)
    if coupling.size:
        coupling = scipy.linalg.solve_sylvester(
            T[finite, finite], -T[infinite, infinite], -T[finite, infinite]
        )
    static = -shift * np.linalg.solve((np.eye(len(T)) + shift * T)[infinite, infinite], rest[infinite])
    rest, rates = rest[finite] - coupling @ rest[infinite], np.linalg.inv(T[finite, finite])
    basis = lifted[:, finite] @ rates
    direct = response - basis @ rest + (lifted[:, finite] @ coupling + lifted[:, infinite]) @ static
    return Realization(shift * np.eye(count) + rates, -rates @ rest, basis, direct)


def _resolvent(level: Level, rate: float) -> tuple[complex, np.ndarray]:
    shift, solve = factor_near_slow_modes(level, rate)
    return shift, solve(np.eye(level.M.shape[0])).T


def _infinite_below(inverse: np.ndarray, level: Level, rate: float) -> float:
    """Return the size below which an eigenvalue of the inverse is zero but for rounding."""
    values = scipy.linalg.eigvals(inverse)
    sizes = np.abs(values)
    if sizes.min() > _SUSPECT / rate:
        return 0.0
    moved = movements(values, scipy.linalg.eigvals(level.jittered.M @ _resolvent(level.jittered, rate)[1]))
    noise = (sizes <= _ZERO / rate) | ((sizes <= _SUSPECT / rate) & (moved > _ERRATIC * sizes))
    return max(3 * sizes[noise].max(initial=0), _ZERO / rate)
