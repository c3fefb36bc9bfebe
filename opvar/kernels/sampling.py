"""Values of a kernel's formula where floating point alone fails: near 0/0, and across the diagonal."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import flint
import numpy as np
import sympy

from opvar.expressions import s, vectorize, x
from opvar.expressions.enclosure import EnclosureError, enclose
from opvar.kernels.interpolate import check_points
from opvar.numerics import EPS
from opvar.spaces import Interval

Function = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Takes x and s that broadcast."""

# A denominator below this share of its largest value may magnify rounding more than a series can bear.
_SMALL = 0.03
# Ball arithmetic takes about 0.1 ms a point, so it serves at most so many points in one call.
_MOST_POINTS, _BITS = 20_000, 200
# The points nearest to a zero of a denominator that are tried, and how large a bounded kernel may be there.
_TRIALS, _BOUNDED = 6, 100.0
# A series bears this relative error in its samples.
_HARMLESS = 100 * EPS


def kernel_function(formula: sympy.Expr, domain: Interval, varies: tuple[bool, bool], side: int) -> Function:
    """Return the formula as a function of arrays."""
    function: Function = vectorize(formula, (x, s))
    powers = [power for power in formula.atoms(sympy.Pow) if power.base.free_symbols]
    if side and all(varies) and any(not power.exp.is_Integer for power in powers):
        function = _continued(function, side)
    if denominators := [power.base for power in powers if power.exp.is_negative]:
        return _without_cancellation(function, formula, sympy.Mul(*denominators), domain, varies)
    return function


def _continued(function: Function, side: int) -> Function:
    """Continue ``cos(sqrt(x - s))`` and the like across the diagonal, through complex roots."""

    def values(x: np.ndarray, s: np.ndarray) -> np.ndarray:
        result = function(x, s)
        missing = np.isnan(result) & (side * (x - s) < 0)
        if missing.any():
            x, s = (np.broadcast_to(points, result.shape)[missing] + 0j for points in (x, s))
            with suppress(TypeError):  # a function that NumPy has for real numbers only
                found = function(x, s)
                result[missing] = found if np.iscomplexobj(result) else found.real
        return result

    return values


def _without_cancellation(
    function: Function,
    formula: sympy.Expr,
    denominator: sympy.Expr,
    domain: Interval,
    varies: tuple[bool, bool],
) -> Function:
    """Use high precision near a removable singularity, as in ``(exp(x) - exp(s))/(x - s)``, if it matters."""

    def precise(at_x: float, at_s: float) -> complex:
        with flint.ctx.workprec(_BITS):
            ball = flint.acb(enclose(formula, {x: flint.arb(at_x), s: flint.arb(at_s)}))
        return complex(ball) if ball.is_finite() else np.nan

    bottom = vectorize(denominator, (x, s))
    grid = [points.ravel() for points in np.meshgrid(*map(domain.from_reference, check_points(varies)))]
    sizes = np.abs(bottom(*grid))
    threshold = _SMALL * np.fmax.reduce(sizes)
    if not (sizes < threshold / 10).any():
        return function
    nearest, plain = np.argsort(sizes)[:_TRIALS], function(*grid)
    scale = np.fmax.reduce(np.abs(plain[sizes >= threshold]))
    try:
        exact = np.array([precise(grid[0][k], grid[1][k]) for k in nearest])
    except EnclosureError:
        return function
    exact = exact if np.iscomplexobj(plain) else exact.real
    peak, error = np.abs(exact).max(), np.abs(exact - plain[nearest]).max()
    if not peak < _BOUNDED * scale or error < _HARMLESS * max(scale, peak):
        return function

    def values(x: np.ndarray, s: np.ndarray) -> np.ndarray:
        result, (x, s) = function(x, s), np.broadcast_arrays(x, s)
        doubtful = np.abs(bottom(x, s)) < threshold
        if doubtful.sum() <= _MOST_POINTS:
            found = np.array(list(map(precise, x[doubtful].tolist(), s[doubtful].tolist())), complex)
            result[doubtful] = found if np.iscomplexobj(result) else found.real
        return result

    return values
