"""Where a formula may hold a bump too narrow for evenly spaced samples, as a sharp Gaussian does."""

from collections.abc import Iterator

import numpy as np
import sympy
from sympy import Expr, Symbol

from opvar.expressions import vectorize

# These become constant to rounding a few widths away, so no tail gives them away.
_FLATTENING = (sympy.exp, sympy.cosh, sympy.sech, sympy.tanh, sympy.erf, sympy.erfc)
_DISTANCES = 2.0 ** np.arange(-43, 0, 0.5)
# The arguments at which an exponential is lost in rounding, and at which it is zero.
_FADED, _GONE = 40, 750


def bump_points(expr: Expr, symbol: Symbol, lower: float, upper: float) -> list[float]:
    """Return points between the limits at which such a function of a steep argument is not flat.

    >>> x = Symbol("x")
    >>> max(abs(point - 0.5) for point in bump_points(sympy.exp(-1e8 * (x - 0.5) ** 2), x, 0, 1)) < 1e-3
    True
    >>> bump_points(sympy.exp(-x), x, 0, 1)
    []
    """
    found: set[float] = set()
    for points, sizes in _flanks(expr, symbol, lower, upper):
        chosen = (sizes > 0.2) & (sizes < 10) & (_DISTANCES < 0.004)
        found.update(points[chosen & (lower < points) & (points < upper)].tolist())
    return sorted(found)


def bump_edges(expr: Expr, symbol: Symbol, lower: float, upper: float) -> list[float]:
    """Return points that close each narrow bump in, so that a short series holds it on every piece."""
    found: set[float] = set()
    for points, sizes in _flanks(expr, symbol, lower, upper):
        if sizes[0] < 1 and (sizes[_DISTANCES < 1 / 30] > _FADED).any():
            found.update(
                float(points[np.argmax(sizes > level)]) for level in (_FADED, _GONE) if sizes.max() > level
            )
    return sorted(point for point in found if lower < point < upper)


def _flanks(
    expr: Expr, symbol: Symbol, lower: float, upper: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield points that lead away from each centre, and the size of the function's argument at them."""
    for node in expr.atoms(*_FLATTENING) if np.isfinite(upper - lower) else ():
        argument = sympy.Add(*(e for e in sympy.Add.make_args(node.args[0]) if e.free_symbols <= {symbol}))
        for centre in set(_centres(argument, symbol)):
            points = centre + np.outer([lower - upper, upper - lower], _DISTANCES)
            sizes = np.nan_to_num(np.abs(vectorize(argument, [symbol])(points.clip(lower, upper)).real))
            yield from (
                flank for flank in zip(points, sizes, strict=True) if flank[1].max() / 4 > flank[1].min()
            )


def _centres(argument: Expr, symbol: Symbol) -> list[float]:
    """Return the zeros of the largest parts that are linear in the symbol."""
    if not argument.has(symbol):
        return []
    offset, rest = argument.as_independent(symbol, as_Add=True)
    slope, rest = rest.as_independent(symbol, as_Add=False)
    if rest == symbol and offset.is_number and slope.is_number:
        return [complex(-offset / slope).real]
    return [centre for part in argument.args if isinstance(part, Expr) for centre in _centres(part, symbol)]
