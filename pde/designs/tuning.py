"""Lower the norm of a loop in the entries of a simple law, by BFGS.

With the law's states added to the plant as integrators, the law is the static gain ``[[A, B], [C, D]]``.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.optimize

from pde.designs.models import GeneralizedPlant, StateSpace

# The peak is taken over this many frequencies a decade, so many decades about the rate, and the resonances.
_PER_DECADE, _DECADES = 16, 3
# It is smoothed to a p-norm, first with the lower p.
_POWERS = (30, 300)
_ITERATIONS = 150
# An unstable loop is first made to decay at this share of the rate.
_DECAY = 0.003
# The logarithm of the norm that an unstable loop is given, so that the line search steps back.
_UNSTABLE = 50.0

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]


def tuned(plant: GeneralizedPlant, law: StateSpace, h2: bool, rate: float, feedthrough: bool) -> StateSpace:
    """Return a better law of the same order. Its D changes only with `feedthrough`."""
    order, matrix = len(law.A), law.joined
    free = np.ones(matrix.shape, bool)
    free[order:, order:] = feedthrough
    loop = _Loop(plant, order, rate)
    if loop.abscissa(matrix)[0] > -_DECAY:
        matrix = _descended(loop.abscissa, matrix, free * loop.steps(matrix))
    if loop.abscissa(matrix)[0] < 0:
        for objective in [loop.h2] if h2 else [lambda gain, p=p: loop.peak(gain, p) for p in _POWERS]:
            matrix = _descended(objective, matrix, free * loop.steps(matrix))
    return StateSpace.split(matrix, order)


def _descended(objective: Objective, start: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return the best matrix that BFGS meets. Each entry moves in units of its step."""
    least, best = math.inf, start

    def scaled(values: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal least, best
        matrix = start + steps * np.ascontiguousarray(values).view(start.dtype).reshape(start.shape)
        value, gradient = objective(matrix)
        if value < least:
            least, best = value, matrix
        gradient = np.ascontiguousarray(steps * gradient)
        return value, (gradient.view(float) if np.iscomplexobj(start) else gradient.real).ravel()

    zero = np.zeros(start.size * (1 + np.iscomplexobj(start)))
    options = {"maxiter": _ITERATIONS, "maxfun": 2 * _ITERATIONS, "maxcor": 50, "ftol": 1e-6}
    scipy.optimize.minimize(scaled, zero, jac=True, method="L-BFGS-B", options=options)
    return best


class _Loop:
    """Measures of the closed loop, each with its gradient in the gain."""

    def __init__(self, plant: GeneralizedPlant, order: int, rate: float) -> None:
        one, none = np.eye(order), np.zeros((order, order))
        self.rate, self.grid = rate, rate * np.logspace(-_DECADES, _DECADES, 2 * _DECADES * _PER_DECADE)
        self.plant = GeneralizedPlant(
            scipy.linalg.block_diag(none, plant.A),
            np.pad(plant.B1, [(order, 0), (0, 0)]),
            scipy.linalg.block_diag(one, plant.B2),
            np.pad(plant.C1, [(0, 0), (order, 0)]),
            scipy.linalg.block_diag(one, plant.C2),
            plant.D11,
            np.pad(plant.D12, [(0, 0), (order, 0)]),
            np.pad(plant.D21, [(order, 0), (0, 0)]),
            scipy.linalg.block_diag(none, plant.D22),
        )
        self.whole = self.plant.whole
        self.joined = self.whole.joined

    def _closed(self, gain: np.ndarray) -> StateSpace:
        """Return the loop from (w, f) to (z, y), where f is added to the law's own."""
        A, B, C, D = self.whole
        rows, columns = self.plant.D11.shape
        fed = np.linalg.solve(np.eye(len(gain)) - gain @ self.plant.D22, gain)
        into, out = np.vstack([B[:, columns:], D[:, columns:]]), np.hstack([C[rows:], D[rows:]])
        return StateSpace.split(self.joined + into @ fed @ out, len(A))

    def _modal(self, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        A, B, C, D = self._closed(gain)
        poles, vectors = np.linalg.eig(A)
        return poles, np.linalg.solve(vectors, B), C @ vectors, D

    def _responses(self, poles: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray) -> list[np.ndarray]:
        """Return the loop's response, and L and R such that a change dK of the gain adds ``L dK R``."""
        sharp = poles.imag[np.abs(poles.real) < np.abs(poles.imag) / 2]
        mirrored = -self.grid if np.iscomplexobj(self.joined) else np.zeros(0)
        points = 1j * np.concatenate([[0], self.grid, mirrored, sharp])
        response = (C / (points[:, None, None] - poles)) @ B + D
        rows, columns = self.plant.D11.shape
        return [response[:, :rows, :columns], response[:, :rows, columns:], response[:, rows:, :columns]]

    def steps(self, gain: np.ndarray) -> np.ndarray:
        """Return for each entry a change that moves the loop by about a tenth of its size."""
        loop, left, right = self._responses(*self._modal(gain))
        effects = np.linalg.norm(left, axis=1)[:, :, None] * np.linalg.norm(right, axis=2)[:, None]
        effects = (effects / np.linalg.norm(loop, axis=(1, 2)).max()).max(axis=0)
        return np.divide(0.1, effects, out=np.zeros_like(effects), where=effects > 1e-12 * effects.max())

    def abscissa(self, gain: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the sum of the real parts past the wanted decay, in units of the rate, less that decay."""
        poles, B, C, _ = self._modal(gain)
        (rows, columns), excess = self.plant.D11.shape, poles.real / self.rate + _DECAY
        slow = excess > 0
        return float(excess[slow].sum() - _DECAY), (C[rows:, slow] @ B[slow, columns:]).conj().T / self.rate

    def peak(self, gain: np.ndarray, power: int) -> tuple[float, np.ndarray]:
        """Return the logarithm of a p-norm of the singular values at all the frequencies."""
        modal = self._modal(gain)
        if modal[0].real.max() >= 0:
            return _UNSTABLE, 0 * gain
        loop, left, right = self._responses(*modal)
        outer, sizes, inner = np.linalg.svd(loop, full_matrices=False)
        shares = sizes / sizes.max()
        total = np.sum(shares**power)
        slope = outer * (shares ** (power - 1) / (sizes.max() * total))[:, None] @ inner
        gradient = np.sum(left.conj().mT @ slope @ right.conj().mT, axis=0)
        return math.log(sizes.max()) + math.log(total) / power, gradient

    def h2(self, gain: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the logarithm of the H2 norm, from the two Gramians."""
        A, B, C, D = self._closed(gain)
        if np.linalg.eigvals(A).real.max() >= 0:
            return _UNSTABLE, 0 * gain
        rows, columns = self.plant.D11.shape
        (B1, B2), (C1, C2) = np.split(B, [columns], axis=1), np.split(C, [rows])
        P = scipy.linalg.solve_continuous_lyapunov(A, -B1 @ B1.conj().T)
        Q = scipy.linalg.solve_continuous_lyapunov(A.conj().T, -C1.conj().T @ C1)
        energy, seen = abs(np.trace(C1 @ P @ C1.conj().T)), P @ C2.conj().T
        gradient = B2.conj().T @ Q @ (seen + B1 @ D[rows:, :columns].conj().T)
        return math.log(energy) / 2, (gradient + D[:rows, columns:].conj().T @ C1 @ seen) / energy
