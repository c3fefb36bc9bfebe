"""Data on tensor grids whose points lie closer to the ends of a box than floats can represent."""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache

import attrs
import numpy as np
import sympy

from galerkin.errors import GalerkinError, SolveError
from galerkin.spacetime.box import BoxAxis
from opvar.expressions import to_text, vectorize
from opvar.expressions.callables import Call
from opvar.expressions.functions import ENTIRE
from opvar.expressions.numeric import Vectorized
from pde.terms import rewrite

# Further from an end than this many spacings of floats, the rounding of a point does not matter.
_REACH = 2.0**40
# The ratio of the distances of the anchors, and their number.
_RATIO, _ANCHORS = 4.0, 4
# Differences below the first share are rounding, and two measurements of a power must agree to the second.
_NOISE, _AGREEMENT = 1e-12, 0.1
# The law is used only within this share of that reach, or of the axis.
_CLOSE = 1e-3
# The first anchor is one of this range of spacings from the end, picked by the size of the grid.
_FIRST_ANCHORS = range(32, 255)
# A law with a lower power than this is too singular for any of the equations, and none is read nearer than
# the second to an end.
_LOWEST_POWER, _NEAREST = -2.5, 1e-100
# The shares of an axis between which the power at its end is measured.
_MEASURED_AT = np.array([1e-9, 1e-12])


@attrs.frozen(eq=False)
class PowerLawExtension:
    """The points `chosen`, at the distances `wanted` from an end, and the floats `taken` in their place.

    The values at the `anchors` give the law ``c + a * distance**p`` that leads from one to the other.
    """

    chosen: np.ndarray
    wanted: np.ndarray
    taken: np.ndarray
    anchors: np.ndarray

    @classmethod
    def of(cls, end: float, distances: np.ndarray) -> "PowerLawExtension | None":
        """Return None if floats serve these distances as they are."""
        spacing = float(np.spacing(abs(end)))
        chosen = np.flatnonzero(distances < _REACH * spacing)
        if not (end and math.isfinite(end) and (distances < _CLOSE * _REACH * spacing).any()):
            return None
        # The anchors differ from grid to grid, so that the error of the law shows in the estimate.
        first = spacing * _FIRST_ANCHORS[37 * len(distances) % len(_FIRST_ANCHORS)]
        taken = np.maximum(np.round(distances[chosen] / spacing) * spacing, first)
        return cls(chosen, distances[chosen], taken, first * _RATIO ** np.arange(_ANCHORS))

    def correction(self, at_anchors: np.ndarray) -> np.ndarray | None:
        """Return what to add to the values at `taken`, along the first axis; None if no power shows."""
        steps = np.diff(at_anchors, axis=0)
        sizes = np.abs(steps).reshape(len(steps), -1).max(axis=1)
        if not (np.isfinite(sizes).all() and sizes.min() > _NOISE * np.abs(at_anchors).max()):
            return None
        power, further = np.diff(np.log(sizes)) / math.log(_RATIO)
        if abs(power - further) > _AGREEMENT or not _LOWEST_POWER < power < 1:
            return None
        # A logarithm is the limit of small powers, and the end itself is asked only of bounded data.
        power = power or 1e-12
        wanted = (
            np.maximum(self.wanted, _NEAREST) if power > 0 else np.where(self.wanted, self.wanted, self.taken)
        )
        rises = (self.taken / self.anchors[0]) ** power * np.expm1(power * np.log(wanted / self.taken))
        return np.multiply.outer(rises / math.expm1(power * math.log(_RATIO)), steps[0])


_MOST_EXPANDED_DEGREE = 8
# Anchors at both ends of more variables than this would multiply the size of the grid.
_MOST_ANCHORED_AXES = 3


@attrs.frozen(eq=False)
class AxisPoints:
    """Points of an axis by their distances from its start and from its other end."""

    axis: BoxAxis
    near: np.ndarray
    far: np.ndarray

    @classmethod
    def at(cls, axis: BoxAxis, near: np.ndarray) -> "AxisPoints":
        return cls(axis, near, axis.length - near)

    @classmethod
    def spread(cls, axis: BoxAxis, count: int) -> "AxisPoints":
        """Return evenly spaced points that miss the ends and all round numbers."""
        return cls.at(axis, axis.length * (np.arange(count) + 0.382) / count)


