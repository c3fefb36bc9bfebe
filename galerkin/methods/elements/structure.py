"""The orders of derivatives in an expression, and which equation governs which state."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import sympy
from scipy.optimize import linear_sum_assignment

from opvar.expressions import t, x
from pde.equation import Equation
from pde.errors import IllPosedError
from pde.terms import Partial, Unknown

_MOST_SUMMANDS = 500


def order(expr: sympy.Basic, variable: sympy.Symbol, name: str | None = None) -> int:
    """Return the highest derivative of a state, or of any, in `expr`; -1 if it does not occur.

    In x, values at a point and integrals do not count.
    """
    if isinstance(expr, Unknown):
        counts = name in (None, expr.name) and expr.place(variable) == variable
        return expr.order(variable) if counts else -1
    inner = max((order(argument, variable, name) for argument in expr.args), default=-1)
    return inner + (inner >= 0 and isinstance(expr, Partial) and expr.variable == variable)


def paired(equations: Sequence[Equation], names: Sequence[str]) -> list[tuple[Equation, int]]:
    """Return for each state its equation and its order in x there, with the orders as high as they can be."""
    if not names:
        return []
    orders, timed = (
        np.array([[order(each.residual, variable, name) for each in equations] for name in names])
        for variable in (x, t)
    )
    scores = np.where(orders < 0, -1e6, orders + (timed > 0) / (2 * len(names)))
    _, chosen = linear_sum_assignment(scores, maximize=True)
    for name, row, column in zip(names, orders, chosen, strict=True):
        if row[column] < 0:
            raise IllPosedError(f"no equation that holds for all x is left to determine {name}")
    return [(equations[column], int(row[column])) for row, column in zip(orders, chosen, strict=True)]


def summands(expr: sympy.Expr) -> list[sympy.Expr]:
    """Return the terms of `expr`, with products of sums of unknowns multiplied out up to a limit."""
    if expr.is_Add:
        return [part for term in expr.args for part in summands(term)]
    if not expr.is_Mul:
        return [expr]
    choices = [summands(factor) if factor.has(Unknown) else [factor] for factor in expr.args]
    if not 1 < math.prod(map(len, choices)) <= _MOST_SUMMANDS:
        return [expr]
    return [sympy.Mul(*factors) for factors in itertools.product(*choices)]
