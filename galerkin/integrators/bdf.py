"""Backward differentiation formulas with a constant step: (3.44) of Peet and Peet (2024)."""

import numpy as np
from numpy.polynomial.polynomial import polyvander

from galerkin.integrators.factorization import Combinations
from galerkin.integrators.problem import SemidiscreteDae, apply
from galerkin.integrators.radau import Radau
from galerkin.integrators.steps import StepCache, Steps

# The factors of the newest value first.
_FORMULAS = {3: np.array([11, -18, 9, -2]) / 6, 4: np.array([25, -48, 36, -16, 3]) / 12}
_STARTING_STAGES = 6


class Bdf:
    """Starts, and restarts after each jump in the data, with Radau steps, so that the order is kept.

    Between two time levels the solution is the polynomial that the formula differentiates.
    """

    def __init__(self, problem: SemidiscreteDae, order: int) -> None:
        self._problem, self._formula, self._starter = (
            problem,
            _FORMULAS[order],
            Radau(problem, _STARTING_STAGES),
        )
        self.tableau, self.batch, self.work = self._starter.tableau, self._starter.batch, 0.0
        pencil = Combinations(problem.left.matrix, problem.right.matrix)
        self._solvers = StepCache(lambda step: pencil.factor(self._formula[0], -step), pencil.entries)
        levels = np.arange(1.0 - order, 2.0)
        self._between = polyvander(self.tableau.nodes, order) @ np.linalg.inv(polyvander(levels, order))
        self._ends: list[np.ndarray] = []
        self._readouts: list[np.ndarray] = []

    def restart(self) -> None:
        self._ends, self._readouts = [], []

    def accept(self, stops: np.ndarray, coefficients: np.ndarray) -> None:
        """Do nothing: with a constant step, every step is accepted."""

    def advance(self, start: np.ndarray, times: np.ndarray, step: float) -> Steps | None:
        order = len(self._formula) - 1
        starting = min(order - len(self._ends), len(times))
        parts = []
        if starting:
            first = self._starter.advance(start, times[:starting], step)
            assert first is not None
            self._ends += list(first.ends)
            self._readouts += list(first.readout[:, -1])
            parts.append(first)
        if starting < len(times):
            parts.append(self._multistep(times[starting:, -1], step))
        readout, ends = (np.concatenate([part[k] for part in parts]) for k in (0, 1))
        return Steps(readout, ends, parts[0].first)

    def _multistep(self, stops: np.ndarray, step: float) -> Steps:
        left, right, readout = self._problem.left, self._problem.right, self._problem.readout
        order, solve = len(self._formula) - 1, self._solvers(step)
        lift = left.known_at(stops)
        known = step * right.known_at(stops) - self._formula[0] * lift
        ends, states = self._ends, []
        for k in range(len(stops)):
            states.append(solve((known[k] - self._formula[:0:-1] @ ends[-order:])[None])[0])
            ends.append(left.matrix @ states[-1] + lift[k])
        self.work += len(stops) * (1e4 + 100 * len(ends[0]))
        levels = np.concatenate(
            [self._readouts, apply(readout.matrix, np.array(states)) + readout.known_at(stops)]
        )
        self._ends, self._readouts = ends[-order:], list(levels[-order:])
        windows = np.lib.stride_tricks.sliding_window_view(levels, order + 1, axis=0)
        first = self._between @ np.array(ends[: order + 1])
        return Steps(self._between @ windows.swapaxes(1, 2), np.array(ends[order:]), first)
