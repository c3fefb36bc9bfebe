"""Point loads, masses and springs, typed as ``dx(heaviside(x - c))``, as steps in the flux."""

import sympy
from sympy import Expr

from opvar.expressions import x
from opvar.expressions.pieces import holds_jump
from pde.conversion.problem import ZERO, Interval
from pde.terms import Partial, Unknown


def with_points_in_flux(residual: Expr, domain: Interval | None) -> Expr:
    """Rewrite ``u_xx + g*dx(H)`` as ``dx(u_x + g(c)*H)``. What has no such form is left as it is."""
    places = {node: place for node in residual.atoms(Partial) if (place := _place(node, domain)) is not None}
    if not places:
        return residual
    marks = {node: sympy.Dummy() for node in places}
    marked = residual.xreplace(marks)
    if any(node.has(*marks.values()) for node in marked.atoms(Partial, sympy.Integral)):
        return residual
    rest = marked.xreplace(dict.fromkeys(marks.values(), ZERO))
    summands = sympy.Add.make_args(sympy.expand_mul(rest, deep=False))
    top = max(map(_order, summands))
    leading = [summand for summand in summands if _order(summand) == top]
    primitives = [_primitive(summand) for summand in leading]
    weights = {node: marked.diff(mark) for node, mark in marks.items()}
    if not top or None in primitives or not all(_is_continuous(g, top) for g in weights.values()):
        return residual
    steps = (g.xreplace({x: places[node]}) * node.expr for node, g in weights.items())
    others = (summand for summand in summands if summand not in leading)
    return sympy.Add(*others, Partial(sympy.Add(*primitives, *steps), x))


def _place(node: Partial, domain: Interval | None) -> Expr | None:
    """Return c if the node is ``dx(heaviside(x - c))`` with c inside the domain."""
    if domain is None or node.variable != x or not isinstance(node.expr, sympy.Heaviside):
        return None
    place = x - node.expr.args[0]
    inside = all(value.is_number for value in (place, *domain)) and domain[0] < place < domain[1]
    return place if inside else None


def _order(expr: Expr) -> int:
    """Return the highest derivative in x that the expression takes of a state at x."""
    if isinstance(expr, Unknown):
        return expr.order(x) if x in expr.point else 0
    return max(map(_order, expr.args), default=0) + (isinstance(expr, Partial) and expr.variable == x)


def _primitive(summand: Expr) -> Expr | None:
    factor, rest = summand.as_independent(x, as_Add=False)
    if isinstance(rest, Partial) and rest.variable == x:
        return factor * rest.expr
    if isinstance(rest, Unknown):
        orders = (
            order - (variable == x) for variable, order in zip(rest.variables, rest.orders, strict=True)
        )
        return factor * Unknown.of(rest.name, rest.variables, rest.point, tuple(orders))
    return None


def _is_continuous(weight: Expr, top: int) -> bool:
    """Whether the factor of a point term has one value there, although the flux jumps."""
    if weight.has(Partial, sympy.Dummy) or holds_jump(weight, x):
        return False
    return all(_order(unknown) < top - 1 for unknown in weight.atoms(Unknown) if x in unknown.point)
