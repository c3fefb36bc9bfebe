"""Algebraic Riccati equations, and the H-infinity and H2 norms of matrices."""

import math

import numpy as np
import scipy.linalg

from opvar.numerics import EPS

# An eigenvalue of a Hamiltonian matrix lies on the imaginary axis if its real part is below this share of it.
_ON_AXIS = 1e-8
# The stable subspace is Lagrangian. Past this defect it holds an eigenvector of the imaginary axis.
_SYMMETRY = 1e-5
# The iteration for the peak converges quadratically, and takes about five steps.
_MOST_STEPS = 30


def stabilizing_solution(
    A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray, S: np.ndarray
) -> np.ndarray | None:
    """Return the stabilizing X of ``A* X + X A - (X B + S) R⁻¹ (X B + S)* + Q = 0``, or None.

    R may be indefinite. This is Laub's Schur method, a few times as fast as SciPy's, which works on a pencil.
    """
    size = len(A)
    if not size:
        return A
    hamiltonian = _hamiltonian(A, B, Q, R, S)
    if not np.isfinite(hamiltonian).all():
        return None
    scales = _symplectic_scales(hamiltonian)
    hamiltonian = hamiltonian * scales / scales[:, None]
    try:
        form, vectors, stable = scipy.linalg.schur(hamiltonian, sort="lhp")
    except np.linalg.LinAlgError:  # Reordering fails where eigenvalues meet on the axis.
        return None
    if stable != size or _on_axis(np.linalg.eigvals(form[:size, :size])).any():
        return None
    top, bottom = vectors[:size, :size], vectors[size:, :size]
    product = top.conj().T @ bottom
    if np.abs(product - product.conj().T).max() > _SYMMETRY or np.linalg.cond(top) > 1 / EPS:
        return None
    X = scales[size:, None] * np.linalg.solve(top.T, bottom.T).T / scales[:size]
    return (X + X.conj().T) / 2


def _hamiltonian(A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray, S: np.ndarray) -> np.ndarray:
    to_input, to_cross = np.split(np.linalg.solve(R, np.hstack([B.conj().T, S.conj().T])), 2, axis=1)
    shifted = A - B @ to_cross
    return np.block([[shifted, -B @ to_input], [S @ to_cross - Q, -shifted.conj().T]])


def _symplectic_scales(hamiltonian: np.ndarray) -> np.ndarray:
    """Return ``(d, 1/d)``, the balancing that keeps the matrix Hamiltonian (Benner, 2001)."""
    sizes = np.abs(hamiltonian)
    np.fill_diagonal(sizes, 0)
    first, second = np.split(np.log2(scipy.linalg.matrix_balance(sizes, False, separate=True)[1][0]), 2)
    powers = np.round((first - second) / 2)
    return np.exp2(np.concatenate([powers, -powers]))


def _on_axis(values: np.ndarray, share: float = _ON_AXIS) -> np.ndarray:
    return np.abs(values.real) <= share * np.abs(values) + 10 * EPS * np.abs(values).max(initial=0)


def axis_frequencies(A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray, S: np.ndarray) -> np.ndarray:
    """Return the frequencies at which the equation's Hamiltonian matrix has imaginary eigenvalues.

    The test is lenient: a false frequency costs its user one evaluation, and a missed one the answer.
    """
    values = np.linalg.eigvals(_hamiltonian(A, B, Q, R, S))
    return np.sort(values[_on_axis(values, math.sqrt(_ON_AXIS))].imag)


def h2_norm(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> float:
    """Return the H2 norm of ``C (s - A)⁻¹ B``; infinite unless A is stable."""
    if not len(A):
        return 0.0
    if np.linalg.eigvals(A).real.max() >= 0:
        return math.inf
    gramian = scipy.linalg.solve_continuous_lyapunov(A, -B @ B.conj().T)
    return math.sqrt(abs(np.trace(C @ gramian @ C.conj().T)))


def hinf_norm(A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray, rtol: float = 1e-6) -> float:
    """Return the H-infinity norm of ``C (s - A)⁻¹ B + D``; infinite unless A is stable.

    A level is a singular value at the frequencies where a Hamiltonian matrix has imaginary eigenvalues. The
    next level is the largest gain between those (Bruinsma and Steinbuch, 1990).

    >>> A, one = np.array([[0, 1], [-1, -2e-4]]), np.eye(2)
    >>> round(hinf_norm(A, one[:, 1:], one[:1], np.zeros((1, 1))))
    5000
    """
    peak = float(np.linalg.norm(D, 2)) if D.size else 0.0
    if not len(A):
        return peak
    form, vectors = scipy.linalg.schur(A, output="complex")
    poles = np.diag(form)
    if poles.real.max() >= 0:
        return math.inf
    if not D.size:
        return 0.0
    entering, leaving, one = vectors.conj().T @ B, C @ vectors, np.eye(len(A))

    def gain(frequency: float) -> float:
        state = scipy.linalg.solve_triangular(1j * frequency * one - form, entering, check_finite=False)
        return float(np.linalg.norm(leaving @ state + D, 2))

    frequencies = np.concatenate([[0, np.abs(poles).min()], poles[np.argsort(-poles.real)[:8]].imag])
    peak = max(peak, *map(gain, frequencies))
    for _ in range(_MOST_STEPS if peak else 0):
        level = peak * (1 + rtol)
        weight = D.conj().T @ D / level**2 - np.eye(B.shape[1])
        outputs = C.conj().T / level**2
        crossings = axis_frequencies(A, B, outputs @ C, weight, outputs @ D)
        found = max(map(gain, (crossings[1:] + crossings[:-1]) / 2), default=0.0)
        if found <= level:
            return max(peak, found)
        peak = found
    return peak
