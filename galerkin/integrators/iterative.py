"""Radau IIA with GMRES, for stages that are coupled by varying matrices or by delays."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from galerkin.integrators.past import Past
from galerkin.integrators.problem import Matrix, SemidiscreteDae, apply
from galerkin.integrators.radau import Radau, StageEquations
from galerkin.integrators.steps import Stepper, Steps
from galerkin.integrators.tableau import tableau
from opvar.numerics import EPS


class Iterate(NamedTuple):
    """The last iterate, the number of iterations, and whether the residual is small enough."""

    values: np.ndarray
    iterations: int
    converged: bool


def iterate(
    operator: Callable[[np.ndarray], np.ndarray],
    wanted: np.ndarray,
    goal: float,
    most: int,
    enough: float = 0.0,
) -> Iterate:
    """Solve ``operator(z) = wanted``, both already preconditioned, to the relative residual ``goal``.

    Rounding may keep the residual above a tight goal. Ten times the goal, or ``enough``, then passes.
    This is one cycle of GMRES. On small problems SciPy's spends as long in its own loops as in the operator.
    """
    scale = np.abs(wanted).max()
    if not 0 < scale < np.inf:
        return Iterate(wanted, 0, True)
    most = min(most, wanted.size)
    basis, triangle = np.empty((most, wanted.size), wanted.dtype), np.zeros((most, most), wanted.dtype)
    vector = wanted.ravel() / scale
    length = first = float(np.linalg.norm(vector))
    rotations: list[tuple[complex, float]] = []
    # The right side of the least-squares problem, rotated. Its last entry is the relative residual.
    loads: list[Any] = [1.0]
    for k in range(most):
        basis[k] = vector / length
        image = operator(basis[k].reshape(wanted.shape)).ravel()
        vector, column, length = _orthogonalized(image, basis[: k + 1])
        for j, (cosine, sine) in enumerate(rotations):
            upper, lower = column[j : j + 2]
            column[j : j + 2] = cosine.conjugate() * upper + sine * lower, cosine * lower - sine * upper
        if not EPS * max(map(abs, column)) < (pivot := math.hypot(abs(column[k]), length)) < math.inf:
            break  # The operator is singular, or has overflowed.
        cosine, sine = column[k] / pivot, length / pivot
        rotations.append((cosine, sine))
        triangle[: k + 1, k] = *column[:k], pivot
        loads[k:] = cosine.conjugate() * loads[k], -sine * loads[k]
        if abs(loads[-1]) <= goal:
            break
    count = len(rotations)
    weights = np.linalg.solve(triangle[:count, :count], np.array(loads[:count]))
    found = (scale * first * weights) @ basis[:count]
    return Iterate(found.reshape(wanted.shape), count, abs(loads[-1]) <= max(10 * goal, enough))


def _orthogonalized(vector: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, list[Any], float]:
    """Return what is left of a vector outside orthonormal rows, its parts along them, and the length left.

    Classical Gram-Schmidt takes whole products, and is accurate if it is done twice.
    """
    parts = (basis @ vector.conj()).conj()
    vector = vector - parts @ basis
    again = (basis @ vector.conj()).conj()
    vector -= again @ basis
    length = float(np.linalg.norm(vector))
    return vector, (parts + again).tolist(), 0.0 if length <= EPS * np.linalg.norm(parts) else length


def radau(problem: SemidiscreteDae, stages: int, tol: float) -> Stepper:
    """Return the Radau stepper that suits the problem; ``stages`` is even."""
    if problem.varying or problem.delays:
        return IterativeRadau(problem, stages, enough=max(1e-3 * tol, 1e-12))
    return Radau(problem, stages)


class IterativeRadau:
    """Solves the stage equations by GMRES, with those of the frozen matrices as the preconditioner.

    Delayed values are read from the steps already taken. Where a delay is shorter than the step they are
    unknowns of the iteration too, so a short delay does not force short steps.

    Attributes:
        goal, most_iterations, enough: the arguments of `iterate`.
        sweep_work: the operations of one iteration, for each unknown at each node.
        iterations: the count of each step that was kept.
    """

    batch = 1
    # Whatever the tolerance, iterate to rounding: two runs would share the error of stopping early.
    goal = 1e-14
    most_iterations = 40
    sweep_work = 300.0

    def __init__(self, problem: SemidiscreteDae, stages: int, enough: float = 0.0) -> None:
        self.problem, self.tableau, self.work, self.enough = problem, tableau(stages), 0.0, enough
        self.iterations: list[int] = []
        self._past = Past(problem.delays, self.tableau)
        self._frozen: tuple[Matrix, Matrix, StageEquations] | None = None
        self._latest = 0

    def accept(self, stops: np.ndarray, coefficients: np.ndarray) -> None:
        self._past.extend(stops, coefficients)
        self.iterations.append(self._latest)

    def restart(self) -> None:
        """Do nothing: the past stays valid across a jump."""

    def advance(self, start: np.ndarray, times: np.ndarray, step: float) -> Steps | None:
        problem, nodes, size = self.problem, times[0], self.problem.size
        integral = step * self.tableau.integral
        left, right, readout = (side.linear_at(nodes) for side in problem.sides)
        lift, load, direct = (side.known_at(nodes) for side in problem.sides)
        remembered, recent = self._past.delayed(nodes, step)
        mass, stiffness, equations = self._freeze(nodes)

        def solved(wanted: np.ndarray, delayed: np.ndarray) -> np.ndarray:
            self.work += 1e5 + self.sweep_work * (wanted.size + delayed.size)
            return np.hstack([equations.solve(wanted[:, None], step)[:, 0], delayed])

        def unfrozen(states: np.ndarray, delayed: np.ndarray) -> np.ndarray:
            """Return the part of the stage equations that the frozen matrices leave out."""
            both = np.hstack([states, delayed])
            wanted = integral @ (right(both) - apply(stiffness, states))
            return (
                wanted - left(both) + apply(mass, states)
                if problem.left.varying or problem.delays
                else wanted
            )

        def preconditioned(unknowns: np.ndarray) -> np.ndarray:
            delayed = np.zeros(remembered.shape) if recent is None else recent(readout(unknowns))
            return unknowns - solved(unfrozen(unknowns[:, :size], delayed), delayed)

        delayed = remembered if recent is None else remembered + recent(direct)
        wanted = start - lift + integral @ load
        if problem.delays or problem.right.varying:
            # This term also makes the iterate complex if the matrices are.
            wanted = wanted + unfrozen(np.zeros((len(nodes), size)), delayed)
        unknowns, converged = solved(wanted, delayed), True
        if recent is not None or problem.left.varying or problem.right.varying:
            unknowns, self._latest, converged = iterate(
                preconditioned, unknowns, self.goal, self.most_iterations, self.enough
            )
            self.work += self._latest**2 * (2e3 + unknowns.size / 2)
        self.work, equations.work = self.work + equations.work, 0.0
        if not converged:
            return None
        differentiated = left(unknowns) + lift
        end = equations.end(
            differentiated[-1],
            unknowns[:, :size],
            step,
            lambda: start + integral[-1] @ (right(unknowns) + load),
        )
        return Steps((readout(unknowns) + direct)[None], end[None], differentiated)

    def _freeze(self, nodes: np.ndarray) -> tuple[Matrix, Matrix, StageEquations]:
        left, right, size = self.problem.left, self.problem.right, self.problem.size
        if self._frozen is None or left.varying or right.varying:
            mass, stiffness = (side.frozen(nodes) for side in (left, right))
            if self.problem.delays:
                mass, stiffness = mass[:, :size], stiffness[:, :size]
            if self._frozen is None or mass is not self._frozen[0] or stiffness is not self._frozen[1]:
                self._frozen = mass, stiffness, StageEquations(mass, stiffness, len(nodes))
        return self._frozen
