"""Sample data on tensor grids that crowd the ends of a box far closer than floats can tell from the ends."""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache

import attrs
import numpy as np
import sympy

from galerkin.errors import GalerkinError
from galerkin.spacetime.box import Axis
from galerkin.spacetime.callables import Approach
from opvar.expressions import to_text, vectorize
from opvar.expressions.callables import Call
from opvar.expressions.functions import ENTIRE
from opvar.expressions.numeric import Vectorized
from pde.terms import rewrite

_MOST_EXPANDED_DEGREE = 8
# Anchors at both ends of more variables than this would multiply the size of the grid.
_MOST_ANCHORED_AXES = 3


@attrs.frozen(eq=False)
class Points:
    """Points of an axis by their distances from its start and from its other end."""

    axis: Axis
    near: np.ndarray
    far: np.ndarray

    @classmethod
    def at(cls, axis: Axis, near: np.ndarray) -> "Points":
        return cls(axis, near, axis.length - near)

    @classmethod
    def spread(cls, axis: Axis, count: int) -> "Points":
        """Return evenly spaced points that miss the ends and all round numbers."""
        return cls.at(axis, axis.length * (np.arange(count) + 0.382) / count)


def sample(expr: sympy.Expr, grid: Sequence[Points]) -> np.ndarray:
    """Return the values on the tensor grid, or say where one is not finite."""
    values = sample_unchecked(expr, grid)
    if not np.isfinite(values).all():
        index = np.argwhere(~np.isfinite(values))[0]
        place = ", ".join(f"{p.axis.variable} = {_place(p, i):.6g}" for p, i in zip(grid, index, strict=True))
        raise GalerkinError(f"The data {to_text(expr):.80} is NaN or infinite at {place}.")
    return values


def sample_unchecked(expr: sympy.Expr, grid: Sequence[Points]) -> np.ndarray:
    """Return the values on the tensor grid. Those that rounding makes infinite are taken further inside."""
    called = set().union(*(call.free_symbols for call in expr.atoms(Call)))
    anchored = called if len(grid) <= _MOST_ANCHORED_AXES else set()
    found = [_approaches(points) if points.axis.variable in anchored else {} for points in grid]
    asked = list(map(_anchored, grid, found))
    values = _sampled(expr, asked, inset=called)
    if not np.isfinite(values).all():
        values = np.where(np.isfinite(values), values, _sampled(expr, asked, inset=expr.free_symbols))
    for j, approaches in enumerate(found):
        if approaches:
            values = np.moveaxis(_continued(np.moveaxis(values, j, 0), approaches), 0, j)
    return values


def _approaches(points: Points) -> dict[bool, Approach]:
    """Return the approaches to the ends, by whether the end is the far one."""
    axis, is_far = points.axis, points.far < points.near
    found = {
        far: Approach.of(axis.interval[axis.start ^ far], np.where(is_far == far, distances, math.inf))
        for far, distances in ((False, points.near), (True, points.far))
    }
    return {far: each for far, each in found.items() if each and each.anchors[-1] < 1e-3 * axis.length}


def _anchored(points: Points, approaches: dict[bool, Approach]) -> Points:
    """Return the points that a callable is asked at: those next to an end moved, and the anchors added."""
    sides = [points.near, points.far]
    for far, approach in approaches.items():
        sides[far] = np.append(sides[far], approach.anchors)
        sides[far][approach.chosen] = approach.taken
        sides[not far] = np.append(sides[not far], points.axis.length - approach.anchors)
    return Points(points.axis, *sides)


def _continued(values: np.ndarray, approaches: dict[bool, Approach]) -> np.ndarray:
    for approach in reversed(approaches.values()):
        values, at_anchors = np.split(values, [-len(approach.anchors)])
        with np.errstate(all="ignore"):
            if (correction := approach.correction(at_anchors)) is not None:
                values[approach.chosen] += correction
    return values


def _place(points: Points, index: int) -> float:
    start = points.axis.start
    return points.axis.interval[start] + (-1) ** start * points.near[index]


