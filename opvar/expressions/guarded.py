"""SymPy constructors that refuse, before any work, what would be infinite or too large to compute."""

import cmath
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy

from opvar.errors import ExpressionError
from opvar.expressions.functions import NUMPY_FORMS
from opvar.expressions.limits import MAX_BITS, MAX_DEGREE, MAX_EXPONENT, MAX_ROOT, MAX_TERMS
from opvar.expressions.numeric import constant_value
from opvar.expressions.shortcuts import product, whole_power

_SMOOTH = frozenset({sympy.exp, sympy.sin, sympy.cos, sympy.tan, sympy.sinh, sympy.cosh, sympy.tanh})


def _bits(expr: sympy.Expr) -> int:
    if expr.is_Rational:
        return max(abs(expr.p), expr.q).bit_length()
    return max(map(_bits, expr.args), default=1)


def _too_large() -> ExpressionError:
    return ExpressionError(f"a number is too large: exact numbers have a limit of {MAX_BITS} bits")


def multiply(factors: list[sympy.Expr]) -> sympy.Expr:
    """Return the product of `factors`."""
    if sum(_bits(factor.as_coeff_Mul()[0]) - 1 for factor in factors) > 2 * MAX_BITS:
        raise _too_large()
    return product(factors)


def add(terms: list[sympy.Expr]) -> sympy.Expr:
    """Return the sum of `terms`."""
    common = 1
    for term in terms:
        common = math.lcm(common, getattr(term.as_coeff_Mul()[0], "q", 1))
        if common.bit_length() > 16 * MAX_BITS:
            raise _too_large()
    return sympy.Add(*terms)


def power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    """Return ``base**exponent``."""
    fixed = exponent if exponent.is_number else exponent.as_coeff_Add()[0]
    size = abs(constant_value(fixed))
    if not size <= MAX_EXPONENT:
        raise ExpressionError(f"the exponent {size:.6g} is too large: the limit is {MAX_EXPONENT}")
    coefficient = base if base.is_number else base.as_coeff_Mul()[0]
    if size * (_bits(coefficient) - 1) > MAX_BITS:
        raise _too_large()
    if exponent.is_Rational and (exponent.q > MAX_ROOT or exponent.q * _bits(coefficient) > MAX_BITS + 1):
        exponent = exponent if exponent.q == 1 else sympy.Float(exponent)
    result = whole_power(base, int(exponent)) if exponent.is_Integer and base != 0 else base**exponent
    if result.has(sympy.zoo, sympy.nan):
        raise ExpressionError("there is a division by zero")
    if result.is_number and not result.is_Rational and not cmath.isfinite(constant_value(result)):
        raise ExpressionError("a power is too large for a float")
    return result


def apply(function: Any, arguments: list[sympy.Expr], *, lazy: bool = False) -> sympy.Expr:
    """Return ``function(*arguments)``.

    SymPy's search for a simpler form takes milliseconds. `lazy` skips it, unless the value is a plain
    number such as sin(pi).
    """
    if function is sympy.exp:
        # SymPy turns exp(n*log(b)) into b**n.
        for term in sympy.Add.make_args(arguments[0]):
            for logarithm in term.atoms(sympy.log):
                power(logarithm.args[0], term.as_coeff_Mul()[0])
    if function in NUMPY_FORMS and all(argument.is_number for argument in arguments):
        value = _finite_value(function, [constant_value(argument) for argument in arguments])
        if function in (sympy.floor, sympy.ceiling, sympy.Mod) and abs(value) > 2**52:
            raise ExpressionError(f"the value of {function.__name__} is past the limit of 2^52")
        if lazy and function in _SMOOTH and abs(math.remainder(abs(value), 0.5)) > 1e-9:
            return function(*arguments, evaluate=False)
    elif function in (sympy.Min, sympy.Max, sympy.Mod) or (lazy and function in _SMOOTH):
        return function(*arguments, evaluate=False)
    try:
        result = function(*arguments)
    except (TypeError, ValueError, ArithmeticError) as error:
        raise ExpressionError(f"{function.__name__} cannot take these arguments: {error}") from None
    if result.has(sympy.zoo, sympy.nan, sympy.oo, -sympy.oo):
        raise ExpressionError(f"{function.__name__} is not finite at these arguments")
    return result


def _finite_value(function: Any, values: list[Any]) -> Any:
    name = f"{function.__name__}({', '.join(f'{value:.6g}' for value in values)})"
    with np.errstate(all="ignore"):
        try:
            result = NUMPY_FORMS[function](*values)
            if np.isnan(result):
                result = NUMPY_FORMS[function](*values[:-1], complex(values[-1]))
        except TypeError:
            raise ExpressionError(f"{name} is not defined") from None
    if not np.isfinite(result):
        raise ExpressionError(f"{name} is not a finite float")
    return result


def substitute(expr: Any, values: Mapping[Any, Any], *, lazy: bool = False) -> Any:
    """Return ``expr.xreplace(values)``, under the same limits as text."""
    if expr.is_Atom or expr in values:
        return values.get(expr, expr)
    arguments = [substitute(argument, values, lazy=lazy) for argument in expr.args]
    if all(new is old for new, old in zip(arguments, expr.args, strict=True)):
        return expr
    if expr.is_Mul:
        return multiply(arguments)
    if expr.is_Pow:
        return power(*arguments)
    if expr.func in NUMPY_FORMS:
        return apply(expr.func, arguments, lazy=lazy)
    try:
        return expr.func(*arguments)
    except TypeError as error:
        raise ExpressionError(f"a condition compares numbers that are not real: {error}") from None


def check_expansion(expr: sympy.Basic, *, count_terms: bool = True) -> None:
    """Refuse a formula whose degree or number of terms, once multiplied out, is past the limits.

    A formula in several space variables is never multiplied out, so its terms need no count.
    """
    _expansion(expr, MAX_TERMS if count_terms else math.inf)


def _expansion(expr: Any, most_terms: float) -> tuple[int, int, frozenset[Any]]:
    """Return bounds on the degree and the number of terms, and the generators they are in."""
    if expr.is_Atom:
        return (0, 1, frozenset()) if expr.is_Number else (1, 1, frozenset([expr]))
    parts = [_expansion(argument, most_terms) for argument in expr.args]
    generators = frozenset().union(*(part[2] for part in parts))
    if expr.is_Add:
        degree, terms = max(part[0] for part in parts), sum(part[1] for part in parts)
    elif expr.is_Mul:
        degree, terms = sum(part[0] for part in parts), math.prod(part[1] for part in parts)
    elif expr.is_Pow and expr.exp.is_Rational:
        count = min(math.ceil(abs(expr.exp)), MAX_DEGREE + 1)
        degree, terms = count * parts[0][0], math.comb(parts[0][1] + count - 1, count)
    else:
        return 1, 1, frozenset([expr])
    if degree > MAX_DEGREE:
        raise ExpressionError(f"the formula's degree is above the limit of {MAX_DEGREE}")
    terms = min(terms, math.comb(degree + len(generators), degree))
    if terms > most_terms:
        raise ExpressionError(f"multiplied out, the formula has more than the limit of {MAX_TERMS} terms")
    return degree, terms, generators
