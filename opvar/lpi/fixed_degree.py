"""A program at one degree: scale it, reduce it and solve it, all in floats."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import attrs
import numpy as np
import scipy.linalg

from opvar.lpi import work
from opvar.lpi.affine import Affine
from opvar.lpi.conic import Conic, maximize_margin
from opvar.lpi.equalities import ROUNDING, Equalities
from opvar.lpi.errors import LpiError, Unsolved
from opvar.lpi.expressions import SKEW, Constraint, Expression, constants, evaluate
from opvar.lpi.faces import NEGLIGIBLE
from opvar.lpi.gram import Check, Cone, checked
from opvar.lpi.kernels import AffineKernel
from opvar.lpi.operations import NUMBER
from opvar.lpi.reduction import Inequality, reduced
from opvar.lpi.scaling import row_scales, scaled
from opvar.lpi.sdp import MatrixMap
from opvar.lpi.solvers import Solver
from opvar.lpi.steps import Rescale
from opvar.lpi.variables import Unknowns, Variable
from opvar.numerics import EPS
from opvar.support.budget import Budget

# The least margin that a solver can be asked to keep, and one so narrow that the rows are scaled anew.
_SOLVER_ACCURACY, _NARROW = 1e-8, 1e-4
# Keeps a Gram matrix bounded in the directions that cost nothing.
_TRACE_PENALTY = 1e-10
# With all terms of size 1, no residual is known to be smaller than this, and no margin to be positive.
_LEAST_RESIDUAL, _LEAST_MARGIN = 1e-12, 1e-11
# Any point well inside will do for the centre.
_CENTRE_GAP = 0.3
# Shares of the way from the optimum to the centre, for a point that the checker cannot resolve.
_RETREATS = 1e-5, 1e-3, 1e-1
# Z may be this much above the degree of the search. Terms past it are left to the residual.
HEADROOM = 5


@attrs.frozen(eq=False)
class Point:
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


class FixedDegreeProgram:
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
        self.is_complex = any(
            known.floats.is_complex for known in constants([c.expression for c in constraints])
        )
        self.unknowns = Unknowns.of(variables, degree, self.is_complex)
        budget.spend(work.of_reduction_step(len(self.unknowns), list(self.unknowns.operators.values())))
        operators = self._operators(self.unknowns.operators)
        if not all(np.isfinite(kernel.coefficients).all() for F in operators for kernel in F.blocks):
            raise Unsolved("the products of the data are past the range of floats")
        self.scales = row_scales(operators, [c.relation != "==" for c in constraints], self.unknowns.groups)
        equalities = Equalities(len(self.unknowns))
        inequalities = self._sorted(operators, equalities)
        self.inequalities, (self.basis, self.spread) = reduced(inequalities, equalities, solver, budget)
        self.sizes = equalities.sizes
        self._checked: dict[Point, tuple[Check, ...]] = {}
        self.cones = [self._cone(inequality.operator, degree) for inequality in self.inequalities]

    def _operators(self, values: Mapping[Variable, Affine]) -> list[Affine]:
        operators = evaluate([constraint.expression for constraint in self.constraints], values, self.budget)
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
            if any(np.abs(kernel.combined(basis)).max(initial=0) > SKEW for kernel in skew):
                raise LpiError(
                    f"constraint {number} compares operators that are not self-adjoint; write F + F.H, "
                    "or also require F == F.H"
                )
        return [Inequality(_symmetric(F), relation == ">") for relation, F in found if relation != "=="]

    def _cone(self, F: Affine, degree: int) -> Cone:
        if not F.range.functions:
            return Cone(F.range, 0)
        rising = any(variable.rises for variable in self.unknowns.operators)
        largest = Cone(F.range, rising * degree // 2 + HEADROOM)
        self.budget.spend(work.of_coordinates(F, largest.degree))
        sizes = np.linalg.norm(largest.coordinates(F, self.basis), axis=1)
        needed = int(largest.least_degrees[sizes > NEGLIGIBLE].max(initial=0))
        if needed >= largest.degree - 1:  # Not a short polynomial: keep one more digit of it at each step.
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
        self.budget.spend(
            work.of_program(equalities, [n for cone in cones for n in cone.sizes], self.solver.name)
        )
        used = [cone for cone in cones if cone.count]
        identity = np.concatenate([np.zeros(0), *(cone.identity for cone in used)])
        return MatrixMap.side_by_side([cone.map for cone in used]), identity

    def points(self, objective: Expression | None, gap: float) -> Iterator[Point]:
        """Yield points that meet the inequalities with a margin, the best first and the centre last."""
        centre = self._centre(self.sizes[0])
        if objective is not None and centre.margin < _NARROW and self.room(centre) > 0:
            centre = self._rescaled(centre)
        if (room := self.room(centre)) <= 0:
            worst = min(self.checks(centre), key=lambda check: check.margin)
            margin = worst.margin + worst.residual
            raise Unsolved(f"the residual {worst.residual:.1e} is larger than the margin {margin:.1e}")
        if objective is not None:
            best = self._optimum(objective, centre, room / centre.y[0], gap)
            nearby = itertools.chain([best], (best.toward(centre, share) for share in _RETREATS))
            yield from (point for point in nearby if self.room(point) > 0)
        yield centre

    def value(self, objective: Expression, point: Point) -> float:
        """Return the objective at a point."""
        return point.value(self._cost(objective))

    def _cost(self, objective: Expression) -> np.ndarray:
        (value,) = evaluate([objective], self.unknowns.operators, self.budget)
        cost = value.blocks.P.coefficients.real.ravel()
        return np.pad(cost, (0, len(self.unknowns) - len(cost)))

    def room(self, point: Point) -> float:
        """Return the least margin that the inequalities have left at a point."""
        return min((check.margin for check in self.checks(point)), default=point.margin)

    def _optimum(self, objective: Expression, centre: Point, room: float, gap: float) -> Point:
        """Minimize, and then move toward the centre just far enough to pay for the residual.

        If that costs too much, minimize again: scaled to a trace of one, with a margin in the program.
        """
        cost = self._cost(objective)
        unit, margin, best = centre.y[0], 0.0, centre
        for _ in range(2):
            least = self._minimized(cost, unit, margin, gap)
            worst = max((check.residual for check in self.checks(least)), default=0.0)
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
        return best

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
        found, answer = maximize_margin(gram, columns, identity, self.solver, _CENTRE_GAP)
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
        found, answer = Conic(gram, columns[:, 1:]).minimize(cost, offset, self.solver, gap, _TRACE_PENALTY)
        return Point(weights[:, 0] + weights[:, 1:] @ found, answer.primal, margin)

    def checks(self, point: Point) -> tuple[Check, ...]:
        """Rebuild every constraint from the values of the variables, and repeat its reduction."""
        if point not in self._checked:
            self._checked[point] = self._measured(point)
        return self._checked[point]

    def _measured(self, point: Point) -> tuple[Check, ...]:
        y, grams, margin = point.y, point.grams, point.margin
        values, size = self.unknowns.at(y / y[0]), float(np.linalg.norm(y * self.sizes))
        zeros: list[AffineKernel] = []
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
            largest = inequality.operator.variable_sizes(len(y))
            terms = size * moved + np.linalg.norm(y * largest)
            rounding = _LEAST_RESIDUAL + float(4 * EPS * terms * (2 * cone.degree + 1))
            F = F.mapped(partial(np.multiply, y[0]))
            own = [next(rest) for _ in cone.sizes if cone.count]
            checks.append(checked(F, cone, own, margin, rounding) if cone.count else Check(0.0, margin))
        if not all(kernel.magnitude.max(initial=0) <= 100 * ROUNDING * size / y[0] for kernel in zeros):
            raise Unsolved("terms that must cancel exactly do not")
        return tuple(checks)


def _symmetric(F: Affine) -> Affine:
    return (F + F.H).mapped(lambda array: array / 2)
