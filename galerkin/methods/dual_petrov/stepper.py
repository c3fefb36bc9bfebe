"""Radau IIA steps of the transport equation."""

import numpy as np

from galerkin.integrators.problem import Matrix, apply
from galerkin.integrators.radau import StageEquations
from galerkin.integrators.steps import Steps
from galerkin.integrators.tableau import tableau
from galerkin.methods.dual_petrov.discrete import MOST_ITERATIONS, Discrete
from galerkin.methods.dual_petrov.krylov import iterate
from galerkin.methods.dual_petrov.scheme import Operator


class TransportRadau:
    """Solves the stage equations of each step with those of a constant matrix, by GMRES where they differ.

    For the iterative solver that matrix is the paper's ``S0`` at the mean speed, so that each stage is a
    solve with ``beta M + S0``. For the direct one it is the equation's own, at mid-step.

    Attributes:
        iterations: the count of each step that was kept.
    """

    batch = 1

    def __init__(self, discrete: Discrete, stages: int, tol: float) -> None:
        self.discrete, self.tableau = discrete, tableau(stages)
        self.iterations: list[int] = []
        nodes = len(discrete.scheme.rule.nodes)
        self.work = discrete.setup_work
        self._product_work = 3e4 + nodes * stages * (30 + 0.5 * nodes)
        self._data_work = nodes * stages * discrete.model.point_work
        self._goal = self._least_goal = max(1e-3 * tol, 2e-15)
        self._frozen: tuple[Matrix, StageEquations] | None = None
        self._latest = 0

    def restart(self) -> None:
        """Forget nothing: a one-step method has no memory."""

    def accept(self, stops: np.ndarray, coefficients: np.ndarray) -> None:
        self.iterations.append(self._latest)
        # Iterating far below the error in space gains nothing.
        sizes = np.abs(coefficients[-1, :, : self.discrete.scheme.degree + 1]).max(axis=0)
        self._goal = max(self._least_goal, 1e-4 * sizes[-2:].max() / max(sizes.max(), 1e-300))

    def advance(self, start: np.ndarray, times: np.ndarray, step: float) -> Steps | None:
        discrete, nodes = self.discrete, times[0]
        operator, boundary = discrete.operator(nodes), discrete.boundary(nodes)
        lift = discrete.lift(nodes, boundary)
        wanted = start - lift + step * self.tableau.integral @ discrete.load(nodes, boundary, operator)
        self.work += 3e5 + self._product_work + self._data_work
        unknowns = self._stages(operator, wanted, nodes, step)
        if unknowns is None:
            return None
        stepped = apply(discrete.scheme.mass, unknowns) + lift
        return Steps(discrete.rows(unknowns, boundary, nodes)[None], stepped[-1:], stepped)

    def _stages(
        self, operator: Operator, wanted: np.ndarray, nodes: np.ndarray, step: float
    ) -> np.ndarray | None:
        """Return z with ``M z + step * integral @ operator(z) = wanted``, or None if GMRES stalls."""
        matrix, equations = self._freeze(nodes)

        def solve(sides: np.ndarray) -> np.ndarray:
            return equations.solve(sides[:, None], step)[:, 0]

        def preconditioned(z: np.ndarray) -> np.ndarray:
            return z + solve(step * self.tableau.integral @ (operator(z) - apply(matrix, z)))

        unknowns, converged = solve(wanted), True
        if self.discrete.iterative or self.discrete.varying:
            unknowns = unknowns.astype(np.result_type(unknowns, operator.dtype))
            unknowns, self._latest, converged = iterate(preconditioned, unknowns, self._goal, MOST_ITERATIONS)
            self.work += (self._latest + 2) * (
                self._product_work + 1e5 + self._latest * (2e3 + wanted.size / 2)
            )
        self.work, equations.work = self.work + equations.work, 0.0
        return unknowns if converged else None

    def _freeze(self, nodes: np.ndarray) -> tuple[Matrix, StageEquations]:
        discrete, scheme = self.discrete, self.discrete.scheme
        if self._frozen is None or discrete.varying:
            if self.discrete.iterative:
                speed, rate = discrete.typical(nodes)
                matrix = speed * scheme.plain_transport + rate * scheme.mass
            else:
                matrix = discrete.matrix(float(nodes[0] + nodes[-1]) / 2)
                columns = scheme.size if discrete.band is None else discrete.band + 50
                self.work += 1e6 + 0.5 * self._product_work * columns / len(nodes)
            self._frozen = matrix, StageEquations(scheme.mass, -matrix, len(nodes))
        return self._frozen
