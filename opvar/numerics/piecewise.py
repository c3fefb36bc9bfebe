"""Functions with kinks, jumps or singular ends, resolved to rounding by Chebyshev series on pieces."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import Any

import attrs
import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from opvar.errors import OpvarError
from opvar.numerics import EPS
from opvar.numerics.chebyshev import CHUNK, chebyshev_table, chebyshev_values

Function = Callable[[np.ndarray], ArrayLike]

# The degrees that are tried between known breaks, and on the pieces that bisection makes.
_WHOLE_DEGREES: tuple[int, ...] = (32, 128, 512)
_PART_DEGREES = (48,)
# With fewer samples than this, two or three kinks can look like noise.
_NOISE_DEGREE = 256
# Off centre, so that a kink at a round number is closed in like any other, and shows as a narrow piece.
_SPLIT = 0.4871
# Bisection leaves pieces below this share of the interval only where the function is not smooth.
_NARROW = 1e-8
# A floor for sizes, so that the zero function has a scale and rounding does not underflow.
_TINY = 1e-290


@attrs.frozen(eq=False)
class Piecewise:
    """Chebyshev series ``series[piece][k, ...]`` between ``edges``.

    ``error`` estimates the relative mean error: near rounding, unless the function is noisy or too rough.
    """

    edges: np.ndarray
    series: tuple[np.ndarray, ...]
    error: float

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the values ``[point, ...]`` at a flat array of points."""
        pieces, places = locate(self.edges, points)
        dtype, terms = np.result_type(*{own.dtype for own in self.series}), max(map(len, self.series))
        values = np.empty((len(points), *self.series[0].shape[1:]), dtype)
        # Many short pieces are evaluated without a loop over them.
        if len(self.series) > terms and values.size * terms < 8 * CHUNK:
            stacked = np.zeros((len(self.series), terms, *values.shape[1:]), dtype)
            for row, own in zip(stacked, self.series, strict=True):
                row[: len(own)] = own
            return np.einsum("pk,pk...->p...", chebyshev_table(places, terms), stacked[pieces])
        for piece, own in members(pieces):
            values[own] = chebyshev_values(self.series[piece], places[own])
        return values

    @property
    def brackets(self) -> list[tuple[float, float]]:
        """For each interior jump or kink that bisection has found, the narrowest pieces about it."""
        if len(self.series) == 1:
            return []
        edges, widths = self.edges, np.diff(self.edges)
        near = _NARROW * (edges[-1] - edges[0])
        runs = [
            list(run)
            for narrow, run in itertools.groupby(range(len(widths)), lambda k: widths[k] < near)
            if narrow
        ]
        narrowest = [min(run, key=lambda k: widths[k]) for run in runs]
        return [
            (float(edges[k - 1]), float(edges[k + 2]))
            for k in narrowest
            if edges[0] + near < edges[k] and edges[k + 1] < edges[-1] - near
        ]

    @property
    def singularities(self) -> list[float]:
        """The interior places at which a jump or a kink was found."""
        firsts = np.searchsorted(self.edges, [start for start, _ in self.brackets]) + 1
        return ((self.edges[firsts] + self.edges[firsts + 1]) / 2).tolist()


