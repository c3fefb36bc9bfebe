"""Sums, products and powers that are already in SymPy's normal form, built without its search for one.

That search, with its questions about signs and multiples of pi, would be most of the time that reading takes.
Where terms or factors could merge, SymPy's own constructors do the work.
"""

from collections.abc import Sequence
from functools import cmp_to_key
from typing import Any

import sympy
from mpmath.libmp import mpf_pow_int, round_nearest

_NORMAL_ORDER = cmp_to_key(sympy.Basic.compare)
_ZERO, _ONE, _MINUS_ONE = sympy.S.Zero, sympy.S.One, sympy.S.NegativeOne
_ONE_ARGUMENT = sympy.FiniteSet(1)


def total(operands: Sequence[sympy.Expr]) -> sympy.Expr:
    """Return ``sympy.Add(*operands)``."""
    if len(operands) == 1:
        return operands[0]
    constant, terms = _ZERO, {}
    for operand in operands:
        for term in operand.args if operand.is_Add else (operand,):
            if term.is_Rational or (term.is_Float and term):
                constant = term if constant is _ZERO else constant + term
                continue
            factors = term.args if term.is_Mul else (term,)
            shape = factors[1:] if factors[0].is_Number else factors
            if not shape or shape in terms or term.is_Add:
                return sympy.Add(*operands)
            terms[shape] = term
    ordered = sorted(terms.values(), key=_NORMAL_ORDER)
    return sympy.Add._from_args(ordered if constant is _ZERO else [constant, *ordered], True)


def product(operands: Sequence[sympy.Expr]) -> sympy.Expr:
    """Return ``sympy.Mul(*operands)``."""
    coefficient, factors = _ONE, {}
    for operand in operands:
        for factor in operand.args if operand.is_Mul else (operand,):
            if factor.is_Number:
                coefficient = factor if coefficient is _ONE else coefficient * factor
                continue
            base = factor.base if factor.is_Pow or isinstance(factor, sympy.exp) else factor
            if base in factors or base.is_Number or base.is_Mul or base.is_Pow:
                return sympy.Mul(*operands)
            factors[base] = factor
    if not factors or not coefficient:
        return _ZERO if factors else coefficient
    ordered = sorted(factors.values(), key=_NORMAL_ORDER)
    if coefficient is _ONE:
        return sympy.Mul._from_args(ordered, True)
    if len(ordered) == 1 and ordered[0].is_Add:
        return total([product([coefficient, term]) for term in ordered[0].args])
    return sympy.Mul._from_args([coefficient, *ordered], True)


def negated(expr: sympy.Expr) -> sympy.Expr:
    """Return ``-expr``."""
    if expr.is_Number:
        return -expr
    if expr.is_Add:
        return total([negated(term) for term in expr.args])
    factors = expr.args if expr.is_Mul else (expr,)
    coefficient, rest = (-factors[0], factors[1:]) if factors[0].is_Number else (_MINUS_ONE, factors)
    return sympy.Mul._from_args(rest if coefficient is _ONE else (coefficient, *rest), True)


def whole_power(base: sympy.Expr, exponent: int) -> sympy.Expr:
    """Return ``base**exponent`` for a base other than zero."""
    if exponent in (0, 1):
        return base if exponent else _ONE
    if base.is_Rational:
        top, bottom = (base.p, base.q) if exponent >= 0 else (base.q, base.p)
        return sympy.Rational(top ** abs(exponent), bottom ** abs(exponent))
    if base.is_Float and base:
        return sympy.Float._new(mpf_pow_int(base._mpf_, exponent, base._prec, round_nearest), base._prec)
    if base.is_Symbol or base is sympy.pi:
        return bare_power(base, exponent)
    if base.is_Mul and all(factor.is_Atom and factor is not sympy.I for factor in base.args):
        return product([whole_power(factor, exponent) for factor in base.args])
    return base**exponent


def bare_power(base: sympy.Expr, exponent: int) -> sympy.Expr:
    """Return ``sympy.Pow(base, exponent, evaluate=False)``."""
    power = sympy.Expr.__new__(sympy.Pow, base, sympy.Integer(exponent))
    power.is_commutative = True
    return power


def bare_call(function: Any, argument: sympy.Expr) -> sympy.Expr:
    """Return ``function(argument, evaluate=False)`` for a function of one argument."""
    call = sympy.Expr.__new__(function, argument)
    call.nargs = _ONE_ARGUMENT
    return call