def _sampled(expr: sympy.Expr, grid: Sequence[Points], *, inset: set[sympy.Symbol]) -> np.ndarray:
    """Write each variable as its nearer end plus a distance, so that ``1 - x`` cancels in the formula."""
    values = np.empty([len(points.near) for points in grid])
    for sides in itertools.product(*(_sides(expr, p, p.axis.variable in inset) for p in grid)):
        origins = tuple(origin for origin, _, _ in sides)
        block = _shifted(expr, origins)(*np.ix_(*(distances for _, _, distances in sides)))
        values = values.astype(np.result_type(values, block), copy=False)
        values[np.ix_(*(chosen for _, chosen, _ in sides))] = block
    return values


def _sides(expr: sympy.Expr, points: Points, inset: bool) -> list[tuple[tuple, np.ndarray, np.ndarray]]:
    axis = points.axis
    is_far = (points.far < points.near) & can_be_singular(expr, axis.variable)
    sides = []
    for end, chosen, distances in ((axis.start, ~is_far, points.near), (1 - axis.start, is_far, points.far)):
        if chosen.any():
            least = max(2 * np.spacing(abs(axis.interval[end])), 1e-100) if inset else 0.0
            origin = (axis.variable, axis.ends[end], (-1) ** end)
            sides.append((origin, np.flatnonzero(chosen), np.maximum(distances[chosen], least)))
    return sides


@lru_cache(maxsize=1024)
def can_be_singular(expr: sympy.Expr, variable: sympy.Symbol) -> bool:
    """Whether the variable stands in a root, a divisor, a callable or a function that is not entire."""
    powers = [power for power in expr.atoms(sympy.Pow) if not (power.exp.is_Integer and power.exp > 0)]
    others = [node for node in expr.atoms(sympy.Function, Call) if not isinstance(node, ENTIRE)]
    return any(node.has(variable) for node in [*powers, *others])


@lru_cache(maxsize=256)
def _shifted(expr: sympy.Expr, origins: tuple[tuple[sympy.Symbol, sympy.Expr, int], ...]) -> Vectorized:
    moved = expr.xreplace({variable: end + sign * variable for variable, end, sign in origins})
    if any(can_be_singular(expr, variable) for variable, _, _ in origins):
        moved = rewrite(moved, sympy.Pow, lambda power: _expanded(power.base) ** power.exp)
        for kind in (sympy.log, sympy.sin, sympy.cos):
            moved = rewrite(moved, kind, lambda node: node.func(_expanded(node.args[0])))
    return vectorize(moved, [variable for variable, _, _ in origins])


def _expanded(expr: sympy.Expr) -> sympy.Expr:
    """Multiply out a small polynomial in one variable if that shows it to vanish at the end."""
    if len(expr.free_symbols) != 1 or not expr.is_polynomial():
        return expr
    if sum(abs(power.exp) for power in expr.atoms(sympy.Pow) if power.free_symbols) > _MOST_EXPANDED_DEGREE:
        return expr
    at_end = expr.xreplace(dict.fromkeys(expr.free_symbols, sympy.S.Zero))
    return expr.expand() if (2 * at_end / sympy.pi).is_Integer else expr


def exponent_at_end(
    expr: sympy.Expr, axis: Axis, others: Sequence[Points], *, far: bool = False, span: float | None = None
) -> float:
    """Return p such that the data is as large as ``distance**p`` near an end; infinity where it is zero."""
    distances = (span or axis.length) * np.array([1e-9, 1e-12])
    pair = (axis.length - distances, distances) if far else (distances, axis.length - distances)
    values = sample(expr, [Points(axis, *pair), *others])
    outer, inner = np.abs(values).reshape(2, -1).max(axis=1)
    return exponent_between(outer, inner, 1e3)


def exponent_between(outer: float, inner: float, ratio: float) -> float:
    """Return the power law through two sizes, at distances in the given ratio."""
    return math.log(outer / inner) / math.log(ratio) if outer and inner else math.inf
