"""Find the jumps, kinks and narrow bumps that evenly spaced samples of a formula or a callable can miss.

Sums, products and low powers of smooth parts hide nothing. A narrow feature arises only where some function
acts on an *argument* near a special value: where the argument of ``abs`` or of a comparison changes sign,
where that of ``exp`` or ``tanh`` passes from large to small, or where a denominator nearly vanishes. So the
search looks at the arguments, which are broad where the formula is narrow. It subdivides each cell until
every argument, nested ones too, is resolved on it. Neither the width nor the spelling of a feature matters.

A callable has no such structure. It is sampled on a dense grid, and high differences show what is narrow.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr, Symbol

from opvar.errors import ExpressionError
from opvar.expressions.callables import Call
from opvar.expressions.evaluation import Vectorized, evaluate_constant
from opvar.expressions.subdivision import (
    BELOW_ROUNDING,
    FIRST_CELLS,
    NARROW,
    SMOOTH_SPAN,
    UNDERFLOW,
    Argument,
    Ranges,
    Special,
    Subdivision,
)
from opvar.numerics import EPS
from opvar.numerics.piecewise import Piecewise, resolve

Box = Mapping[Symbol, tuple[float, float]]

# Samples of a callable along an axis, by the number of variables. They find what is wider than 1e-4 of the
# range in one variable, and 3e-3 in two.
_CALLABLE_SAMPLES = (16384, 512, 64, 16)
# Differences over several samples show a low, wider feature that those between neighbours lose in rounding.
_STRIDES = (1, 4, 16)
_MOST_BREAKS = 1_000_000
# Powers up to this one narrow a bump by a factor of ten at most.
_LOW_POWER = 100
# An infinite interval is searched over this length.
_REACH = 1e3
# Irregular places in [0, 1], so that no symmetry or period of a function hides from all of them.
PROBE_FRACTIONS = np.sort((0.31 + 0.6180339887498949 * np.arange(12)) % 1)

# Functions that are nearly constant, or nearly exponential, wherever their argument is large.
_SATURATING = tuple(
    getattr(sympy, name)
    for names in (
        "sinh cosh tanh coth sech csch erf erfc erfi",
        "atan asinh sinc airyai airyaiprime besselj besseli",
    )
    for name in names.split()
)


def breakpoints(expr: sympy.Basic, symbol: Symbol, lower: float, upper: float) -> list[float]:
    """Return the points strictly between the limits at which `expr` may jump or bend.

    A switch that also depends on another symbol, as in ``where(x < t, 1, 0)``, has no fixed place
    and is left out. The breaks of a callable are the `singularities` of `resolve_formula`.

    >>> x = Symbol("x")
    >>> breakpoints(abs(x - 1) + sympy.floor(x / 2), x, 0, 5)
    [1.0, 2.0, 4.0]
    """
    arguments = _arguments_in(expr, {symbol})
    if not any(each.kind in (Special.SIGN, Special.STAIR) for each in arguments):
        return []
    return list(_along(arguments, symbol, float(lower), float(upper)).breaks)


def bump_points(expr: sympy.Basic, symbol: Symbol, lower: float, upper: float) -> list[float]:
    """Return the `feature_points` in one variable, ascending.

    >>> x = Symbol("x")
    >>> points = bump_points(sympy.exp(-(10**4) * (100 * x - 37) ** 2), x, 0, 1)
    >>> min(abs(point - 0.37) for point in points) < 3e-4, bump_points(sympy.exp(-x), x, 0, 1)
    (True, [])
    """
    return feature_points(expr, {symbol: (lower, upper)})[:, 0].tolist()


def feature_points(expr: sympy.Basic, box: Box) -> np.ndarray:
    """Return points ``[point, variable]`` inside each feature that a few dozen samples per axis could miss.

    An approximation that matches the formula at such samples and at these points has missed nothing.
    There are none for an ordinary formula. Parts that hold symbols outside the box are left out.
    """
    ranges = tuple((symbol, float(lower), float(upper)) for symbol, (lower, upper) in box.items())
    arguments, calls = (
        _arguments_in(expr, set(box)),
        [call for call in _parts(expr)[1] if call.free_symbols <= set(box)],
    )
    if not arguments and not calls:
        return np.zeros((0, len(box)))
    lines = {symbol: _along(_arguments_in(expr, {symbol}), symbol, *ends).points for symbol, *ends in ranges}
    found = [_product({(symbol,): line[:, None] for symbol, line in lines.items() if len(line)}, ranges)]
    if joint := {
        symbol for each in arguments if len(each.expr.free_symbols) > 1 for symbol in each.expr.free_symbols
    }:
        own = tuple(each for each in ranges if each[0] in joint)
        points = _searched(_arguments_in(expr, joint), own).points
        others = {
            (symbol,): line[:, None] for symbol, line in lines.items() if len(line) and symbol not in joint
        }
        found.append(_product({tuple(each[0] for each in own): points, **others}, ranges))
    for call in calls:
        own = tuple(each for each in ranges if each[0] in call.free_symbols)
        symbols = tuple(each[0] for each in own)
        samples = irregular_samples(Vectorized(call, symbols), [each[1:] for each in _finite(own)])
        found.append(_product({symbols: samples}, ranges))
    return np.unique(np.concatenate(found), axis=0)


def bump_edges(expr: sympy.Basic, symbol: Symbol, lower: float, upper: float) -> list[float]:
    """Return points that close each narrow bump of a formula in, so that a short series holds every piece."""
    return list(_along(_arguments_in(expr, {symbol}), symbol, float(lower), float(upper)).edges)


def resolve_formula(expr: Expr, symbol: Symbol, domain: tuple[float, float], **options: Any) -> Piecewise:
    """Return a formula in one variable, with its callables, as piecewise series. Options go to `resolve`."""
    breaks, bumps = breakpoints(expr, symbol, *domain), bump_points(expr, symbol, *domain)
    return resolve(
        Vectorized(expr, (symbol,), integration_cuts), domain, breaks=breaks, bumps=bumps, **options
    )


def integration_cuts(
    integrand: Expr, variable: Symbol, start: Any, stop: Any, others: Mapping[Symbol, Any]
) -> np.ndarray:
    """Return ascending points ``[cut, ...]`` between which quadrature cannot miss a feature of the integrand.

    The limits and the values of the other symbols are arrays that broadcast.
    """
    arguments, calls = _parts(integrand)
    own = [part for part in (*(each.expr for each in arguments), *calls) if variable in part.free_symbols]
    if not own or not np.size(start + stop) or not np.isfinite(start + stop).all():
        return np.zeros(0)
    ends = np.minimum(start, stop).min(), np.maximum(start, stop).max()
    moving = {v: others[v] for part in own for v in part.free_symbols - {variable} if v in others}
    points = np.broadcast(0, *moving.values())
    if not ends[0] < ends[1] or any(np.iscomplexobj(v) or not np.isfinite(v).all() for v in moving.values()):
        return np.zeros(0)

    def cuts_of(expr: Expr) -> np.ndarray:
        return np.unique(
            [p for find in (breakpoints, bump_edges, bump_points) for p in find(expr, variable, *ends)]
        )

    box = {variable: ends} | {v: (np.min(values), np.max(values)) for v, values in moving.items()}
    fixed = {v: sympy.Float(a) for v, (a, b) in box.items() if a == b}
    integrand, box = integrand.xreplace(fixed), {v: box[v] for v in box if v not in fixed}
    if len(box) == 1 or not len(feature_points(integrand, box)):
        return cuts_of(integrand)
    found = [
        cuts_of(integrand.xreplace(dict(zip(moving, map(sympy.Float, at[1:]), strict=True)))) for at in points
    ]
    count = max(map(len, found))
    table = [np.pad(cuts, (0, count - len(cuts)), constant_values=ends[1]) for cuts in found]
    return np.transpose(table).reshape(count, *points.shape)


def _arguments_in(expr: sympy.Basic, symbols: set[Symbol]) -> tuple[Argument, ...]:
    """Return the arguments that depend on these symbols alone."""
    found = []
    for kind, argument in _parts(expr)[0]:
        if kind is Special.LAYER and not argument.free_symbols <= symbols:  # exp(f(x) + g(t)) is a product
            argument = sympy.Add(
                *(term for term in sympy.Add.make_args(argument) if term.free_symbols <= symbols)
            )
        if argument.free_symbols and argument.free_symbols <= symbols:
            found.append(Argument(kind, argument))
    return tuple(dict.fromkeys(found))


@lru_cache(maxsize=1024)
def _parts(expr: sympy.Basic) -> tuple[tuple[Argument, ...], tuple[Call, ...]]:
    """Return all special arguments of a formula that can be evaluated, and its callables."""
    arguments, calls, waiting = [], [], [(expr, False)]
    for node, nested in waiting:
        if node.is_Atom:
            continue
        own = list(_own_arguments(node, nested))
        arguments += [each for each in own if each.expr.free_symbols and _can_evaluate(each.expr)]
        if isinstance(node, Call) and node.free_symbols and _can_evaluate(node):
            calls.append(node)
        waiting += [(part, nested or bool(own)) for part in node.args]
        if isinstance(node, sympy.Integral):  # a moving limit passes over the integrand's features
            variable, *limits = node.limits[-1]
            waiting += [(node.function.subs(variable, end), nested) for end in limits if end.free_symbols]
    return tuple(dict.fromkeys(arguments)), tuple(dict.fromkeys(calls))


def _can_evaluate(expr: Expr) -> bool:
    try:
        Vectorized(expr, tuple(expr.free_symbols))
    except ExpressionError:  # it holds an unknown of the equations
        return False
    return True


def _own_arguments(node: Any, nested: bool) -> Iterator[Argument]:
    if node.is_Add or node.is_Mul:
        return
    if node.is_Pow:
        base, power = node.args
        if not power.is_number:
            yield Argument(Special.LAYER, power * sympy.log(base))
        elif power.is_extended_real and abs(power) * _degree(base) > _LOW_POWER:
            # base**power = exp(power log(base)), and the small term ends the descent where that underflows.
            floor = math.exp(-min(2 * UNDERFLOW / abs(float(power)), BELOW_ROUNDING))
            yield Argument(Special.LAYER, power * sympy.log(base**2 + floor) / 2)
        if not (power.is_Integer and power.p > 0):
            yield from _dips(base)
    elif isinstance(node, sympy.Rel | sympy.Min | sympy.Max):
        yield from (_switch(first - second) for first, second in itertools.combinations(node.args, 2))
    elif isinstance(node, sympy.Abs | sympy.sign | sympy.Heaviside):
        yield from _dips(node.args[0]) if node.args[0].has(sympy.I) else [_switch(node.args[0])]
    elif isinstance(node, sympy.floor | sympy.ceiling | sympy.Mod):
        yield Argument(
            Special.STAIR, node.args[0] / node.args[1] if isinstance(node, sympy.Mod) else node.args[0]
        )
    elif node.func in (sympy.exp, *_SATURATING):
        yield Argument(Special.LAYER, node.args[-1])
    elif isinstance(node, sympy.log | sympy.gamma | sympy.besselk | sympy.bessely):
        yield from _dips(node.args[-1])
    elif isinstance(node, sympy.tan | sympy.sec | sympy.cot | sympy.csc):
        denominator = sympy.cos if isinstance(node, sympy.tan | sympy.sec) else sympy.sin
        yield from _dips(denominator(node.args[0]))
    elif isinstance(node, sympy.asin | sympy.acos | sympy.atanh | sympy.acosh):
        yield from _dips(1 - node.args[0] ** 2)
    elif isinstance(node, sympy.atan2 | sympy.arg):
        number = node.args[1] + sympy.I * node.args[0] if isinstance(node, sympy.atan2) else node.args[0]
        yield from (*_dips(number), _switch(sympy.im(number, evaluate=False)))
    elif isinstance(node, sympy.sin | sympy.cos) and node.args[0].has(sympy.I):
        yield Argument(Special.LAYER, sympy.I * node.args[0])
    elif isinstance(node, sympy.sin | sympy.cos) and nested:
        yield Argument(Special.WAVE, node.args[0])


def _degree(expr: Expr) -> float:
    """Return the degree of a formula as a polynomial in its symbols and functions."""
    if expr.is_Add or expr.is_Mul:
        return (max if expr.is_Add else sum)(map(_degree, expr.args))
    if expr.is_Pow and expr.exp.is_Integer:
        return abs(expr.exp.p) * _degree(expr.base)
    return float(not expr.is_number)


def _switch(expr: Expr) -> Argument:
    """Return ``x - s`` and ``s - x`` as the same argument."""
    return Argument(Special.SIGN, -expr if expr.could_extract_minus_sign() else expr)


def _dips(expr: Expr) -> Iterator[Argument]:
    """Yield the factors that can come near zero."""
    if expr.is_Mul or expr.is_Pow or isinstance(expr, sympy.Abs):
        for factor in expr.args if expr.is_Mul else expr.args[:1]:
            yield from _dips(factor)
    elif not isinstance(expr, sympy.exp | sympy.cosh) or expr.has(sympy.I):
        yield Argument(Special.DIP, _switch(expr).expr)


class _Found(NamedTuple):
    breaks: tuple[float, ...]
    points: np.ndarray
    edges: tuple[float, ...]


def _along(arguments: tuple[Argument, ...], symbol: Symbol, lower: float, upper: float) -> _Found:
    """Search in one variable. Linear switches are solved for, which is exact and far quicker."""
    if not arguments:
        return _Found((), np.zeros(0), ())
    ((_, start, stop),) = _finite(((symbol, lower, upper),))
    solved = {each: _linear_roots(each, symbol, start, stop) for each in arguments}
    breaks = [root for each, roots in solved.items() if each.kind is not Special.DIP for root in roots or ()]
    marks = [root for roots in solved.values() for root in roots or ()]
    points = np.zeros(0)
    edges: tuple[float, ...] = ()
    if None in solved.values():
        # A linear switch inside another argument must still be seen by the subdivision.
        rest = [each for each in arguments if solved[each] is None]
        rest += [
            each for each in arguments if each not in rest and any(each in _parts(o.expr)[0] for o in rest)
        ]
        search = _searched(tuple(rest), ((symbol, start, stop),))
        breaks, marks = breaks + search.breaks, marks + search.breaks + search.zeros
        points, edges = search.points[:, 0], tuple(edge for edge in search.edges if lower < edge < upper)
    fences = np.array([start, *_distinct(marks, start, stop), stop])
    middles = (fences[:-1] + fences[1:])[np.diff(fences) < NARROW * (stop - start)] / 2
    return _Found(tuple(_distinct(breaks, lower, upper)), np.union1d(points, middles), edges)


def _finite(ranges: Ranges) -> Ranges:
    return tuple(
        (symbol, lower, upper if math.isfinite(upper) else lower + _REACH) for symbol, lower, upper in ranges
    )


def _distinct(places: list[float], lower: float, upper: float) -> list[float]:
    """Return the places between the limits in order, without those that only rounding tells apart."""
    margin = 2 * EPS * max(abs(lower), abs(upper)) if math.isfinite(upper) else 0.0
    kept = [lower]
    for place in sorted(places):
        if kept[-1] + margin < place < upper - margin:
            kept.append(place)
    return kept[1:]


def _linear_roots(argument: Argument, symbol: Symbol, lower: float, upper: float) -> list[float] | None:
    """Return where a linear argument is special, or None if it takes a search."""
    offset, rest = argument.expr.as_independent(symbol, as_Add=True)
    slope, rest = rest.as_independent(symbol, as_Add=False)
    if rest != symbol:
        return None
    rate, shift, root = (
        evaluate_constant(slope),
        evaluate_constant(offset),
        evaluate_constant(-offset / slope),
    )
    if argument.kind is Special.STAIR:
        first, last = sorted((rate * end + shift).real for end in (lower, upper))
        if not last - first < _MOST_BREAKS:
            raise ExpressionError(
                f"{argument.expr} passes more than {_MOST_BREAKS:,} whole numbers", "shorten the interval"
            )
        period = sympy.Rational(1 / slope) if slope.is_Number else None
        whole = np.arange(math.ceil(first), math.floor(last) + 1)
        steps = whole * float(period.p) / float(period.q) if period is not None else whole / rate.real
        return (steps + root.real).tolist()
    if argument.kind is Special.SIGN or (
        argument.kind is Special.DIP and not root.imag and lower <= root.real <= upper
    ):
        return [float(root.real)]
    if argument.kind is Special.DIP:
        return [] if abs(root - np.clip(root.real, lower, upper)) > (upper - lower) / FIRST_CELLS[0] else None
    return (
        []
        if argument.kind is Special.LAYER and abs(rate.real) * (upper - lower) < SMOOTH_SPAN * FIRST_CELLS[0]
        else None
    )


def _product(groups: dict[tuple[Symbol, ...], np.ndarray], ranges: Ranges) -> np.ndarray:
    """Return all combinations of points in groups of variables, and of a few places along the other axes."""
    if not groups or not all(map(len, groups.values())):
        return np.zeros((0, len(ranges)))
    for symbol, lower, upper in _finite(ranges):
        if not any(symbol in group for group in groups):
            groups = {**groups, (symbol,): lower + (upper - lower) * PROBE_FRACTIONS[:, None]}
    picks = np.indices(tuple(map(len, groups.values()))).reshape(len(groups), -1)
    columns = {
        symbol: points[pick, axis]
        for (group, points), pick in zip(groups.items(), picks, strict=True)
        for axis, symbol in enumerate(group)
    }
    return np.column_stack([columns[symbol] for symbol, _, _ in ranges])


def _searched(arguments: tuple[Argument, ...], ranges: Ranges) -> Subdivision:
    if any(_parts(each.expr)[1] for each in arguments):  # not cached: a callable may change its values
        return Subdivision(arguments, _finite(ranges), _CALLABLE_SAMPLES[min(len(ranges), 4) - 1])
    return _cached_subdivision(arguments, _finite(ranges))


_cached_subdivision = lru_cache(maxsize=128)(Subdivision)


def dense_lines(ranges: Sequence[tuple[float, float]]) -> list[np.ndarray]:
    """Return the points along each axis at which a callable is sampled. No two axes share a point."""
    count = _CALLABLE_SAMPLES[min(len(ranges), len(_CALLABLE_SAMPLES)) - 1]
    return [
        a + (b - a) * (np.arange(count) + (axis + 0.5) / len(ranges)) / count
        for axis, (a, b) in enumerate(ranges)
    ]


def irregular_samples(
    function: Callable[..., np.ndarray], ranges: Sequence[tuple[float, float]]
) -> np.ndarray:
    """Return the dense samples ``[point, variable]`` at which an eighth difference exceeds rounding."""
    lines = dense_lines(ranges)
    values = function(*np.meshgrid(*lines, indexing="ij", sparse=True))
    values = np.where(np.isfinite(values), values, 0).reshape(*map(len, lines), -1)
    found = [np.zeros((0, len(ranges)))]
    for stride, axis, part in itertools.product(_STRIDES, range(len(ranges)), np.moveaxis(values, -1, 0)):
        if stride == 1 or len(part) // stride >= _CALLABLE_SAMPLES[2]:
            a, b = ranges[axis]
            coarse = part[(slice(None, None, stride),) * len(ranges)]
            places = stride * _irregular_places(coarse, axis, max(abs(a), abs(b)) / (b - a))
            found.append(np.column_stack([line[index] for line, index in zip(lines, places.T, strict=True)]))
    return np.concatenate(found)


def _irregular_places(values: np.ndarray, axis: int, offset: float) -> np.ndarray:
    """Return indices into the values. `offset` is the distance from the origin in lengths of the axis."""
    # Rounding of the value and of the point, which an eighth difference multiplies by up to 2^8.
    slope = abs(np.diff(values, axis=axis)).mean() * len(values)
    noise = 2**10 * EPS * (abs(values).max() + slope * offset)
    sizes = abs(np.diff(values, 8, axis))
    step = np.eye(values.ndim, dtype=int)[axis]
    places = np.argwhere(sizes > noise)
    if not len(places):
        return places
    # The largest difference in each block of the grid is within one sample of the feature.
    places = places[np.argsort(-sizes[tuple(places.T)], kind="stable")] + 4 * step
    block = 8 if values.ndim == 1 else len(values) // FIRST_CELLS[min(values.ndim, len(FIRST_CELLS)) - 1]
    labels = np.ravel_multi_index(tuple(places.T // block), values.shape)
    places = places[np.unique(labels, return_index=True)[1]]
    # Near an end the differences are one-sided, so the samples out to the end are taken too.
    ends = ((4, -1), (len(values) - 5, 1))
    outer = [places[places[:, axis] == end] + k * way * step for end, way in ends for k in (2, 3, 4)]
    return np.concatenate([places - step, places, places + step, *outer])
