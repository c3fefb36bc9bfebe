"""Gramians of ``z' = A z + B w``, ``y = C z``, and balanced truncation, on plain matrices."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

# A state whose Hankel singular value is this far below the largest is rounding.
_NEGLIGIBLE = 1e-14
# Dividing by less than this could overflow, and the column would add nothing.
_UNDERFLOW = 1e-150


class BalancedBases(NamedTuple):
    """The reduced model is ``(W* A V, W* B, C V)``, with ``W* V = I``.

    Its first `kept` states are the modes that do not decay. `hankel` has all Hankel singular values of the
    others, the largest first: the H-infinity error is at most twice the sum of those left out.
    """

    W: np.ndarray
    V: np.ndarray
    kept: int
    hankel: np.ndarray


def gramian_factor(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Return L with ``A L L* + L L* A* + B B* = 0`` for a stable A.

    Hammarling's method never forms the Gramian, and so keeps its small eigenvalues.
    """
    if len(A) == 0:
        return A
    T, Q = scipy.linalg.rsf2csf(*scipy.linalg.schur(A))
    U, rest = np.zeros_like(T), Q.conj().T @ B
    for k in reversed(range(len(T))):
        rest, row = rest[:k], rest[k]
        U[k, k] = np.linalg.norm(row) / np.sqrt(-2 * T[k, k].real)
        if k and U[k, k].real > _UNDERFLOW:
            row = row / U[k, k]
            shifted = T[:k, :k] + T[k, k].conjugate() * np.eye(k)
            U[:k, k] = -scipy.linalg.solve_triangular(shifted, rest @ row.conj() + T[:k, k] * U[k, k])
            rest = rest - np.outer(U[:k, k], row)
    factor = Q @ U
    if np.iscomplexobj(A) or np.iscomplexobj(B):
        return factor
    return np.asarray(np.linalg.qr(np.hstack([factor.real, factor.imag]).T, mode="r")).T


def decoupled(
    A: np.ndarray, first: Callable[[complex], bool]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Return the block diagonal ``W* A V``, W, V, and the size of the first block, with the chosen poles."""
    T, Q, count = scipy.linalg.schur(A, sort=lambda real, imaginary=0: first(real + 1j * imaginary))
    W, V = Q.copy(), Q.copy()
    if 0 < count < len(T):
        coupling = scipy.linalg.solve_sylvester(T[:count, :count], -T[count:, count:], -T[:count, count:])
        W[:, :count] -= Q[:, count:] @ coupling.conj().T
        V[:, count:] += Q[:, :count] @ coupling
        T[:count, count:] = 0
    return T, W, V, count


def balanced_bases(
    A: np.ndarray,
    B: np.ndarray,
    C: np.ndarray,
    order: int,
    keep: Callable[[complex], bool] = lambda pole: pole.real >= 0,
) -> BalancedBases:
    """Return the bases of the balanced truncation to at most `order` states.

    The poles for which `keep` holds, which must include all that do not decay, stay even if there are more
    than `order` of them.
    """
    if np.iscomplexobj(B) or np.iscomplexobj(C):
        A = A.astype(complex)
    T, left, right, kept = decoupled(A, keep)
    first, rest = slice(kept), slice(kept, None)
    reachable = gramian_factor(T[rest, rest], left[:, rest].conj().T @ B)
    observable = gramian_factor(T[rest, rest].conj().T, (C @ right[:, rest]).conj().T)
    outer, hankel, inner = np.linalg.svd(observable.conj().T @ reachable)
    size = min(max(order - kept, 0), int(np.sum(hankel > _NEGLIGIBLE * hankel.max(initial=0))))
    W, V = (observable @ outer[:, :size], reachable @ inner[:size].conj().T) / np.sqrt(hankel[:size])
    return BalancedBases(
        np.hstack([left[:, first], left[:, rest] @ W]),
        np.hstack([right[:, first], right[:, rest] @ V]),
        kept,
        hankel,
    )
