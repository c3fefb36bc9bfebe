"""A program at one degree: scale it, reduce it, solve it and check the answer."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import attrs
import numpy as np
import scipy.linalg

from opvar.kernels.series import EPS
from opvar.lpi.affine import Affine
from opvar.lpi.budget import Budget
from opvar.lpi.checks import Check, checked
from opvar.lpi.conic import Conic, deepest
from opvar.lpi.equalities import ROUNDING, Equalities
from opvar.lpi.errors import LpiError, Unsolved
from opvar.lpi.evaluation import evaluate, has_complex_data
from opvar.lpi.expressions import NUMBER, Constraint, Expression
from opvar.lpi.faces import NEGLIGIBLE
from opvar.lpi.gram import Cone
from opvar.lpi.reduction import Inequality, reduced
from opvar.lpi.scaling import row_scales, scaled
from opvar.lpi.sdp import MatrixMap
from opvar.lpi.solvers import Solver
from opvar.lpi.stacks import Stack
from opvar.lpi.steps import Rescale
from opvar.lpi.variables import Unknowns, Variable

_SOLVER_ACCURACY = 1e-8
_NARROW = 1e-4
_DRAG = 1e-10
_LEAST_RESIDUAL = 1e-12
_LEAST_MARGIN = 1e-11
# Z may be this much above the degree of the search. Terms past it are left to the residual.
_HEADROOM = 5


class Point(NamedTuple):
    """Numbers from the solver: the variables times ``y[0]``, the Gram matrices, and the margin they leave."""

    y: np.ndarray
    grams: Sequence[np.ndarray]
    margin: float

    def value(self, cost: np.ndarray) -> float:
        return float(cost @ self.y / self.y[0])

    def toward(self, other: Point, share: float) -> Point:
        own, far = 1 - share, share * self.y[0] / other.y[0]
        grams = [own * first + far * second for first, second in zip(self.grams, other.grams, strict=True)]
        return Point(own * self.y + far * other.y, grams, own * self.margin + far * other.margin)


class Candidate(NamedTuple):
    """Values of the variables, and the check of each inequality at them."""

    values: dict[Variable, Affine]
    checks: tuple[Check, ...]

    @property
    def proved(self) -> bool:
        return all(check.margin > 0 for check in self.checks)


class Level:
    """Building one does all the work short of the semidefinite program."""

    def __init__(
        self,
        variables: Sequence[Variable],
        constraints: Sequence[Constraint],
        degree: int,
        solver: Solver,
        budget: Budget,
    ) -> None:
        self.constraints, self.solver, self.budget = constraints, solver, budget
        self.is_complex = has_complex_data([constraint.expression for constraint in constraints])
        self.unknowns = Unknowns.of(variables, degree, self.is_complex)
        budget.spend_on_reduction(len(self.unknowns))
        operators = self._operators(self.unknowns.operators)
        self.scales = row_scales(operators, [c.relation != "==" for c in constraints], self.unknowns.groups)
        equalities = Equalities(len(self.unknowns))
        inequalities = self._sorted(operators, equalities)
        self.inequalities, (self.basis, self.spread) = reduced(inequalities, equalities, solver)
        self.sizes = equalities.sizes
        self.cones = [self._cone(inequality.operator, degree) for inequality in self.inequalities]

    def _operators(self, values: Mapping[Variable, Affine]) -> list[Affine]:
        operators = evaluate([constraint.expression for constraint in self.constraints], values)
        return [operator.realified() for operator in operators] if self.is_complex else operators

    def _scaled(self, operators: Sequence[Affine]) -> Iterator[tuple[str, Affine]]:
        for constraint, operator, scales in zip(self.constraints, operators, self.scales, strict=True):
            yield constraint.relation, scaled(operator, *scales)

    def _sorted(self, operators: Sequence[Affine], equalities: Equalities) -> list[Inequality]:
        """Return the inequalities, and hand over the equalities."""
        found = list(self._scaled(operators))
        for relation, operator in found:
            equalities.note(operator)
            equalities.add(operator.blocks if relation == "==" else ())
        basis = equalities.admissible().basis
        for number, (relation, operator) in enumerate(found, 1):
            skew = (operator - operator.H).blocks if relation != "==" else ()
            if any(np.abs(stack.combined(basis)).max(initial=0) > 1e-8 for stack in skew):
                raise LpiError(
                    f"constraint {number} compares operators that are not self-adjoint; write F + F.H, "
                    "or also require F == F.H"
                )
        return [Inequality(_symmetric(F), relation == ">") for relation, F in found if relation != "=="]

    def _cone(self, F: Affine, degree: int) -> Cone:
        if not F.range.functions:
            return Cone(F.range, 0)
        rising = any(variable.rises for variable in self.unknowns.operators)
        largest = Cone(F.range, rising * degree // 2 + _HEADROOM)
        sizes = np.linalg.norm(largest.coordinates(F, self.basis), axis=1)
        needed = int(largest.least_degrees[sizes > NEGLIGIBLE].max(initial=0))
        if needed >= largest.degree - 1:  # Not a short polynomial: keep more of its terms at each degree.
            needed = int(
                largest.least_degrees[sizes > 10 ** -(2.5 + degree / 2) * sizes.max()].max(initial=0)
            )
        return Cone(F.range, max(needed, degree // 2) if rising else needed + degree // 2)

    def _columns(self, weights: np.ndarray) -> list[np.ndarray]:
        return [
            c.coordinates(i.operator, weights) for c, i in zip(self.cones, self.inequalities, strict=True)
        ]

    def _stacked(self, cones: Sequence[Cone]) -> tuple[MatrixMap, np.ndarray]:
        """Return the map of all the Gram matrices, and the coordinates of the identities."""
        count = sum(cone.count for cone in cones)
        equalities = max(count - self.basis.shape[1], count // 4)
        self.budget.spend_on_program(equalities, [n for cone in cones for n in cone.sizes])
        used = [cone for cone in cones if cone.count]
        identity = np.concatenate([np.zeros(0), *(cone.identity for cone in used)])
        return MatrixMap.side_by_side([cone.map for cone in used]), identity

    def feasible(self) -> Candidate:
        """Return the point with the widest margin."""
        return self._candidate(self._centre(self.sizes[0]))

    def optimal(self, objective: Expression, gap: float) -> Candidate:
        """Minimize, and then move toward the centre just far enough to pay for the residual.

        If that costs too much, minimize again: scaled to a trace of one, with a margin in the program.
        """
        centre = self._centre(self.sizes[0])
        fallback = self._candidate(centre)
        if fallback.proved and centre.margin < _NARROW:
            centre = self._rescaled(centre)
            fallback = self._candidate(centre)
        if not fallback.proved:
            return fallback
        room = min(check.margin for check in fallback.checks) / centre.y[0]
        cost = evaluate([objective], self.unknowns.operators)[0].blocks.P.coefficients.real.ravel()
        cost = np.pad(cost, (0, len(self.unknowns) - len(cost)))
        unit, margin, best = centre.y[0], 0.0, centre
        for _ in range(2):
            least = self._minimized(cost, unit, margin, gap)
            worst = max(check.residual for check in self._candidate(least).checks)
            point = least.toward(centre, float(np.clip((1.5 * worst - margin) / (room * unit), 0, 1)))
            best = min(best, point, key=lambda found: found.value(cost))
            trace = max(sum(map(np.trace, least.grams)), 1e-4 * unit / centre.y[0])
            loss = point.value(cost) - least.value(cost)
            if loss <= 10 * gap * abs(least.value(cost)) or worst > room * unit / 3:
                break
            unit, margin = (
                unit / trace,
                min(max(2 * worst / trace, _SOLVER_ACCURACY), room * unit / trace / 2),
            )
        found = self._candidate(best)
        return found if found.proved else fallback

    def _rescaled(self, centre: Point) -> Point:
        """Scale the rows to one at the centre, and find it anew. A gain near a resonance needs this."""
        for k, (F, strict, steps) in enumerate(attrs.astuple(i, recurse=False) for i in self.inequalities):
            step = Rescale.to_unit_diagonal(F.at(centre.y))
            self.inequalities[k] = Inequality(step(F)[0], strict, (*steps, step))
        return self._centre(1 / centre.y[0])

    def _centre(self, unit: float) -> Point:
        """The constant terms get a positive factor too, which keeps all else of order one."""
        columns = np.vstack([*self._columns(self.basis), unit * self.basis[:1]])
        gram, identity = self._stacked([*self.cones, Cone(NUMBER, 0)])
        found, answer = deepest(gram, columns, identity, self.solver, 0.3)
        y, margin = self.basis @ found[:-1], found[-1]
        if margin < _LEAST_MARGIN or y[0] <= 0:
            raise Unsolved("no operators meet the inequalities with a margin")
        return Point(y, answer.primal[:-1], margin)

    def _minimized(self, cost: np.ndarray, unit: float, margin: float, gap: float) -> Point:
        """Return the optimum with ``y[0] = unit``."""
        row, rest = self.basis[0], scipy.linalg.null_space(self.basis[:1])
        weights = self.basis @ np.column_stack([unit * row / (row @ row), rest])
        columns, cost = np.vstack(self._columns(weights)), cost @ weights[:, 1:]
        gram, identity = self._stacked(self.cones)
        cost, offset = cost / (np.linalg.norm(cost) or 1), columns[:, 0] - margin * identity
        found, answer = Conic(gram, columns[:, 1:]).minimize(cost, offset, self.solver, gap, _DRAG)
        return Point(weights[:, 0] + weights[:, 1:] @ found, answer.primal, margin)

    def _candidate(self, point: Point) -> Candidate:
        """Rebuild every constraint from the values of the variables, and repeat its reduction."""
        y, grams, margin = point
        values, size = self.unknowns.at(y / y[0]), float(np.linalg.norm(y * self.sizes))
        zeros: list[Stack] = []
        operators = []
        for relation, F in self._scaled(self._operators(values)):
            zeros += F.blocks if relation == "==" else ()
            operators += [] if relation == "==" else [_symmetric(F)]
        checks, rest = [], iter(grams)
        for F, inequality, cone in zip(operators, self.inequalities, self.cones, strict=True):
            for step in inequality.steps:
                F, more = step(F)
                zeros += more
            # Values that meet the equalities exactly lie within rounding; allow for moving to them.
            moved = np.linalg.norm(cone.coordinates(inequality.operator, self.spread))
            largest = inequality.operator.magnitudes(len(y)).max(axis=(1, 2), initial=0)
            terms = size * moved + np.linalg.norm(y * largest)
            rounding = _LEAST_RESIDUAL + float(4 * EPS * terms * (2 * cone.degree + 1))
            F = F.mapped(partial(np.multiply, y[0]))
            own = [next(rest) for _ in cone.sizes if cone.count]
            checks.append(checked(F, cone, own, margin, rounding) if cone.count else Check(0.0, margin))
        if not all(stack.magnitude.max(initial=0) <= 100 * ROUNDING * size / y[0] for stack in zeros):
            raise Unsolved("terms that must cancel exactly do not")
        return Candidate(values, tuple(checks))


def _symmetric(F: Affine) -> Affine:
    return (F + F.H).mapped(lambda array: array / 2)
