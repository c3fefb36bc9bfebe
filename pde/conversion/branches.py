"""Replace where(), abs() and their kin by the one branch that holds in a region."""

from collections.abc import Mapping

import numpy as np
import sympy
from sympy import Expr, Symbol

from opvar.expressions import s, vectorize, x
from opvar.expressions.features import breakpoints
from opvar.expressions.pieces import JUMPS, KINKS
from opvar.expressions.trees import holds

SWITCHES = (*JUMPS, *KINKS)
# A switch closer to an end than this share of the range lies on that end.
_INSIDE = 1e-11
# Where a switch in two variables is tried: most densely near the ends, but not on them.
_GRID = np.clip((1 - np.cos(np.linspace(0, np.pi, 61))) / 2, 1e-5, 1 - 1e-5)

Ranges = Mapping[Symbol, tuple[float, float]]


def on_region(expr: Expr, ranges: Ranges, side: int = 0) -> Expr:
    """Simplify `expr` for x and s inside their ranges; a `side` of -1 adds s < x, and of 1 adds s > x."""
    if not holds(expr, SWITCHES):
        return expr
    points = {symbol: lower + (upper - lower) * _GRID for symbol, (lower, upper) in ranges.items()}
    if s in points and x in points:
        lower, upper = ranges[s]
        points[x] = points[x][:, None]
        if side:
            points[s] = points[x] + ((lower if side < 0 else upper) - points[x]) * _GRID
    return _resolved(expr, ranges, points)


def _resolved(node: sympy.Basic, ranges: Ranges, points: Mapping[Symbol, np.ndarray]) -> sympy.Basic:
    if not node.args or not node.has(sympy.Rel, *SWITCHES):
        return node
    node = node.func(*(_resolved(argument, ranges, points) for argument in node.args))
    symbols = node.free_symbols
    if not isinstance(node, (sympy.Rel, *SWITCHES)) or isinstance(node, sympy.Piecewise):
        return node
    if not symbols or not symbols <= points.keys() or any(_switches_inside(node, v, ranges) for v in symbols):
        return node
    return _branch(node, points)


def _switches_inside(node: sympy.Basic, symbol: Symbol, ranges: Ranges) -> bool:
    lower, upper = ranges[symbol]
    margin = _INSIDE * (upper - lower)
    return bool(breakpoints(node, symbol, lower + margin, upper - margin))


def _branch(node: sympy.Basic, points: Mapping[Symbol, np.ndarray]) -> sympy.Basic:
    """Return the formula that `node` equals at all the points, or else `node`."""

    def values(expr: sympy.Basic) -> np.ndarray:
        return vectorize(expr, list(points))(*points.values())

    own = values(node)
    if isinstance(node, sympy.Rel):
        return sympy.true if own.all() else node if own.any() else sympy.false
    if isinstance(node, sympy.Mod):
        whole = _branch(sympy.floor(node.args[0] / node.args[1], evaluate=False), points)
        return node.args[0] - node.args[1] * whole if whole.is_number else node
    if isinstance(node, KINKS):
        candidates = (node.args[0], -node.args[0]) if isinstance(node, sympy.Abs) else node.args
    else:
        candidates = (sympy.Integer(int(np.nan_to_num(own.flat[0].real))),)
    return next((option for option in candidates if np.array_equal(values(option), own)), node)
