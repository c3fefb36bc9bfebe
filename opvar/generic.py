"""Formulas with undefined functions, such as ``K(x, s)``, and with integrals that are left unevaluated.

SymPy writes a partial derivative by the name of its variable, so ``Derivative(K(x, s), x)`` becomes a total
derivative if x is put for s. While a formula is rewritten, derivatives are held by the position of their
argument instead.
"""

from __future__ import annotations

import itertools
import math
import zlib
from collections.abc import Callable, Mapping
from typing import Any

import flint
import numpy as np
import sympy
from sympy.core.function import AppliedUndef

from opvar.numerics.exact import to_fmpq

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


def vanishes_for_all(expr: sympy.Expr) -> bool:
    """Tell whether an expanded formula is zero whatever its undefined functions are.

    Random polynomials are put for them. That decides identities that need an exchange of integrals, such as
    ``(A @ B) @ C == A @ (B @ C)``. With other functions of θ in an integral the answer is no.
    """
    groups = [frozenset(functions_of(term)) for term in sympy.Add.make_args(expr)]
    if any(groups.count(group) == 1 for group in groups):
        return False
    try:
        return bool(_Trial(to_slots(expr)).result.is_zero())
    except sympy.PolynomialError:
        return False


class _Trial:
    """A formula as a polynomial in its symbols and other parts, with trial functions put in."""

    def __init__(self, expr: sympy.Expr) -> None:
        self.bound = {variable for node in expr.atoms(sympy.Integral) for variable in node.variables}
        self.degree = _TRIAL_DEGREE + max(int(sum(node.args[1])) for node in expr.atoms(Slotted))
        parts = [n for n in set(sympy.preorder_traversal(expr)) if n.is_Symbol or self._is_opaque(n)]
        self.context = flint.fmpq_mpoly_ctx.get(tuple(f"v{k}" for k in range(len(parts))) or ("v",), "lex")
        self.generators = dict(zip(parts, self.context.gens(), strict=False))
        self.result = self.value(expr)

    def _is_opaque(self, node: Any) -> bool:
        whole_power = node.is_Pow and node.exp.is_Integer and node.exp > 0
        known = node.is_Rational or node.is_Add or node.is_Mul or whole_power
        return not (known or isinstance(node, Slotted | AppliedUndef | sympy.Integral | sympy.Tuple))

    def value(self, node: Any) -> Any:
        if node.is_Rational:
            return self.context.constant(to_fmpq(node))
        if node in self.generators:
            if not node.is_Symbol and node.free_symbols & self.bound:
                raise sympy.PolynomialError
            return self.generators[node]
        if isinstance(node, Slotted):
            return self._trial_function(*node.args)
        if isinstance(node, sympy.Integral):
            total = self.value(node.function)
            for variable, *ends in node.limits:
                index = list(self.generators).index(variable)
                images = (
                    [self.value(end) if k == index else g for k, g in enumerate(self.context.gens())]
                    for end in ends
                )
                lower, upper = (total.integral(index).compose(*image) for image in images)
                total = upper - lower
            return total
        if node.is_Pow:
            return self.value(node.base) ** int(node.exp)
        return (sum if node.is_Add else math.prod)(map(self.value, node.args))

    def _trial_function(self, applied: Any, orders: sympy.Tuple) -> Any:
        random = np.random.default_rng(zlib.crc32(applied.name.encode()))
        coefficients = random.integers(1, 10**6, (self.degree + 1,) * len(orders))
        points, total = list(map(self.value, applied.args)), self.context.constant(0)
        for powers, coefficient in np.ndenumerate(coefficients):
            factors = zip(points, powers, map(int, orders), strict=True)
            total += int(coefficient) * math.prod(math.perm(n, k) * p ** max(n - k, 0) for p, n, k in factors)
        return total
