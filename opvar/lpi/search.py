"""Raise the degree until the answer settles or the budget ends."""

import math
from collections.abc import Sequence

import attrs
import numpy as np
import sympy

from opvar.checker.formulas import constant_bounds, rationalized
from opvar.checker.verdicts import weakest
from opvar.lpi import work
from opvar.lpi.certification import Certifier, is_rounded, verdict_on
from opvar.lpi.errors import TooLarge, Unsolved
from opvar.lpi.expressions import Constraint, Expression
from opvar.lpi.fixed_degree import HEADROOM, FixedDegreeProgram
from opvar.lpi.gram import Check, Cone
from opvar.lpi.solution import Solution, value_of
from opvar.lpi.solvers import Solver
from opvar.lpi.variables import Variable
from opvar.numerics.exact import float_above
from opvar.operators import Opvar
from opvar.spaces import Space
from opvar.support.budget import Budget, OverBudget
from opvar.support.progress import report

MAX_DEGREE = 20
# Polynomials that are small on one triangle and large on the other cost too many digits past this degree.
_MAX_VARIABLE_DEGREE = 12
# The solver's gap, as a share of `rtol`; the rest is left for the margin.
_GAP_SHARE = 1 / 30
# For the advice on the budget: the most semidefinite programs at one degree, the most boundary values that a
# function brings, and a bound on all other work at one degree, in seconds.
_MOST_PROGRAMS, _MOST_BOUNDARY_VALUES, _OTHER_WORK = 4, 4, 20.0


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
        if any(variable.rises for variable in self.variables):
            return range(0, _MAX_VARIABLE_DEGREE + 1, 2)
        return range(0, MAX_DEGREE + 1 if any(c.space.functions for c in self.constraints) else 1, 2)

    def run(self, degrees: Sequence[int]) -> Solution:
        best = Solution(False, None if self.objective is None else math.inf, "", 0)
        end = "the degree is at its limit" if len(self.degrees()) > 1 else "matrices have no degree to raise"
        failure, stalls, tried, needed = "", 0, None, None
        for position, degree in enumerate(degrees):
            report(note=f"degree {degree}")
            try:
                if not position and (settled := self._without_search(best, degree)) is not None:
                    return settled
                found = self._solution(degree, best)
            except OverBudget as error:
                needed = self._enough(degrees[position:], error.needed)
                end = f"degree {degree} was not finished; a budget of {needed:.0f} covers the whole search"
                break
            except OverflowError:
                end = "the data are past the range of floats"
                break
            except TooLarge as error:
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
            return attrs.evolve(best, reason=end, needed=needed)
        reason = end if tried is None else f"at degree {tried} {failure}; {end}"
        return attrs.evolve(best, reason=reason, degree=tried or 0, needed=needed)

    def _without_search(self, failed: Solution, degree: int) -> Solution | None:
        """Decide the constraints that hold no variable. If those are all, or one is false, that is all."""
        rigors = []
        for number, constraint in enumerate(self.constraints, 1):
            if constraint.is_known:
                verdict = verdict_on(constraint, {}, self.budget)
                if verdict.refuted and not is_rounded(constraint):
                    return attrs.evolve(
                        failed, reason=f"constraint {number} fails at any degree, as {verdict.reason}"
                    )
                rigors.append(verdict.rigor)
        if (
            self.variables
            or len(rigors) < len(self.constraints)
            or None in rigors
            or self.objective is not None
        ):
            return None
        checks = tuple(Check(0.0, math.inf) for constraint in self.constraints if constraint.relation != "==")
        return Solution(True, None, "the inequalities hold", degree, checks, rigor=weakest(*rigors))

    @np.errstate(over="ignore", invalid="ignore")
    def _solution(self, degree: int, best: Solution) -> Solution:
        """Return the best certified solution at a degree, or `best` if the degree has none that is better."""
        program = FixedDegreeProgram(self.variables, self.constraints, degree, self.solver, self.budget)
        certifier, failure = Certifier(program), Unsolved()
        for point in program.points(self.objective, _GAP_SHARE * self.rtol):
            if (
                self.objective is not None
                and best
                and program.value(self.objective, point) >= (best.value or 0)
            ):
                return best
            try:
                values, rigor, checks = certifier.certificate(point)
            except Unsolved as error:
                failure = error
                continue
            if self.objective is None:
                return Solution(True, None, "the inequalities hold", degree, checks, values, rigor)
            value = _rounded_up(value_of(self.objective, values))
            return Solution(True, value, "the value is within its target", degree, checks, values, rigor)
        raise failure

    def _enough(self, degrees: Sequence[int], needed: float) -> float:
        """Return a budget that covers these degrees too, from the largest sizes that they can have."""
        total, rising = needed, any(variable.rises for variable in self.variables)
        for degree in degrees:
            spaces = (c.space for c in self.constraints if c.relation != "==")
            cones = [
                Cone(Space(n + _MOST_BOUNDARY_VALUES * m, m), bool(m) * (degree // 2 + HEADROOM - 2 * rising))
                for n, m in spaces
            ]
            sizes, count = [n for cone in cones for n in cone.sizes], sum(cone.count for cone in cones)
            programs = 1 if self.objective is None else _MOST_PROGRAMS
            total += programs * work.of_largest_program(sizes, count, self.solver.name) + max(
                _OTHER_WORK, 4 * needed
            )
        return work.round_number(total)


def _rounded_up(value: Opvar) -> float:
    """Return a float that is not below the real part of a 1×1 matrix."""
    return float_above(constant_bounds(sympy.re(rationalized(value).P.to_sympy()[0]), 128)[1])
