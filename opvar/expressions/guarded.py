"""SymPy constructors that refuse, before any work, what would be infinite or too large to compute."""

import cmath
import math
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy

from opvar.errors import ExpressionError
from opvar.expressions.functions import NUMPY_FORMS
from opvar.expressions.limits import MAX_BITS, MAX_DEGREE, MAX_EXPONENT, MAX_ROOT, MAX_TERMS
from opvar.expressions.normal_form import product, total
from opvar.expressions.numeric import constant_value
from opvar.expressions.trees import holds, nodes

_SMOOTH = frozenset({sympy.exp, sympy.sin, sympy.cos, sympy.tan, sympy.sinh, sympy.cosh, sympy.tanh})
_UNDEFINED = (type(sympy.zoo), type(sympy.nan))
_NOTHING: frozenset[Any] = frozenset()


def _bits(expr: sympy.Expr) -> int:
    if expr.is_Rational:
        return max(abs(expr.p), expr.q).bit_length()
    return max(map(_bits, expr.args)) if expr.args else 1


def _coefficient(expr: sympy.Expr) -> sympy.Expr:
    first = expr.args[0] if expr.is_Mul else expr
    return first if first.is_Number else sympy.S.One


def _too_large() -> ExpressionError:
    return ExpressionError(f"a number is too large: exact numbers have a limit of {MAX_BITS} bits")


def multiply(factors: list[sympy.Expr]) -> sympy.Expr:
    """Return the product of `factors`."""
    if sum(_bits(_coefficient(factor)) - 1 for factor in factors) > 2 * MAX_BITS:
        raise _too_large()
    return product(factors)


def add(terms: list[sympy.Expr]) -> sympy.Expr:
    """Return the sum of `terms`."""
    common = 1
    for term in terms:
        common = math.lcm(common, getattr(_coefficient(term), "q", 1))
        if common.bit_length() > 16 * MAX_BITS:
            raise _too_large()
    return total(terms)


def power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    """Return ``base**exponent``."""
    fixed = exponent if exponent.is_number else exponent.as_coeff_Add()[0]
    size = abs(constant_value(fixed))
    if not size <= MAX_EXPONENT:
        raise ExpressionError(f"the exponent {size:.6g} is too large: the limit is {MAX_EXPONENT}")
    coefficient = base if base.is_number else _coefficient(base)
    if size * (_bits(coefficient) - 1) > MAX_BITS:
        raise _too_large()
    if exponent.is_Rational and (exponent.q > MAX_ROOT or exponent.q * _bits(coefficient) > MAX_BITS + 1):
        exponent = exponent if exponent.q == 1 else sympy.Float(exponent)
    if base.is_Symbol and exponent.is_Integer and exponent.p not in (0, 1):
        return sympy.Pow(base, exponent, evaluate=False)
    result = base**exponent
    if holds(result, _UNDEFINED):
        raise ExpressionError("there is a division by zero")
    if result.is_number and not result.is_Rational and not cmath.isfinite(constant_value(result)):
        raise ExpressionError("a power is too large for a float")
    return result


def apply(function: Any, arguments: list[sympy.Expr], *, lazy: bool = False) -> sympy.Expr:
    """Return ``function(*arguments)``.

    SymPy's search for a simpler form takes milliseconds. `lazy` skips it, unless the value is a plain
    number such as sin(pi).
    """
    if function is sympy.exp and holds(arguments[0], sympy.log):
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
    elif lazy and function in _SMOOTH:
        return function(*arguments, evaluate=False)
    elif function in (sympy.Min, sympy.Max, sympy.Mod):
        if any(argument.is_number and constant_value(argument).imag for argument in arguments):
            raise ExpressionError(f"{function.__name__.lower()} takes real numbers only")
        return function(*arguments, evaluate=False)
    try:
        result = function(*arguments)
    except (TypeError, ValueError, ArithmeticError) as error:
        raise ExpressionError(f"{function.__name__} cannot take these arguments: {error}") from None
    if result.has(sympy.zoo, sympy.nan, sympy.oo, -sympy.oo):
        raise ExpressionError(f"{function.__name__} is not finite at these arguments")
    return result


def _finite_value(function: Any, values: list[Any]) -> Any:
    def name() -> str:
        return f"{function.__name__}({', '.join(f'{value:.6g}' for value in values)})"

    with np.errstate(all="ignore"):
        try:
            result = NUMPY_FORMS[function](*values)
            if np.isnan(result):
                result = NUMPY_FORMS[function](*values[:-1], complex(values[-1]))
        except TypeError:
            raise ExpressionError(f"{name()} is not defined") from None
    if not np.isfinite(result):
        raise ExpressionError(f"{name()} is not a finite float")
    return result


def substitute(expr: Any, values: Mapping[Any, Any], *, lazy: bool = False) -> Any:
    """Return ``expr.xreplace(values)``, under the same limits as text."""
    if expr.is_Atom or expr in values:
        return values.get(expr, expr)
    if values.keys().isdisjoint(nodes(expr)):
        return expr
    arguments = [substitute(argument, values, lazy=lazy) for argument in expr.args]
    if all(map(operator.is_, arguments, expr.args)):
        return expr
    if expr.is_Add:
        return total(arguments)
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
        return (0, 1, _NOTHING) if expr.is_Number else (1, 1, frozenset([expr]))
    if not (expr.is_Add or expr.is_Mul or (expr.is_Pow and expr.exp.is_Rational)):
        for argument in expr.args:
            if not argument.is_Atom:
                _expansion(argument, most_terms)
        return 1, 1, frozenset([expr])
    degrees, counts, sets = zip(*[_expansion(argument, most_terms) for argument in expr.args], strict=True)
    generators = _NOTHING.union(*sets)
    if expr.is_Add:
        degree, terms = max(degrees), sum(counts)
    elif expr.is_Mul:
        degree, terms = sum(degrees), math.prod(counts)
    else:
        times = min(-(-abs(expr.exp.p) // expr.exp.q), MAX_DEGREE + 1)
        degree, terms = times * degrees[0], math.comb(counts[0] + times - 1, times)
    if degree > MAX_DEGREE:
        raise ExpressionError(f"the formula's degree is above the limit of {MAX_DEGREE}")
    terms = min(terms, math.comb(degree + len(generators), degree))
    if terms > most_terms:
        raise ExpressionError(f"multiplied out, the formula has more than the limit of {MAX_TERMS} terms")
    return degree, terms, generators
