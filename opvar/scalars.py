"""Numbers and formulas from the user, as SymPy expressions in our own ``x`` and ``s``."""

from __future__ import annotations

import cmath
import numbers
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any

import numpy as np
import sympy

from opvar import generic
from opvar.errors import OpvarError
from opvar.expressions import parse_expression, s, x
from opvar.expressions.numeric import constant_value
from opvar.expressions.pieces import JUMPS, KINKS

_OURS = {"x": x, "s": s}


def is_scalar(value: object) -> bool:
    """Tell whether the value is one number or one SymPy expression."""
    if isinstance(value, np.ndarray):
        return value.ndim == 0 and value.dtype.kind in "biufc"
    if isinstance(value, sympy.Expr):
        return not value.is_Matrix
    return isinstance(value, numbers.Number | np.bool_)


def to_expression(value: Any) -> sympy.Expr:
    """Return a number, a text or a SymPy expression as an expression. Floats stay floats."""
    if isinstance(value, np.ndarray | np.generic) and is_scalar(value):
        value = value.item()
    if isinstance(value, str):
        value = parse_expression(value, warn=True)
    if isinstance(value, sympy.Poly):
        value = value.as_expr()
    if isinstance(value, sympy.Expr):
        return value if value.is_Rational else _adopt(value)
    if isinstance(value, numbers.Rational):
        return sympy.Rational(int(value.numerator), int(value.denominator))
    if not isinstance(value, numbers.Number):
        raise OpvarError(f"expected a number or a formula, not {type(value).__name__}")
    number = complex(value)  # type: ignore[call-overload]
    if not cmath.isfinite(number):
        raise OpvarError(f"{value} is not finite; NaN and infinity are not allowed")
    return (
        sympy.Float(number.real) + sympy.I * sympy.Float(number.imag)
        if number.imag
        else sympy.Float(number.real)
    )


def _adopt(expression: sympy.Expr) -> sympy.Expr:
    """Replace anyone's symbols named x and s by ours, and refuse NaN and infinity."""
    if expression.has(sympy.nan, sympy.oo, -sympy.oo, sympy.zoo):
        raise OpvarError(f"{expression} is not finite; NaN and infinity are not allowed")
    foreign = {v: _OURS[v.name] for v in expression.atoms(sympy.Symbol) if _OURS.get(v.name, v) != v}
    return expression.xreplace(foreign) if foreign else expression


def to_exact(value: Any) -> sympy.Expr:
    """Return the value as an expression, each float read as the shortest decimal that gives it."""
    expression = to_expression(value)
    if expression.is_Rational:
        return expression
    decimals = {f: to_expression(Fraction(repr(float(f)))) for f in expression.atoms(sympy.Float)}
    return expression.xreplace(decimals)


def to_number(expression: sympy.Expr) -> complex:
    """Return a constant as a float if it is real, and as a complex number if not."""
    if expression.is_Rational:
        return int(expression.p) / int(expression.q)
    require_values(expression.free_symbols | generic.functions_of(expression))
    number = complex(constant_value(expression) if expression.has(sympy.Integral) else expression.evalf(20))
    return number if number.imag else number.real


def parameters_of(expressions: Iterable[sympy.Expr]) -> frozenset[Any]:
    """Return the free symbols other than x and s, and the undefined functions."""
    found = (e.free_symbols if e.is_Atom else e.free_symbols | generic.functions_of(e) for e in expressions)
    return frozenset().union(*found) - {x, s}


def require_values(parameters: Iterable[sympy.Symbol]) -> None:
    """Refuse to go on to floating point while there are symbolic parameters."""
    if names := sorted({p.name for p in parameters}):
        example = ", ".join(f'"{name}": ...' for name in names)
        raise OpvarError(
            f"floating point needs a value for {', '.join(names)}", f"call subs({{{example}}}) first"
        )


def substitute(expression: sympy.Expr, values: Mapping[str, sympy.Expr]) -> sympy.Expr:
    """Replace symbols by name, all at once, whatever assumptions they carry."""
    return expression.xreplace({v: values[v.name] for v in expression.free_symbols if v.name in values})


def vanishes(expression: sympy.Expr) -> bool:
    """Tell whether an expression is identically zero. Symbols of one name count as one."""
    if expression.is_Rational:
        return bool(expression == 0)
    expression = sympy.expand(expression)
    if generic.functions_of(expression):
        return generic.vanishes_for_all(expression)
    plain = substitute(expression, {v.name: sympy.Symbol(v.name, real=True) for v in expression.free_symbols})
    if plain == 0:
        return True
    if _clearly_nonzero(plain):
        return False
    # SymPy's `equals` looks at a few points, and would take a narrow bump for zero.
    return bool(sympy.simplify(plain) == 0 or (not plain.has(*JUMPS, *KINKS) and plain.equals(0)))


def _clearly_nonzero(expression: sympy.Expr) -> bool:
    """Look at one arbitrary point, which settles nearly every case without ``simplify``."""
    symbols = sorted(expression.free_symbols, key=str)
    point = {v: sympy.Rational(37 + 11 * k, 101 + 7 * k) for k, v in enumerate(symbols)}
    terms = [term.xreplace(point).evalf(40) for term in sympy.Add.make_args(expression)]
    if not all(term.is_number and term.is_finite for term in terms):
        return False
    return bool(abs(sympy.Add(*terms)) > 1e-30 * sum(abs(term) for term in terms))


def conjugate(expression: sympy.Expr) -> sympy.Expr:
    """Conjugate a formula whose symbols, and whose functions of real arguments, are real."""
    if isinstance(expression, sympy.Expr) and expression.is_number and not expression.has(sympy.Integral):
        return sympy.conjugate(expression)
    if not expression.args or isinstance(expression, sympy.Abs | sympy.re | sympy.im | sympy.arg):
        return expression
    return expression.func(*map(conjugate, expression.args))
