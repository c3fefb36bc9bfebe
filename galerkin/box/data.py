"""The known functions of a problem on a box: their values on a grid, and where they jump or are narrow."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np
from sympy import Expr, Symbol

from galerkin.box.axes import AxisMesh, along
from galerkin.errors import GalerkinError
from galerkin.fields import Interval
from galerkin.integrators.past import distinct
from opvar.errors import OpvarError
from opvar.expressions import t, to_text, vectorize
from opvar.expressions.features import breakpoints, bump_edges, feature_points
from opvar.expressions.numeric import constant_value
from opvar.numerics.chebyshev import chebyshev_table
from opvar.spaces import to_interval
from opvar.tensors.separation import separated_formula, separated_series
from pde.box.rows import Axes, BoxSystem, BoxTerm, primed

Ranges = Mapping[Symbol, Interval]
# A function of arrays that broadcast, one for each of its variables. Its value need not be broadcast.
Function = Callable[[Sequence[np.ndarray]], np.ndarray]

# More cells than this along an axis would leave no room for their degrees.
MOST_CELLS = 60
# From a cell below this share of the axis, the next ones widen by this factor.
_NARROW_CELL, _WIDENING = 0.05, 5.0
# Features are closed in by cuts if they come in this few clusters, each within this share of the axis.
_MOST_CLUSTERS, _CLUSTER_SHARE = 4, 0.15
# A run is checked against this many points inside narrow features, for each formula.
_CHECKED_FEATURES = 200
# The rounding of an interpolant, relative to the largest value.
_INTERPOLATION_NOISE = 1e-13


def ranges_of(box: BoxSystem) -> dict[Symbol, Interval]:
    return {axis: (float(lower), float(upper)) for axis, (lower, upper) in box.space.items()}


class Sampler:
    """Evaluates formulas on arrays of the axes and of t. Each formula is compiled once."""

    def __init__(self, ranges: Ranges, t_end: float | None) -> None:
        self.ranges, self.t_end = ranges, t_end
        self._symbols = (*ranges, t)
        self._functions: dict[Expr, Function] = {}
        self._kernels: dict[BoxTerm, list[tuple[Function, dict[Symbol, Function]]]] = {}

    def function(self, expr: Expr) -> Function:
        """Return a formula as a function of ``[*axes, t]``, which refuses values that are not finite."""
        if expr not in self._functions:
            self._functions[expr] = _checked(expr, self._symbols)
        return self._functions[expr]

    def products(self, term: BoxTerm) -> list[tuple[Function, dict[Symbol, Function]]]:
        """Split a term's coefficient into products of a function and of kernels along its integrals."""
        axes = [each.axis for each in term.along if each.limits and term.coefficient.has(primed(each.axis))]
        if not axes:
            return [(self.function(term.coefficient), {})]
        if term not in self._kernels:
            self._kernels[term] = self._separated(term.coefficient, axes)
        return self._kernels[term]

    def _separated(self, kernel: Expr, axes: list[Symbol]) -> list[tuple[Function, dict[Symbol, Function]]]:
        rest = [symbol for symbol in self._symbols if symbol not in axes and kernel.has(symbol)]
        groups = [*([axis, primed(axis)] for axis in axes), rest]
        if (formulas := separated_formula(kernel, groups)) is not None:
            return [
                (self.function(last), {g[0]: _unchecked(f, g) for f, g in zip(first, groups, strict=False)})
                for *first, last in formulas
            ]
        groups = [[symbol for symbol in group if kernel.has(symbol)] for group in groups]
        ranges = {**self.ranges, **{primed(a): self.ranges[a] for a in axes}, t: (0.0, self.t_end or 1.0)}
        try:
            products = separated_series(
                kernel,
                [{symbol: to_interval(ranges[symbol]) for symbol in group} for group in groups],
                "the kernel",
            )
        except OpvarError as error:
            raise GalerkinError(f"{error.cause}: {to_text(kernel):.80}", error.remedy) from None
        return [
            (
                _series(last, rest, self._symbols, ranges),
                {
                    a: _series(f, g, (a, primed(a)), ranges)
                    for f, g, a in zip(first, groups, axes, strict=False)
                },
            )
            for *first, last in products
        ]


def _unchecked(expr: Expr, symbols: Sequence[Symbol]) -> Function:
    function = vectorize(expr, symbols)

    def values(arrays: Sequence[np.ndarray]) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.asarray(function.raw(arrays))

    return values


