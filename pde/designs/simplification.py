"""From the law of a model to a simple one: few moments, few states, and then tuned to win back the loss."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import scipy.linalg
import scipy.optimize

from opvar.numerics.gramians import balanced_bases, gramian_factor
from pde.designs.models import GeneralizedPlant, StateSpace

# Singular values below this share of the largest are left out of a fit or a truncation.
_NEGLIGIBLE = 1e-9
# An entry of a gain with less than this share of the effect of the largest is dropped.
_ROUNDING = 1e-7
# States that no disturbance reaches keep this weight in a fit, as they must stay stable too.
_UNREACHED = 1e-3
# The grid of a tuning has this many frequencies a decade, and reaches this many decades past the rate.
_PER_DECADE, _DECADES = 24, 3.5
# The peak over the grid is smoothed to a p-norm, first with the lower p.
_POWERS = (40, 400)
_ITERATIONS = 120
# Modal coordinates are used only if they magnify the rounding of the controller by less than this.
_MODAL_CONDITION = 1e3


def state_weights(plant: GeneralizedPlant, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return columns that span the states: all alike, and as the disturbances excite them in the loop."""
    reached, alike = gramian_factor(plant.A + plant.B2 @ gain, plant.B1), np.eye(len(plant.A))
    return alike, np.hstack([reached, _UNREACHED * np.abs(reached).max(initial=0) * alike])


def fitted_gain(wanted: np.ndarray, readings: np.ndarray) -> StateSpace:
    """Return the K with ``K readings`` nearest to `wanted`, without the entries that are mere rounding."""
    sizes = np.maximum(np.linalg.norm(readings, axis=1), np.finfo(float).tiny)
    fit = scipy.linalg.lstsq(readings.T / sizes, wanted.T, cond=_NEGLIGIBLE)[0].T
    return StateSpace.static(fit * (np.abs(fit) > _ROUNDING * np.abs(fit).max(axis=1, keepdims=True)) / sizes)


def reduced_controllers(plant: GeneralizedPlant, controller: StateSpace, order: int) -> Iterator[StateSpace]:
    """Yield balanced truncations: weighted by the closed loop, and of the controller alone."""
    A, B, C, D = controller
    if order >= len(A):
        yield controller
        return
    if order == 0:
        yield StateSpace.static(controller.response(np.zeros(1))[0])
        return
    # The controller's blocks of the loop's Gramians (Ceton, Wortelboer and Bosgra, 1993).
    loop, own = plant.closed(controller), slice(len(plant.A), None)
    reached, seen = gramian_factor(loop.A, loop.B)[own], gramian_factor(loop.A.conj().T, loop.C.conj().T)[own]
    left, sizes, right = np.linalg.svd(seen.conj().T @ reached)
    size = min(order, int(np.sum(sizes > _NEGLIGIBLE * sizes[0])))
    weighted = (seen @ left[:, :size], reached @ right[:size].conj().T) / np.sqrt(sizes[:size])
    for W, V in (weighted, balanced_bases(A, B, C, order)[:2]):
        if W.shape[1] <= order:
            yield StateSpace(W.conj().T @ A @ V, W.conj().T @ B, C @ V, D)


def in_modal_form(controller: StateSpace) -> StateSpace:
    """Return the controller with a block-diagonal A, the slowest pole first, and B as large as C."""
    A, B, C, D = controller
    if not len(A):
        return controller
    poles, vectors = np.linalg.eig(A)
    ranks = np.argsort(np.abs(poles), kind="stable")
    poles, vectors = poles[ranks], vectors[:, ranks]
    if np.linalg.cond(vectors) > _MODAL_CONDITION:
        return controller
    entering, leaving = (
        np.linalg.norm(np.linalg.solve(vectors, B), axis=1),
        np.linalg.norm(C @ vectors, axis=0),
    )
    vectors = vectors * np.sqrt(np.where(entering * leaving > 0, entering / np.maximum(leaving, 1e-300), 1))
    blocks = np.diag(poles)
    if not np.iscomplexobj(controller.joined):
        blocks, vectors = scipy.linalg.cdf2rdf(poles, vectors)
    return StateSpace(blocks, np.linalg.solve(vectors, B), C @ vectors, D)


