"""Facial reduction: rewrite the inequalities until nothing in their structure keeps them from being coercive.

``T* P A + A* P T`` is compact, so no margin ``ε I`` fits under it, and a residual that is small in norm can
still outweigh it. After the reduction it is a form in, say, ``u_x`` and the boundary values, where both are
in order.
"""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from opvar.lpi import work
from opvar.lpi.affine import Affine
from opvar.lpi.equalities import Admissible, Equalities
from opvar.lpi.errors import Unsolved
from opvar.lpi.faces import NEGLIGIBLE, forced_directions
from opvar.lpi.kernels import values_at
from opvar.lpi.polynomials import section
from opvar.lpi.solvers import Solver
from opvar.lpi.steps import Deflate, Drop, Integrate, Step
from opvar.support.budget import Budget

# A multiplier that must vanish at an end has no coercive margin, so it is made to vanish everywhere.
_POINTS = np.array([0.4142135623730951, 0.0, 1.0])
# Each round integrates or deflates once; a sixth-order system of several states takes about 20.
_MOST_ROUNDS = 60
_IMPOSSIBLE = "the inequalities cannot hold even on low polynomials, at the ends and at high frequencies"


@attrs.frozen(eq=False)
class Inequality:
    """A real self-adjoint operator that is to be positive, and the steps that led to it."""

    operator: Affine
    strict: bool
    steps: tuple[Step, ...] = ()

    @property
    def count(self) -> int:
        """How many polynomials in each function are tried as null vectors."""
        return 1 + 2 * min(sum(isinstance(step, Integrate) for step in self.steps), 3)

    def after(self, step: Step, equalities: Equalities) -> Inequality:
        if self.strict:
            raise Unsolved("an operator that must be coercive is forced to vanish in some direction")
        operator, zeros = step(self.operator)
        equalities.add(zeros)
        equalities.note(operator)
        return Inequality(operator, self.strict, (*self.steps, step))


def reduced(
    inequalities: Sequence[Inequality], equalities: Equalities, solver: Solver, budget: Budget
) -> tuple[list[Inequality], Admissible]:
    """Return the reduced inequalities and the values still allowed. The equalities grow on the way."""
    current = list(inequalities)
    for _ in range(_MOST_ROUNDS):
        budget.spend(work.of_reduction_step(len(equalities.sizes), [i.operator for i in current]))
        admissible = equalities.admissible()
        steps = _next_steps(current, admissible.basis, equalities.sizes[0], solver)
        if not any(steps):
            return current, admissible
        current = [i.after(step, equalities) if step else i for i, step in zip(current, steps, strict=True)]
    raise Unsolved("an inequality is degenerate to an order past the limit")


def _next_steps(
    inequalities: Sequence[Inequality], basis: np.ndarray, unit: float, solver: Solver
) -> list[Step | None]:
    constant = unit * basis[0, :, None, None]
    if np.linalg.norm(constant) < NEGLIGIBLE:
        raise Unsolved(_IMPOSSIBLE if any(i.steps for i in inequalities) else "the equalities cannot be met")
    for finder in (_idle_functions, _idle_multipliers):
        if any(steps := [finder(inequality.operator, basis) for inequality in inequalities]):
            return steps
    families = [_families(inequality, basis) for inequality in inequalities]
    *found, refuted = forced_directions([*(family for own in families for family in own), constant], solver)
    if refuted.size:
        raise Unsolved(_IMPOSSIBLE)
    rest = iter(found)
    pairs = zip(inequalities, families, strict=True)
    return [_step(inequality, [next(rest) for _ in own], basis, unit) for inequality, own in pairs]


def _idle_functions(F: Affine, basis: np.ndarray) -> Step | None:
    """Drop the functions whose whole diagonal entry is zero."""
    idle = np.flatnonzero(_diagonal_sizes(F, ("R0", "R1"), basis) < NEGLIGIBLE)
    return Drop(idle.tolist()) if idle.size else None


def _idle_multipliers(F: Affine, basis: np.ndarray) -> Step | None:
    idle = _diagonal_sizes(F, ("R0",), basis) < NEGLIGIBLE
    return Integrate(np.eye(len(idle))[:, idle]) if idle.any() else None


def _diagonal_sizes(F: Affine, names: Sequence[str], basis: np.ndarray) -> np.ndarray:
    sizes = np.zeros(F.range.functions)
    for name in names:
        entries = np.diagonal(getattr(F.blocks, name).coefficients, axis1=3, axis2=4)
        sizes += np.sqrt((np.tensordot(basis[: len(entries)], entries, (0, 0)) ** 2).sum(axis=(0, 1, 2)))
    return sizes


def _families(inequality: Inequality, basis: np.ndarray) -> list[np.ndarray]:
    """Return matrices that are positive if the operator is: its multiplier at some points, and a section."""
    F = inequality.operator
    if not sum(F.range):
        return []
    matrices = section(F, inequality.count)
    families = [np.tensordot(basis[: len(matrices)], matrices, (0, 0))]
    if F.range.functions:
        series = F.blocks.R0.combined(basis)[:, :, 0]
        families[:0] = np.tensordot(values_at(_POINTS, series.shape[1]), series, (1, 1))
    return [(family + family.swapaxes(1, 2)) / 2 for family in families]


def _step(inequality: Inequality, found: Sequence[np.ndarray], basis: np.ndarray, unit: float) -> Step | None:
    for directions in found[:-1]:
        if directions.size:
            return Integrate(directions)
    if not (found and found[-1].size):
        return None
    step = Deflate(found[-1], inequality.count, unit)
    images = (kernel.combined(basis) for kernel in step(inequality.operator)[1])
    return attrs.evolve(step, implied=all(np.abs(image).max(initial=0) < NEGLIGIBLE for image in images))
