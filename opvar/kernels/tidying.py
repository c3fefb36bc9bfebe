"""One readable form for the formulas of closed-form kernels."""

from __future__ import annotations

import sympy

from opvar.expressions import s, x


def tidy(expression: sympy.Expr) -> sympy.Expr:
    """Return a sum with one term for each function of x and s, and one exponential in each term."""
    if expression.is_Atom:
        return expression
    groups = by_dependence(expression, x, s)
    return sympy.Add(*(_collected(constant) * factor for factor, constant in groups.items()))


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