def sample(expr: sympy.Expr, grid: Sequence[AxisPoints]) -> np.ndarray:
    """Return the values on the tensor grid, or say where one is not finite."""
    values = sample_unchecked(expr, grid)
    if not np.isfinite(values).all():
        index = np.argwhere(~np.isfinite(values))[0]
        place = ", ".join(f"{p.axis.variable} = {_place(p, i):.6g}" for p, i in zip(grid, index, strict=True))
        raise GalerkinError(f"The data {to_text(expr):.80} is NaN or infinite at {place}.")
    return values


def sample_unchecked(expr: sympy.Expr, grid: Sequence[AxisPoints]) -> np.ndarray:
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


def _approaches(points: AxisPoints) -> dict[bool, PowerLawExtension]:
    """Return the approaches to the ends, by whether the end is the far one."""
    axis, is_far = points.axis, points.far < points.near
    found = {
        far: PowerLawExtension.of(
            axis.interval[axis.start ^ far], np.where(is_far == far, distances, math.inf)
        )
        for far, distances in ((False, points.near), (True, points.far))
    }
    return {far: each for far, each in found.items() if each and each.anchors[-1] < _CLOSE * axis.length}


def _anchored(points: AxisPoints, approaches: dict[bool, PowerLawExtension]) -> AxisPoints:
    """Return the points that a callable is asked at: those next to an end moved, and the anchors added."""
    sides = [points.near, points.far]
    for far, approach in approaches.items():
        sides[far] = np.append(sides[far], approach.anchors)
        sides[far][approach.chosen] = approach.taken
        sides[not far] = np.append(sides[not far], points.axis.length - approach.anchors)
    return AxisPoints(points.axis, *sides)


def _continued(values: np.ndarray, approaches: dict[bool, PowerLawExtension]) -> np.ndarray:
    for approach in reversed(approaches.values()):
        values, at_anchors = np.split(values, [-len(approach.anchors)])
        with np.errstate(all="ignore"):
            if (correction := approach.correction(at_anchors)) is not None:
                values[approach.chosen] += correction
    return values


def _place(points: AxisPoints, index: int) -> float:
    start = points.axis.start
    return points.axis.interval[start] + (-1) ** start * points.near[index]


def _sampled(expr: sympy.Expr, grid: Sequence[AxisPoints], *, inset: set[sympy.Symbol]) -> np.ndarray:
    """Write each variable as its nearer end plus a distance, so that ``1 - x`` cancels in the formula."""
    values = np.empty([len(points.near) for points in grid])
    for sides in itertools.product(*(_sides(expr, p, p.axis.variable in inset) for p in grid)):
        origins = tuple(origin for origin, _, _ in sides)
        block = _shifted(expr, origins)(*np.ix_(*(distances for _, _, distances in sides)))
        values = values.astype(np.result_type(values, block), copy=False)
        values[np.ix_(*(chosen for _, chosen, _ in sides))] = block
    return values


def _sides(expr: sympy.Expr, points: AxisPoints, inset: bool) -> list[tuple[tuple, np.ndarray, np.ndarray]]:
    axis = points.axis
    is_far = (points.far < points.near) & can_be_singular(expr, axis.variable)
    sides = []
    for end, chosen, distances in ((axis.start, ~is_far, points.near), (1 - axis.start, is_far, points.far)):
        if chosen.any():
            least = max(2 * np.spacing(abs(axis.interval[end])), _NEAREST) if inset else 0.0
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
    expr: sympy.Expr,
    axis: BoxAxis,
    others: Sequence[AxisPoints],
    *,
    far: bool = False,
    span: float | None = None,
) -> float:
    """Return p such that the data is as large as ``distance**p`` near an end; infinity where it is zero."""
    distances = (span or axis.length) * _MEASURED_AT
    pair = (axis.length - distances, distances) if far else (distances, axis.length - distances)
    values = sample(expr, [AxisPoints(axis, *pair), *others])
    outer, inner = np.abs(values).reshape(2, -1).max(axis=1)
    return exponent_between(outer, inner, _MEASURED_AT[0] / _MEASURED_AT[1])


def exponent_between(outer: float, inner: float, ratio: float) -> float:
    """Return the power law through two sizes, at distances in the given ratio."""
    return math.log(outer / inner) / math.log(ratio) if outer and inner else math.inf


def size(values: np.ndarray) -> float:
    """Return the largest modulus, or 1 for a solution that is zero."""
    largest = float(np.abs(values).max())
    if not np.isfinite(largest):
        raise SolveError("The solution grows beyond the range of floating point", remedy="lower t_end")
    return largest or 1.0
