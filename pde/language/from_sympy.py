"""SymPy objects and Python numbers as syntax trees, so that they take the same path as text."""

import cmath
import numbers
from decimal import Decimal
from typing import Any

import numpy as np
import sympy
from sympy.core.function import AppliedUndef

from opvar.expressions.limits import MAX_BITS, MAX_NESTING
from opvar.expressions.syntax import Node
from opvar.expressions.tokens import normalize
from pde.errors import EquationError

_OPERATORS = {sympy.Add: "+", sympy.Mul: "*", sympy.Pow: "^", sympy.And: "&", sympy.Or: "|", sympy.Not: "~"}
_SHORT_DIGITS = 12


def exact_number(value: Any) -> sympy.Expr:
    """Return a number in SymPy. A float that reads as a short decimal is that decimal, as in text."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, numbers.Rational):
        numerator, denominator = int(value.numerator), int(value.denominator)
        if max(abs(numerator), denominator).bit_length() > MAX_BITS:
            raise EquationError(f"the number is past the limit of {MAX_BITS} bits")
        return sympy.Rational(numerator, denominator)
    if not isinstance(value, numbers.Complex | Decimal):
        raise EquationError(f"expected a number, a string or a SymPy expression, not {type(value).__name__}")
    number = complex(value)
    if not cmath.isfinite(number):
        raise EquationError(f"{value} is not a finite number")
    if number.imag:
        return exact_number(number.real) + sympy.I * exact_number(number.imag)
    short = f"{number.real:.{_SHORT_DIGITS}g}"
    if float(short) != number.real:
        return sympy.Float(number.real)
    return sympy.Rational(*Decimal(short).as_integer_ratio())


def tree_of(expr: Any, depth: int = 0) -> Node:
    """Return the tree that the text of `expr` would have."""
    if depth > 2 * MAX_NESTING:
        raise EquationError(f"the nesting is deeper than the limit of {2 * MAX_NESTING} levels")

    def trees(*parts: Any) -> tuple[Node, ...]:
        return tuple(tree_of(part, depth + 1) for part in parts)

    if isinstance(expr, sympy.MatrixBase):
        rows = [Node("list", "[", trees(*row)) for row in expr.tolist()]
        return Node("list", "[", tuple(rows))
    if isinstance(expr, sympy.MatrixExpr):
        raise EquationError(
            "a symbolic matrix cannot stand in an equation", "give its entries, with as_explicit()"
        )
    if expr.is_Symbol:
        return Node("name", normalize(expr.name))
    if expr in (sympy.nan, sympy.zoo, sympy.oo, -sympy.oo):
        raise EquationError(f"{expr} is not a finite number")
    if expr.is_Atom:
        return Node("constant", exact_number(float(expr)) if expr.is_Float else expr)
    if expr.func in _OPERATORS:
        return Node("operator", _OPERATORS[expr.func], trees(*expr.args))
    if isinstance(expr, sympy.Rel):
        return Node("operator", "=" if expr.rel_op == "==" else expr.rel_op, trees(*expr.args))
    if isinstance(expr, AppliedUndef):
        return Node("call", normalize(expr.name), trees(*expr.args))
    if isinstance(expr, sympy.Piecewise):
        if expr.args[-1].cond != sympy.true:
            raise EquationError("a Piecewise must end with a piece for True")
        node = trees(expr.args[-1].expr)[0]
        for value, condition in reversed(expr.args[:-1]):
            node = Node("call", "where", (*trees(condition, value), node))
        return node
    if isinstance(expr, sympy.Derivative | sympy.Integral | sympy.Subs):
        node = trees(expr.args[0])[0]
        for name, rest in _operations(expr):
            node = Node("call", name, (node, *trees(*rest)))
        return node
    if isinstance(expr, sympy.Sum | sympy.Product) and not expr.doit().has(expr.func):
        return trees(expr.doit())[0]
    if isinstance(expr, sympy.Function | sympy.Min | sympy.Max):
        return Node("function", expr.func, trees(*expr.args))
    raise EquationError(f"{type(expr).__name__} cannot stand in an equation")


def _operations(expr: Any) -> list[tuple[str, Any]]:
    if isinstance(expr, sympy.Derivative):
        return [("diff", pair) for pair in expr.variable_count]
    if isinstance(expr, sympy.Integral):
        return [("integral", limits) for limits in expr.limits]
    return [("subs", pair) for pair in zip(expr.variables, expr.point, strict=True)]
