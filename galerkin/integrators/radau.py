"""Radau IIA on a constant pencil. It needs only solves with ``M - h * shift * A``, so M may be singular."""

from collections.abc import Callable
from functools import partial

import numpy as np

from galerkin.integrators.factorization import Combinations, Solve
from galerkin.integrators.problem import Matrix, SemidiscreteDae, apply
from galerkin.integrators.steps import ConstantStepper, StepCache
from galerkin.integrators.tableau import schur_form, tableau

# Factors with more entries than this together are made anew for each solve, to bound the memory.
_MOST_KEPT = 2e7


class StageEquations:
    """Solves ``M a - h integral @ (A a) = r`` for the stage values ``a`` of one step."""

    def __init__(self, mass: Matrix, stiffness: Matrix, stages: int) -> None:
        self._mass, self._stiffness, self._mass_size = mass, stiffness, abs(mass).max()
        self._real = "c" not in (mass.dtype.kind, stiffness.dtype.kind)
        self._schur = schur_form(stages, self._real)
        self._pencil = Combinations(mass, stiffness)
        self._factors = StepCache(self._factor, stages * self._pencil.entries)
        self.work = 0.0

    def _factor(self, step: float) -> list[Solve]:
        entries, size = self._pencil.entries, self._stiffness.shape[0]
        self.work += len(self._schur.shifts) * (3e4 + entries * (20 + 0.15 * entries / size))
        if entries * len(self._schur.shifts) > _MOST_KEPT:
            return [partial(self._solve_once, -step * shift) for shift in self._schur.shifts]
        return self._pencil.factors(1.0, -step * self._schur.shifts)

    def _solve_once(self, factor: complex, rows: np.ndarray) -> np.ndarray:
        return self._pencil.factor(1.0, factor)(rows)

    def end(
        self, direct: np.ndarray, states: np.ndarray, step: float, summed: Callable[[], np.ndarray]
    ) -> np.ndarray:
        """Return the differentiated quantity after a step: ``direct``, or ``summed()`` if that rounds less.

        In a thin layer ``a`` is huge and ``M a`` cancels. Its rounding would stay in the slow modes for good,
        whereas the start plus the short step's integral of the right side has next to none.
        """
        if np.abs(states[-1]).max() * self._mass_size < 1e3 * np.abs(direct).max():
            return direct
        sizes = np.abs(states).max(axis=0)
        through_mass = apply(abs(self._mass), np.abs(states[-1]))
        return np.where(step * apply(abs(self._stiffness), sizes) < 0.1 * through_mass, summed(), direct)

    def solve(self, wanted: np.ndarray, step: float) -> np.ndarray:
        """Return ``a[node, case, unknown]`` from ``r`` of that shape."""
        if self._real and wanted.dtype.kind == "c":
            return self.solve(wanted.real, step) + 1j * self.solve(wanted.imag, step)
        schur, solvers = self._schur, self._factors(step)
        stages, cases, size = wanted.shape
        self.work += len(solvers) * (2e4 + cases * (150 * size + self._pencil.entries))
        # The rows of `slopes` hold the right-hand sides at first, and A a once they are solved.
        slopes = schur.forth @ wanted.reshape(stages, -1)
        states, sums = np.empty_like(slopes), (step * schur.coupling + schur.identity).T
        width = stages // len(solvers)
        for first in range(stages - width, -1, -width):
            here = slice(first, first + width)
            # In the real form, two stages are the real and the imaginary part of one complex system.
            rest = (slopes[first:].T @ sums[first:, here]).view(complex).reshape(cases, size)
            states[here] = solvers[first // width](rest).ravel().view(states.dtype).reshape(-1, width).T
            if first:
                slopes[here] = (self._stiffness @ states[here].reshape(-1, size).T).T.reshape(width, -1)
        return (schur.back @ states).reshape(wanted.shape)


class Radau(ConstantStepper):
    """The default integrator: L-stable, and of order ``2 * stages - 1`` at the ends of its steps."""

    def __init__(self, problem: SemidiscreteDae, stages: int) -> None:
        super().__init__(problem, tableau(stages))
        self._equations = StageEquations(problem.left.matrix, problem.right.matrix, stages)

    def stages(self, starts: np.ndarray, lift: np.ndarray, load: np.ndarray, step: float) -> np.ndarray:
        gains = (step * self.tableau.integral @ load.reshape(len(load), -1)).reshape(load.shape)
        wanted = starts - lift + gains
        before = self._equations.work
        states = self._equations.solve(wanted, step)
        self.work += self._equations.work - before
        return states

    def end(
        self, start: np.ndarray, states: np.ndarray, lift: np.ndarray, load: np.ndarray, step: float
    ) -> np.ndarray:
        weights, stiffness = step * self.tableau.integral[-1], self.problem.right.matrix
        direct = super().end(start, states, lift, load, step)
        return self._equations.end(
            direct,
            states,
            step,
            lambda: (
                start + apply(stiffness, np.tensordot(weights, states, 1)) + np.tensordot(weights, load, 1)
            ),
        )
