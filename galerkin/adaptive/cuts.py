"""Where a mesh needs edges, so that its nodes miss no jump, kink or narrow bump of a known function."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import sympy

from galerkin.errors import GalerkinError
from opvar.expressions import to_text, vectorize
from opvar.expressions.callables import Call
from opvar.expressions.features import PROBE_FRACTIONS, Box, breakpoints, bump_edges, feature_points
from opvar.numerics import EPS
from opvar.numerics.piecewise import Piecewise, resolve

# A piece below this share of the interval is narrow. An error of quadrature there changes the solution far
# more elsewhere than on the piece, so no local indicator asks for more nodes.
NARROW_SHARE = 1e-2
# The Chebyshev terms of the data that one element takes: it must see them, or if narrow, resolve them.
_TERMS_SEEN, _TERMS_RESOLVED = 48, 16
# The function is examined on this many lines through its features, at most.
_MOST_LINES = 24


class Cuts(NamedTuple):
    """The `breaks` are the jumps and kinks, and the `edges` put nodes into the narrow features.

    `points` is ``[point, variable]`` inside those: the variable, and then the function's other ones.
    """

    breaks: list[float]
    edges: list[float]
    points: np.ndarray


def cuts_along(expr: sympy.Expr, variable: sympy.Symbol, box: Box, known: Sequence[float] = ()) -> Cuts:
    """Return the cuts along one variable of a function on a box. Its callables may have `known` breaks.

    >>> x = sympy.Symbol("x")
    >>> cuts = cuts_along(abs(x - 0.25) + sympy.exp(-1e12 * (x - 0.7) ** 2), x, {x: (0, 1)})
    >>> cuts.breaks, min(abs(edge - 0.7) for edge in cuts.edges) < 2e-6
    ([0.25], True)
    """
    domain = box[variable]
    others = {symbol: ends for symbol, ends in box.items() if symbol != variable and expr.has(symbol)}
    opaque = expr.has(Call)
    breaks = [*breakpoints(expr, variable, *domain), *(known if opaque else ())]
    points = feature_points(expr, {variable: domain, **others}) if expr.has(variable) else np.zeros((0, 1))
    if not len(points):
        return Cuts(breaks, [], points)
    function, lines = vectorize(expr, [variable, *others]), _lines(points[:, 1:], others)
    bumps, fences = np.unique(points[:, 0]), bump_edges(expr, variable, *domain)

    def values(places: np.ndarray) -> np.ndarray:
        return function(places[:, None], *lines.T)

    def resolved() -> Piecewise:
        name = f"The function {to_text(expr):.80}"
        return resolve(values, domain, breaks=breaks + fences, bumps=bumps, name=name, error=GalerkinError)

    pieces = resolved()
    if opaque and (found := pieces.singularities):
        breaks = breaks + [_sharpened(values, place, domain) for place in found]
        pieces = resolved()
    return Cuts(breaks, fences + _edges(pieces, bumps), points)


def _lines(points: np.ndarray, others: Box) -> np.ndarray:
    """Return values ``[line, variable]`` of the other variables: through features, and irregular ones."""
    if not others:
        return np.zeros((1, 0))
    through = np.unique(points, axis=0)
    spread = [a + (b - a) * np.roll(PROBE_FRACTIONS, 5 * k) for k, (a, b) in enumerate(others.values())]
    return np.vstack([through[:: math.ceil(len(through) / _MOST_LINES)], np.transpose(spread)])


def _sharpened(
    values: Callable[[np.ndarray], np.ndarray], place: float, domain: tuple[float, float]
) -> float:
    """Return the place of a jump to the last bits, as nodes are read closer to it than bisection comes."""
    points = place + EPS * max(map(abs, domain)) * np.arange(-256, 257)
    return float(points[1 + np.abs(np.diff(values(points), axis=0)).max(axis=1).argmax()])


def _edges(pieces: Piecewise, bumps: np.ndarray) -> list[float]:
    """Return the ends of the pieces that hold a feature, and more where their series are long."""
    edges: list[float] = []
    for k in np.unique(pieces.edges[1:-1].searchsorted(bumps)):
        lower, upper = pieces.edges[k : k + 2]
        narrow = upper - lower < NARROW_SHARE * np.ptp(pieces.edges)
        parts = math.ceil(len(pieces.series[k]) / (_TERMS_RESOLVED if narrow else _TERMS_SEEN))
        edges += np.linspace(lower, upper, parts + 1).tolist()
    return edges