def _checked(expr: Expr, symbols: Sequence[Symbol]) -> Function:
    if expr.is_Number:
        number = np.asarray(constant_value(expr))
        return lambda _: number
    function = _unchecked(expr, symbols)

    def values(arrays: Sequence[np.ndarray]) -> np.ndarray:
        result = function(arrays)
        if not np.isfinite(result).all():
            finite, *places = np.broadcast_arrays(np.isfinite(result), *arrays)
            pairs = zip(symbols, places, strict=True)
            where = ", ".join(f"{name} = {at[~finite][0]:.6g}" for name, at in pairs if expr.has(name))
            raise GalerkinError(f"{to_text(expr):.80} is NaN or infinite{' at ' * bool(where)}{where}")
        return result

    return values


def _series(series: np.ndarray, own: Sequence[Symbol], symbols: Sequence[Symbol], ranges: Ranges) -> Function:
    """Return a Chebyshev series in its `own` variables as a function of `symbols`."""

    def values(arrays: Sequence[np.ndarray]) -> np.ndarray:
        operands: list = [series, list(range(len(own)))]
        for index, symbol in enumerate(own):
            (lower, upper), points = ranges[symbol], arrays[list(symbols).index(symbol)]
            table = chebyshev_table((2 * points - lower - upper) / (upper - lower), series.shape[index])
            operands += [table, [..., index]]
        return np.einsum(*operands, [...], optimize=True)

    return values


def formulas_of(box: BoxSystem) -> list[Expr]:
    """Return the coefficients, the forcing and the initial data that are not constant."""
    rows = [*box.rows, *box.readouts.values()]
    found = [*(row.known for row in rows), *(term.coefficient for row in rows for term in row.terms)]
    return [each for each in dict.fromkeys([*found, *box.initial.values()]) if each.free_symbols]


