"""Steep coefficients: where to cut the domain so that short series hold them, and where they die out."""

from functools import partial

import numpy as np
import sympy
from sympy import Expr, Symbol

from opvar.errors import OpvarError
from opvar.expressions import vectorize
from opvar.expressions.features import breakpoints, bump_points
from opvar.numerics import EPS
from opvar.numerics.chebyshev import chebyshev_points
from opvar.numerics.piecewise import resolve

# A series of up to this many terms costs less than more pieces would.
_SHORT = 128
# The length of series that the pieces are halved down to.
_GRADED = 56
# Halving closes in on a front with two pieces for each binary digit. Many more mean an oscillation.
_MOST_PIECES = 28
# Past this degree the power basis loses more digits than multiplying out saves.
_LOW_DEGREE = 6


def moved(expr: Expr, variable: Symbol, place: Expr) -> Expr:
    """Substitute for the variable, and multiply out inner polynomials, whose terms could cancel in floats."""
    expr = expr.xreplace({variable: place})
    if expr.is_Atom or expr.is_polynomial(variable):
        return expr
    sums = (e for e in expr.atoms(sympy.Add) if e.free_symbols == {variable} and e.is_polynomial(variable))
    return expr.xreplace({e: e.expand() for e in sums if 1 < sympy.degree(e, variable) <= _LOW_DEGREE})


def shape_of(product: Expr, variable: Symbol) -> Expr:
    """Return the factors that depend on the variable."""
    return product.as_independent(variable, as_Add=False)[1]


def graded_points(expr: Expr, variable: Symbol, ends: tuple[float, float], cuts: list[float]) -> list[float]:
    """Return points to add to the `cuts` so that a steep formula has short series, if that saves terms."""
    if expr.is_polynomial(variable):
        return []
    if expr.free_symbols != {variable}:  # a factor in t or a parameter does not move the steep parts
        expr = sympy.Add(*(shape_of(summand, variable) for summand in sympy.Add.make_args(expr)))
    if expr.free_symbols != {variable}:
        return []
    known, bumps = (
        np.union1d(cuts, breakpoints(expr, variable, *ends)),
        np.array(bump_points(expr, variable, *ends)),
    )
    # Floats are dense near 0, so the formula has the least noise with its bump there.
    centre = float(np.median(bumps)) if len(bumps) else 0.0
    function = vectorize(moved(expr, variable, variable + sympy.Rational(centre)), [variable])
    fit = partial(
        resolve,
        function,
        (ends[0] - centre, ends[1] - centre),
        bumps=bumps - centre,
        most_pieces=_MOST_PIECES,
    )
    try:
        pieces = fit(breaks=known - centre)
        whole = (
            len(pieces.series) * max(map(len, pieces.series))
            if len(pieces.series) == len(known) + 1
            else np.inf
        )
        if max(map(len, pieces.series)) <= _SHORT and whole < np.inf:
            return []
        while (long := np.array(list(map(len, pieces.series))) > _GRADED).any():
            if len(long) > len(known) + _MOST_PIECES:
                return []
            middles = (pieces.edges[:-1] + pieces.edges[1:])[long] / 2
            pieces = fit(breaks=[*pieces.edges, *middles])
    except OpvarError:  # not finite somewhere, which the assembly reports
        return []
    lengths = np.array(list(map(len, pieces.series)))
    # Two constant neighbours are one piece.
    kept = ((lengths[:-1] > 1) | (lengths[1:] > 1)) & ~np.isin(pieces.edges[1:-1], known - centre)
    # Short binary fractions keep the exact elimination small.
    widths = np.diff(pieces.edges)
    units = np.exp2(np.floor(np.log2(np.minimum(widths[:-1], widths[1:]))) - 2)
    points = (np.round((pieces.edges[1:-1] + centre) / units) * units)[kept]
    worthwhile = len(points) < _MOST_PIECES and (len(known) + len(points) + 1) * lengths.max() < whole
    return points.tolist() if worthwhile and not pieces.brackets else []


def negligible_pieces(expr: Expr, variable: Symbol, edges: list[float]) -> np.ndarray:
    """Return for each piece whether a formula is below the rounding of its own mean there."""
    lower, widths = np.array(edges[:-1]), np.diff(edges)
    function = vectorize(expr, [variable])
    values = np.abs(function(lower + widths * (1 + chebyshev_points(_SHORT))[:, None] / 2))
    peaks, bumps = values.max(axis=0), np.array(bump_points(expr, variable, edges[0], edges[-1]))
    np.maximum.at(peaks, np.searchsorted(edges[1:-1], bumps), np.abs(function(bumps)))
    mean = np.median(values, axis=0) @ widths / widths.sum()
    return (peaks < EPS * mean) & np.isfinite(mean)


def can_die_out(expr: Expr, variable: Symbol) -> bool:
    """Whether a formula in the variable alone holds a function, as a Gaussian does."""
    return (
        expr.free_symbols == {variable}
        and not expr.is_rational_function(variable)
        and not expr.has(sympy.Piecewise)
    )
