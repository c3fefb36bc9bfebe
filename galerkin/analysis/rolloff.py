"""The output equation of a model, corrected so that its gain falls off as the system's does.

A boundary input meets its condition at once, through the highest polynomials. An output such as a flux sees
those, and so has a feedthrough that grows with the degree, where the system has none. The highest
coefficients vanish for every resolved state, so any combination of them may be added to an output. We add the
one that best fits the system's response at all frequencies, and has the system's own feedthrough.
"""

import numpy as np

from galerkin.analysis.lti import frequency_response
from galerkin.analysis.plant import Plant
from galerkin.analysis.ports import Ports
from galerkin.analysis.realization import Realization
from galerkin.analysis.samples import ACCURACY, ResponseSamples, frequency_grid, sampled_response

# The fit aims at a gain this far below that at slow frequencies, where the system's is lower still.
_STOP_BAND = 1e-5
# A fit is kept if it improves the worst value, or leaves none further off than this multiple of its aim.
_LEEWAY = 30
# A gain that falls by this factor in a decade tends to 0. The power -1/4 of the frequency falls by 0.56.
_FALLING = 0.8
# Values that agree to this share are the same: a gain with its limit, or the two sides of a constraint.
_SAME = 1e-6
# A feedthrough this close to the limit, relative to the gain, needs no correction.
_RIGHT = 1e-8
# Singular values below these shares of the largest are rounding: in the constraints, and in the fit.
_CONSTRAINT_RANK, _FIT_RANK = 1e-10, 1e-14


def rolled_off(
    model: Realization,
    C: np.ndarray,
    D: np.ndarray,
    plant: Plant,
    ports: Ports,
    degree: int,
    gain: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the corrected C and D."""
    if not (plant.functions and D.any() and len(model.A)):
        return C, D
    samples = sampled_response(plant, ports, degree, frequency_grid(plant, model.poles), gain)
    limit, settled = _limit(samples, gain)
    points = 1j * np.concatenate([samples.omega, samples.beyond])
    values = np.concatenate([samples.values, np.broadcast_to(limit, (len(samples.beyond), *D.shape))])
    errors = values - frequency_response(model.A, model.B, C, points) - D
    # Each value may move by its present error, but no further than the system is from its limit.
    distances = np.abs(values - limit)
    distances[len(samples.omega) :] = np.abs(samples.last(1 / 3) - limit).max(axis=0)
    errors[np.abs(errors) < 10 * ACCURACY * (gain + np.abs(values))] = 0
    allowed = ACCURACY * gain + np.minimum(np.abs(errors), distances + _STOP_BAND * gain)
    tail = slice(plant.size(degree // 2), None)
    tails = frequency_response(model.A, model.B, model.basis[tail], points) + model.direct[tail]
    C, D = C.copy(), D.copy()
    for row in np.flatnonzero(settled.all(axis=1) & (np.abs(D - limit) > _RIGHT * gain).any(axis=1)):
        weights = 1 / np.where(allowed[:, row] > 0, allowed[:, row], np.inf)
        matrix = (tails * weights[:, None]).transpose(0, 2, 1).reshape(-1, tails.shape[1])
        misfit, wanted = (errors[:, row] * weights).ravel(), limit[row] - D[row]
        if np.isrealobj(C):
            matrix, misfit = (np.concatenate([part.real, part.imag]) for part in (matrix, misfit))
            wanted = wanted.real
        factors = _constrained_fit(matrix, misfit, model.direct[tail].T, wanted)
        worst = max(np.abs(misfit).max(), _LEEWAY)
        if factors is not None and np.abs(matrix @ factors - misfit).max() < worst:
            C[row] += factors @ model.basis[tail]
            D[row] += wanted
    return C, D


def _limit(samples: ResponseSamples, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the response at infinite frequency, and for each entry whether it has such a limit."""
    late, early = (np.abs(values).max(axis=0, initial=0) for values in samples.last_decades)
    vanishing = (late < _FALLING * early) | (late < _STOP_BAND * gain)
    final = samples.values[-1]
    constant = np.abs(samples.last_decades[0] - final).max(axis=0) <= _SAME * np.abs(final)
    return np.where(vanishing, 0, final), vanishing | constant


def _constrained_fit(A: np.ndarray, b: np.ndarray, E: np.ndarray, f: np.ndarray) -> np.ndarray | None:
    """Return the c that minimizes ``|A c - b|`` subject to ``E c = f``, or None if there is none."""
    scales = np.linalg.norm(A, axis=0)
    scales[scales == 0] = 1
    A, E = A / scales, E / scales
    left, sizes, right = np.linalg.svd(E)
    rank = int(np.sum(sizes > _CONSTRAINT_RANK * sizes.max(initial=0)))
    particular = right[:rank].conj().T @ (left[:, :rank].conj().T @ f / sizes[:rank])
    if np.linalg.norm(E @ particular - f) > _SAME * np.linalg.norm(f):
        return None
    free = right[rank:].conj().T
    return (particular + free @ np.linalg.lstsq(A @ free, b - A @ particular, rcond=_FIT_RANK)[0]) / scales
