"""States on their own intervals. Each is stretched over the whole domain, so that all share one mesh."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy

from opvar.expressions import x
from pde.errors import UnsupportedError
from pde.terms import Partial, Unknown, unknowns


class Stretch(NamedTuple):
    """The map from the whole `domain` onto the interval `own`. Both are pairs of SymPy numbers."""

    domain: tuple[sympy.Expr, ...]
    own: tuple[sympy.Expr, ...]

    @property
    def ratio(self) -> sympy.Expr:
        return (self.own[1] - self.own[0]) / (self.domain[1] - self.domain[0])

    def to_own(self, place: sympy.Expr) -> sympy.Expr:
        return self.own[0] + self.ratio * (place - self.domain[0])

    def to_domain(self, place: sympy.Expr) -> sympy.Expr:
        return self.domain[1] if place == self.own[1] else self.domain[0] + (place - self.own[0]) / self.ratio

    def places(self, points: Any) -> np.ndarray:
        """Return points of the domain as floats in the interval."""
        return np.interp(points, np.array(self.domain, float), np.array(self.own, float))


def stretch_of(expr: sympy.Expr, variable: sympy.Symbol, stretches: Mapping[str, Stretch]) -> Stretch | None:
    """Return the stretch of the states that a formula takes at a variable, if there are any."""
    names = sorted({each.name for each in unknowns(expr) if each.place(x) == variable})
    found = {stretches[name] for name in names}
    if len(found) > 1:
        raise UnsupportedError(
            f"{' and '.join(names)} stand in one term or equation, and live on different intervals",
            "make a state of each for each part of the domain, joined by conditions",
        )
    return found.pop() if found else None


def stretched(expr: sympy.Expr, stretches: Mapping[str, Stretch]) -> sympy.Expr:
    """Return a formula in the states, written on the whole domain."""
    own = stretch_of(expr, x, stretches)
    return _stretched(expr, {x: own} if own else {}, stretches)


def _stretched(node: Any, maps: Mapping[sympy.Symbol, Stretch], stretches: Mapping[str, Stretch]) -> Any:
    if isinstance(node, Unknown):
        if (place := node.place(x)) is None:
            return node
        stretch = stretches[node.name]
        point = [place if place in maps else stretch.to_domain(place), *node.point[1:]]
        return Unknown.of(node.name, node.variables, point, node.orders) / stretch.ratio ** node.order(x)
    if isinstance(node, Partial):
        ratio = maps[x].ratio if node.variable == x and x in maps else 1
        return Partial(_stretched(node.expr, maps, stretches), node.variable) / ratio
    if not node.has(Unknown, Partial):
        return node.xreplace({variable: each.to_own(variable) for variable, each in maps.items()})
    if isinstance(node, sympy.Integral):
        variable, *limits = node.limits[-1]
        inner = sympy.Integral(node.function, *node.limits[:-1]) if node.limits[1:] else node.function
        over = stretch_of(inner, variable, stretches)
        if over is None or (x in limits and maps.get(x) != over):
            raise UnsupportedError("an integral must run within the interval of the states that it holds")
        limits = [x if limit == x else over.to_domain(limit) for limit in limits]
        inner = _stretched(inner, {**maps, variable: over}, stretches)
        return over.ratio * sympy.Integral(inner, (variable, *limits))
    return node.func(*(_stretched(each, maps, stretches) for each in node.args))
