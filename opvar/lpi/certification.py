"""Round a point of the search to exact values, and hand every constraint at them to the checker."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np
import scipy.linalg

from opvar.checker.enclosed import Enclosed
from opvar.checker.formulas import rationalized
from opvar.checker.operators import Square
from opvar.checker.positivity import check_positive, check_zero
from opvar.checker.verdicts import Verdict, weakest
from opvar.errors import OpvarError
from opvar.lpi import rounding, work
from opvar.lpi.affine import Affine
from opvar.lpi.errors import Unsolved
from opvar.lpi.expressions import Constraint, constants, evaluate_exactly
from opvar.lpi.fixed_degree import FixedDegreeProgram, Point
from opvar.lpi.gram import Check
from opvar.lpi.rounding import Rounded, Row, Solutions
from opvar.lpi.steps import Rescale, Step
from opvar.lpi.variables import Variable
from opvar.support.budget import Budget

# Shares of the margin that rounding may use, and that the way to the exact equalities may.
_ROUNDING_SHARE, _PROJECTION_SHARE = 1e-3, 0.1
# Relative to y: how well the floats meet the equalities, and a rounding that the check in floats cannot see.
_ACCURACY, _INVISIBLE = 1e-8, 1e-15


class Certificate(NamedTuple):
    """Exact values of the variables, at which all constraints hold with this rigor."""

    values: dict[Variable, Enclosed]
    rigor: str | None
    checks: tuple[Check, ...]


def verdict_on(
    constraint: Constraint,
    values: Mapping[Variable, Enclosed],
    budget: Budget,
    squares: Sequence[Square] = (),
) -> Verdict:
    """Return what the checker says of a constraint at exact values of its variables."""
    try:
        F = evaluate_exactly(constraint.expression, values)
    except OpvarError as error:
        return Verdict(False, reason=error.cause, posed=False)
    if constraint.relation == "==":
        return check_zero(F)
    return attrs.evolve(
        check_positive(F, squares=squares, strict=constraint.relation == ">", budget=budget), posed=True
    )


def is_rounded(constraint: Constraint) -> bool:
    """Tell whether a series stands in for one of its kernels, so that terms cancel only to rounding."""
    return any(known.exact.rounded for known in constants([constraint.expression]))


class Certifier:
    """Holds the exact equalities of a program at one degree, for all of its points."""

    def __init__(self, program: FixedDegreeProgram) -> None:
        self.program, self.budget = program, program.budget
        # How far a unit of each exact coefficient moves any inequality, as it is scaled now.
        moved = (i.operator.variable_sizes(len(program.sizes)) for i in program.inequalities)
        self.sizes = np.max([program.sizes, *moved], axis=0) / program.unknowns.exact_scales
        inequalities = iter(program.inequalities)
        self.steps: list[list[Step] | None] = [
            None
            if c.relation == "=="
            else [s for s in next(inequalities).steps if not isinstance(s, Rescale)]
            for c in program.constraints
        ]
        # Constraints that need exact cancellations, and whose data cannot give them.
        self.inexact = {k for k, c in enumerate(program.constraints) if self.steps[k] != [] and is_rounded(c)}
        self._solutions: dict[frozenset[int], tuple[list[Solutions], Iterator[Solutions]]] = {}

    def certificate(self, point: Point) -> Certificate:
        """Return the certificate near a point, or raise `Unsolved`."""
        rounded, unposed = self._rounded(point)
        values = self.program.unknowns.exactly(rounded.ring, rounded.coefficients)
        rigors = []
        for k, constraint in enumerate(self.program.constraints):
            verdict = verdict_on(constraint, values, self.budget)
            if not (verdict or verdict.refuted or self.program.is_complex) and self.steps[k] == []:
                verdict = verdict_on(constraint, values, self.budget, self._squares(k, point))
            # The check in floats sees only the polynomials that stand in for formulas.
            terms = (term for known in constants([constraint.expression]) for term in known.exact.terms)
            exempt = (not verdict.posed or k in unposed | self.inexact) and all(t.is_tiny for t in terms)
            if not (verdict or exempt):
                raise Unsolved(f"constraint {k + 1} fails the exact check, as {verdict.reason}")
            rigors.append(verdict.rigor or "floating")
        if "floating" in rigors:
            point = attrs.evolve(point, y=point.y[0] * rounded.floats / self.program.unknowns.exact_scales)
        checks = self.program.checks(point)
        if any(check.margin <= 0 for check in checks):
            raise Unsolved("the margin is lost in rounding")
        return Certificate(values, weakest(*rigors), checks)

    def _squares(self, number: int, point: Point) -> list[Square]:
        """Return the solver's squares for an inequality that was only scaled, in the user's units."""
        program, shape = self.program, self.program.constraints[number].expression._shape
        place = sum(steps is not None for steps in self.steps[:number])
        cone, start = program.cones[place], sum(len(c.sizes) for c in program.cones[:place] if c.count)
        if shape is None or not cone.space.functions:
            return []
        self.budget.spend(work.of_squares(cone.sizes, cone.degree, cone.space.functions))
        steps = (step.factors for step in program.inequalities[place].steps if isinstance(step, Rescale))
        back = Affine.diagonal(1 / math.prod(steps, start=program.scales[number][0]), cone.space)
        weights = 1 / point.y[0], 4 / shape.domain.length**2 / point.y[0]
        roots = (cone.root(k, point.grams[start + k] * weights[k]) @ back for k in range(len(cone.sizes)))
        return [Square(rationalized(root.to_opvar(shape.domain)), bool(k)) for k, root in enumerate(roots)]

    def _rounded(self, point: Point) -> tuple[Rounded, set[int]]:
        """Return exact values, and the constraints whose equalities they could not be made to meet."""
        y = point.y / point.y[0] * self.program.unknowns.exact_scales
        size = float(np.linalg.norm(y * self.sizes))
        room = self.program.room(point) / point.y[0]
        for unposed in self._exemptions():
            tolerance = _INVISIBLE * size if unposed or self.inexact else _ROUNDING_SHARE * room
            for solutions in self._solved(frozenset(self._rows.keys() - unposed)):
                found = solutions.nearest(y, self.sizes, tolerance / len(y))
                allowed = max(_ACCURACY * size, 0 if unposed or self.inexact else _PROJECTION_SHARE * room)
                if found and np.linalg.norm((found.floats - y) * self.sizes) <= allowed:
                    return found, unposed
        raise Unsolved("terms that must cancel exactly do not")

    def _exemptions(self) -> Iterator[set[int]]:
        """Yield growing sets of constraints whose equalities have no exact solution that we can write."""
        unposed = set(range(len(self.steps))) - self._rows.keys()
        yield unposed
        # Polynomials that stand in for formulas do not keep identities such as exp(x) exp(-x) = 1.
        known = (constants([constraint.expression]) for constraint in self.program.constraints)
        formulas = {k for k, own in enumerate(known) if any(each.exact.rigor != "exact" for each in own)}
        if formulas := {k for k in formulas - unposed if self._rows[k]}:
            yield (unposed := unposed | formulas)
        irrational = {k for k, rows in self._rows.items() if k not in unposed and rounding.constants_in(rows)}
        count, rank = len(self.sizes), self.program.spread.shape[1]
        if (
            irrational
            and rounding.generic_rank(self._joined(self._rows.keys() - unposed), count, self.budget) <= rank
        ):
            yield unposed | irrational

    @cached_property
    def _rows(self) -> dict[int, list[Row]]:
        """The exact equalities of each constraint that has them."""
        program, found = self.program, {k: [] for k, steps in enumerate(self.steps) if steps == []}  # type: ignore[var-annotated]
        if len(found) == len(self.steps):
            return found
        variables = rounding.symbolic_variables(program.unknowns, program.is_complex)
        for k, (constraint, steps) in enumerate(zip(program.constraints, self.steps, strict=True)):
            if k not in found:
                try:
                    F = evaluate_exactly(constraint.expression, variables, bounds=False).polynomial
                    found[k] = rounding.equalities(F, program.scales[k][0], steps, program.is_complex)
                except (OpvarError, rounding.Irrational):
                    continue
        return found

    def _joined(self, constraints: Collection[int]) -> list[Row]:
        return [row for k in sorted(constraints) for row in self._rows[k]]

    def _solved(self, constraints: frozenset[int]) -> Iterator[Solutions]:
        if constraints not in self._solutions:
            # The variables that span the solutions best come last, and so stay free.
            scaled = self.program.basis * self.program.sizes[:, None]
            scaled[0] *= 1 / _ACCURACY
            order = scipy.linalg.qr(scaled.T, mode="r", pivoting=True)[1][::-1].tolist()
            self._solutions[constraints] = [], Solutions.of(self._joined(constraints), order, self.budget)
        known, more = self._solutions[constraints]
        yield from known
        for solutions in more:
            known.append(solutions)
            yield solutions
