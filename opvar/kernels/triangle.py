"""Series for a kernel that is smooth and of moderate size only on its own triangle.

A series lives on the square, and its rounding errors follow its largest value anywhere. So a kernel with
a kink, a pole or a huge value across the diagonal is continued there by something smooth and small instead.
``side`` is 1 for the triangle ``s <= x`` and -1 for ``s >= x``.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache

import numpy as np
from scipy import linalg

from opvar.kernels.interpolate import (
    MAX_SIZE,
    Check,
    Sampler,
    UnresolvedError,
    check_points,
    interpolate,
    noise_level,
)
from opvar.kernels.series import (
    evaluate_on_grid,
    interpolate_samples,
    plateau,
    sample_series,
    transform,
    trim,
)
from opvar.numerics import EPS
from opvar.numerics.chebyshev import chebyshev_points, chebyshev_table
from opvar.numerics.gauss import gauss_rule
from opvar.spaces import Interval

GOOD_GROWTH = 200.0
"""How much larger than on its triangle a kernel may be across the diagonal and be left as it is."""
TAPERED_GROWTH = 40.0
"""The same after a taper: less, to leave room for the growth in a product."""
WORST_GROWTH = 2e4
"""The same if nothing better is found. It leaves about eleven digits."""
TAPER_WIDTHS = 1.2 * 0.85 ** np.arange(21)
"""As fractions of the interval, from the gentlest to the steepest."""
TAPER_SHARPNESS = 35.0
"""A taper is smooth to exp(-35), which is rounding, and adds about 35/width to the degree."""
_GAUSS = gauss_rule(32)
# Samples are sorted into this many classes by their distance across the diagonal.
_DISTANCES = 400
# A fit that is off by this much at degree 20 does not reach rounding by degree 46.
_HOPELESS_FIT = 1e-4
_MOST_TAPERED = 1600


def resolve_on_triangle(
    sample: Sampler, domain: Interval, side: int, accepts: Check, candidate: np.ndarray | None = None
) -> np.ndarray:
    """Return a series that matches one scalar function to rounding on the triangle.

    The `candidate` is tried first. Then, from the shortest result to the longest: interpolation on the
    square, a fit on the triangle alone, and interpolation after a taper.
    """
    x, s = check_points((True, True))
    with np.errstate(all="ignore"):
        values = sample(domain.from_reference(x), domain.from_reference(s))
    inside = side * (x[:, None] - s) >= 0
    if not np.isfinite(values[inside]).all():
        raise UnresolvedError("it is NaN or infinite at some points")

    size = np.abs(values[inside]).max()

    def matches(series: np.ndarray, most_growth: float) -> bool:
        small = np.abs(series).max() <= most_growth * size
        return (
            small
            and _error(series, domain, side, values) <= 2 * noise_level(domain) * size
            and accepts(series)
        )

    def plain(limit: int) -> np.ndarray:
        if not np.abs(values).max() <= GOOD_GROWTH * size:
            raise UnresolvedError("it grows across the diagonal")
        return interpolate(sample, domain, (True, True), limit=limit, accepts=accepts)

    def fit(degrees: tuple[int, ...], most_growth: float) -> np.ndarray:
        previous = np.inf
        for degree in degrees:
            series = _least_squares(sample, domain, side, degree)
            if matches(series, most_growth):
                return trim(series, 4 * EPS * np.abs(series).max())
            error = _error(series, domain, side, values)
            if degree >= 20 and not error < min(previous / 5, _HOPELESS_FIT * size):
                break
            previous = error
        raise UnresolvedError("no Chebyshev series matches it to rounding on its triangle")

    if candidate is not None and matches(candidate, GOOD_GROWTH):
        return candidate
    attempts: list[Callable[[], np.ndarray]] = [
        lambda: plain(129),
        lambda: fit((2, 6, 12, 20, 28), GOOD_GROWTH),
        lambda: plain(MAX_SIZE),
        lambda: _tapered(sample, domain, side, accepts),
    ]
    for attempt in attempts:
        with suppress(UnresolvedError):
            return attempt()
    return fit((12, 20, 28, 36, 46), WORST_GROWTH)


def _error(series: np.ndarray, domain: Interval, side: int, expected: np.ndarray) -> float:
    """Return the largest error at the `check_points` on the triangle."""
    x, s = (domain.to_reference(domain.from_reference(p)) for p in check_points((True, True)))
    return float(np.abs(evaluate_on_grid(series, x, s) - expected)[side * (x[:, None] - s) >= 0].max())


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


def tapered_series(coefficients: np.ndarray, side: int, size: float) -> np.ndarray:
    """Taper a series across the diagonal until it is small beside the given size."""
    x = np.linspace(-1, 1, 150)
    values = evaluate_on_grid(coefficients, x, x)
    width = taper_width(values, x, x, side, size)
    count = max(coefficients.shape[:2]) + int(1.2 * TAPER_SHARPNESS / width)
    points = chebyshev_points(count)
    tapered = sample_series(coefficients, (count, count)) * taper(points, points, side, width)
    series = interpolate_samples(tapered)
    return trim(series, plateau(series, EPS / 2 * np.abs(tapered).max(axis=(0, 1))))


def limit_growth(coefficients: np.ndarray, domain: Interval, side: int, sample: Sampler) -> np.ndarray:
    """Return the series, or one from accurate samples if it is too large across the diagonal."""
    inside, anywhere = growth(coefficients, side)
    return coefficients if anywhere <= WORST_GROWTH * inside else _tapered(sample, domain, side)


def taper(x: np.ndarray, s: np.ndarray, side: int, width: float) -> np.ndarray:
    """A smooth step over reference points ``[x, s]``: 1 on the triangle, and 0 from a width beyond it."""
    position = side * (s - x[:, None]) / width - 1
    step = (position <= -1).astype(float)
    within = np.abs(position) < 1
    remainder = _bump_integral(np.abs(position[within])) / (2 * _bump_integral(np.zeros(1)))
    step[within] = np.where(position[within] < 0, 1 - remainder, remainder)
    return step[..., None, None]


@lru_cache(maxsize=len(TAPER_WIDTHS))
def _steps(width: float) -> np.ndarray:
    return taper(np.zeros(1), np.linspace(0, 2, _DISTANCES + 1), 1, width).ravel()


def _bump_integral(starts: np.ndarray) -> np.ndarray:
    """Integrate up to 1 the exponential of a semicircle: nearly the bump that needs the lowest degree."""
    points, weights = _GAUSS
    half = np.arccos(starts) / 2
    sines = np.sin(half[:, None] * (points + 1))
    return half * ((np.exp(TAPER_SHARPNESS * (sines - 1)) * sines) @ weights)


def taper_width(values: np.ndarray, x: np.ndarray, s: np.ndarray, side: int, size: float = 0.0) -> float:
    """Return the gentlest taper that keeps these samples small across the diagonal."""
    distances = side * (s - x[:, None])
    sizes = np.abs(values).max(axis=(2, 3))
    size = max(size, sizes[distances <= 0].max())
    largest = np.zeros(_DISTANCES + 1)
    with np.errstate(invalid="ignore"):
        np.maximum.at(largest, np.rint(distances.clip(0) * _DISTANCES / 2).astype(int), sizes)
    for width in TAPER_WIDTHS:
        step = _steps(width)
        peak = (np.where(step > 0, largest, 0) * step).max()
        if peak <= (TAPERED_GROWTH if width > TAPER_WIDTHS[-1] else WORST_GROWTH) * size:
            return float(width)
    raise UnresolvedError("it grows too fast across the diagonal x = s")


def _tapered(sample: Sampler, domain: Interval, side: int, accepts: Check | None = None) -> np.ndarray:
    x, s = np.linspace(-1, 1, 150), np.linspace(-0.999, 0.999, 151)
    with np.errstate(all="ignore"):
        width = taper_width(sample(domain.from_reference(x), domain.from_reference(s)), x, s, side)

    def tapered_sample(x: np.ndarray, s: np.ndarray) -> np.ndarray:
        step = taper(domain.to_reference(x), domain.to_reference(s), side, width)
        return np.where(step > 0, sample(x, s), 0) * step

    # A pole near the diagonal can hide between the samples, so after a failure a steeper taper is tried.
    while width >= TAPER_WIDTHS[-1]:
        with suppress(UnresolvedError):
            return interpolate(
                tapered_sample,
                domain,
                (True, True),
                limit=min(_MOST_TAPERED, int(3 * TAPER_SHARPNESS / width) + 130),
                accepts=accepts,
            )
        width /= 2
    raise UnresolvedError("it is not smooth near the diagonal x = s")


def _least_squares(sample: Sampler, domain: Interval, side: int, degree: int) -> np.ndarray:
    """Fit on the triangle alone. Of all good fits, take one with small coefficients."""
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
