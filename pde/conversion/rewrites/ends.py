"""An interior equation taken at one point: at a singular end, or for a value that v cannot give."""

import math
from collections.abc import Iterator

import attrs
import sympy
from sympy import Expr

from opvar.expressions import to_text, x
from pde.conversion.rows import ONE, LinearSystem, Row, Term, Variable, contains
from pde.conversion.start import signal_of
from pde.errors import UnsupportedError
from pde.pie_parts import Component
from pde.terms import differentiate

# Enough to pass the zero that clearing the pole of any equation of fourth order leaves, twice over.
_MOST_DERIVATIVES = 8
_QUOTIENTS = {
    sympy.cot: lambda z: sympy.cos(z) / sympy.sin(z),
    sympy.tan: lambda z: sympy.sin(z) / sympy.cos(z),
    sympy.csc: lambda z: 1 / sympy.sin(z),
    sympy.sec: lambda z: 1 / sympy.cos(z),
    sympy.coth: lambda z: sympy.cosh(z) / sympy.sinh(z),
}


def without_poles(system: LinearSystem) -> LinearSystem:
    """Multiply each row by the denominators that vanish at an end, as x does in ``u_x/x``."""

    def cleared(name: str, row: Row) -> Row:
        if not any(_has_quotient(term.coefficient) for term in row.terms):
            return row
        summands = [_summands(term.coefficient) for term in row.terms]
        poles: dict[Expr, Expr] = {}
        for factor in (f for group in summands for summand in group for f in sympy.Mul.make_args(summand)):
            base, power = factor.as_base_exp()
            if (
                power.is_negative
                and power.is_Integer
                and any(base.subs(x, end) == 0 for end in system.interval(name))
            ):
                poles[base] = max(poles.get(base, 0), -power)
        if not poles:
            return row
        weight = sympy.Mul(*(base**power for base, power in poles.items()))
        terms = [
            attrs.evolve(term, coefficient=sympy.Add(*(weight * summand for summand in group)))
            for term, group in zip(row.terms, summands, strict=True)
        ]
        known = sympy.Add(*(weight * summand for summand in _summands(row.known)))
        return Row(row.text, tuple(terms), known, True)

    return attrs.evolve(system, interior=tuple(cleared(name, row) for name, row in system.equations))


def _has_quotient(expr: Expr) -> bool:
    if expr.func in _QUOTIENTS or (expr.is_Pow and expr.exp.is_Integer and expr.exp.p < 0):
        return True
    return any(map(_has_quotient, expr.args))


def _summands(expr: Expr) -> list[Expr]:
    """Multiply out the sums that hold a quotient, and leave the denominators as they are."""
    if expr.func in _QUOTIENTS:
        return [_QUOTIENTS[expr.func](expr.args[0])]
    if expr.is_Pow and expr.base.func in _QUOTIENTS:
        return [_summands(expr.base)[0] ** expr.exp]
    if expr.is_Add and _has_quotient(expr):
        return [part for summand in expr.args for part in _summands(summand)]
    if not expr.is_Mul:
        return [expr]
    products = [ONE]
    for factor in expr.args:
        products = [product * part for product in products for part in _summands(factor)]
    return products


def row_at(row: Row, point: Expr, order: int = 0) -> Row | None:
    """Return the `order`-th derivative in x of a row at a point, or None if it has no such value."""
    known = _derivatives(row.known, point, order)[-1]
    terms: list[Term] = []
    for term in row.terms:
        slopes = _derivatives(term.coefficient, point, order)
        if term.at == x:
            terms += [
                attrs.evolve(term, coefficient=math.comb(order, k) * slope, at=point, dx=term.dx + order - k)
                for k, slope in enumerate(slopes)
            ]
        elif term.limits and x in term.limits and any(slope != 0 for slope in slopes[:-1]):
            return None
        elif not term.limits:
            terms.append(attrs.evolve(term, coefficient=slopes[-1]))
        else:
            lower, upper = (limit.xreplace({x: point}) for limit in term.limits)
            terms += [attrs.evolve(term, coefficient=slopes[-1], limits=(lower, upper))] * (lower != upper)
    result = Row(f"{row.text} at x = {to_text(point)}", (), known).with_terms(terms)
    values = [known, *(term.coefficient for term in result.terms)]
    return None if any(value.has(sympy.nan, sympy.zoo, sympy.oo) for value in values) else result


def _derivatives(expr: Expr, point: Expr, order: int) -> list[Expr]:
    series = [expr]
    for _ in range(order):
        series.append(differentiate(series[-1], x, by_pieces=True))
    return [member.subs(x, point) for member in series]


def implied_conditions(system: LinearSystem, row: Row, end: Expr) -> Iterator[Row]:
    """Yield the conditions that a smooth solution meets at an end because it solves `row`."""
    for order in range(_MOST_DERIVATIVES):
        condition = row_at(row, end, order)
        if condition is None or any(map(system.unbounded, condition.terms)):
            return
        if any(term.name in system.states for term in condition.terms):
            yield condition


def with_traces(system: LinearSystem) -> LinearSystem:
    """Give a finite state to each point value that v cannot give. The equation at that point sets it."""
    wanted = [(row, term) for row in system.rows for term in row.terms if system.unbounded(term)]
    if not wanted:
        return system
    states, rows, names = {}, [], {}
    while wanted:
        user, term = wanted.pop()
        if term.probe not in names:
            trace = Term(ONE, term.name, term.at, term.dx)
            names[term.probe] = name = str(trace).replace(", t)", ")")
            initial, past = signal_of(trace, system.states[term.name], system.interval(term.name))
            states[name] = Variable(Component(name), initial, past, parent=term.name)
            rows.append(_defining_row(system, trace, user))
            wanted += [(user, other) for other in rows[-1].terms if system.unbounded(other)]

    def finite(term: Term) -> Term:
        return attrs.evolve(term, name=names[term.probe], at=None, dx=0) if term.probe in names else term

    return system.extended(states, rows).mapped(lambda row: row.with_terms(map(finite, row.terms)))


def _defining_row(system: LinearSystem, trace: Term, user: Row) -> Row:
    """Return an equation, or a derivative of one, in which no other value is as far out of reach."""

    def excess(term: Term) -> int:
        return term.dx - system.variable(term.name).order if term.at_point else -1

    for name, row in system.equations:
        there = row_at(row, trace.at, excess(trace)) if contains(system.interval(name), trace.at) else None
        if there and {term.probe for term in there.terms if excess(term) >= excess(trace)} == {trace.probe}:
            return there
    raise UnsupportedError(
        f"in {user}: {trace} is a point value of a derivative as high in x as any in the "
        "equations, and no equation gives it alone",
        "use the equations to write it with lower derivatives",
    )
