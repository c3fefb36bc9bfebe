"""Balanced truncation of the stable part of a model, and the model's distance from the system.

Twice the sum of the dropped Hankel singular values bounds only the distance from the full model; for waves
and delays it is mostly made of modes that the degree does not resolve. So the distance is measured.
"""

import numpy as np

from galerkin.analysis.lti import StateSpaceModel, frequency_response
from galerkin.analysis.sweep import Sweep
from galerkin.errors import GalerkinError
from opvar.numerics.gramians import balanced_bases

# The largest error lies between two samples, and may be this many times the larger one.
_BETWEEN_SAMPLES = 2


def truncated(model: StateSpaceModel, order: int, rate: float) -> StateSpaceModel:
    """Keep every mode that does not decay, and the most important others, up to `order` states in all."""

    def lasts(pole: complex) -> bool:
        return bool(pole.real > -1e-9 * abs(pole) or abs(pole) < 1e-6 * rate)

    W, V, kept, _ = balanced_bases(model.A, model.B, model.C, order, lasts)
    if kept > order:
        raise GalerkinError(
            f"order={order} is too low: at least {kept} modes do not decay, and all of those are kept",
            "raise the order; if the system has no damping, add some, or choose a degree and no order",
        )
    A = W.conj().T @ model.A @ V
    A[:kept, kept:] = A[kept:, :kept] = 0  # only rounding couples the two parts
    return StateSpaceModel(A, W.conj().T @ model.B, model.C @ V, model.D)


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
