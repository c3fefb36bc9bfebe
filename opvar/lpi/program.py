"""Linear partial integral inequalities (LPIs): variables, constraints and an objective."""

import math
import numbers
import uuid
from typing import Any

import attrs

from opvar import operands
from opvar.building import zero
from opvar.checker.enclosed import Enclosed
from opvar.lpi import solvers
from opvar.lpi.errors import LpiError
from opvar.lpi.expressions import Constraint, Expression, constant
from opvar.lpi.operations import NUMBER
from opvar.lpi.search import MAX_DEGREE, Search
from opvar.lpi.solution import Solution
from opvar.lpi.variables import Variable
from opvar.operators import Opvar
from opvar.spaces import Space, to_interval, to_space
from opvar.support.arguments import is_real, is_whole
from opvar.support.budget import Budget
from opvar.support.progress import progress

DEFAULT_BUDGET = 20.0
_MOST_COMPONENTS = 200


class Program:
    """Operator variables on an interval, linear constraints on them, and perhaps a linear objective.

    >>> V = Opvar(R1=1)
    >>> program = Program()
    >>> square = program.scalar()
    >>> program.require(V.H @ V <= square)
    >>> program.minimize(square)
    >>> round(program.solve().value ** 0.5, 5)
    0.63662
    """

    def __init__(self, domain: Any = (0, 1)) -> None:
        self.domain = to_interval(domain)
        self._name = uuid.uuid4().hex
        self._variables: list[Variable] = []
        self._constraints: list[Constraint] = []
        self._objective: Expression | None = None
        self._sign = 1

    def scalar(self) -> Expression:
        """Return a new real variable. Beside an operator it stands for that multiple of the identity."""
        return self._new(None, NUMBER, NUMBER, self_adjoint=True)

    def operator(
        self,
        range: Any = 1,
        source: Any = None,
        *,
        degree: int | None = None,
        self_adjoint: bool = False,
        multiplier: bool = True,
    ) -> Expression:
        """Return a new indefinite operator. A size is a count of functions, or ``(finite, functions)``.

        Its multiplier has the given degree and its kernels a total degree of one less. With ``degree=None``
        it rises with the search. ``multiplier=False`` leaves R0 out, so that the operator is compact.
        """
        spaces = to_space(range), to_space(range if source is None else source)
        if max(map(sum, spaces)) > _MOST_COMPONENTS:
            raise LpiError(f"a variable may have at most {_MOST_COMPONENTS} rows and columns")
        shape = zero(*spaces, domain=self.domain)
        if self_adjoint:
            operands.require_square(shape._blocks, "a self-adjoint variable")
        return self._new(shape, *spaces, _degree(degree), bool(self_adjoint), bool(multiplier))

    def positive(self, size: Any = 1, *, degree: int | None = None, multiplier: bool = True) -> Expression:
        """Return a new self-adjoint operator that is required to be ``>= 0``."""
        variable = self.operator(size, degree=degree, self_adjoint=True, multiplier=multiplier)
        self.require(variable >= 0)
        return variable

    def constant(self, operator: Opvar) -> Expression:
        """Return a known operator as an expression, for a constraint that holds no variable."""
        if not isinstance(operator, Opvar | Enclosed):
            raise LpiError(f"constant takes an Opvar, not a {type(operator).__name__}")
        return constant(operator)

    def require(self, *constraints: Constraint) -> None:
        """Add constraints: ``A >= B``, ``A <= B`` and ``A == B``; ``A > B`` asks that A - B be coercive."""
        for constraint in constraints:
            if not isinstance(constraint, Constraint):
                raise LpiError(
                    f"require takes comparisons such as P >= 0, not a {type(constraint).__name__}; "
                    "to compare known operators, wrap one in program.constant(...)"
                )
            self._check_owner(constraint.expression)
            if constraint.relation != "==" and constraint.expression._shape is not None:
                operands.require_square(constraint.expression._shape._blocks, "an inequality")
        self._constraints += constraints

    def minimize(self, objective: Expression) -> None:
        """Set the objective, a scalar expression."""
        shape = objective._shape if isinstance(objective, Expression) else None
        if not isinstance(objective, Expression) or (shape and {shape.range, shape.source} != {NUMBER}):
            raise LpiError(
                "an objective is a scalar expression in the variables; of an operator, take trace()"
            )
        self._check_owner(objective)
        self._objective, self._sign = objective.trace(), 1

    def maximize(self, objective: Expression) -> None:
        """Set an objective to be made large."""
        self.minimize(objective)
        self._objective, self._sign = -objective.trace(), -1

    def solve(
        self,
        *,
        degree: int | None = None,
        rtol: float = 1e-6,
        target: float | None = None,
        budget: float = DEFAULT_BUDGET,
        solver: str | None = None,
    ) -> Solution:
        """Search for a certificate at rising degrees, or at the one given.

        With an objective the search ends when two degrees improve it by less than `rtol`, or when it reaches
        `target`. `budget` limits the work, in seconds of one core as counted from the sizes of the matrices.
        `solver` is "cvxopt", "qics", "clarabel" or "scs".
        """
        return self.search(to_budget(budget), solver, rtol, target, degree)

    @progress("solving operator inequalities")
    def search(
        self,
        budget: Budget,
        solver: str | None,
        rtol: float = 1e-6,
        target: float | None = None,
        degree: int | None = None,
        patience: int = 2,
    ) -> Solution:
        """Do the work of `solve` on a shared budget. It ends after `patience` idle degrees."""
        if not isinstance(rtol, numbers.Real) or not 0 < rtol < 1:
            raise LpiError(f"rtol must lie between 0 and 1, not {rtol!r}")
        if not (target is None or (isinstance(target, numbers.Real) and math.isfinite(target))):
            raise LpiError(f"target must be a real number, not {target!r}")
        if not self._constraints:
            raise LpiError("the program has no constraints; add some with require")
        enough = -math.inf if target is None else self._sign * target
        parts = self._variables, self._constraints, self._objective
        search = Search(*parts, solvers.chosen(solver), budget, rtol, enough, patience)
        found = search.run(search.degrees() if degree is None else [_degree(degree) or 0])
        return found if found.value is None else attrs.evolve(found, value=self._sign * found.value)

    def _new(self, shape: Opvar | None, range: Space, source: Space, *more: Any, **named: Any) -> Expression:
        variable = Variable(self._name, len(self._variables), range, source, self.domain, *more, **named)
        self._variables.append(variable)
        return Expression(variable, (), shape, frozenset([variable]))

    def _check_owner(self, expression: Expression) -> None:
        if any(variable.owner != self._name for variable in expression._variables):
            raise LpiError("the expression holds a variable of another program")

    def __repr__(self) -> str:
        counts = f"{len(self._variables)} variable(s), {len(self._constraints)} constraint(s)"
        return f"<Program on {self.domain}: {counts}>"


def to_budget(seconds: Any) -> Budget:
    if not is_real(seconds) or not 0 < seconds < math.inf:
        raise LpiError(f"budget must be a positive number of seconds, not {seconds!r}")
    return Budget(float(seconds))


def _degree(value: Any) -> int | None:
    if value is None:
        return None
    if not is_whole(value, 0, MAX_DEGREE):
        raise LpiError(f"degree must be None or a whole number from 0 to {MAX_DEGREE}, not {value!r}")
    return int(value)
