"""SymPy expressions as NumPy functions and numbers. Integrals in them are split at their narrow features."""

from collections.abc import Sequence
from typing import Any

import sympy

from opvar.expressions.evaluation import Vectorized, evaluate_constant
from opvar.expressions.features import integration_cuts

__all__ = ["Vectorized", "constant_value", "vectorize"]


def vectorize(expr: sympy.Expr | complex, symbols: Sequence[sympy.Symbol]) -> Vectorized:
    """Return `expr` as a NumPy function of `symbols`, whose arguments broadcast.

    >>> x = sympy.Symbol("x")
    >>> vectorize(x**2 + 1, [x])([1, 2])
    array([2., 5.])
    """
    return Vectorized(
        expr if isinstance(expr, sympy.Basic) else sympy.S.One * expr, tuple(symbols), integration_cuts
    )


def constant_value(expr: sympy.Expr) -> Any:
    """Return an expression without symbols as a NumPy float, or a complex number if it is one."""
    return evaluate_constant(expr, integration_cuts)
