"""The steady problem ``(a u)_x + b u = f`` at one degree: a single linear system."""

import numpy as np

from galerkin.errors import SolveError
from galerkin.integrators.factorization import SingularMatrixError, factor
from galerkin.integrators.trajectory import Trajectory
from galerkin.methods.dual_petrov.choices import Choices
from galerkin.methods.dual_petrov.discrete import Discrete
from galerkin.methods.dual_petrov.krylov import solve_preconditioned
from galerkin.methods.dual_petrov.model import Model
from galerkin.methods.dual_petrov.runs import Run

_MOST_ITERATIONS = 300
_NOW = np.zeros(1)


def steady_run(model: Model, choices: Choices, degree: int, tol: float) -> Run:
    """Solve by the preconditioned iteration where that is chosen and converges, and else by factoring."""
    discrete = Discrete(model, choices, degree)
    operator, boundary = discrete.operator(_NOW), discrete.boundary(_NOW)
    load = discrete.load(_NOW, boundary, operator)
    count, converged = 0, False
    if discrete.iterative:
        speed, rate = discrete.typical(_NOW)
        unknowns, count, converged = solve_preconditioned(
            discrete.scheme, operator, load[0], rate / speed, max(1e-3 * tol, 2e-15), _MOST_ITERATIONS
        )
    if not converged:
        try:
            unknowns = factor(discrete.matrix(0.0))(load)
        except SingularMatrixError:
            raise SolveError(f"The equations of degree {degree} are singular; try another degree.") from None
    rows, readout = discrete.rows(unknowns, boundary, _NOW), discrete.readout
    path = Trajectory(np.array([0.0, 1.0]), rows[None], np.zeros(1), discrete.setup_work)
    unseen = discrete.unseen(np.abs(rows[0, : degree + 1]).max())
    return Run(degree, readout.quantities, readout.gauge(), path, converged, (count,), unseen)
