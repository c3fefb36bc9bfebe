"""Series for a kernel that is tame only on its own triangle.

A series lives on the square, and its rounding errors follow its largest value anywhere. So a kernel with
a kink, a pole or a huge value across the diagonal is continued there by something smooth and small instead.
``side`` is 1 for the triangle ``s <= x`` and -1 for ``s >= x``.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache

import numpy as np
from scipy import linalg, special

from opvar.kernels.interpolate import Sampler, UnresolvedError, check_points, interpolate, noise_level
from opvar.kernels.series import evaluate_on_grid, plateau, transform, trim
from opvar.numerics import EPS
from opvar.numerics.chebyshev import analysis, chebyshev_points, chebyshev_table
from opvar.spaces import Interval

GOOD_GROWTH = 200.0
"""How much larger than on its triangle a kernel may be across the diagonal and be left as it is."""
FADED_GROWTH = 40.0
WORST_GROWTH = 2e4
FADE_WIDTHS = 1.2 * 0.85 ** np.arange(21)
"""As fractions of the interval, from the gentlest to the steepest."""
FADE_SHARPNESS = 35.0
"""A fade is smooth to exp(-35), which is rounding, and adds about 35/width to the degree."""
_GAUSS = special.roots_legendre(32)


def resolve_on_triangle(sample: Sampler, domain: Interval, side: int) -> np.ndarray:
    """Return a series that matches one scalar function to rounding on the triangle."""
    x, s = check_points((True, True))
    with np.errstate(all="ignore"):
        values = sample(domain.from_reference(x), domain.from_reference(s))
    inside = side * (x[:, None] - s) >= 0
    if not np.isfinite(values[inside]).all():
        raise UnresolvedError("it is NaN or infinite at some points")

    def plain(limit: int) -> np.ndarray:
        if not np.abs(values).max() <= GOOD_GROWTH * np.abs(values[inside]).max():
            raise UnresolvedError("it grows across the diagonal")
        return interpolate(sample, domain, (True, True), limit=limit)

    attempts: list[Callable[[], np.ndarray]] = [
        lambda: plain(129),
        lambda: _fit(sample, domain, side, (2, 6, 12, 20, 28), values, GOOD_GROWTH),
        lambda: plain(1025),
        lambda: _faded(sample, domain, side),
    ]
    for attempt in attempts:
        with suppress(UnresolvedError):
            return attempt()
    return _fit(sample, domain, side, (12, 20, 28, 36, 46), values, WORST_GROWTH)


def growth(coefficients: np.ndarray, side: int) -> tuple[float, float]:
    """Estimate the largest value of a series on its triangle, and on the whole square."""
    nx, ns = coefficients.shape[:2]
    basis, lower = _even_grid(max(nx, ns))
    sizes = np.abs(transform(basis[:, :nx], basis[:, :ns], coefficients)).max(axis=(2, 3), initial=0)
    return float(sizes[lower if side > 0 else lower.T].max()), float(sizes.max())


@lru_cache(maxsize=32)
def _even_grid(size: int) -> tuple[np.ndarray, np.ndarray]:
    count = 5 + size // 4
    return chebyshev_table(np.linspace(-1, 1, count), size), np.tri(count, dtype=bool)


def refade(coefficients: np.ndarray, side: int, size: float) -> np.ndarray:
    """Fade a series across the diagonal until it is small beside the given size."""
    x = np.linspace(-1, 1, 150)
    values = evaluate_on_grid(coefficients, x, x)
    width = fade_width(values, x, x, side, size)
    count = max(coefficients.shape[:2]) + int(1.2 * FADE_SHARPNESS / width)
    faded = evaluate_on_grid(coefficients, chebyshev_points(count), chebyshev_points(count)) * fade(
        chebyshev_points(count), chebyshev_points(count), side, width
    )
    series = transform(analysis(count), analysis(count), faded)
    return trim(series, plateau(series, EPS / 2 * np.abs(faded).max(axis=(0, 1))))


def tame(coefficients: np.ndarray, domain: Interval, side: int, sample: Sampler) -> np.ndarray:
    """Return the series, or one from accurate samples if it is too large across the diagonal."""
    inside, anywhere = growth(coefficients, side)
    return coefficients if anywhere <= WORST_GROWTH * inside else _faded(sample, domain, side)


def fade(x: np.ndarray, s: np.ndarray, side: int, width: float) -> np.ndarray:
    """A smooth step over reference points ``[x, s]``: 1 on the triangle, and 0 from a width beyond it."""
    position = side * (s - x[:, None]) / width - 1
    step = (position <= -1).astype(float)
    within = np.abs(position) < 1
    remainder = _bump_integral(np.abs(position[within])) / (2 * _bump_integral(np.zeros(1)))
    step[within] = np.where(position[within] < 0, 1 - remainder, remainder)
    return step[..., None, None]


def _bump_integral(starts: np.ndarray) -> np.ndarray:
    """Integrate up to 1 the exponential of a semicircle: nearly the bump that needs the lowest degree."""
    points, weights = _GAUSS
    half = np.arccos(starts) / 2
    sines = np.sin(half[:, None] * (points + 1))
    return half * ((np.exp(FADE_SHARPNESS * (sines - 1)) * sines) @ weights)


def fade_width(values: np.ndarray, x: np.ndarray, s: np.ndarray, side: int, size: float = 0.0) -> float:
    """Return the gentlest fade that keeps these samples small across the diagonal."""
    size = max(size, np.abs(values[side * (x[:, None] - s) >= 0]).max())
    for width in FADE_WIDTHS:
        step = fade(x, s, side, width)
        peak = np.abs(np.where(step > 0, values, 0) * step).max()
        if peak <= (FADED_GROWTH if width > FADE_WIDTHS[-1] else WORST_GROWTH) * size:
            return float(width)
    raise UnresolvedError("it grows too fast across the diagonal x = s")


def _faded(sample: Sampler, domain: Interval, side: int) -> np.ndarray:
    x, s = np.linspace(-1, 1, 150), np.linspace(-0.999, 0.999, 151)
    with np.errstate(all="ignore"):
        width = fade_width(sample(domain.from_reference(x), domain.from_reference(s)), x, s, side)

    def faded_sample(x: np.ndarray, s: np.ndarray) -> np.ndarray:
        step = fade(domain.to_reference(x), domain.to_reference(s), side, width)
        return np.where(step > 0, sample(x, s), 0) * step

    # A pole near the diagonal can hide between the samples, so a failure earns a steeper fade.
    while width >= FADE_WIDTHS[-1]:
        with suppress(UnresolvedError):
            return interpolate(
                faded_sample, domain, (True, True), limit=min(1025, int(3 * FADE_SHARPNESS / width) + 130)
            )
        width /= 2
    raise UnresolvedError("it is not smooth near the diagonal x = s")


def _fit(
    sample: Sampler,
    domain: Interval,
    side: int,
    degrees: tuple[int, ...],
    expected: np.ndarray,
    most_growth: float,
) -> np.ndarray:
    """Fit on the triangle alone by least squares. Of all good fits, take one with small coefficients."""
    x, s = (domain.to_reference(domain.from_reference(p)) for p in check_points((True, True)))
    inside = side * (x[:, None] - s) >= 0
    scale = np.abs(expected[inside]).max()
    previous = np.inf
    for degree in degrees:
        coefficients = _least_squares(sample, domain, side, degree)
        error = np.abs(evaluate_on_grid(coefficients, x, s) - expected)[inside].max()
        if error <= 2 * noise_level(domain) * scale and np.abs(coefficients).max() <= most_growth * scale:
            return trim(coefficients, 4 * EPS * np.abs(coefficients).max())
        if degree >= 20 and not error < previous / 5:
            break
        previous = error
    raise UnresolvedError("no Chebyshev series matches it to rounding on its triangle")


def _least_squares(sample: Sampler, domain: Interval, side: int, degree: int) -> np.ndarray:
    # Each x has its own Chebyshev points in s, from the far end to the diagonal.
    count = degree + 8
    rows, values = [], []
    i, j = np.nonzero(np.add.outer(np.arange(degree + 1), np.arange(degree + 1)) <= degree)
    for node in chebyshev_points(count):
        x = domain.from_reference(np.array([node]))
        s = domain.from_reference(-side + (node + side) * (chebyshev_points(count) + 1) / 2)
        with np.errstate(all="ignore"):
            values.append(sample(x, s).ravel())
        in_x, in_s = (chebyshev_table(domain.to_reference(p), degree + 1) for p in (x, s))
        rows.append(in_x[:, i] * in_s[:, j])
    target = np.concatenate(values)
    if not np.isfinite(target).all():
        raise UnresolvedError("it is NaN or infinite at some points")
    coefficients = np.zeros((degree + 1, degree + 1, 1, 1), target.dtype)
    coefficients[i, j, 0, 0] = linalg.lstsq(np.vstack(rows), target, cond=4 * EPS, lapack_driver="gelsy")[0]
    return coefficients
