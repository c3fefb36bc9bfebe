"""Coefficients given as callables with kinks, jumps or narrow bumps, such as a table under ``np.interp``."""

import itertools
import sys
from collections.abc import Iterable
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Symbol

from opvar.errors import OpvarError
from opvar.expressions import s, vectorize, x
from opvar.expressions.callables import Call
from opvar.expressions.features import bump_points
from opvar.expressions.trees import holds
from opvar.numerics.piecewise import resolve
from pde.conversion.rewrites.pieces import MAX_PIECES, SAME_POINT, exact_point
from pde.conversion.rows import Interval
from pde.terms import Unknown

# Closing in on one kink leaves up to this many pieces.
_PIECES_PER_KINK = 60


def piecewise_callables(formulas: Iterable[Expr], domain: Interval | None) -> dict[Expr, Expr]:
    """Return for each such coefficient in the formulas the same function as smooth pieces."""
    summands = (part for formula in formulas for part in sympy.Add.make_args(formula))
    calls = {
        call for part in summands if holds(part, Call) and part.has(Unknown) for call in part.atoms(Call)
    }
    if not calls or domain is None or not all(end.is_number for end in domain):
        return {}
    marked = {}
    for call in (call for call in calls if call.free_symbols in ({x}, {s}) and not call.has(Unknown)):
        (variable,) = call.free_symbols
        pieces = []
        for (lower, upper), series in _pieces(call, variable, domain):
            # In its own coordinate a short piece does not see the rounding of x.
            local = sympy.expand((2 * variable - lower - upper) / (upper - lower))
            piece = Call.of(partial(_on_unit_interval, series), call.args[0].name, [local], [(-1.0, 1.0)])
            pieces.append((piece, variable < upper if upper != domain[1] else True))
        if len(pieces) > 1:
            marked[call] = sympy.Piecewise(*pieces)
    return marked


def _on_unit_interval(series: np.ndarray, points: Any) -> Any:
    return np.polynomial.chebyshev.chebval(np.clip(points, -1, 1), series)


def _pieces(call: Call, variable: Symbol, domain: Interval) -> list[tuple[Interval, np.ndarray]]:
    """Return intervals with the callable's Chebyshev series on each; none if it takes too many."""
    lower, upper = map(float, domain)
    near = SAME_POINT * (upper - lower)
    knots = _knots(call.args[0].function) if call.arguments == (variable,) else []
    places = [exact_point(knot, domain) for knot in knots if lower + near < knot < upper - near]
    try:
        bumps = bump_points(call, variable, lower, upper)
        resolved = partial(resolve, vectorize(call, [variable]), (lower, upper), bumps=bumps)
        whole = resolved(breaks=map(float, places), most_pieces=_PIECES_PER_KINK * MAX_PIECES)
        if whole.brackets:
            places += [_simplest(*bracket) for bracket in whole.brackets]
            whole = resolved(breaks=map(float, places), most_pieces=MAX_PIECES)
    except OpvarError:  # not finite somewhere, which the conversion reports if it needs the value
        return []
    if len(whole.series) > MAX_PIECES or np.diff(whole.edges).min() <= near:
        return []
    exact = {float(point): point for point in (*places, *domain)}
    edges = [exact.get(edge, sympy.Rational(edge)) for edge in whole.edges.tolist()]
    return list(zip(itertools.pairwise(edges), whole.series, strict=True))


def _knots(function: Any) -> list[float]:
    """Return the knots of a spline from SciPy, which is too smooth there for bisection to find them."""
    # If the module has not been loaded, which is slow, this is none of its splines.
    if (interpolate := sys.modules.get("scipy.interpolate")) is None:
        return []
    if isinstance(function, interpolate.PPoly | interpolate.BPoly | interpolate.interp1d):
        return np.unique(function.x).tolist()
    if isinstance(function, interpolate.BSpline):
        return np.unique(function.t).tolist()
    return function.get_knots().tolist() if isinstance(function, interpolate.UnivariateSpline) else []


def _simplest(start: float, stop: float) -> Expr:
    """Return the fraction with the fewest digits in a bracket."""
    middle = Fraction((start + stop) / 2)
    fractions = (middle.limit_denominator(10**digits) for digits in itertools.count())
    return sympy.Rational(*next(one for one in fractions if start <= one <= stop).as_integer_ratio())
