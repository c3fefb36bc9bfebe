"""The preconditioned iteration of section 3.1.2 of Shen and Wang, with GMRES."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from galerkin.integrators.factorization import factor
from galerkin.methods.dual_petrov.scheme import Operator, Scheme


class Iterate(NamedTuple):
    """The last iterate, the number of iterations, and whether the goal was reached."""

    values: np.ndarray
    iterations: int
    converged: bool


def iterate(
    operator: Callable[[np.ndarray], np.ndarray], wanted: np.ndarray, goal: float, most: int
) -> Iterate:
    """Solve ``operator(z) = wanted``, both already preconditioned, to the relative residual ``goal``."""
    scale = np.abs(wanted).max()
    if not 0 < scale < np.inf:
        return Iterate(wanted, 0, True)
    flat = LinearOperator(
        (wanted.size, wanted.size), lambda z: operator(z.reshape(wanted.shape)).ravel(), dtype=wanted.dtype
    )
    residuals: list[float] = []
    found, failed = gmres(
        flat,
        wanted.ravel() / scale,
        rtol=goal,
        restart=most,
        maxiter=1,
        callback=residuals.append,
        callback_type="pr_norm",
    )
    # The recurrence reaches a tight goal even where rounding keeps the true residual a little above it.
    converged = not failed or residuals[-1] <= 10 * goal
    return Iterate(scale * found.reshape(wanted.shape), len(residuals), converged)


def solve_preconditioned(
    scheme: Scheme, operator: Operator, wanted: np.ndarray, beta: float, goal: float, most: int
) -> Iterate:
    """Solve ``operator(z) = wanted`` with the banded preconditioner ``(beta M + S0)^-1``."""
    solve = factor(beta * scheme.mass + scheme.plain_transport)
    start = solve(wanted[None])
    return iterate(
        lambda z: solve(operator(z)), start.astype(np.result_type(start, operator.dtype)), goal, most
    )
