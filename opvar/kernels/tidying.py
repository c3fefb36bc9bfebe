"""One readable form for the formulas of closed-form kernels."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import sympy
from sympy.simplify.fu import TR10i, hyper_as_trig

from opvar.expressions import s, x

_WAVES = (sympy.sin, sympy.cos, sympy.sinh, sympy.cosh)
# Factoring a formula with more operations than this takes seconds.
_LONGEST_FACTORED = 400


def tidy(expression: sympy.Expr) -> sympy.Expr:
    """Return a sum with one term for each function of x and s, and one exponential in each term."""
    if expression.is_Atom:
        return expression
    groups = by_dependence(expression, x, s)
    return sympy.Add(*(_collected(constant) * factor for factor, constant in groups.items()))


def split_angles(expression: sympy.Expr) -> sympy.Expr:
    """Apply the addition theorems, such as ``sin(x - s) = sin(x) cos(s) - cos(x) sin(s)``, but no others."""
    return expression.xreplace(
        {node: _split(node.func, sympy.expand(node.args[0])) for node in expression.atoms(*_WAVES)}
    )


def _split(function: Any, angle: sympy.Expr) -> sympy.Expr:
    if not angle.is_Add:
        return function(angle)
    (first, rest), circular = angle.as_two_terms(), function in (sympy.sin, sympy.cos)
    odd, even = _WAVES[:2] if circular else _WAVES[2:]
    if function is odd:
        return odd(first) * _split(even, rest) + even(first) * _split(odd, rest)
    return even(first) * _split(even, rest) + (-1 if circular else 1) * odd(first) * _split(odd, rest)


def in_sines(expression: sympy.Expr) -> sympy.Expr:
    """Return a product such as ``sin(k s) sin(k (1 - x)) / sin(k)`` if that is shorter than the sum."""
    if not expression.has(*_WAVES) or sympy.count_ops(expression) > _LONGEST_FACTORED:
        return expression
    # Each angle is a sum of simple ones, which get names so that SymPy's rules leave their inside alone.
    names = {
        term: sympy.Dummy() for node in expression.atoms(*_WAVES) for term in _simple_angles(node.args[0])
    }

    def named(angle: sympy.Expr) -> sympy.Expr:
        terms = sympy.Add.make_args(sympy.expand(angle))
        return sympy.Add(*(names[term] if term in names else -names[-term] for term in terms))

    factors = sympy.Mul.make_args(sympy.factor(split_angles(_with_angles(expression, named))))
    product = sympy.Mul(
        *(back(TR10i(circular)) for circular, back in map(hyper_as_trig, map(TR10i, factors)))
    )
    product = _with_angles(
        product.xreplace({name: angle for angle, name in names.items()}), sympy.factor_terms
    )
    return min(product, expression, key=sympy.count_ops)


def _simple_angles(angle: sympy.Expr) -> list[sympy.Expr]:
    return [
        -term if term.could_extract_minus_sign() else term
        for term in sympy.Add.make_args(sympy.expand(angle))
    ]


def _with_angles(expression: sympy.Expr, change: Callable[[sympy.Expr], sympy.Expr]) -> sympy.Expr:
    return expression.xreplace({node: node.func(change(node.args[0])) for node in expression.atoms(*_WAVES)})


def _collected(constant: sympy.Expr) -> sympy.Expr:
    return sympy.factor(constant) if any(map(_is_denominator, constant.atoms(sympy.Pow))) else constant


def _is_denominator(power: sympy.Expr) -> bool:
    return bool(power.base.is_Add and power.exp.is_negative)


def by_dependence(expression: sympy.Expr, *variables: sympy.Symbol) -> dict[sympy.Expr, sympy.Expr]:
    """Multiply out, and map each factor in the variables to the sum of what it multiplies."""
    # Expanding would multiply the denominators out as well.
    hidden = {power: sympy.Dummy() for power in expression.atoms(sympy.Pow) if _is_denominator(power)}
    shown = {dummy: power for power, dummy in hidden.items()}
    groups: dict[sympy.Expr, sympy.Expr] = {}
    for term in sympy.Add.make_args(sympy.expand(expression.xreplace(hidden), log=False, power_base=False)):
        constant, factor = term.xreplace(shown).as_independent(*variables, as_Add=False)
        factor = sympy.powsimp(factor, combine="exp")
        groups[factor] = groups.get(factor, 0) + constant
    return groups
