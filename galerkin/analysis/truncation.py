"""Balanced truncation of the stable part of a model, and the model's distance from the system.

Twice the sum of the dropped Hankel singular values bounds only the distance from the full model; for waves
and delays it is mostly made of modes that the degree does not resolve. So the distance is measured.
"""

import numpy as np
import scipy.linalg

from galerkin.analysis.lti import StateSpaceModel, frequency_response
from galerkin.analysis.sweep import Sweep
from galerkin.errors import GalerkinError

# The largest error lies between two samples, and may be this many times the larger one.
_BETWEEN_SAMPLES = 2
# A state whose Hankel singular value is this far below the largest is rounding.
_NEGLIGIBLE = 1e-14


def truncated(model: StateSpaceModel, order: int, rate: float) -> StateSpaceModel:
    """Keep every mode that does not decay, and the most important others, up to `order` states in all."""

    def lasts(real: complex, imaginary: float = 0) -> bool:
        pole = real + 1j * imaginary
        return bool(pole.real > -1e-9 * abs(pole) or abs(pole) < 1e-6 * rate)

    T, Q, count = scipy.linalg.schur(model.A, sort=lasts)
    if count > order:
        raise GalerkinError(
            f"order={order} is too low: at least {count} modes do not decay, and all of those are kept",
            "raise the order; if the system has no damping, add some, or choose a degree and no order",
        )
    kept, rest = slice(count), slice(count, None)
    B, C = Q.conj().T @ model.B, model.C @ Q
    if 0 < count < len(T):
        coupling = scipy.linalg.solve_sylvester(T[kept, kept], -T[rest, rest], -T[kept, rest])
        B[kept] -= coupling @ B[rest]
        C[:, rest] += C[:, kept] @ coupling
    A = T[rest, rest]
    reachable, observable = _gramian_factor(A, B[rest]), _gramian_factor(A.conj().T, C[:, rest].conj().T)
    left, sizes, right = np.linalg.svd(observable.conj().T @ reachable)
    size = min(order - count, int(np.sum(sizes > _NEGLIGIBLE * sizes.max(initial=0))))
    W, V = (observable @ left[:, :size], reachable @ right[:size].conj().T) / np.sqrt(sizes[:size])
    return StateSpaceModel(
        scipy.linalg.block_diag(T[kept, kept], W.conj().T @ A @ V),
        np.vstack([B[kept], W.conj().T @ B[rest]]),
        np.hstack([C[:, kept], C[:, rest] @ V]),
        model.D,
    )


def _gramian_factor(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Return L with ``A L L* + L L* A* + B B* = 0``, by Hammarling's method, which keeps small values."""
    if len(A) == 0:
        return A
    T, Q = scipy.linalg.rsf2csf(*scipy.linalg.schur(A))
    U, rest = np.zeros_like(T), Q.conj().T @ B
    for k in reversed(range(len(T))):
        rest, row = rest[:k], rest[k]
        U[k, k] = np.linalg.norm(row) / np.sqrt(-2 * T[k, k].real)
        if k and U[k, k].real > 1e-150:
            row = row / U[k, k]
            shifted = T[:k, :k] + T[k, k].conjugate() * np.eye(k)
            U[:k, k] = -scipy.linalg.solve_triangular(shifted, rest @ row.conj() + T[:k, k] * U[k, k])
            rest = rest - np.outer(U[:k, k], row)
    factor = Q @ U
    if np.iscomplexobj(A) or np.iscomplexobj(B):
        return factor
    return np.linalg.qr(np.hstack([factor.real, factor.imag]).T, mode="r").T


def distance(model: StateSpaceModel, sweep: Sweep) -> float:
    """Return a bound on a model's distance from the system at all frequencies, from the samples of both."""

    def largest(values: np.ndarray) -> float:
        return float(np.linalg.norm(values, 2, axis=(1, 2)).max(initial=0))

    near, far = (frequency_response(model.A, model.B, model.C, 1j * w) for w in (sweep.omega, sweep.beyond))
    measured = largest(sweep.values - model.D - near)
    late, early = (largest(sweep.last(*band)) for band in ((0.1, 1), (0.01, 0.1)))
    if late > 1.5 * early and late > 0.5 * measured > 1e-8 * largest(sweep.values):
        return np.inf
    # Past the sweep, the system is taken to stay as close to D as in the last octave.
    beyond = largest(far) + largest(sweep.last(0.5) - model.D) if len(far) else 0.0
    return _BETWEEN_SAMPLES * max(measured, beyond)
