"""Where the coefficients vanish, change sign or blow up."""

import itertools
from collections.abc import Callable

import numpy as np
import sympy
from numpy.polynomial.chebyshev import chebroots

from galerkin.adaptive.data import KnownFunction
from galerkin.errors import GalerkinError
from galerkin.fields import Interval
from galerkin.methods.dual_petrov.reading import Transport
from opvar.expressions import t, to_text, vectorize, x
from opvar.expressions.features import breakpoints
from opvar.expressions.tokens import quote
from opvar.numerics.piecewise import resolve
from pde.errors import UnsupportedError

# A value this small against the function's size is zero, as sin(pi) is.
NEGLIGIBLE = 1e-13
_SAMPLES = 4097


def inside(points: np.ndarray, domain: Interval) -> np.ndarray:
    """Move points off the ends and the centre by rounding's width, as sin(x)/x has no value at 0."""
    lower, upper = domain
    spacing = np.spacing(max(abs(lower), abs(upper)))
    centred = np.abs(points - (lower + upper) / 2) < spacing
    return np.clip(points + 2 * spacing * centred, lower + spacing, upper - spacing)


def require_regular(transport: Transport, domain: Interval) -> None:
    """Raise UnsupportedError unless, at the start, the speed is real and the coefficients are bounded."""
    points, where = np.linspace(*domain, 257), f"in {quote(transport.text)}"

    def values(expr: sympy.Expr, at: np.ndarray) -> np.ndarray:
        return vectorize(expr, (x, t))(at, 0.0)

    if transport.inertia is not None:
        inertia = values(transport.inertia, points)
        if not inertia.imag.any() and inertia.real.min() <= 0 <= inertia.real.max():
            raise UnsupportedError(f"{where}, the factor of {transport.state}_t vanishes")
    for expr in (transport.speed, transport.rate):
        near = np.abs(values(expr, inside(points, domain)))
        poles = ~np.isfinite(values(expr, points)) & ~(near <= 10 * np.sort(near)[-4])
        if poles.any() and np.isfinite(near).any():
            raise UnsupportedError(
                f"{where}, the coefficient {to_text(expr)} is not finite at x = {points[poles][0]:g}"
            )
    speed = values(transport.speed, points)
    if np.nan_to_num(np.abs(speed.imag) > NEGLIGIBLE * np.abs(speed)).any():
        raise UnsupportedError(f"{where}, the speed {to_text(transport.speed)} is not real")


def signs_in_time(datum: KnownFunction, place: float, t_end: float, floor: float) -> tuple[int, float | None]:
    """Return the first sign that a datum takes at one place, and when it takes the other, if ever.

    Values up to ``floor`` count as zero.
    """

    def function(times: np.ndarray) -> np.ndarray:
        return datum(place, times).real

    if not datum.in_time:
        value = float(function(np.zeros(1))[0])
        return int(np.sign(value) * (abs(value) > floor)), None
    times = _sample_times(function, datum, t_end)
    values = function(times)
    signs = np.sign(values) * (np.abs(values) > floor)
    first = int(signs[np.argmax(signs != 0)])
    if first == 0 or not (signs == -first).any():
        return first, None
    after = np.argmax(signs == -first)
    early, late = times[after - 1], times[after]
    for _ in range(60):
        middle = (early + late) / 2
        early, late = (early, middle) if first * function(np.array([middle]))[0] < -floor else (middle, late)
    return first, float(late)


def _sample_times(
    function: Callable[[np.ndarray], np.ndarray], datum: KnownFunction, t_end: float
) -> np.ndarray:
    """Return even times, and more wherever the function is busy."""
    breaks = breakpoints(datum.expr, t, 0.0, t_end)
    pieces = resolve(
        function,
        (0.0, t_end),
        breaks=breaks,
        bumps=datum.bumps(t, 0.0, t_end),
        name=datum.name,
        error=GalerkinError,
    )
    busy = [
        np.linspace(*edges, 8 * len(series) + 2)[1:-1]
        for edges, series in zip(itertools.pairwise(pieces.edges), pieces.series, strict=True)
    ]
    return inside(np.unique(np.concatenate([np.linspace(0, t_end, _SAMPLES), *busy])), (0.0, t_end))


def stagnation_points(speed: KnownFunction, time: float) -> np.ndarray:
    """Return the places in the closed domain at which the speed vanishes."""
    assert speed.domain is not None
    pieces = speed.resolved_at(np.array([time]))
    candidates = [pieces.edges]
    for (lower, upper), series in zip(itertools.pairwise(pieces.edges), pieces.series, strict=True):
        # Rounding moves a multiple zero off the real line.
        roots = chebroots(series[:, 0].real).real.clip(-1, 1)
        candidates.append(lower + (upper - lower) * (roots + 1) / 2)
    points = inside(np.unique(np.concatenate(candidates)), speed.domain)
    size = max(np.abs(series).sum() for series in pieces.series)
    zeros = points[np.abs(speed(points, time)) <= 10 * NEGLIGIBLE * size]
    length = np.ptp(speed.domain)
    zeros = zeros[np.diff(zeros, prepend=-np.inf) > 1e-4 * length]
    return np.where(np.abs(zeros) < 1e-7 * length, 0.0, zeros)
