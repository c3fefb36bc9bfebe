"""Functions with kinks, jumps or singular ends, resolved to rounding by Chebyshev series on pieces."""

import itertools
from collections import deque
from collections.abc import Callable, Iterable

import attrs
import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from opvar.errors import OpvarError
from opvar.numerics import EPS
from opvar.numerics.chebyshev import chebyshev_values

Function = Callable[[np.ndarray], ArrayLike]

_WHOLE_DEGREES = (32, 128, 512)
_PART_DEGREES = (48,)
# With fewer samples than this, two or three kinks can look like noise.
_NOISE_DEGREE = 256
# Off centre, so that a kink at a round number is closed in like any other, and shows as a narrow piece.
_SPLIT = 0.4871
# Bisection leaves pieces below this share of the interval only where the function is not smooth.
_NARROW = 1e-8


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
        values = np.empty(
            (len(points), *self.series[0].shape[1:]), np.result_type(*set(map(np.result_type, self.series)))
        )
        for piece in np.unique(pieces):
            values[pieces == piece] = chebyshev_values(self.series[piece], places[pieces == piece])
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
) -> Piecewise:
    """Resolve a function that maps an array of points to ``[point, ...]``.

    Known kinks and jumps are passed as ``breaks``; the others are found by bisection. The function is never
    called at an end or a break itself. ``name`` opens the ``error`` raised if a value is not finite.
    The result must also match at ``probes`` evenly spaced points and at ``bumps``, so that a narrow bump
    does not slip between the first samples. Bisection adds at most ``most_pieces``.
    """
    a, b = map(float, domain)
    sampler = _Sampler(function, a, b, name, probes, bumps, error)
    edges = [a, *sorted({float(place) for place in breaks if a < place < b}), b]
    waiting: deque = deque((lower, upper, _WHOLE_DEGREES) for lower, upper in itertools.pairwise(edges))
    done: dict[float, np.ndarray] = {}
    residual = 0.0
    while waiting:
        lower, upper, degrees = waiting.popleft()
        series, misfit, resolved = sampler.fit(lower, upper, degrees)
        if (
            resolved
            or upper - lower < 16 * sampler.spacing
            or len(done) + len(waiting) > most_pieces + len(edges)
        ):
            done[lower] = series
            residual += misfit * (upper - lower) / (b - a)
        else:
            middle = lower + _SPLIT * (upper - lower)
            waiting += [(lower, middle, _PART_DEGREES), (middle, upper, _PART_DEGREES)]
    starts = sorted(done)
    return Piecewise(np.array([*starts, b]), tuple(done[start] for start in starts), residual / sampler.scale)


class _Sampler:
    """Fits one piece at a time, to a tolerance that follows the function's size and its rounding noise."""

    def __init__(
        self,
        function: Function,
        a: float,
        b: float,
        name: str,
        probes: int,
        bumps: Iterable[float],
        error: type[Exception],
    ) -> None:
        self.function, self.name, self.error = function, name, error
        self.length = b - a
        self.spacing = EPS * max(abs(a), abs(b))
        self.probes = np.sort(np.append(list(bumps), a + (b - a) * (np.arange(probes) + 0.382) / probes))
        self.probed = self.sample(self.probes)
        self.scale = float(np.abs(self.probed).max(initial=1e-290))

    def sample(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = np.asarray(self.function(points))
        values = np.full(len(points), values) if values.ndim == 0 else values
        if not np.isfinite(values).all():
            finite = np.isfinite(values).reshape(len(points), -1).all(axis=1)
            raise self.error(f"{self.name} is not finite at {points[~finite][0]:.15g}.")
        return values.astype(np.result_type(values, float), copy=False)

    def fit(self, lower: float, upper: float, degrees: tuple[int, ...]) -> tuple[np.ndarray, float, bool]:
        """Return a series for the piece, its error, and whether that error is no more than noise."""
        width = upper - lower
        inset = min(self.spacing, width / 4)
        for degree in degrees:
            points = lower + width * np.cos(np.pi / (2 * degree) * np.arange(degree + 1)) ** 2
            values = self.sample(np.minimum(np.maximum(points, lower + inset), upper - inset))
            series = scipy.fft.dct(values, 1, axis=0) / degree
            series[::degree] /= 2
            # Rounding a point moves the value by the slope times the spacing of floats.
            slope = np.abs(values[1:] - values[:-1]).sum(axis=0).max(initial=0) / width
            noise = EPS * max(self.scale, np.abs(values).max(initial=0)) + slope * self.spacing / 2
            sizes = np.abs(series).reshape(degree + 1, -1).max(axis=1, initial=0)
            misfit = sizes[-degree // 4 :].max()
            if 2 * noise < misfit <= self.scale * max(1e-7, 1e-10 * self.length / width) and _is_noise(
                series
            ):
                if degree < _NOISE_DEGREE:
                    return self.fit(lower, upper, (_NOISE_DEGREE,))
                noise = misfit = sizes[degree // 2 :].max()
            if misfit <= 2 * noise:
                series = series[: np.flatnonzero(sizes > max(2 * misfit, noise / 4)).max(initial=0) + 1]
                if self._probe_error(series, lower, upper) <= 100 * degree * noise:
                    return series, misfit, True
        return series, misfit * np.sqrt(degree), False

    def _probe_error(self, series: np.ndarray, lower: float, upper: float) -> float:
        inside = slice(*np.searchsorted(self.probes, [lower + self.spacing, upper - self.spacing]))
        points = self.probes[inside]
        if len(points) == 0:
            return 0.0
        local = ((points - lower) - (upper - points)) / (upper - lower)
        return np.abs(chebyshev_values(series, local) - self.probed[inside]).max(initial=0)


def _is_noise(series: np.ndarray) -> bool:
    """Tell whether the upper half of a series is flat and comes from all over the piece, unlike a kink's."""
    half = len(series) // 2
    band = series.reshape(len(series), -1).copy()
    band[:half] = 0
    if np.abs(band).max() > 4 * np.abs(band[-half // 2 :]).max():
        return False
    # Without the window, a kink would ring through the whole piece.
    band[half:] *= np.hanning(len(series) - half)[:, None]
    misfits = np.abs(scipy.fft.dct(band, 1, axis=0)).max(axis=1)
    return bool(np.median(misfits) > 0.05 * misfits.max())
