"""Solve the equations at t = 0 for the initial data."""

from collections.abc import Sequence

import sympy

from opvar.expressions import t
from opvar.expressions.trees import nodes
from pde.equation import Equation, naming
from pde.errors import EquationError
from pde.terms import Partial, Unknown, differentiate, rewrite, unknowns

Initial = dict[tuple[str, int], sympy.Expr]


def initial_data(equations: Sequence[Equation]) -> Initial:
    """Return each given value by state and order in time. One may be written in terms of others."""
    values: Initial = {}
    pending = list(equations)
    while pending:
        ready = next((e for e in pending if len(_open(e, values)) <= 1), pending[0])
        pending.remove(ready)
        with naming(ready.text):
            unknown, value = _solved(ready, values)
        values[_key(unknown)] = value
    return values


def _key(unknown: Unknown) -> tuple[str, int]:
    return unknown.name, unknown.order(t)


def _open(equation: Equation, values: Initial) -> set[Unknown]:
    return {unknown for unknown in unknowns(equation.residual) if _key(unknown) not in values}


def _solved(equation: Equation, values: Initial) -> tuple[Unknown, sympy.Expr]:
    missing = _open(equation, values)
    if not missing:
        raise EquationError("this initial value is given twice", "keep one")
    if t in nodes(equation.residual):
        raise EquationError("initial data cannot depend on t", "a boundary value is written u(0, t)")
    unknown = missing.pop()
    if missing or not _is_whole(unknown):
        raise EquationError(
            "initial data gives one state on its whole domain, "
            "as in u(x, 0) = ..., u_t(x, 0) = ... or z(0) = ..."
        )
    if equation.lhs == unknown and unknown not in unknowns(equation.rhs):
        value = equation.rhs
    else:
        marker = sympy.Dummy()
        slope = equation.residual.xreplace({unknown: marker}).diff(marker)
        if slope.has(marker, Partial) or slope == 0:
            raise EquationError(f"solve it for the state, as in {unknown} = ...")
        value = -equation.residual.xreplace({unknown: sympy.S.Zero}) / slope
    return unknown, rewrite(value, Unknown, lambda other: _known(other, values))


def _is_whole(unknown: Unknown) -> bool:
    return unknown.point[:-1] == unknown.variables[:-1] and not any(unknown.orders[:-1])


def _known(unknown: Unknown, values: Initial) -> sympy.Expr:
    value = values[_key(unknown)]
    space = unknown.variables[:-1]
    for variable in space:
        for _ in range(unknown.order(variable)):
            value = differentiate(value, variable)
    return value.xreplace(dict(zip(space, unknown.point, strict=False)))
