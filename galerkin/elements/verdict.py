"""The errors of one step in space and in time, from the last Chebyshev coefficients of its values."""

from functools import cached_property

import numpy as np

from galerkin.elements.adapt import Resolution
from galerkin.elements.collocation import Collocation, stages
from galerkin.elements.gauge import Gauge
from galerkin.elements.nodes import Values
from galerkin.elements.run import Slab

_EPS = float(np.finfo(float).eps)
# The share with which each of the last coefficients in time counts; one alone may vanish by chance.
_LAST = np.array([0.03, 0.2, 1.0])


class Verdict:
    """Attributes:
    sizes: the largest modulus of each quantity in the step.
    resolution: that of the mesh, for the functions that steer.
    """

    def __init__(
        self,
        equations: Collocation,
        values: Values,
        gauge: Gauge,
        tol: float,
        noise: np.ndarray,
        weights: np.ndarray,
        power: int = 1,
    ) -> None:
        """`weights` are the shares with which errors count on each element, and `noise` is that of Newton's method."""
        self._model, self._mesh = equations.space.model, equations.space.mesh
        self._starts = equations.space.split(equations.start)
        count, quantities = len(equations.frame.times), self._model.quantities
        self._stages = stages(count)
        self._values = [values[each.node] + np.zeros(count) for each in quantities]
        self.sizes = np.array([np.abs(each).max() for each in self._values])
        scales, self._noise = gauge.scales(self.sizes), gauge.noise(noise)
        self._allowed = np.maximum(tol * scales, 10 * self._noise)
        self._rounding = (4 * _EPS * self.sizes + self._noise) / self._allowed
        self._weights = [self._model.excused(each, weights) for each in quantities]
        self._functions = [k for k, each in enumerate(quantities) if each.steers and each.node.in_space]
        scaled = np.array([self._values[k] / self._allowed[k] for k in self._functions])
        self.resolution = Resolution(
            self._mesh,
            scaled.reshape(-1, *self._mesh.shape, count),
            np.array([self._weights[k] for k in self._functions]).reshape(-1, self._mesh.shape[0]),
            self._rounding[self._functions],
            power,
        )
        self._series: list[np.ndarray] = []

    def in_time(self, *, first: bool, lenient: bool) -> np.ndarray:
        """Return the Chebyshev coefficients in time over the allowed error, at their largest.

        The `first` step after a restart may jump at its start, so that is left out. If `lenient`, no element
        need be more accurate in time than it is in space.
        """
        method, spectrum = self._stages, np.zeros(len(self._stages.nodes) + 1)
        for k, (each, values) in enumerate(zip(self._model.quantities, self._values, strict=True)):
            start = (
                values @ method.to_start
                if first or each.node not in self._starts
                else self._starts[each.node]
            )
            self._series.append(np.concatenate([start, values], axis=2) @ method.to_series)
            if each.steers:
                sizes = np.abs(self._series[k]).max(axis=1) / self._allowed[k] - self._rounding[k]
                spectrum = np.maximum(spectrum, self._counted(k, sizes, 1.0 * lenient))
        return np.maximum.accumulate(spectrum[::-1])[::-1]

    def missed_start(self) -> float:
        """Return by how much the values miss the start, over the allowed error: a transient too fast for the step."""
        worst = 0.0
        for k, each in enumerate(self._model.shown_states):
            if each.node in self._model.evolving:
                gaps = np.abs(self._values[k] @ self._stages.to_start - self._starts[each.node])
                means = self._mesh.reference.quadrature[:, None] @ gaps / 2 if each.node.in_space else gaps
                sizes = means[:, 0] / self._allowed[k] / 3 - 10 * self._rounding[k]
                worst = max(worst, self._counted(k, sizes, 1.0)[0])
        return worst

    def _counted(self, k: int, sizes: np.ndarray, leniency: float) -> np.ndarray:
        """Return the largest of ``sizes[element, ...]`` once they are weighted."""
        shares = self._weights[k]
        if k in self._functions:
            shares = shares / np.maximum(1, leniency * self._space_errors)
        return (sizes * shares[:, None]).max(axis=0)

    @cached_property
    def _space_errors(self) -> np.ndarray:
        return self.resolution.tails.max(axis=1)

    def slab(self, start: float, stop: float) -> Slab:
        """Return the step as series. For a step in time, `in_time` must have been asked for."""
        mesh, series, errors = self._mesh, [], self._noise.copy()
        elements = np.arange(mesh.shape[0])
        for k, (each, own) in enumerate(
            zip(self._model.quantities, self._series or self._values, strict=True)
        ):
            if self._series:
                errors[k] += (np.abs(own[..., -3:]) * _LAST).max()
            if each.node.in_space:
                own = mesh.series(own)
                errors[k] += (
                    max(np.abs(own[elements, mesh.degrees - j]).sum(axis=1).max() for j in (0, 1)) / 2
                )
            series.append(own)
        return Slab(start, stop, mesh.edges, mesh.degrees, series, self.sizes, errors)


def time_error(spectrum: np.ndarray) -> float:
    """Return a step's error over the allowed one."""
    return float((spectrum[-3:] * _LAST).max())


def step_factor(spectrum: np.ndarray) -> float:
    """Return by how much the step could grow to have half the allowed error."""
    order = len(spectrum) - 1
    factor = (0.5 / max(time_error(spectrum), 1e-30)) ** (1 / order)
    # Where the last coefficients are lost in rounding, an earlier one that is already small says more.
    earlier = (0.5 / np.maximum(spectrum[1:], 1e-4)) ** (1 / np.arange(1, order + 1))
    return float(earlier.max()) if spectrum[-2] < 1e-4 else factor
