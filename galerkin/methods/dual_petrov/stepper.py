"""The transport equation as a problem for the Radau stepper with GMRES."""

from collections.abc import Callable

import attrs
import numpy as np

from galerkin.integrators.iterative import IterativeRadau
from galerkin.integrators.problem import Matrix, SemidiscreteDae, Side
from galerkin.integrators.steps import Steps
from galerkin.methods.dual_petrov.discrete import MOST_ITERATIONS, TransportMatrices

# GMRES stops at this share of the tolerance, or at the second share of the last coefficients in space.
_TOL_SHARE, _TAIL_SHARE = 1e-3, 1e-4
_TIGHTEST_GOAL = 2e-15


def gmres_goal(tol: float) -> float:
    """Return the relative residual that serves a tolerance."""
    return max(_TOL_SHARE * tol, _TIGHTEST_GOAL)


@attrs.frozen(eq=False, kw_only=True)
class _Flow(Side):
    """Minus the operator, applied without its matrix.

    For the iterative solver the frozen matrix is the paper's ``S0`` at the mean speed, so that each stage is
    a solve with ``beta M + S0``. For the direct one it is the equation's own, at mid-step.
    """

    discrete: TransportMatrices

    @property
    def varying(self) -> bool:
        return self.discrete.varying or self.discrete.iterative

    def frozen(self, times: np.ndarray) -> Matrix:
        return -self.discrete.preconditioner(times) if self.discrete.varying else self.matrix

    def linear_at(self, times: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        operator = self.discrete.operator(times)
        return lambda vectors: -operator(vectors)


@attrs.frozen(eq=False, kw_only=True)
class _Rows(Side):
    """The readout, with the boundary values and the known parts of the outputs included."""

    discrete: TransportMatrices

    def linear_at(self, times: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return lambda vectors: self.discrete.rows(vectors, self.discrete.boundary(times), times)


def transport_dae(discrete: TransportMatrices) -> SemidiscreteDae:
    """Return ``d/dt (M z + lift) = load - operator(z)``."""
    mass = discrete.scheme.mass
    left = Side(mass, lambda times: discrete.lift(times, discrete.boundary(times)))
    matrix = mass if discrete.varying else -discrete.preconditioner(np.zeros(1))
    right = _Flow(matrix, discrete.load, discrete=discrete)
    return SemidiscreteDae(left, right, _Rows(np.zeros((1, 0)), discrete=discrete), discrete.start())


class TransportRadau(IterativeRadau):
    """Iterates only as far as the tolerance and the error in space require, and counts the transforms."""

    most_iterations = MOST_ITERATIONS

    def __init__(self, dae: SemidiscreteDae, stages: int, tol: float) -> None:
        super().__init__(dae, stages)
        assert isinstance(dae.right, _Flow)
        self.discrete = discrete = dae.right.discrete
        nodes = len(discrete.scheme.rule.nodes)
        self.work, self.sweep_work = discrete.setup_work, 30 + 0.5 * nodes
        self.goal = self._least_goal = gmres_goal(tol)
        self._step_work = nodes * stages * (self.sweep_work + discrete.model.point_work)
        if discrete.varying and not discrete.iterative:
            columns = discrete.scheme.size if discrete.band is None else discrete.band + 50
            self._step_work += 1e6 + 0.5 * nodes * self.sweep_work * columns

    def advance(self, start: np.ndarray, times: np.ndarray, step: float) -> Steps | None:
        self.work += self._step_work
        return super().advance(start, times, step)

    def accept(self, stops: np.ndarray, coefficients: np.ndarray) -> None:
        super().accept(stops, coefficients)
        sizes = np.abs(coefficients[-1, :, : self.discrete.scheme.degree + 1]).max(axis=0)
        self.goal = max(self._least_goal, _TAIL_SHARE * sizes[-2:].max() / max(sizes.max(), 1e-300))
