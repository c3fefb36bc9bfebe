"""Sums and products as SymPy would give them, without its search for simplifications where there is none.

That search asks for the sign of every number and evaluates every exp again, which doubles the reading time.
"""

from collections.abc import Sequence
from functools import cmp_to_key

import sympy

_CANONICAL = cmp_to_key(sympy.Basic.compare)


def total(operands: Sequence[sympy.Expr]) -> sympy.Expr:
    """Return ``sympy.Add(*operands)``."""
    if len(operands) == 1:
        return operands[0]
    terms: dict[tuple[sympy.Expr, ...], sympy.Expr] = {}
    for term in (term for operand in operands for term in (operand.args if operand.is_Add else [operand])):
        if term is sympy.S.Zero:
            continue
        factors = term.args if term.is_Mul else (term,)
        key = factors[1:] if factors[0].is_Number else factors
        if key in terms or (term.is_Number and not term) or (key and key[0].is_Add and len(key) == 1):
            return sympy.Add(*operands)
        terms[key] = term
    number = [terms.pop(())] if () in terms else []
    return sympy.Add(*number, *sorted(terms.values(), key=_CANONICAL), evaluate=False)


def product(operands: Sequence[sympy.Expr]) -> sympy.Expr:
    """Return ``sympy.Mul(*operands)``."""
    number, factors = sympy.S.One, {}
    for factor in (
        factor for operand in operands for factor in (operand.args if operand.is_Mul else [operand])
    ):
        if factor.is_Number:
            number = factor if number is sympy.S.One else number * factor
            continue
        base = factor.base if factor.is_Pow or isinstance(factor, sympy.exp) else factor
        if base in factors or base.is_Number or base.is_Mul or base.is_Pow:
            return sympy.Mul(*operands)
        factors[base] = factor
    ordered = sorted(factors.values(), key=_CANONICAL)
    if not number or not ordered:
        return sympy.Mul(*operands) if ordered else number
    if number is not sympy.S.One and len(ordered) == 1 and ordered[0].is_Add:
        return total([product([number, term]) for term in ordered[0].args])
    return sympy.Mul(*([] if number is sympy.S.One else [number]), *ordered, evaluate=False)


def negated(expr: sympy.Expr) -> sympy.Expr:
    return product([sympy.S.NegativeOne, expr])
