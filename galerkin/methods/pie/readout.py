"""The states and outputs within the readout of one run: their sizes, their differences and their fields."""

import itertools
from collections.abc import Sequence
from functools import cache
from typing import Any

import attrs
import numpy as np
import scipy.fft

from galerkin.adaptive.data import Datum, significant
from galerkin.chebyshev_field import ChebyshevField
from galerkin.integrators.trajectory import Trajectory
from galerkin.matrices.pencil import Matrices
from galerkin.methods.pie.model import Model, piece_of
from opvar.numerics.bases import BasisName, basis_named, resized
from opvar.numerics.evaluation import chebyshev_table

_EXACT_TIMES = 8
# Up to this many coefficients, a product with a table of values is quicker than a transform.
_TABULATED = 64


@attrs.frozen(eq=False)
class Quantity:
    """One state or output. Its rows hold equally many coefficients for each piece between ``breaks``."""

    name: str
    rows: slice
    breaks: tuple[float, ...] | None
    weight: BasisName

    def series(self, values: np.ndarray) -> np.ndarray:
        """Return its part of readouts ``[..., row]`` as coefficients ``[k, ..., piece]``."""
        pieces = 1 if self.breaks is None else len(self.breaks) - 1
        split = values[..., self.rows].reshape(*values.shape[:-1], pieces, -1)
        return split.transpose(-1, *range(values.ndim))

    def chebyshev(self, series: np.ndarray) -> np.ndarray:
        """Return the Chebyshev coefficients of such a series, without a tail that is far below rounding."""
        return basis_named(self.weight).to_chebyshev(series[: significant(series, 1e-19)])

    def maxima(self, series: np.ndarray) -> np.ndarray:
        """Return the largest absolute value over x at each time, for coefficients ``[k, time, piece]``."""
        if len(series) ** 2 * series[0].size < 1e7 or series.shape[1] <= _EXACT_TIMES:
            return self._maxima_on_grid(series)
        # Many times at a high degree: take the bound from the coefficients, as sharp as it is at its worst.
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

    def steady_field(self, values: np.ndarray, variable: str) -> ChebyshevField:
        """Return it as a function of x alone, or as a constant."""
        series = self.series(values)
        if self.breaks is None:
            return ChebyshevField.constant(series.item())
        return ChebyshevField.of_space(self.breaks, self.chebyshev(series).T, variable=variable)

    def field(
        self, path: Trajectory, variable: str, layers: Sequence[tuple[float, float]], initial: Datum | None
    ) -> ChebyshevField:
        """Return it as a function of time. If it begins with a layer, t = 0 gives the data themselves."""
        slabs = self.chebyshev(self.series(path.coefficients)).transpose(1, 3, 0, 2)
        rough_start = bool(layers) and layers[0][0] == 0
        if rough_start and initial is None:
            layers = [(-np.inf, layers[0][1]), *layers[1:]]
        if self.breaks is None:
            return ChebyshevField.of_time(path.times, slabs[:, 0, 0], rough_times=layers)
        options: dict[str, Any] = {"variable": variable, "rough_times": layers}
        if initial is None or not rough_start:
            return ChebyshevField.from_slabs(path.times, self.breaks, slabs, **options)
        shape = initial.shape
        first = np.stack([resized(series, max(map(len, shape.series)) - 1) for series in shape.series])
        meshes = [shape.edges] + [self.breaks] * len(slabs)
        return ChebyshevField.from_slabs(np.append(0.0, path.times), meshes, [first, *slabs], **options)


@cache
def _values_table(weight: BasisName, count: int) -> np.ndarray:
    """Return the values ``[point, k]`` of the first polynomials at half as many Chebyshev points again."""
    points = np.cos(np.linspace(0, np.pi, 3 * count // 2 + 1))
    return chebyshev_table(points, count) @ basis_named(weight).to_chebyshev(np.eye(count))


def quantities(model: Model, matrices: Matrices) -> list[Quantity]:
    """Return the parts of the readout in their order, with the sources of delayed values among them."""
    found = []
    pairs = zip(model.entries, matrices.readout.index, strict=True)
    for name, group in itertools.groupby(pairs, key=lambda pair: pair[0].name):
        entries, indices = zip(*group, strict=True)
        pieces = [piece for piece in map(piece_of, entries) if piece]
        breaks = (pieces[0][0], *(upper for _, upper in pieces)) if pieces else None
        found.append(Quantity(name, slice(indices[0][0], indices[-1][-1] + 1), breaks, model.pencil.weight))
    return found


def sizes_and_gaps(
    first: Sequence[Quantity], first_values: np.ndarray, second: Sequence[Quantity], second_values: np.ndarray
) -> np.ndarray:
    """Compare two readouts ``[time, row]`` of any degrees.

    Returns ``[3, time, quantity]``: maxima over x of the first, of a bound on its departure from its first
    mean value, and of the difference between the two.
    """
    result = np.empty((3, len(first_values), len(first)))
    for k, (one, other) in enumerate(zip(first, second, strict=True)):
        a, b = one.series(first_values), other.series(second_values)
        degree = max(len(a), len(b)) - 1
        result[0, :, k] = one.maxima(a)
        result[1, :, k] = (np.abs(a[0] - a[0, 0, 0]) + np.abs(a[1:]).sum(axis=0)).max(axis=1)
        result[2, :, k] = one.maxima(resized(a, degree) - resized(b, degree))
    return result


def compare_paths(
    first: Sequence[Quantity],
    first_path: Trajectory,
    second: Sequence[Quantity],
    second_path: Trajectory,
    times: np.ndarray,
    chunk: int,
) -> np.ndarray:
    """Return `sizes_and_gaps` at some times, with at most about `chunk` values of a path in memory."""
    count = max(1, chunk // max(each.coefficients.shape[2] for each in (first_path, second_path)))
    parts = (times[k : k + count] for k in range(0, len(times), count))
    compared = [sizes_and_gaps(first, first_path(part), second, second_path(part)) for part in parts]
    return np.concatenate(compared, axis=1)


def least_spread(sizes: np.ndarray, spreads: np.ndarray) -> float:
    """Return the least ratio of variation to size if some quantity is nearly constant, and else 1."""
    varied = spreads > 1e-9 * sizes
    least = float((spreads[varied] / np.maximum(sizes[varied], 1e-300)).min(initial=1.0))
    return max(least, 1e-3) if least < 0.05 else 1.0
