"""Integrals in closed form, through SymPy."""

from __future__ import annotations

import sympy

from opvar.errors import OpvarError
from opvar.expressions import s, x


class NoClosedFormError(OpvarError):
    """SymPy finds no formula for an integral."""


def tidy(expression: sympy.Expr) -> sympy.Expr:
    """Return a sum of products with like terms collected and one exponential in each."""
    if expression.is_Atom:
        return expression
    terms = sympy.Add.make_args(sympy.expand(expression, power_exp=False, power_base=False, log=False))
    return sympy.Add(*(sympy.powsimp(term, combine="exp") for term in terms))


def definite_integral(
    integrand: sympy.Expr, variable: sympy.Symbol, lower: sympy.Expr, upper: sympy.Expr
) -> sympy.Expr:
    """Integrate over a real variable, for generic values of the parameters."""
    if integrand == 0:
        return integrand
    real = {x: sympy.Dummy("x", real=True), s: sympy.Dummy("s", real=True)}
    limits = variable, lower.xreplace(real), upper.xreplace(real)
    total = sympy.S.Zero
    for factor, constant in _by_dependence(integrand.xreplace(real), variable).items():
        total += constant * sympy.integrate(factor, limits, conds="none")
    total = total.xreplace({dummy: symbol for symbol, dummy in real.items()})
    if total.has(sympy.Integral, sympy.nan, sympy.zoo, sympy.oo, -sympy.oo, sympy.meijerg, sympy.hyper):
        raise NoClosedFormError(
            f"found no closed form for the integral of {integrand} from {lower} to {upper}; "
            "call numeric() on the operators to work in floating point"
        )
    return tidy(total)


def _by_dependence(integrand: sympy.Expr, variable: sympy.Symbol) -> dict[sympy.Expr, sympy.Expr]:
    """Group the terms by their factor in the variable: SymPy is far quicker on the factors alone."""
    groups: dict[sympy.Expr, sympy.Expr] = {}
    for term in sympy.Add.make_args(sympy.expand(integrand, log=False)):
        constant, factor = term.as_independent(variable, as_Add=False)
        factor = sympy.powsimp(factor, combine="exp")
        groups[factor] = groups.get(factor, 0) + constant
    return groups