class Features:
    """The jumps, kinks and narrow bumps of some formulas."""

    def __init__(self, formulas: Iterable[Expr], ranges: Ranges, t_end: float | None) -> None:
        self.formulas, self.ranges = list(formulas), ranges
        self.variables = {**ranges, **{primed(axis): ends for axis, ends in ranges.items()}}
        self.variables |= {t: (0.0, t_end)} if t_end else {}

    @cached_property
    def points(self) -> dict[Expr, dict[Symbol, np.ndarray]]:
        """For each formula with narrow features, the coordinates of points inside them."""
        found = {}
        for expr in self.formulas:
            own = {symbol: ends for symbol, ends in self.variables.items() if expr.has(symbol)}
            if own and len(points := feature_points(expr, own)):
                found[expr] = dict(zip(own, points.T, strict=True))
        return found

    def breaks(self, axis: Symbol) -> list[float]:
        """Return the places along an axis, or in time, at which a formula jumps or bends."""
        ends = self.variables[axis]
        pairs = (
            (expr, symbol) for expr in self.formulas for symbol in (axis, primed(axis)) if expr.has(symbol)
        )
        return [place for expr, symbol in pairs for place in breakpoints(expr, symbol, *ends)]

    def edges(self, axis: Symbol) -> tuple[float, ...]:
        """Return the edges of cells along an axis: its ends, the breaks, and cuts round the bumps."""
        lower, upper = self.ranges[axis]
        breaks, cuts = self.breaks(axis), []
        for expr, points in self.points.items():
            for symbol in points.keys() & {axis, primed(axis)}:
                fences = bump_edges(expr, symbol, lower, upper)
                known = fences or breakpoints(expr, symbol, lower, upper)
                cuts += fences if known else _cluster_edges(points[symbol], upper - lower)
        for places in ([*breaks, *cuts], breaks):
            edges = [lower, *distinct(places, lower, upper).tolist(), upper]
            for choice in (_widening(edges), edges):
                if len(choice) <= MOST_CELLS:
                    return tuple(choice)
        return lower, upper

    def crowded(self, axis: Symbol, edges: Sequence[float]) -> np.ndarray:
        """Return which cells along an axis are narrow and hold a feature, whose series are long."""
        places = [
            points[each] for points in self.points.values() for each in points.keys() & {axis, primed(axis)}
        ]
        counts = np.histogram(np.concatenate([[], *places]), edges)[0]
        return (counts > 0) & (np.diff(edges) < _NARROW_CELL * (edges[-1] - edges[0]))

    def unseen(self, meshes: Mapping[Symbol, AxisMesh]) -> float:
        """Return the relative height of the features that fall between the points of a grid.

        Runs at two degrees can both miss such a feature, and then agree. A jump along a curve does not count:
        the values on each side of it are sampled.
        """
        worst = 0.0
        for expr, points in self.points.items():
            symbols = [symbol for symbol in points if symbol != t]
            axes = {symbol: meshes[next(a for a in meshes if symbol in (a, primed(a)))] for symbol in symbols}
            if not axes or math.prod(len(mesh.points) for mesh in axes.values()) > 2**24:
                continue
            function = vectorize(expr, list(points))
            heights = np.nan_to_num(function(*points.values()), posinf=0.0, neginf=0.0)
            ranked = np.argsort(-np.abs(heights - np.median(heights)), kind="stable")
            count = _CHECKED_FEATURES // (10 if t in points else 1)
            chosen = np.union1d(ranked[: count // 2], ranked[:: 2 * len(ranked) // count + 1])
            grid = np.ix_(*(mesh.points for mesh in axes.values()))
            batches = [chosen[k : k + 1] for k in range(len(chosen))] if t in points else [chosen]
            size, missed = np.abs(heights).max(), 0.0
            for batch in batches:
                values = np.nan_to_num(function(*grid, *([points[t][batch[0]]] if t in points else [])))
                places = [points[symbol][batch] for symbol in symbols]
                size = max(size, np.abs(values).max())
                missed = max(missed, _missed(values, list(axes.values()), places, heights[batch]))
            worst = max(worst, missed / (size or 1.0) - _INTERPOLATION_NOISE)
        return float(worst)


def _missed(values: np.ndarray, meshes: list[AxisMesh], places: list[np.ndarray], true: np.ndarray) -> float:
    """Return how far true values are both from the interpolant and from the range of the nearest samples."""
    fitted = along(values[None], meshes[0].interpolation(places[0]), 1)[0]
    for mesh, own in zip(meshes[1:], places[1:], strict=True):
        fitted = np.einsum("pj...,pj->p...", fitted, mesh.interpolation(own))
    steps = np.indices((4,) * len(meshes)).reshape(len(meshes), -1) - 2
    near = values[
        tuple(
            np.clip(np.searchsorted(mesh.points, own)[:, None] + step, 0, len(mesh.points) - 1)
            for mesh, own, step in zip(meshes, places, steps, strict=True)
        )
    ]
    reach = np.abs(near[:, :, None] - near[:, None, :]).max(axis=(1, 2))
    outside = np.abs(true[:, None] - near).min(axis=1) > reach
    return float((np.abs(true - fitted) * outside).max())


def _widening(edges: list[float]) -> list[float]:
    """Add edges so that cells widen step by step from a narrow one, round which a solution is steep too."""
    widths, added = np.diff([-np.inf, *edges, np.inf]), []
    for k, (lower, upper) in enumerate(itertools.pairwise(edges)):
        for edge, way, narrow in ((lower, 1, widths[k]), (upper, -1, widths[k + 2])):
            distance = _WIDENING * narrow / 2
            while narrow < _NARROW_CELL * (edges[-1] - edges[0]) and distance < (upper - lower) / 3:
                added.append(edge + way * distance)
                distance *= _WIDENING
    return sorted(edges + added)


def _cluster_edges(places: np.ndarray, length: float) -> list[float]:
    """Return cuts round the places, if they lie in a few narrow clusters."""
    places = np.unique(places)
    clusters = np.split(places, np.flatnonzero(np.diff(places) > _CLUSTER_SHARE * length / 3) + 1)
    if len(clusters) > _MOST_CLUSTERS or max(map(np.ptp, clusters)) > _CLUSTER_SHARE * length:
        return []
    shares = (-0.5, 0.25, 0.75, 1.5)
    return [float(each[0] + share * np.ptp(each)) for each in clusters if np.ptp(each) for share in shares]


def grid_arrays(meshes: Mapping[Symbol, AxisMesh], axes: Axes, times: np.ndarray) -> list[np.ndarray]:
    """Return ``[*axes, t]`` as arrays that broadcast to ``[time, axis 0, ...]``; absent axes are NaN."""
    count = len(meshes)
    lines = [mesh.points if axis in axes else np.full(1, np.nan) for axis, mesh in meshes.items()]
    arrays = [line.reshape(1, *[1] * k, -1, *[1] * (count - k - 1)) for k, line in enumerate(lines)]
    return [*arrays, times.reshape(-1, *[1] * count)]
