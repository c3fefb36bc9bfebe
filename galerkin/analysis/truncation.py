"""Balanced truncation of the stable part of a model, and the model's distance from the system.

Twice the sum of the dropped Hankel singular values bounds only the distance from the full model; for waves
and delays it is mostly made of modes that the degree does not resolve. So the distance is measured.
"""

import numpy as np

from galerkin.analysis.lti import StateSpaceModel, frequency_response
from galerkin.analysis.plant import MARGINAL, RIGID
from galerkin.analysis.samples import ResponseSamples
from galerkin.errors import GalerkinError
from opvar.numerics.gramians import balanced_bases, decoupled

# The largest error lies between two samples, and may be this many times the larger one.
_BETWEEN_SAMPLES = 2
# A gain that rises by this factor over the last decade is taken to rise for ever.
_RISING = 1.5


def truncated(model: StateSpaceModel, order: int, rate: float) -> StateSpaceModel:
    """Keep every mode that does not decay, and the most important others, up to `order` states in all."""

    def lasts(pole: complex) -> bool:
        return bool(pole.real > -MARGINAL * abs(pole) or abs(pole) < RIGID * rate)

    W, V, kept, _ = balanced_bases(model.A, model.B, model.C, order, lasts)
    if kept > order:
        raise GalerkinError(
            f"order={order} is too low: at least {kept} modes do not decay, and all of those are kept",
            "raise the order; if the system has no damping, add some, or choose a degree and no order",
        )
    A = W.conj().T @ model.A @ V
    A[:kept, kept:] = A[kept:, :kept] = 0  # only rounding couples the two parts
    return StateSpaceModel(A, W.conj().T @ model.B, model.C @ V, model.D)


def slow_part(model: StateSpaceModel, reach: float) -> StateSpaceModel:
    """Return the modes whose poles lie within a circle, and all that do not decay."""
    T, W, V, count = decoupled(model.A, lambda pole: abs(pole) < reach or pole.real >= 0)
    return StateSpaceModel(
        T[:count, :count], W[:, :count].conj().T @ model.B, model.C @ V[:, :count], 0 * model.D
    )


def distance(model: StateSpaceModel, samples: ResponseSamples) -> float:
    """Return a bound on a model's distance from the system at all frequencies, from the samples of both."""

    def largest(values: np.ndarray) -> float:
        return float(np.linalg.norm(values, 2, axis=(1, 2)).max(initial=0))

    near, far = (
        frequency_response(model.A, model.B, model.C, 1j * w) for w in (samples.omega, samples.beyond)
    )
    measured = largest(samples.values - model.D - near)
    late, early = map(largest, samples.last_decades)
    if late > _RISING * early and late > measured / 2 > MARGINAL * largest(samples.values):
        return np.inf
    # Past the samples, the system is taken to stay as close to D as in the last octave.
    beyond = largest(far) + largest(samples.last(0.5) - model.D) if len(far) else 0.0
    return _BETWEEN_SAMPLES * max(measured, beyond)
