"""Derivatives as they are typed, within the limit of order."""

from collections.abc import Sequence

import sympy

from opvar.expressions.limits import MAX_ORDER
from pde.errors import EquationError
from pde.terms import Partial, Unknown, unknowns


def partial_of(expr: sympy.Expr, variables: Sequence[sympy.Symbol]) -> sympy.Expr:
    """Return `expr` differentiated in each variable in turn; only an unknown is differentiated at once."""
    for variable in variables:
        expr = expr._eval_derivative(variable) if isinstance(expr, Unknown) else Partial(expr, variable)
    if (
        variables
        and max([nesting(expr, Partial), *(sum(unknown.orders) for unknown in unknowns(expr))]) > MAX_ORDER
    ):
        raise EquationError(f"the order of a derivative is above the limit of {MAX_ORDER}")
    return expr


def nesting(expr: sympy.Basic, kind: type) -> int:
    """Return how deep the nodes of a kind lie within one another."""
    own = len(expr.limits) if isinstance(expr, sympy.Integral) else 1
    return own * isinstance(expr, kind) + max((nesting(argument, kind) for argument in expr.args), default=0)
