"""Formulas with undefined functions, such as ``K(x, s)``, and with integrals that are left unevaluated.

SymPy writes a partial derivative by the name of its variable, so ``Derivative(K(x, s), x)`` becomes a total
derivative if x is put for s. While a formula is rewritten, derivatives are held by the position of their
argument instead.
"""

from __future__ import annotations

import itertools
import zlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy
from sympy.core.function import AppliedUndef

INTEGRATION_NAMES = ("theta", "eta", "zeta", "xi")
# Polynomials of this degree, plus the order of any derivative, stand for arbitrary functions in a test.
_TRIAL_DEGREE = 3


class Slotted(sympy.Expr):
    """``Slotted(K(a, b), (1, 0))``: the derivative of K by its first argument, at a and b."""

    is_commutative = True
    is_number = False

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        applied, orders = self.args
        raised = (sympy.Tuple(*orders[:k], order + 1, *orders[k + 1 :]) for k, order in enumerate(orders))
        pairs = zip(raised, applied.args, strict=True)
        return sympy.Add(*(Slotted(applied, own) * argument.diff(symbol) for own, argument in pairs))


def functions_of(expr: sympy.Basic) -> set[Any]:
    """Return the undefined functions."""
    return {applied.func for applied in expr.atoms(AppliedUndef)}


def to_slots(expr: Any) -> Any:
    """Return the formula with each undefined function, and each derivative of one, as a `Slotted`."""
    if not expr.has(AppliedUndef):
        return expr
    if isinstance(expr, AppliedUndef):
        return Slotted(expr.func(*map(to_slots, expr.args)), sympy.Tuple(*[0] * len(expr.args)))
    if isinstance(expr, sympy.Derivative):
        return to_slots(expr.expr).diff(*expr.variable_count)
    if isinstance(expr, sympy.Subs):
        return to_slots(expr.expr).xreplace(dict(zip(expr.variables, map(to_slots, expr.point), strict=True)))
    return expr.func(*map(to_slots, expr.args))


def _from_slots(expr: Any, values: Mapping[str, sympy.Lambda]) -> Any:
    """Undo `to_slots`, with these functions in place of those of their names."""
    if not expr.has(Slotted):
        return expr
    if not isinstance(expr, Slotted):
        return expr.func(*(_from_slots(part, values) for part in expr.args))
    (applied, orders), points = expr.args, [_from_slots(point, values) for point in expr.args[0].args]
    function = values.get(applied.name, applied.func)
    if not any(orders):
        return function(*points)
    alone = [p.is_Symbol and sum(other.has(p) for other in points) == 1 for p in points]
    places = [
        sympy.Dummy("xi", real=True) if order and not (own and function is applied.func) else point
        for point, order, own in zip(points, orders, alone, strict=True)
    ]
    derivative = function(*places).diff(*((p, n) for p, n in zip(places, orders, strict=True) if n))
    moved = {place: point for place, point in zip(places, points, strict=True) if place != point}
    return (
        sympy.Subs(derivative, *zip(*moved.items(), strict=True))
        if moved and function is applied.func
        else derivative.xreplace(moved)
    )


def renamed(expr: Any, values: Mapping[sympy.Symbol, sympy.Expr]) -> Any:
    """Put values for symbols, all at once, in a formula or a matrix."""
    if isinstance(expr, sympy.MatrixBase):
        return expr.applyfunc(lambda entry: renamed(entry, values))
    if not expr.has(sympy.Derivative, sympy.Integral):
        return expr.xreplace(values)
    result = _from_slots(to_slots(expr).xreplace(values), {})
    empty = [node for node in result.atoms(sympy.Integral) if any(a == b for _, a, b in node.limits)]
    return result.xreplace(dict.fromkeys(empty, sympy.S.Zero))


def derivative(expr: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    """Differentiate by a real variable, with Leibniz's rule for integrals."""
    real = sympy.Dummy(real=True)
    return _from_slots(to_slots(expr).xreplace({symbol: real}).diff(real).xreplace({real: symbol}), {})


def with_functions(expr: Any, values: Mapping[str, sympy.Lambda]) -> Any:
    """Put functions in place of the undefined ones of these names."""
    return _from_slots(to_slots(expr), values)


def unevaluated(
    integrand: sympy.Expr, variable: sympy.Symbol, lower: sympy.Expr, upper: sympy.Expr
) -> sympy.Expr:
    """Return the integral, over the first of θ, η, ... that is not in use."""
    taken = {v.name for part in (integrand, lower, upper) for v in part.atoms(sympy.Symbol) - {variable}}
    names = itertools.chain(INTEGRATION_NAMES, (f"theta{k}" for k in itertools.count(2)))
    own = sympy.Symbol(next(name for name in names if name not in taken), real=True)
    return sympy.Integral(renamed(integrand, {variable: own}), (own, lower, upper))


def map_integrals(expr: Any, integrate: Callable[..., sympy.Expr]) -> Any:
    """Replace each integral, the innermost first, by ``integrate(integrand, variable, lower, upper)``."""
    if not expr.has(sympy.Integral):
        return expr
    if not isinstance(expr, sympy.Integral):
        return expr.func(*(map_integrals(part, integrate) for part in expr.args))
    value = map_integrals(expr.function, integrate)
    for limits in expr.limits:
        value = integrate(value, *limits)
    return value


def on_trial_functions(expr: sympy.Expr) -> sympy.Expr | None:
    """Return a sum with random polynomials for its undefined functions, or None if it cannot be zero.

    That decides identities that need an exchange of integrals, such as ``(A @ B) @ C == A @ (B @ C)``.
    """
    groups = [frozenset(functions_of(term)) for term in sympy.Add.make_args(expr)]
    if any(groups.count(group) == 1 for group in groups if group):
        return None
    slotted = to_slots(expr)
    values = {}
    for node in slotted.atoms(Slotted):
        applied = node.args[0]
        order = max(sum(n.args[1]) for n in slotted.atoms(Slotted) if n.args[0].name == applied.name)
        values[applied.name] = _trial_function(applied.name, len(applied.args), _TRIAL_DEGREE + int(order))
    try:
        return map_integrals(_from_slots(slotted, values), _integral_of_polynomial)
    except (sympy.PolynomialError, TypeError):
        return None


def _trial_function(name: str, count: int, degree: int) -> sympy.Lambda:
    variables = tuple(sympy.Dummy() for _ in range(count))
    coefficients = np.random.default_rng(zlib.crc32(name.encode())).integers(1, 10**6, (degree + 1,) * count)
    terms = {powers: int(c) for powers, c in np.ndenumerate(coefficients) if sum(powers) <= degree + 1}
    return sympy.Lambda(variables, sympy.Poly.from_dict(terms, *variables).as_expr())


def _integral_of_polynomial(
    integrand: sympy.Expr, variable: sympy.Symbol, lower: sympy.Expr, upper: sympy.Expr
) -> sympy.Expr:
    antiderivative = sympy.poly(integrand, variable).integrate().as_expr()
    return antiderivative.xreplace({variable: upper}) - antiderivative.xreplace({variable: lower})
