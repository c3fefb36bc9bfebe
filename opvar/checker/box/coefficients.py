"""A formula on the unit box as a rational Chebyshev series and a bound on the rest."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import flint
import numpy as np
import sympy
from flint import arb, fmpq
from sympy import Expr, Symbol

from opvar.checker.formulas import approximate, constant_bounds, interpolation_grid, panels, rounded_up
from opvar.checker.polynomials import chebyshev, to_chebyshev
from opvar.checker.rationals import Rationals
from opvar.expressions import vectorize, x
from opvar.expressions.callables import Call
from opvar.expressions.enclosure import EnclosureError, enclose
from opvar.expressions.features import feature_points
from opvar.numerics.chebyshev import analysis, chebyshev_points, chebyshev_table
from opvar.numerics.exact import from_fmpq, to_fmpq

Axes = tuple[Symbol, ...]
# Formulas are matched to this relative accuracy, which is far below any margin that a window can resolve.
_TOLERANCE, _MAX_DEGREE, _BITS = 1e-9, 32, 64
# A formula in several variables is evaluated on at most this many points or panels; a callable on more.
_MAX_POINTS, _SAMPLES = 20_000, 250_000


class Series(NamedTuple):
    """``Σ coefficients[i, j, ...] T_i T_j ...``, give or take `radius` at each point."""

    coefficients: Rationals
    radius: fmpq


class _Ball(NamedTuple):
    polynomial: Any
    radius: fmpq


def series_of(formula: Expr, axes: Axes, max_degrees: Sequence[int]) -> Series:
    """Return the series, cut at `max_degrees` along the axes unless the formula is a polynomial."""
    ball = _ball(formula, axes)
    series = _chebyshev(ball.polynomial)
    if formula.is_polynomial(*axes) or series.is_zero:
        return Series(series, rounded_up(ball.radius))
    sizes = np.abs(series.floats())
    needed = (sizes >= _TOLERANCE * sizes.max()).nonzero()
    kept = series[
        tuple(slice(min(own.max(), most) + 1) for own, most in zip(needed, max_degrees, strict=True))
    ]
    kept = Rationals.rounded(kept.floats(), _BITS // 2 + 8 - math.frexp(sizes.max())[1])
    return Series(kept, rounded_up(ball.radius + _size(series - kept)))


def to_polynomial(series: Rationals, axes: Axes) -> Expr:
    """Return a Chebyshev series as a SymPy polynomial."""
    terms = _from_chebyshev(series, axes).terms()
    return sympy.Add(*(from_fmpq(c) * sympy.prod(map(pow, axes, map(int, n))) for n, c in terms))


def _context(axes: Axes) -> Any:
    return flint.fmpq_mpoly_ctx.get(tuple(f"x{k}" for k in range(len(axes))), "lex")


def _ball(node: Expr, axes: Axes) -> _Ball:
    """What a callable returns may change between calls, so it is never cached."""
    return (_new_ball if node.has(Call) else _cached_ball)(node, axes)


def _new_ball(node: Expr, axes: Axes) -> _Ball:
    context, used = _context(axes), tuple(axis for axis in axes if node.has(axis))
    if not used and not node.has(Call):
        low, high = constant_bounds(node, _BITS)
        return _Ball(context.constant((low + high) / 2), (high - low) / 2)
    if node.is_Symbol:
        return _Ball(context.gen(axes.index(node)), fmpq(0))
    if node.is_Add:
        parts = [_ball(part, axes) for part in node.args]
        return _Ball(sum(part.polynomial for part in parts), sum((part.radius for part in parts), fmpq(0)))
    if node.is_Pow and node.exp.is_Integer and node.exp > 0 and node.is_polynomial(*axes):
        return reduce(_times, [_ball(node.base, axes)] * int(node.exp))
    if len(used) <= 1 and not node.is_polynomial(*axes) and not (node.is_Mul and node.args[0].is_number):
        polynomial, (radius,) = approximate(
            node.xreplace(dict.fromkeys(used, x)), (0, 1), _TOLERANCE, 0, _MAX_DEGREE
        )
        return _Ball(_ball(polynomial.xreplace({x: (used or axes)[0]}), axes).polynomial, to_fmpq(radius))
    if node.is_Mul:
        return reduce(_times, (_ball(part, axes) for part in node.args))
    series, radius = _sampled(node, used) if node.has(Call) else _enclosed(node, used)
    shape = [series.shape[used.index(axis)] if axis in used else 1 for axis in axes]
    return _Ball(_from_chebyshev(series.reshape(*shape), axes), radius)


_cached_ball = lru_cache(maxsize=4096)(_new_ball)


def _times(a: _Ball, b: _Ball) -> _Ball:
    crossed = (
        own.radius * _size(_chebyshev(other.polynomial)) for own, other in ((a, b), (b, a)) if own.radius
    )
    return _Ball(a.polynomial * b.polynomial, sum(crossed, a.radius * b.radius))


def _size(series: Rationals) -> fmpq:
    return fmpq(np.abs(series.numerators).sum(), series.denominator)


def _chebyshev(polynomial: Any) -> Rationals:
    powers = np.zeros([max(int(degree), 0) + 1 for degree in polynomial.degrees()], object)
    for index, value in polynomial.terms():
        powers[tuple(map(int, index))] = value
    series = Rationals.of(powers)
    for axis, size in enumerate(series.shape):
        series = series.along(axis, to_chebyshev(size))
    return series.in_lowest_terms()


def _from_chebyshev(series: Rationals, axes: Axes) -> Any:
    for axis, size in enumerate(series.shape):
        series = series.along(axis, chebyshev(size))
    return (
        _context(axes).from_dict({n: c for n, c in np.ndenumerate(series.numerators) if c})
        / series.denominator
    )


def _interpolant(values: np.ndarray) -> np.ndarray:
    for _ in values.shape:
        values = np.tensordot(values, analysis(len(values)), (0, 1))
    return values


def _on_grid(series: np.ndarray, table: np.ndarray) -> np.ndarray:
    for _ in series.shape:
        series = np.tensordot(series, table, (0, 1))
    return series


def _enclosed(formula: Expr, axes: Axes) -> tuple[Rationals, fmpq]:
    """Interpolate an analytic formula, with the bound of `interpolation_grid`; else take its range."""
    most = int(_MAX_POINTS ** (1 / len(axes)))
    with flint.ctx.workprec(2 * _BITS):
        if (found := interpolation_grid(formula, axes, _TOLERANCE, 2, most)) is None:
            span = reduce(arb.union, _values(formula, axes, panels(0, 1, most)))
            return Rationals.of(np.full([1] * len(axes), span.mid().fmpq())), span.rad().fmpq()
        grid, tail, lebesgue = found
        values = np.array(_values(formula, axes, grid), object).reshape([len(grid)] * len(axes))
        series = _interpolant(values.astype(float))
        table = np.array([[(2 * point - 1).chebyshev_t(k) for k in range(len(grid))] for point in grid])
        distance = max(abs(each).upper() for each in (_on_grid(series.astype(object), table) - values).flat)
        return Rationals.of(series), rounded_up((tail + lebesgue * distance).upper().fmpq())


def _values(formula: Expr, axes: Axes, balls: list[arb]) -> list[Any]:
    points = itertools.product(balls, repeat=len(axes))
    values = [enclose(formula, dict(zip(axes, point, strict=True))) for point in points]
    if not all(isinstance(value, arb) and value.is_finite() for value in values):
        raise EnclosureError(f"{formula} is not real and finite on the box")
    return values


def _sampled(formula: Expr, axes: Axes) -> tuple[Rationals, fmpq]:
    """Interpolate a formula with callables, and sample the distance: densely, and in its narrow features."""
    function, count = vectorize(formula, axes), _MAX_DEGREE // (len(axes) - 1)

    def values(points: np.ndarray) -> np.ndarray:
        grid = np.meshgrid(*[(points + 1) / 2] * len(axes), indexing="ij")
        return np.broadcast_to(function(*grid), grid[0].shape)

    series, dense = (
        _interpolant(values(chebyshev_points(count))),
        chebyshev_points(int(_SAMPLES ** (1 / len(axes)))),
    )
    distance = np.abs(_on_grid(series, chebyshev_table(dense, count)) - values(dense)).max()
    for point in feature_points(formula, dict.fromkeys(axes, (0.0, 1.0))):
        value = reduce(
            lambda rest, at: np.tensordot(chebyshev_table(2 * at - 1, count), rest, 1), point, series
        )
        distance = max(distance, abs(value - function(*point)))
    if np.iscomplexobj(series) or not np.isfinite(distance):
        raise EnclosureError(f"{formula} is not real and finite on the box")
    return Rationals.of(series), to_fmpq(float(distance))
