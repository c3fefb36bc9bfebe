"""Write a function of several variables as a short sum of products, each factor belonging to one axis."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import sympy

from opvar.errors import OpvarError
from opvar.expressions import vectorize
from opvar.expressions.features import feature_points
from opvar.kernels.ring import MAX_DEGREE
from opvar.numerics import EPS
from opvar.numerics.chebyshev import chebyshev_coefficients, chebyshev_points, chebyshev_table
from opvar.spaces import Interval

Groups = Sequence[Sequence[sympy.Symbol]]
"""The variables of each axis: none, one, or the axis and its variable of integration."""
Formulas = list[tuple[sympy.Expr, ...]]

MAX_PRODUCTS = 5000
MAX_SAMPLES = 2**23
_FIRST_COUNT = 16
# A series has converged when its last quarter is at the level of the rounding in the samples.
_TAIL = 16 * EPS
# Between the samples it may be off by this much, as the dropped coefficients add up.
_MISFIT = 1e-12
# The series is checked on an even grid of about this many points, and inside each narrow feature.
_PROBES = 64_000


def separated_formula(formula: sympy.Expr, groups: Groups) -> Formulas | None:
    """Return products of formulas that add up to this one, or None if multiplying out does not give them."""
    axes = [k for k, group in enumerate(groups) if formula.free_symbols.intersection(group)]
    if len(axes) <= 1:
        own = axes[0] if axes else len(groups) - 1
        return [tuple(formula if k == own else sympy.S.One for k in range(len(groups)))]
    if isinstance(formula, sympy.exp) and formula.exp.is_Add:
        operands = [sympy.exp(term) for term in formula.exp.args]
    elif formula.is_Pow and formula.exp.is_Integer and 0 < formula.exp <= MAX_DEGREE:
        operands = [formula.base] * int(formula.exp)
    elif formula.is_Add or formula.is_Mul:
        operands = list(formula.args)
    else:
        return None
    parts = {operand: separated_formula(operand, groups) for operand in set(operands)}
    sums = [part for operand in operands if (part := parts[operand]) is not None]
    if len(sums) < len(operands):
        return None
    return _gathered([term for part in sums for term in part]) if formula.is_Add else reduce(_times, sums)


def _times(left: Formulas, right: Formulas) -> Formulas:
    if len(left) * len(right) > MAX_PRODUCTS:
        raise OpvarError(f"the formula multiplies out to more than the limit of {MAX_PRODUCTS} products")
    return _gathered([tuple(map(sympy.Mul, p, q)) for p in left for q in right])


def _gathered(terms: Formulas) -> Formulas:
    """Add the products that differ only on the last axis."""
    groups: dict[tuple[sympy.Expr, ...], list[sympy.Expr]] = {}
    for *first, last in terms:
        pairs = [factor.as_coeff_Mul() for factor in first]
        groups.setdefault(tuple(p[1] for p in pairs), []).append(sympy.Mul(*(p[0] for p in pairs), last))
    return [(*first, sympy.Add(*lasts)) for first, lasts in groups.items()]


def separated_series(
    formula: sympy.Expr, axes: Sequence[Mapping[sympy.Symbol, Interval]], name: str
) -> list[tuple[np.ndarray, ...]]:
    """Return products of Chebyshev series that add up to a smooth function, to rounding.

    `axes` has the ends of each variable, axis by axis. A factor has an index for each of its variables.
    """
    series = _interpolated(formula, {v: ends for axis in axes for v, ends in axis.items()}, name)
    sizes = iter(series.shape)
    shapes = [tuple(next(sizes) for _ in axis) for axis in axes]
    noise = 4 * EPS * float(np.linalg.norm(series))
    return [
        tuple(vector.reshape(shape) for vector, shape in zip(vectors, shapes, strict=True))
        for vectors in outer_products(series.reshape([math.prod(shape) for shape in shapes]), noise)
    ]


def outer_products(array: np.ndarray, noise: float) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield outer products of vectors that add up to the array, by the SVD of one axis after another."""
    if array.ndim == 1:
        yield (array,)
        return
    left, values, right = np.linalg.svd(array.reshape(len(array), -1), full_matrices=False)
    for k in np.flatnonzero(values > noise):
        for vectors in outer_products(values[k] * right[k].reshape(array.shape[1:]), noise):
            yield left[:, k], *vectors


def _interpolated(formula: sympy.Expr, variables: Mapping[sympy.Symbol, Interval], name: str) -> np.ndarray:
    function, intervals = vectorize(formula, list(variables)), list(variables.values())

    def sample(grids: Sequence[np.ndarray]) -> np.ndarray:
        points = (ends.from_reference(grid) for ends, grid in zip(intervals, grids, strict=True))
        with np.errstate(all="ignore"):
            values = np.broadcast_to(function(*np.ix_(*points)), [len(grid) for grid in grids])
        if not np.isfinite(values).all():
            raise OpvarError(f"{name} is not finite on the whole box")
        return values

    count = max(2, round(_PROBES ** (1 / max(len(intervals), 3))))
    probes = [(np.arange(count) + 0.382) * 2 / count - 1] * len(intervals)
    probed = sample(probes)
    features = feature_points(formula, {v: ends.floats for v, ends in variables.items()}).T
    inside = np.broadcast_to(function(*features), features.shape[1]) if features.size else np.zeros(0)
    places = [ends.to_reference(points) for ends, points in zip(intervals, features, strict=True)]
    counts = [_FIRST_COUNT if len(intervals) <= 4 else _FIRST_COUNT // 2] * len(intervals)
    while math.prod(counts) <= MAX_SAMPLES:
        values = sample([chebyshev_points(count) for count in counts])
        series = _along_each(values, [chebyshev_coefficients] * len(counts))
        size = max(np.abs(values).max(), np.abs(probed).max())
        needed = _significant(series, _TAIL * size)
        short = [4 * n > 3 * count for n, count in zip(needed, counts, strict=True)]
        if not any(short):
            kept = (
                min(n, most + 2) for n, most in zip(_significant(series, EPS * size), needed, strict=True)
            )
            series = series[tuple(map(slice, kept))]
            tables = (chebyshev_table(grid, n) for grid, n in zip(probes, series.shape, strict=True))
            fitted = _along_each(
                series, [lambda array, table=t: np.tensordot(table, array, 1) for t in tables]
            )
            misses = np.append(fitted - probed, _at_points(series, places) - inside)
            if np.abs(misses).max() <= _MISFIT * size:
                return series
        counts = [
            2 * count if grow or not any(short) else count for count, grow in zip(counts, short, strict=True)
        ]
    raise OpvarError(
        f"cannot resolve {name}: no Chebyshev series of up to {MAX_SAMPLES:,} terms matches it to rounding",
        "it must be smooth on the whole box, or a sum of products of functions of one axis each",
    )


def _at_points(series: np.ndarray, points: Sequence[np.ndarray]) -> np.ndarray:
    tables = [chebyshev_table(own, count) for own, count in zip(points, series.shape, strict=True)]
    return np.array([reduce(np.dot, reversed(rows), series) for rows in zip(*tables, strict=True)])


def _along_each(array: np.ndarray, maps: Sequence[Any]) -> np.ndarray:
    """Apply each map, which acts on the first index, to its own index."""
    for transform in maps:
        array = np.moveaxis(transform(array), 0, -1)
    return array


def _significant(series: np.ndarray, level: float) -> list[int]:
    """Return, for each index, how many leading coefficients hold all those above the level."""
    return [int(indices.max(initial=0)) + 1 for indices in np.nonzero(np.abs(series) > level)]
