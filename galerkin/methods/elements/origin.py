"""Polar operators at x = 0, however they were typed."""

import itertools
from typing import Any, NamedTuple

import sympy

from galerkin.methods.elements.mesh import ORIGIN_INSET
from galerkin.methods.elements.problem import taken_at
from galerkin.methods.elements.structure import order, summands
from opvar.expressions import t, x
from opvar.expressions.pieces import JUMPS
from pde.terms import Partial, Unknown, expand_partials, rewrite

AT_ORIGIN = x < sympy.Float(2 * ORIGIN_INSET)


class Polar(NamedTuple):
    """A residual for a domain that starts at 0.

    If it has the form ``dx(R) + m*R/x + ...``, then `regularity` is the residual of ``R(0) = 0``.
    """

    residual: sympy.Expr
    m: float = 0.0
    regularity: sympy.Expr | None = None


def polar_form(residual: sympy.Expr, name: str) -> Polar:
    """Take the powers of x out of the fluxes, and put the limit (2.5) of Berzins and Dew at the origin."""
    terms = [_power_of_x(term) for term in summands(_with_plain_fluxes(residual))]
    leading = [power for power, rest in terms if order(rest, x) == 2 or order(rest, t) > 0]
    shift = min(leading, default=0)
    terms = [(power - shift, rest) for power, rest in terms]
    if not shift and all(power >= 0 for power, _ in terms):
        return Polar(residual)
    second = [rest for power, rest in terms if power == 0 and order(rest, x) == 2]
    flux = sympy.Add(*(part for term in second for part in summands(_integrated(term))))
    singular = sympy.Add(*(x ** (power + 1) * rest for power, rest in terms if power < 0))
    m = _ratio(singular, flux)
    if m is None or m <= 0:
        return Polar(sympy.Add(*(x**power * rest for power, rest in terms)))
    others = sympy.Add(*(x**power * rest for power, rest in terms if power >= 0)) - sympy.Add(*second)
    share = sympy.Piecewise((1 / (m + 1), AT_ORIGIN), (1, True))
    curvature = sympy.Piecewise((0, AT_ORIGIN), (m / x, True))
    return Polar(share * others + sympy.Add(*second) + curvature * flux, float(m), _regularity(flux, name))


def _with_plain_fluxes(expr: Any) -> Any:
    """Write ``dx(x^m R)`` as ``x^m (dx(R) + m R/x)``."""
    if isinstance(expr, Partial) and expr.variable == x and expr.has(Unknown):
        singular = any(power.base == x and power.exp.is_negative for power in expr.atoms(sympy.Pow))
        nested = isinstance(expr.expr, Partial) and _power_of_x(expr.expr.expr)[0] != 0
        if (singular or nested) and not expr.has(*JUMPS):
            return expand_partials(expr)
        parts = [_power_of_x(term) for term in summands(expr.expr)]
        m = min(power for power, _ in parts)
        flux = sympy.Add(*(x ** (power - m) * rest for power, rest in parts))
        return x**m * Partial(flux, x) + m * x ** (m - 1) * flux if m else expr
    return expr.func(*map(_with_plain_fluxes, expr.args)) if expr.is_Add or expr.is_Mul else expr


def _power_of_x(term: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr]:
    pairs = [factor.as_base_exp() for factor in sympy.Mul.make_args(term)]
    power = sympy.Add(*(exponent for base, exponent in pairs if base == x and exponent.is_comparable))
    return power, term / x**power


def _integrated(term: sympy.Expr) -> sympy.Expr:
    """Return ``w*R`` for a term ``w*dx(R)``."""

    def lowered(factor: sympy.Expr) -> sympy.Expr:
        if isinstance(factor, Partial) and factor.variable == x and order(factor, x) == 2:
            return factor.expr
        if isinstance(factor, Unknown) and factor.order(x) == 2:
            return Unknown.of(factor.name, factor.variables, orders=[1, *factor.orders[1:]])
        return factor

    return sympy.Mul(*map(lowered, sympy.Mul.make_args(term)))


def _ratio(first: sympy.Expr, second: sympy.Expr) -> sympy.Expr | None:
    """Return the number that takes the second sum to the first, if there is one."""
    ours, theirs = first.as_coefficients_dict(), second.as_coefficients_dict()
    if second == 0 or ours.keys() != theirs.keys():
        return None
    ratios = [ours[key] / theirs[key] for key in ours]
    return ratios[0] if all(abs(a - b) < 1e-14 for a, b in itertools.pairwise(ratios)) else None


def _regularity(flux: sympy.Expr, name: str) -> sympy.Expr:
    """Return the flux at the origin, or the slope alone where that says the same."""
    flux = expand_partials(flux, by_pieces=True)
    slopes = [each for each in flux.atoms(Unknown) if each.order(x)]
    without = rewrite(flux, Unknown, lambda each: sympy.S.Zero if each.order(x) else each)
    plain = without == 0 and len(slopes) == 1 and slopes[0].name == name
    return taken_at(slopes[0] if plain else flux, sympy.S.Zero)