def members(cells: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each cell that occurs, and the indices at which it does."""
    order = np.argsort(cells, kind="stable")
    ends = [0, *(np.flatnonzero(np.diff(cells[order])) + 1).tolist(), len(cells)]
    return ((cells[order[a]], order[a:b]) for a, b in itertools.pairwise(ends) if a < b)


def locate(edges: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the cell of each point and its place in [-1, 1] there. At an edge the earlier cell counts."""
    cells = np.searchsorted(edges[1:-1], points)
    lower, upper = edges[cells], edges[cells + 1]
    places = ((points - lower) - (upper - points)) / np.where(upper > lower, upper - lower, 1)
    return cells, np.minimum(np.maximum(places, -1), 1)


def resolve(
    function: Function,
    domain: tuple[float, float],
    *,
    breaks: Iterable[float] = (),
    name: str = "The function",
    probes: int = 400,
    bumps: Iterable[float] = (),
    most_pieces: int = 2000,
    error: type[Exception] = OpvarError,
    in_mean: bool = False,
) -> Piecewise:
    """Resolve a function that maps an array of points to ``[point, ...]``.

    Known kinks and jumps are passed as ``breaks``; the others are found by bisection. The function is never
    called at an end or a break itself. ``name`` opens the ``error`` raised if a value is not finite.
    The result must also match at ``probes`` evenly spaced points and at ``bumps``, so that a narrow bump
    does not slip between the first samples. Bisection adds at most ``most_pieces``.

    With ``in_mean``, errors are measured against the mean size of the function and not the largest. That
    suits integrals, also of a function that is unbounded, such as ``1/sqrt(x)``.
    """
    a, b = map(float, domain)
    sampler = _Sampler(function, a, b, name, probes, bumps, error, in_mean)
    edges = np.array([a, *sorted({float(place) for place in breaks if a < place < b}), b])
    lower, upper, degrees = edges[:-1], edges[1:], _WHOLE_DEGREES
    done: dict[float, np.ndarray] = {}
    residual = 0.0
    while True:
        series, errors, resolved = sampler.fit(lower, upper, degrees)
        split = ~resolved
        if split.any():
            split &= upper - lower >= 16 * sampler.spacing(lower, upper)
            split &= split.cumsum() <= most_pieces + len(edges) - len(done) - len(lower)
        done |= {lower[k]: series[k] for k in np.flatnonzero(~split)}
        residual += (errors * (upper - lower)) @ ~split / (b - a)
        if not split.any():
            break
        lower, upper, degrees = lower[split], upper[split], _PART_DEGREES
        middle = lower + _SPLIT * (upper - lower)
        lower, upper = np.column_stack([lower, middle]).ravel(), np.column_stack([middle, upper]).ravel()
    starts = sorted(done)
    return Piecewise(np.array([*starts, b]), tuple(done[start] for start in starts), residual / sampler.scale)


class _Sampler:
    """Fits many pieces at once, to a tolerance that follows the function's size and its rounding noise."""

    def __init__(
        self,
        function: Function,
        a: float,
        b: float,
        name: str,
        probes: int,
        bumps: Iterable[float],
        error: type[Exception],
        in_mean: bool,
    ) -> None:
        self.function, self.name, self.error, self.in_mean = function, name, error, in_mean
        self.length, self.reach = b - a, max(abs(a), abs(b))
        self.probes = np.sort(np.append(list(bumps), a + (b - a) * (np.arange(probes) + 0.382) / probes))
        self.probed = self.sample(self.probes)
        sizes = np.abs(self.probed)
        if in_mean:
            gaps = np.diff(self.probes, prepend=a, append=b)
            sizes = sizes.T @ np.minimum(gaps[:-1], gaps[1:]) / self.length
        self.scale = float(sizes.max(initial=_TINY))

    def spacing(self, lower: np.ndarray, upper: np.ndarray) -> Any:
        """Return the distance below which points count as equal."""
        return EPS * (np.maximum(np.maximum(-lower, upper), _TINY) if self.in_mean else self.reach)

    def sample(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = np.asarray(self.function(points))
        values = np.full(len(points), values) if values.ndim == 0 else values
        if not np.isfinite(values).all():
            finite = np.isfinite(values).reshape(len(points), -1).all(axis=1)
            raise self.error(
                f"{self.name} is not finite at {points[~finite][0]:.15g}: it is NaN or infinite there."
            )
        return values.astype(np.result_type(values, float), copy=False)

    def fit(
        self, lower: np.ndarray, upper: np.ndarray, degrees: tuple[int, ...]
    ) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """Return for each piece a series, its error, and whether that error is no more than noise."""
        degree, widths = degrees[0], upper - lower
        coefficients, noise = self._interpolants(lower, upper, degree)
        sizes = np.abs(coefficients).reshape(degree + 1, len(lower), -1).max(axis=2, initial=0)
        tails = sizes[-degree // 4 :].max(axis=0)
        # A tail that could be the function's own rounding errors is looked at more closely.
        noisy = (2 * noise < tails) & (tails <= self.scale * np.maximum(1e-7, 1e-10 * self.length / widths))
        if noisy.any():
            noisy[noisy] = _is_noise(coefficients[:, noisy])
            if degree >= _NOISE_DEGREE:
                noise[noisy] = tails[noisy] = sizes[degree // 2 :, noisy].max(axis=0)
                noisy[:] = False
        if self.in_mean:
            noise = np.maximum(noise, np.minimum(tails, EPS * self.scale * self.length / widths))
        series, resolved = list(coefficients.swapaxes(0, 1)), tails <= 2 * noise
        counts = ((sizes > np.maximum(2 * tails, noise / 4)) * np.arange(degree + 1)[:, None]).max(axis=0) + 1
        margin = self.spacing(lower, upper)
        firsts, lasts = np.searchsorted(self.probes, (lower + margin, upper - margin)).tolist()
        for k in np.flatnonzero(resolved).tolist():
            series[k] = series[k][: counts[k]].copy()
            if firsts[k] < lasts[k]:
                points, expected = self.probes[firsts[k] : lasts[k]], self.probed[firsts[k] : lasts[k]]
                fitted = chebyshev_values(series[k], ((points - lower[k]) - (upper[k] - points)) / widths[k])
                resolved[k] = np.abs(fitted - expected).max(initial=0) <= 100 * degree * noise[k]
        errors = np.where(resolved, tails, tails * degree**0.5)
        for again, higher in ((noisy, (_NOISE_DEGREE,)), (~noisy, degrees[1:])):
            if higher and (again := again & ~resolved).any():
                refitted, errors[again], resolved[again] = self.fit(lower[again], upper[again], higher)
                for k, own in zip(np.flatnonzero(again).tolist(), refitted, strict=True):
                    series[k] = own
        return series, errors, resolved

    def _interpolants(
        self, lower: np.ndarray, upper: np.ndarray, degree: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients ``[k, piece, ...]``, and the level of rounding on each piece."""
        widths, spacing = upper - lower, self.spacing(lower, upper)
        inset = np.minimum(spacing, widths / 4)
        points = np.minimum(
            np.maximum(lower + widths * _lobatto_shares(degree), lower + inset), upper - inset
        )
        values = self.sample(points.ravel())
        values = values.reshape(*points.shape, *values.shape[1:])
        coefficients = scipy.fft.dct(values, 1, axis=0) / degree
        coefficients[::degree] /= 2
        columns = values.reshape(*points.shape, -1)
        # Rounding a point moves the value by the slope times the spacing of floats.
        variation = np.abs(columns[1:] - columns[:-1]).sum(axis=0).max(axis=1, initial=0)
        largest = np.abs(columns).max(axis=(0, 2), initial=self.scale)
        return coefficients, EPS * largest + variation * (spacing / widths / 2)


@cache
def _lobatto_shares(degree: int) -> np.ndarray:
    """Return the Chebyshev points of the second kind on [0, 1], descending, as a column."""
    return np.cos(np.pi / (2 * degree) * np.arange(degree + 1))[:, None] ** 2


def _is_noise(series: np.ndarray) -> np.ndarray:
    """Tell for each piece whether the upper half of its series is flat and comes from all over the piece.

    That of a kink falls, or comes from one place.
    """
    half = len(series) // 2
    band = series.reshape(*series.shape[:2], -1).copy()
    band[:half] = 0
    flat = np.abs(band).max(axis=(0, 2)) <= 4 * np.abs(band[-half // 2 :]).max(axis=(0, 2))
    # Without the window, a kink would ring through the whole piece.
    band[half:] *= np.hanning(len(series) - half)[:, None, None]
    errors = np.abs(scipy.fft.dct(band, 1, axis=0)).max(axis=2)
    return flat & (np.median(errors, axis=0) > 0.05 * errors.max(axis=0))
