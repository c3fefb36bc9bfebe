"""Put the values of the constant parameters into an expression."""

from collections.abc import Mapping

import attrs
import sympy

from opvar.expressions import guarded, to_text
from opvar.expressions.numeric import constant_value
from opvar.expressions.shortcuts import negated
from opvar.expressions.trees import nodes
from pde.errors import EquationError
from pde.terms import Unknown, rewrite

_SAME_POINT = 1e-13


@attrs.frozen
class Binding:
    """The constants' values and the domain. Calling it substitutes, and checks each point."""

    values: Mapping[sympy.Symbol, sympy.Expr]
    space: Mapping[sympy.Symbol, tuple[sympy.Expr, sympy.Expr]]
    _done: dict[sympy.Expr, sympy.Expr] = attrs.field(init=False, factory=dict, eq=False, repr=False)

    def __call__(self, expr: sympy.Expr) -> sympy.Expr:
        if expr.is_Atom:
            return self.values.get(expr, expr)
        if expr not in self._done:
            # Known data come back negated in the linear form.
            opposite = self._done.get(negated(expr))
            self._done[expr] = self._bound(expr) if opposite is None else negated(opposite)
        return self._done[expr]

    def _bound(self, expr: sympy.Expr) -> sympy.Expr:
        bound = guarded.substitute(expr, self.values, lazy=True)
        if bound is not expr:
            guarded.check_expansion(bound, count_terms=len(self.space) < 2)
        return rewrite(bound, (Unknown, sympy.Integral), self._checked)

    def _checked(self, node: sympy.Expr) -> sympy.Expr:
        if isinstance(node, Unknown) and all(map(self._is_plain, node.point, node.variables)):
            return node
        places = (
            node.point if isinstance(node, Unknown) else [end for limits in node.limits for end in limits]
        )
        if any(
            sympy.I in nodes(place) or (place.is_number and constant_value(place).imag) for place in places
        ):
            raise EquationError(f"the points and limits in {to_text(node)} must be real")
        return self._placed(node) if isinstance(node, Unknown) else self._with_limits_at_ends(node)

    def _is_plain(self, place: sympy.Expr, variable: sympy.Symbol) -> bool:
        return place is variable or (place.is_Rational and place in self.space.get(variable, (place,)))

    def at_end(self, place: sympy.Expr, variable: sympy.Symbol) -> sympy.Expr:
        """Return the end that `place` equals to rounding, as 2*pi does 6.283185307179586; else `place`."""
        ends = self.space.get(variable, ())
        if place in ends or not ends or not all(value.is_number for value in (place, *ends)):
            return place
        lower, upper = map(constant_value, ends)
        slack = max(_SAME_POINT * (upper - lower), 4e-16 * max(abs(lower), abs(upper)))
        return next((end for end in ends if abs(constant_value(place) - constant_value(end)) <= slack), place)

    def _placed(self, unknown: Unknown) -> Unknown:
        point = tuple(map(self.at_end, unknown.point, unknown.variables))
        for place, variable in zip(point, unknown.variables, strict=True):
            ends = self.space.get(variable, ())
            if ends and place not in ends and all(value.is_number for value in (place, *ends)):
                lower, value, upper = map(constant_value, (ends[0], place, ends[1]))
                if not lower < value < upper:
                    raise EquationError(
                        f"{to_text(unknown)} lies outside the domain [{ends[0]}, {ends[1]}] of {variable}; "
                        "change the point or the domain"
                    )
        return (
            unknown
            if point == unknown.point
            else Unknown.of(unknown.name, unknown.variables, point, unknown.orders)
        )

    def _with_limits_at_ends(self, integral: sympy.Integral) -> sympy.Expr:
        if len(self.space) != 1:
            return integral
        (variable,) = self.space
        limits = tuple(
            (over, *(self.at_end(end, variable) for end in ends)) for over, *ends in integral.limits
        )
        return integral if limits == integral.limits else sympy.Integral(integral.function, *limits)
