"""Runs whose states and outputs are polynomial series in space and time: their differences and fields."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any

import attrs
import numpy as np
import scipy.fft

from galerkin.adaptive.data import KnownFunction, significant
from galerkin.adaptive.estimate import NO_DIGIT, ROUNDING, Comparison
from galerkin.adaptive.protocol import Run
from galerkin.chebyshev_field import ChebyshevField
from galerkin.fields import Field, Interval
from galerkin.integrators.control import ErrorScales
from galerkin.integrators.problem import Trajectory
from opvar.numerics import EPS
from opvar.numerics.bases import BasisName, basis_named, resized
from opvar.numerics.chebyshev import CHUNK, chebyshev_table

# Where each step is sampled. A Radau polynomial is least accurate at its start.
_SAMPLES = np.array([1e-4, 0.43, 1.0])
# Up to this many coefficients, a product with a table of values is quicker than a transform.
_TABULATED = 128
# Past this many operations, maxima over x are bounded by the coefficients, except at a few of the times.
_MOST_OPERATIONS, _EXACT_TIMES = 1e7, 8
# A difference below this multiple of the rounding of a quantity's natural size is noise.
_NOISE_MARGIN = 30
# A quantity is nearly constant if it varies by less than the first share, and constant below the second.
_NEARLY_CONSTANT, _CONSTANT = 0.05, 1e-9
# The tolerance is never lowered for such a quantity by more than this factor.
_LEAST_SPREAD = 1e-3
# The share of the time after which initial layers have passed.
_AFTER_LAYERS = 0.1


@attrs.frozen(eq=False)
class Quantity:
    """One state or output. Its rows hold equally many coefficients for each piece between ``breaks``.

    Its relative error counts with the factor `importance`. One that is not `shown` serves only the solver.
    """

    name: str
    rows: slice
    breaks: tuple[float, ...] | None
    weight: BasisName
    importance: float = 1.0
    shown: bool = True

    def series(self, values: np.ndarray) -> np.ndarray:
        """Return its part of readouts ``[..., row]`` as coefficients ``[k, ..., piece]``."""
        pieces = 1 if self.breaks is None else len(self.breaks) - 1
        split = values[..., self.rows].reshape(*values.shape[:-1], pieces, -1)
        return split.transpose(-1, *range(values.ndim))

    def chebyshev(self, series: np.ndarray) -> np.ndarray:
        """Return the Chebyshev coefficients of such a series, without a tail that is far below rounding."""
        if len(series) > _TABULATED:
            series = series[: significant(series, 1e-19)]
        return basis_named(self.weight).to_chebyshev(series)

    def maxima(self, series: np.ndarray) -> np.ndarray:
        """Return the largest absolute value over x at each time, for coefficients ``[k, time, piece]``."""
        if len(series) * series.size < _MOST_OPERATIONS or series.shape[1] <= _EXACT_TIMES:
            return self._maxima_on_grid(series)
        # The sum of the coefficients is a bound. It is scaled to be exact where it is largest.
        bounds = np.abs(series).sum(axis=0).max(axis=1)
        worst = np.argsort(bounds)[-_EXACT_TIMES:]
        sharpness = (self._maxima_on_grid(series[:, worst]) / np.maximum(bounds[worst], 1e-300)).max()
        even, odd = series[::2].sum(axis=0), series[1::2].sum(axis=0)
        return np.maximum(sharpness * bounds, np.abs([even + odd, even - odd]).max(axis=(0, 2)))

    def _maxima_on_grid(self, series: np.ndarray) -> np.ndarray:
        if 1 < len(series) <= _TABULATED:
            table = _values_table(self.weight, 1 << (len(series) - 1).bit_length())[:, : len(series)]
            series = (table @ series.reshape(len(series), -1)).reshape(-1, *series.shape[1:])
        elif len(series) > 1:
            series = self.chebyshev(series)
            padded = resized(series, scipy.fft.next_fast_len(3 * len(series) // 2, real=True))
            padded[0] *= 2
            series = scipy.fft.dct(padded, 1, axis=0) / 2
        return np.abs(series).max(axis=(0, 2))

    def steady_field(self, values: np.ndarray) -> ChebyshevField:
        """Return it as a function of x alone, or as a constant."""
        series = self.series(values)
        if self.breaks is None:
            return ChebyshevField.constant(series.item())
        return ChebyshevField.of_space(self.breaks, self.chebyshev(series).T)

    def field(
        self, path: Trajectory, layers: Sequence[Interval], initial: KnownFunction | None
    ) -> ChebyshevField:
        """Return it as a function of time. If it begins with a layer, t = 0 gives the `initial` data."""
        slabs = self.chebyshev(self.series(path.coefficients)).transpose(1, 3, 0, 2)
        rough_start = bool(layers) and layers[0][0] == 0
        if rough_start and initial is None:
            layers = [(-np.inf, layers[0][1]), *layers[1:]]
        if self.breaks is None:
            return ChebyshevField.of_time(path.times, slabs[:, 0, 0], rough_times=layers)
        if initial is None or not rough_start:
            return ChebyshevField.from_slabs(path.times, self.breaks, slabs, rough_times=layers)
        shape = initial.shape
        first = np.stack([resized(series, max(map(len, shape.series)) - 1) for series in shape.series])
        meshes: list[Any] = [shape.edges] + [self.breaks] * len(slabs)
        times = np.append(0.0, path.times)
        return ChebyshevField.from_slabs(times, meshes, [first, *slabs], rough_times=layers)


@cache
def _values_table(weight: BasisName, count: int) -> np.ndarray:
    """Return the values ``[point, k]`` of the first polynomials at half as many Chebyshev points again."""
    points = np.cos(np.linspace(0, np.pi, 3 * count // 2 + 1))
    return chebyshev_table(points, count) @ basis_named(weight).to_chebyshev(np.eye(count))


@attrs.frozen(eq=False, kw_only=True)
class SeriesRun(Run):
    """A run as the coefficients of its quantities. That of a steady problem has one step, of degree 0.

    Attributes:
        magnified: the relative error from rounding that growth, or a nearly singular matrix, has magnified.
    """

    quantities: Sequence[Quantity]
    scales: ErrorScales
    path: Trajectory
    magnified: float = 0.0

    @property
    def steady(self) -> bool:
        """Whether it is constant in time."""
        return self.path.coefficients.shape[1] == 1

    @cached_property
    def _row_sizes(self) -> np.ndarray:
        return np.abs(self.path.coefficients).max(axis=1)

    @cached_property
    def tail(self) -> float:
        """The last coefficients in space, relative to the size of their quantity."""
        return self._tail(0)

    @property
    def lasting_tail(self) -> float:
        """The same, after the initial layers."""
        return self._tail(int(np.searchsorted(self.path.times[:-2], _AFTER_LAYERS * self.path.times[-1])))

    def _tail(self, first_step: int) -> float:
        scales, sizes = self.scales, self._row_sizes
        natural = scales.natural(np.maximum.reduceat(sizes.max(axis=0), scales.groups))
        return float((sizes[first_step:, scales.tails] / natural[scales.tail_groups]).max(initial=0.0))

    def needed_degree(self, tol: float) -> int:
        """Return the length of the longest series, without the coefficients below a relative tolerance."""
        return max(significant(part.series(self.path.coefficients), tol) for part in self.quantities)

    def published(
        self, layers: Sequence[Interval] = (), initial: Callable[[str], KnownFunction | None] = lambda _: None
    ) -> dict[str, Field]:
        """Return the quantities as functions. `initial` gives the data of a state by its name."""
        shown = [part for part in self.quantities if part.shown]
        if self.steady:
            return {part.name: part.steady_field(self.path.coefficients[0, 0]) for part in shown}
        return {q.name: q.field(self.path, layers, initial(q.name) if layers else None) for q in shown}


def constant_path(values: np.ndarray) -> Trajectory:
    """Return the readout of a steady problem as a trajectory."""
    return Trajectory(np.array([0.0, 1.0]), values[None, None], np.zeros(1), 0.0)


def compare_runs(
    run: SeriesRun, other: SeriesRun, restarts: np.ndarray | None = None
) -> tuple[Comparison, np.ndarray]:
    """Compare two runs at a few times in each step of the first. Return the quantities' sizes too.

    Layers may follow the `restarts`.
    """
    scales, times = run.scales, np.ones(1) if run.steady else run.path.times_at(_SAMPLES)
    count = max(1, CHUNK // max(each.path.coefficients.shape[2] for each in (run, other)))
    parts = [_sizes_and_gaps(run, other, times[k : k + count]) for k in range(0, len(times), count)]
    values, variations, gaps = np.concatenate(parts, axis=1)
    # A spike in one run, such as an overshoot, is not the size of the solution.
    agreed = np.where(gaps <= NO_DIGIT * values, values, 0.0).max(axis=0)
    sizes = np.where(agreed > 0, agreed, values.max(axis=0))
    importance = np.array([part.importance for part in run.quantities])
    rounding = ROUNDING if run.steady else ROUNDING + 4 * EPS * _distance_travelled(run.path)

    def errors(sizes: np.ndarray) -> np.ndarray:
        natural = scales.natural(sizes)
        is_noise = gaps <= _NOISE_MARGIN * rounding * natural
        against = np.where(is_noise, natural, np.maximum(scales.scales(sizes, natural), 1e-30 * gaps))
        return (importance * gaps / against).max(axis=1)

    def rescaled(selected: np.ndarray) -> np.ndarray:
        is_output = np.asarray(scales.gains) > 1
        return errors(np.where(is_output, np.minimum(values[selected].max(axis=0), sizes), sizes))

    comparison = Comparison(
        errors(sizes),
        # Each sample stands for the time until the next.
        stops=None if restarts is None else np.append(np.nextafter(times[1:], 0), times[-1]),
        restarts=restarts,
        rescaled=rescaled,
        rounding=max(rounding, run.magnified),
        spread=_least_spread(sizes.tolist(), (variations.max(axis=0) * (importance == 1)).tolist()),
    )
    return comparison, sizes


def _sizes_and_gaps(run: SeriesRun, other: SeriesRun, times: np.ndarray) -> np.ndarray:
    """Return ``[3, time, quantity]``: over x, the largest value, variation and difference to the other run.

    The variation is a bound on the departure from the first mean value.
    """
    first, second = run.path(times), other.path(times)
    result = np.empty((3, len(times), len(run.quantities)))
    for k, (own, others) in enumerate(zip(run.quantities, other.quantities, strict=True)):
        a, b = own.series(first), others.series(second)
        gap = resized(a.astype(np.result_type(a, b), copy=False), max(len(a), len(b)) - 1)
        gap[: len(b)] -= b
        result[0, :, k] = own.maxima(a)
        result[1, :, k] = (np.abs(a[0] - a[0, 0, 0]) + np.abs(a[1:]).sum(axis=0)).max(axis=1)
        result[2, :, k] = own.maxima(gap)
    return result


def _distance_travelled(path: Trajectory) -> float:
    """Return how far the solution moves in all, in units of its size.

    Both runs share the rounding of the coefficients, which acts like a slightly different clock.
    """
    sizes = np.abs(path.coefficients[:, :6]).max(axis=2)
    return float((sizes @ np.arange(6.0)).sum() / max(sizes.max(), 1e-300))


def _least_spread(sizes: list[float], variations: list[float]) -> float:
    """Return the least ratio of variation to size if some quantity is nearly constant, and else 1."""
    pairs = zip(variations, sizes, strict=True)
    least = min((each / size for each, size in pairs if each > _CONSTANT * size > 0), default=1.0)
    return max(least, _LEAST_SPREAD) if least < _NEARLY_CONSTANT else 1.0