class Tuning:
    """Lowers the norm of a loop on a grid of frequencies by BFGS, in some entries of the law's matrices."""

    def __init__(self, plant: GeneralizedPlant, h2: bool, rate: float) -> None:
        self.plant, self.h2, self.rate = plant, h2, rate
        grid = rate * np.logspace(-_DECADES, _DECADES, round(2 * _DECADES * _PER_DECADE))
        resonances = plant.poles[np.abs(plant.poles.real) < 0.1 * plant.poles.imag]
        # Beside each sharp resonance, since on it the plant's response may be infinite.
        widths = np.outer(np.abs(resonances.real) + 1e-3 * rate, [-2, -0.5, 0.5, 2])
        grid = np.unique(np.concatenate([grid, np.abs(resonances.imag[:, None] + widths).ravel()]))
        if np.iscomplexobj(plant.whole.joined):
            grid = np.concatenate([-grid[::-1], grid])
        self.points, self.widths = 1j * grid, np.gradient(grid)
        response = plant.whole.response(self.points)
        rows, columns = plant.D11.shape
        self.P11, self.P12 = response[:, :rows, :columns], response[:, :rows, columns:]
        self.P21, self.P22 = response[:, rows:, :columns], response[:, rows:, columns:]

    def tuned(self, law: StateSpace) -> StateSpace:
        """Return a better law of the same order. One with states keeps its D."""
        matrix, order = law.joined, len(law.A)
        free = np.ones(matrix.shape, bool)
        free[order:, order:] = not order
        if self._abscissa(matrix, order) >= 0:
            matrix = self._stabilized(matrix, order, free)
        if self._abscissa(matrix, order) < 0:
            for power in (2,) if self.h2 else _POWERS:
                matrix = self._descended(matrix, order, free, power)
        return StateSpace.split(matrix, order)

    def _abscissa(self, matrix: np.ndarray, order: int) -> float:
        return float(np.linalg.eigvals(self.plant.closed(StateSpace.split(matrix, order)).A).real.max())

    def _stabilized(self, matrix: np.ndarray, order: int, free: np.ndarray) -> np.ndarray:
        steps = np.abs(matrix) + 0.1 * np.abs(matrix[free]).mean()

        def abscissa(values: np.ndarray) -> float:
            return max(self._abscissa(_moved(matrix, free, steps, values), order) / self.rate, -0.05)

        start = np.zeros(_unknowns(matrix, free))
        found = scipy.optimize.minimize(abscissa, start, method="BFGS", options={"maxiter": _ITERATIONS // 4})
        return _moved(matrix, free, steps, found.x)

    def _descended(self, matrix: np.ndarray, order: int, free: np.ndarray, power: int) -> np.ndarray:
        loop, left, right = self._loop(matrix, order)
        # A unit step in any unknown changes the loop by about its own size.
        effects = np.linalg.norm(left, axis=1)[:, :, None] * np.linalg.norm(right, axis=2)[:, None]
        steps = 0.1 * np.abs(loop).max() / np.maximum(effects.max(axis=0), np.finfo(float).tiny ** 0.25)

        def objective(values: np.ndarray) -> tuple[float, np.ndarray]:
            moved = _moved(matrix, free, steps, values)
            loop, left, right = self._loop(moved, order)
            logarithm, slope = self._measure(loop, power)
            gradient = (steps * np.sum(left.conj().mT @ slope @ right.conj().mT, axis=0))[free]
            gradient = gradient.view(float) if np.iscomplexobj(matrix) else gradient.real
            # The grid cannot tell an unstable loop from a stable one.
            return logarithm + 10 * (self._abscissa(moved, order) >= 0), gradient

        options = {"maxiter": _ITERATIONS, "maxfun": 2 * _ITERATIONS, "maxcor": 30, "ftol": 1e-7}
        start = np.zeros(_unknowns(matrix, free))
        found = scipy.optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=options)
        return _moved(matrix, free, steps, found.x)

    def _loop(self, matrix: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the loop's response, and L and R such that a change dM of the matrix adds ``L dM R``."""
        A, B, C, D = StateSpace.split(matrix, order)
        resolvent = np.linalg.inv(self.points[:, None, None] * np.eye(order) - A)
        law = C @ resolvent @ B + D
        out = self.P12 @ np.linalg.inv(np.eye(len(D)) - law @ self.P22)
        into = np.linalg.solve(np.eye(D.shape[1]) - self.P22 @ law, self.P21)
        left = np.concatenate([out @ C @ resolvent, out], axis=2)
        return self.P11 + out @ law @ self.P21, left, np.concatenate([resolvent @ B @ into, into], axis=1)

    def _measure(self, loop: np.ndarray, power: int) -> tuple[float, np.ndarray]:
        """Return the logarithm of the norm, and its gradient in the response."""
        if self.h2:
            proper = loop - self.plant.D11
            energy = float(self.widths @ np.sum(np.abs(proper) ** 2, axis=(1, 2)))
            return math.log(energy) / 2, self.widths[:, None, None] * proper / energy
        left, sizes, right = np.linalg.svd(loop, full_matrices=False)
        peak = sizes.max()
        total = np.sum((sizes / peak) ** power)
        slopes = (sizes / peak) ** (power - 1) / (peak * total)
        return math.log(peak) + math.log(total) / power, left * slopes[:, None] @ right


def _unknowns(matrix: np.ndarray, free: np.ndarray) -> int:
    return int(free.sum()) * (2 if np.iscomplexobj(matrix) else 1)


def _moved(matrix: np.ndarray, free: np.ndarray, steps: np.ndarray, values: np.ndarray) -> np.ndarray:
    moved = matrix.copy()
    moved[free] += steps[free] * np.ascontiguousarray(values).view(matrix.dtype)
    return moved
