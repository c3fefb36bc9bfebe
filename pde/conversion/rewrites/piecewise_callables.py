"""Coefficients given as callables with kinks or jumps, such as a table under ``np.interp``."""

import itertools
from collections.abc import Callable, Iterable
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
import scipy.fft
import sympy
from sympy import Expr

from opvar.expressions import s, x
from opvar.expressions.callables import Call, Wrapped, call_on_arrays
from opvar.expressions.trees import holds
from pde.conversion.rewrites.pieces import MAX_PIECES, exact_point
from pde.conversion.rows import Interval
from pde.terms import Unknown

_NODES = np.cos(np.pi / 64 * np.arange(33)) ** 2
# Off centre, so that a kink at a round number is closed in like any other.
_SPLIT = 0.4871
_NARROW = 1e-9


def piecewise_callables(formulas: Iterable[Expr], domain: Interval | None) -> dict[Expr, Expr]:
    """Return for each such coefficient in the formulas the same function as smooth pieces."""
    summands = (part for formula in formulas for part in sympy.Add.make_args(formula))
    calls = {
        call for part in summands if holds(part, Call) and part.has(Unknown) for call in part.atoms(Call)
    }
    if not calls or domain is None or not all(end.is_number for end in domain):
        return {}
    lower, upper = map(float, domain)
    marked = {}
    for call in calls:
        if call.arguments in ((x,), (s,)) and (
            places := _knots(call.args[0], domain) or _breaks(call.args[0], lower, upper)
        ):
            pieces = [
                Call(
                    Wrapped(partial(_inside, call.args[0].function, ends), call.args[0].name, (ends,)),
                    *call.args[1:],
                )
                for ends in itertools.pairwise([lower, *map(float, places), upper])
            ]
            conditions = [*(call.arguments[0] < place for place in places), True]
            marked[call] = sympy.Piecewise(*zip(pieces, conditions, strict=True))
    return marked


def _inside(function: Callable[..., Any], ends: tuple[float, float], points: Any) -> Any:
    """Keep off the ends of a piece, where the function may already have its neighbour's value."""
    margin = 2e-15 * max(map(abs, ends))
    return function(np.clip(points, ends[0] + margin, ends[1] - margin))


def _knots(wrapped: Wrapped, domain: Interval) -> list[Expr]:
    """Return the knots of a spline from SciPy, which is too smooth there for bisection to find them."""
    if not type(wrapped.function).__module__.startswith("scipy.interpolate"):
        return []
    lower, upper = map(float, domain)
    near = _NARROW * (upper - lower)
    knots = np.unique(getattr(wrapped.function, "x", getattr(wrapped.function, "t", ())))
    inner = knots[(lower + near < knots) & (knots < upper - near)]
    return [exact_point(knot, domain) for knot in inner.tolist()] if len(inner) < MAX_PIECES else []


def _breaks(wrapped: Wrapped, lower: float, upper: float) -> list[Expr]:
    """Split panels until each is smooth. Those that end up very narrow hold a kink or a jump."""
    starts, stops, scale = np.array([lower]), np.array([upper]), 0.0
    spacing, near = np.spacing(max(abs(lower), abs(upper))), _NARROW * (upper - lower)
    narrow: list[tuple[float, float]] = []
    while len(starts):
        widths = stops - starts
        try:
            with np.errstate(all="ignore"):
                values = call_on_arrays(
                    wrapped.function, wrapped.name, starts[:, None] + np.outer(widths, _NODES)
                )
        except ValueError:  # not defined at an end, which the conversion may never need
            return []
        if len(starts) > 8 * MAX_PIECES or not np.isfinite(values).all():
            return []
        scale = max(scale, np.abs(values).max())
        slopes = 32 * np.median(np.abs(np.diff(values)), axis=1) / widths
        tails = np.abs(scipy.fft.dct(values, 1)[:, -8:]).max(axis=1) / 32
        rough = (tails > 4e-16 * scale + 2 * slopes * spacing) & (widths > 2 * spacing)
        narrow += zip(starts[rough & (widths < near)], stops[rough & (widths < near)], strict=True)
        starts, stops, middles = starts[rough], stops[rough], (starts + _SPLIT * widths)[rough]
        starts, stops = np.concatenate([starts, middles]), np.concatenate([middles, stops])
    places: list[Expr] = []
    for start, stop in reversed(narrow):
        if all(abs(start - float(other)) > 4 * near for other in (lower, upper, *places)):
            places.append(_simplest(start - spacing, stop + spacing))
    return sorted(places)


def _simplest(start: float, stop: float) -> Expr:
    middle = Fraction((start + stop) / 2)
    fractions = (middle.limit_denominator(10**digits) for digits in range(400))
    return sympy.Rational(*next(one for one in fractions if start <= one <= stop).as_integer_ratio())
