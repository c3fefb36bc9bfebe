"""Radau IIA where the stages are coupled by more than a constant pencil: varying matrices, and delays."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from galerkin.integrators.past import Past
from galerkin.integrators.problem import Problem, apply
from galerkin.integrators.radau import Radau, StageEquations
from galerkin.integrators.steps import Stepper, Steps
from galerkin.integrators.tableau import tableau

_ITERATIONS = 40
# Whatever the tolerance, iterate to rounding: two runs would share the error of stopping early.
_RESIDUAL = 1e-14


def radau(problem: Problem, stages: int, tol: float) -> Stepper:
    """Return the Radau stepper that suits the problem; ``stages`` is even."""
    return CoupledRadau(problem, stages, tol) if problem.varying or problem.delays else Radau(problem, stages)


class CoupledRadau:
    """Solves the stage equations by GMRES, with those of the matrices at mid-step as the preconditioner.

    Delayed values are read from the steps already taken. Where a delay is shorter than the step they are
    unknowns of the iteration too, so a short delay does not force short steps.
    """

    batch = 1

    def __init__(self, problem: Problem, stages: int, tol: float) -> None:
        self.problem, self.tableau, self.work = problem, tableau(stages), 0.0
        self._tolerated = max(1e-3 * tol, 1e-12)
        self._past = Past(problem.delays, self.tableau)
        self._frozen: tuple | None = None

    def accept(self, stops: np.ndarray, coefficients: np.ndarray) -> None:
        self._past.extend(stops, coefficients)

    def restart(self) -> None:
        """Forget nothing: the past stays valid across a jump."""

    def advance(self, start: np.ndarray, times: np.ndarray, step: float) -> Steps | None:
        problem, nodes, size = self.problem, times[0], self.problem.size
        integral = step * self.tableau.integral
        sides = (problem.left, problem.right, problem.readout)
        left, right, readout = (side.linear_at(nodes) for side in sides)
        lift, load, direct = (side.known_at(nodes) for side in sides)
        remembered, recent = self._past.delayed(nodes, step)
        mass, stiffness, equations = self._freeze(float(nodes[-1] - step / 2))

        def sweep(unknowns: np.ndarray, data: float) -> np.ndarray:
            """Return better unknowns; the solution is the fixed point for ``data = 1``."""
            states, delayed = unknowns[:, :size], data * remembered
            if recent is not None:
                delayed = delayed + recent(readout(unknowns) + data * direct)
            both = np.hstack([states, delayed])
            offsets = data * (start - lift) - left(both) + apply(mass, states)
            wanted = offsets + integral @ (data * load + right(both) - apply(stiffness, states))
            self.work += 1e5 + 300 * both.size
            return np.hstack([equations.solve(wanted[:, None], step)[:, 0], delayed])

        first = sweep(np.zeros((len(nodes), size + remembered.shape[1])), 1.0)
        coupled = recent is not None or problem.left.parts or problem.right.parts
        unknowns = self._fixed_point(lambda guess: sweep(guess, 0.0), first) if coupled else first
        self.work, equations.work = self.work + equations.work, 0.0
        if unknowns is None:
            return None
        differentiated = left(unknowns) + lift
        slopes = right(unknowns) + load
        end = equations.end(
            differentiated[-1], unknowns[:, :size], step, lambda: start + integral[-1] @ slopes
        )
        return Steps((readout(unknowns) + direct)[None], end[None], differentiated)

    def _freeze(self, time: float) -> tuple:
        left, right = self.problem.left, self.problem.right
        if self._frozen is None or left.parts or right.parts:
            mass, stiffness = (side.frozen(time)[:, : self.problem.size] for side in (left, right))
            self._frozen = mass, stiffness, StageEquations(mass, stiffness, len(self.tableau.nodes))
        return self._frozen

    def _fixed_point(
        self, linear: Callable[[np.ndarray], np.ndarray], constant: np.ndarray
    ) -> np.ndarray | None:
        """Return z with ``z = linear(z) + constant``, or None if the iteration does not get there."""
        scale = np.abs(constant).max()
        if not 0 < scale < np.inf:
            return constant
        wanted = constant.ravel() / scale

        def defect(flat: np.ndarray) -> np.ndarray:
            return flat - linear(flat.reshape(constant.shape)).ravel()

        operator = LinearOperator((wanted.size, wanted.size), defect, dtype=wanted.dtype)
        found, failed = gmres(operator, wanted, rtol=_RESIDUAL, restart=_ITERATIONS, maxiter=1)
        # Rounding may keep the residual a little above a tight goal; that is no reason for a shorter step.
        if failed and np.linalg.norm(defect(found) - wanted) > self._tolerated * np.linalg.norm(found):
            return None
        return scale * found.reshape(constant.shape)
