"""The error of a run, at all places and times, from its difference to another."""

import attrs
import numpy as np

from galerkin.methods.pie.model import Model
from galerkin.methods.pie.readout import compare_paths, least_spread
from galerkin.methods.pie.runs import Run
from opvar.kernels.series import EPS

# Where each step is sampled. A Radau polynomial is least accurate at its start.
_SAMPLES = np.array([1e-4, 0.43, 1.0])
_CHUNK = 2**20


@attrs.frozen(eq=False)
class Estimate:
    """The relative ``error`` holds outside the ``layers``, the windows of time after rough data.

    Attributes:
        peak: the error with the layers included.
        sizes: the largest value of each quantity.
        spread: the least ratio of a quantity's variation to its size, where that is small.
        rounding: the error that rounding alone causes.
    """

    error: float
    layers: tuple[tuple[float, float], ...]
    peak: float
    sizes: np.ndarray
    spread: float
    rounding: float


class Difference:
    """Two runs compared, quantity by quantity, at three times in every step of the first."""

    def __init__(self, run: Run, other: Run, model: Model) -> None:
        self._times, self._run, self._restarts = run.path.times_at(_SAMPLES), run, model.timeline.restarts
        # Derivatives of the computed past magnify rounding after each restart, which is no layer of the data.
        self._has_layers = not model.differentiates_its_past
        self._shown = np.array([part.name not in model.lags for part in run.quantities])
        compared = compare_paths(run.quantities, run.path, other.quantities, other.path, self._times, _CHUNK)
        self._sizes, self._spreads, self._gaps = compared
        # Both runs share the rounding of the coefficients, which acts like a slightly different clock.
        self._rounding = EPS * (16 + 4 * self._travel())

    def estimate(self, tol: float, share: float) -> Estimate:
        """Return the error, with layers after the restarts that take at most the given share of the time."""
        times, t_end, restarts = self._times, self._times[-1], self._restarts
        sizes = self._agreed_sizes()
        errors = self._errors(sizes)
        peak = float(errors.max())
        spread = least_spread(sizes[self._shown], self._spreads.max(axis=0)[self._shown])
        if not (peak > tol and self._has_layers):
            return Estimate(peak, (), peak, sizes, spread, self._rounding)
        latest = np.maximum(np.searchsorted(restarts, times) - 1, 0)
        room = share * np.minimum(t_end, 10 * np.diff(restarts, append=t_end))
        # A layer ends at the sample after its last, so that one must be within its room too.
        early = np.append(times[1:], np.inf) - restarts[latest] < room[latest]
        outside, layers = np.ones(len(times), bool), []
        if early.any():
            # An output such as a flux may be huge in a layer, which must not flatter its error later.
            is_output = np.asarray(self._run.gauge.gains) > 1
            errors = self._errors(
                np.where(is_output, np.minimum(self._sizes[~early].max(axis=0), sizes), sizes)
            )
            late = errors[~early].max()
            bad = np.flatnonzero(errors > (tol if late <= tol else 30 * late))
            for last in bad[np.diff(latest[bad], append=-1) != 0]:
                outside[np.searchsorted(latest, latest[last]) : last + 1] = False
                layers.append((float(restarts[latest[last]]), float(times[last + 1])))
        return Estimate(float(errors[outside].max()), tuple(layers), peak, sizes, spread, self._rounding)

    def _agreed_sizes(self) -> np.ndarray:
        """Return the largest values on which the runs roughly agree: a spike in one is not the solution's."""
        agreed = np.where(self._gaps <= 0.5 * self._sizes, self._sizes, 0.0).max(axis=0)
        return np.where(agreed > 0, agreed, self._sizes.max(axis=0))

    def _errors(self, sizes: np.ndarray) -> np.ndarray:
        gauge = self._run.gauge
        errors = relative(self._gaps, gauge.scales(sizes), gauge.natural(sizes), self._rounding)[
            :, self._shown
        ]
        return np.maximum(errors.max(axis=1), self._rounding)

    def _travel(self) -> float:
        """Return a bound on how far the solution moves in all, in units of its size."""
        path = self._run.path
        speeds = np.abs(path.coefficients[:, 1:6]).max(axis=2) @ np.arange(1, 6)
        return float(speeds.sum() / max(np.abs(path.coefficients[:, :6]).max(), 1e-300))


def relative(gaps: np.ndarray, sizes: np.ndarray, natural: np.ndarray, rounding: float) -> np.ndarray:
    """Return ``gaps[time, quantity]`` over the sizes, or over the natural sizes if they are noise."""
    noise = gaps <= 30 * rounding * natural
    return gaps / np.where(noise, natural, np.maximum(sizes, 1e-30 * gaps))


def finer_degree(degree: int) -> int:
    """Return a degree high enough for the difference of the two runs to show the error at the given one."""
    return degree + max(8, degree // 2)
