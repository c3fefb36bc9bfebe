"""Raise the degree until the answer settles or the budget ends."""

import math
from collections.abc import Iterable, Sequence

import attrs

from opvar.lpi.budget import Budget
from opvar.lpi.errors import OverBudget, Unsolved
from opvar.lpi.evaluation import evaluate
from opvar.lpi.expressions import Constraint, Expression
from opvar.lpi.level import Candidate, Level
from opvar.lpi.solution import Solution
from opvar.lpi.solvers import Solver
from opvar.lpi.variables import Variable

MAX_DEGREE = 20
# Polynomials that are small on one triangle and large on the other cost too many digits past this degree.
_MAX_VARIABLE_DEGREE = 12


@attrs.frozen(eq=False)
class Search:
    """A program to minimize, or just to meet. It ends at `target`, or after `patience` idle degrees."""

    variables: Sequence[Variable]
    constraints: Sequence[Constraint]
    objective: Expression | None
    solver: Solver
    budget: Budget
    rtol: float
    target: float = -math.inf
    patience: int = 2

    def degrees(self) -> range:
        shadows = (constraint.expression._shadow for constraint in self.constraints)
        if any(variable.rises for variable in self.variables):
            return range(0, _MAX_VARIABLE_DEGREE + 1, 2)
        return range(0, MAX_DEGREE + 1 if any(s and s.range.functions for s in shadows) else 1, 2)

    def run(self, degrees: Iterable[int]) -> Solution:
        best = Solution(False, None if self.objective is None else math.inf, "", 0)
        end = "the degree is at its limit" if len(self.degrees()) > 1 else "matrices have no degree to raise"
        failure, stalls, tried = "", 0, None
        for degree in degrees:
            try:
                found = self._solution(self._candidate(degree), degree)
            except OverBudget as error:
                end = f"degree {degree} was not tried, as {error}"
                break
            except Unsolved as error:
                failure, tried, stalls = str(error), degree, stalls + best.certified
            else:
                if found.value is None or best.value is None or found.value <= self.target:
                    return found
                stalls = stalls + 1 if best.value - found.value <= self.rtol * abs(found.value) else 0
                best = found if found.value < best.value else best
            if stalls == self.patience:
                end = "higher degrees did not improve on it"
                break
        if best.certified:
            return attrs.evolve(best, reason=end)
        reason = end if tried is None else f"at degree {tried} {failure}; {end}"
        return attrs.evolve(best, reason=reason, degree=tried or 0)

    def _candidate(self, degree: int) -> Candidate:
        level = Level(self.variables, self.constraints, degree, self.solver, self.budget)
        found = level.feasible() if self.objective is None else level.optimal(self.objective, self.rtol / 30)
        if not found.proved:
            worst = min(found.checks, key=lambda check: check.margin)
            margin = worst.margin + worst.residual
            raise Unsolved(f"the residual {worst.residual:.1e} is larger than the margin {margin:.1e}")
        return found

    def _solution(self, found: Candidate, degree: int) -> Solution:
        if self.objective is None:
            return Solution(True, None, "the inequalities hold", degree, found.checks, found.values)
        value = float(evaluate([self.objective], found.values)[0].blocks.P.coefficients.item().real)
        return Solution(True, value, "the value is within its target", degree, found.checks, found.values)
