"""Put the values of the constant parameters into an expression."""

import itertools
from collections.abc import Mapping

import attrs
import sympy

from opvar.expressions import guarded, to_text
from opvar.expressions.numeric import constant_value
from opvar.expressions.trees import nodes
from pde.errors import EquationError
from pde.model import Interval
from pde.terms import Unknown, rewrite, unknowns

# Points that are closer than this share of the domain, or than two units of rounding, are the same.
_SAME_POINT, _ROUNDING = 1e-13, 4e-16


@attrs.frozen
class Binding:
    """The constants' values and the domain. Calling it substitutes, and checks each point."""

    values: Mapping[sympy.Symbol, sympy.Expr]
    space: Mapping[sympy.Symbol, Interval]
    intervals: Mapping[str, Interval] = attrs.field(factory=dict)
    _done: dict[sympy.Expr, sympy.Expr] = attrs.field(init=False, factory=dict, eq=False, repr=False)

    def __call__(self, expr: sympy.Expr) -> sympy.Expr:
        if expr.is_Atom:
            return self.values.get(expr, expr)
        if expr not in self._done:
            self._done[expr] = self._bound(expr)
        return self._done[expr]

    def _bound(self, expr: sympy.Expr) -> sympy.Expr:
        bound = guarded.substitute(expr, self.values, lazy=True)
        if bound is not expr:
            guarded.check_expansion(bound, count_terms=len(self.space) < 2)
        return rewrite(bound, (Unknown, sympy.Integral), self._checked)

    def _checked(self, node: sympy.Expr) -> sympy.Expr:
        if isinstance(node, Unknown) and node.point == node.variables:
            return node
        places = (
            node.point if isinstance(node, Unknown) else [end for limits in node.limits for end in limits]
        )
        if any(
            sympy.I in nodes(place) or (place.is_number and constant_value(place).imag) for place in places
        ):
            raise EquationError(f"the points and limits in {to_text(node)} must be real")
        return self._placed(node) if isinstance(node, Unknown) else self._with_limits_at_ends(node)

    def at_end(self, place: sympy.Expr, variable: sympy.Symbol) -> sympy.Expr:
        """Return the end that `place` equals to rounding, as 2*pi does 6.283185307179586; else `place`."""
        ends = self.space.get(variable, ())
        if place in ends or not ends or not all(value.is_number for value in (place, *ends)):
            return place
        lower, upper = map(constant_value, ends)
        slack = max(_SAME_POINT * (upper - lower), _ROUNDING * max(abs(lower), abs(upper)))
        inner = [end for interval in self.intervals.values() for end in interval if end.is_number]
        near = (end for end in (*ends, *inner) if abs(constant_value(place) - constant_value(end)) <= slack)
        return next(near, place)

    def _placed(self, unknown: Unknown) -> Unknown:
        point = tuple(map(self.at_end, unknown.point, unknown.variables))
        for place, variable in zip(point, unknown.variables, strict=True):
            if variable in self.space:
                self._require_inside(unknown, unknown.name, place, variable)
        if point == unknown.point:
            return unknown
        return Unknown.of(unknown.name, unknown.variables, point, unknown.orders)

    def _require_inside(self, term: sympy.Expr, name: str, place: sympy.Expr, variable: sympy.Symbol) -> None:
        ends = self.intervals.get(name, self.space[variable])
        if not lies_outside(place, ends):
            return
        kind, owner = ("interval", name) if name in self.intervals else ("domain", variable)
        raise EquationError(
            f"{to_text(term)} lies outside the {kind} [{ends[0]}, {ends[1]}] of {owner}",
            f"change the point or the {kind}",
        )

    def _with_limits_at_ends(self, integral: sympy.Integral) -> sympy.Expr:
        if len(self.space) != 1:
            return integral
        (variable,) = self.space
        limits = tuple(
            (over, *(self.at_end(end, variable) for end in ends)) for over, *ends in integral.limits
        )
        for unknown, (over, *ends) in itertools.product(unknowns(integral), limits):
            if unknown.name in self.intervals and unknown.place(variable) == over:
                for end in ends:
                    self._require_inside(integral, unknown.name, end, variable)
        return integral if limits == integral.limits else sympy.Integral(integral.function, *limits)


def lies_outside(place: sympy.Expr, ends: Interval) -> bool:
    """Return whether a point is known to lie outside a closed interval."""
    if place in ends or not all(value.is_number for value in (place, *ends)):
        return False
    return not constant_value(ends[0]) < constant_value(place) < constant_value(ends[1])
