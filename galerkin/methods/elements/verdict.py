"""The errors of one step in space and in time, from the last Chebyshev coefficients of its values."""

from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import NamedTuple

import attrs
import numpy as np

from galerkin.methods.elements.adapt import Resolution
from galerkin.methods.elements.collocation import Collocation, stages
from galerkin.methods.elements.gauge import Gauge
from galerkin.methods.elements.mesh import Mesh
from galerkin.methods.elements.model import Quantity
from galerkin.methods.elements.nodes import Node, Values
from galerkin.methods.elements.pace import LAST
from galerkin.methods.elements.run import Slab
from opvar.kernels.series import EPS


class Weights(NamedTuple):
    """How much an error on each element counts.

    Attributes:
        excuses: less than 1 in a layer, where they are a `power` of the element's width.
        amplifications: by state, more than 1 where a reaction makes errors grow.
    """

    excuses: np.ndarray
    power: int = 1
    amplifications: Mapping[Node, np.ndarray] = MappingProxyType({})


class Verdict:
    """`sizes` holds the largest modulus of each quantity in the step."""

    def __init__(
        self,
        equations: Collocation,
        values: Values,
        gauge: Gauge,
        tol: float,
        noise: np.ndarray,
        weights: Weights,
    ) -> None:
        """`noise` is that of Newton's method, for each unknown."""
        self._equations, self._model, self._mesh = equations, equations.space.model, equations.space.mesh
        self._starts, self._power = equations.space.split(equations.start), weights.power
        count, quantities = len(equations.frame.times), self._model.quantities
        self._stages, self._noise = stages(count), gauge.noise(noise)
        self._values = [values[each.node] + np.zeros(count) for each in quantities]
        local = [np.abs(each).max(axis=(1, 2)) for each in self._values]
        self.sizes = np.array([each.max() for each in local])
        self._allowed = np.maximum(tol * gauge.scales(self.sizes), 10 * self._noise)
        self._rounding = [
            (4 * EPS * each + self._noise[k]) / self._allowed[k] for k, each in enumerate(local)
        ]
        self._weights = [self._weights_of(each, weights) for each in quantities]
        self._functions = [k for k, each in enumerate(quantities) if each.steers and each.node.in_space]
        self._series: list[np.ndarray] = []
        self._missed = np.zeros(len(quantities))

    def _weights_of(self, quantity: Quantity, weights: Weights) -> np.ndarray:
        if not quantity.node.in_space:
            return weights.excuses.min(keepdims=True)
        if quantity.node in self._model.remembering:
            return np.ones(len(weights.excuses))
        return weights.excuses * weights.amplifications.get(quantity.node, 1.0)

    @cached_property
    def _resolution(self) -> Resolution:
        shape, chosen = self._mesh.shape, self._functions
        scaled = np.array([self._values[k] / self._allowed[k] for k in chosen])
        weights, rounding = (np.array([each[k] for k in chosen]) for each in (self._weights, self._rounding))
        values = scaled.reshape(-1, *shape, len(self._stages.nodes))
        return Resolution(
            self._mesh, values, weights.reshape(-1, shape[0]), rounding.reshape(-1, shape[0]), self._power
        )

    def resolution(self, mesh: Mesh) -> Resolution:
        """Return that of the functions that steer, on the mesh at the start or at the end of the step."""
        return self._resolution if mesh is self._mesh else attrs.evolve(self._resolution, mesh=mesh)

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
                sizes = np.abs(self._series[k]).max(axis=1) / self._allowed[k] - self._rounding[k][:, None]
                spectrum = np.maximum(spectrum, self._counted(k, sizes, lenient))
        return np.maximum.accumulate(spectrum[::-1])[::-1]

    def missed_start(self) -> float:
        """Return by how much the values miss the start, over the allowed error: a fast transient."""
        worst = 0.0
        for k, each in enumerate(self._model.shown_states):
            if each.node in self._model.evolving:
                gaps = np.abs(self._values[k] @ self._stages.to_start - self._starts[each.node])
                self._missed[k], sizes = gaps.max(), gaps.max(axis=1)
                if each.node.in_space:
                    # A node at a jump misses its start however short the step, so there the mean is taken.
                    rough = (self._weights[k] < 1) | (self._resolution.errors > 1)
                    means = (self._mesh.reference.quadrature * gaps[..., 0]).sum(axis=1) / 2
                    sizes[rough, 0] = means[rough] / 3
                sizes = sizes / self._allowed[k] / 2 - 30 * self._rounding[k][:, None]
                worst = max(worst, self._counted(k, sizes, True)[0])
        return worst

    def _counted(self, k: int, sizes: np.ndarray, lenient: bool) -> np.ndarray:
        """Return the largest of ``sizes[element, ...]`` once they are weighted."""
        shares = self._weights[k]
        if lenient and k in self._functions:
            shares = shares / np.maximum(1, self._resolution.errors)
        return (sizes * shares[:, None]).max(axis=0)

    def slab(self, start: float, stop: float) -> Slab:
        """Return the step as series. For a step in time, `in_time` must have been asked for."""
        mesh, series, errors = self._mesh, [], self._noise + self._missed
        elements = np.arange(mesh.shape[0])
        for k, (each, own) in enumerate(
            zip(self._model.quantities, self._series or self._values, strict=True)
        ):
            if self._series:
                errors[k] += (np.abs(own[..., -3:]) * LAST).max()
            if each.node.in_space:
                own = mesh.series(own)
                errors[k] += np.abs(own[elements, mesh.degrees - [[0], [1]]]).sum(axis=2).max() / 2
            series.append(own)
        last_edges = self._equations.last_mesh.edges
        return Slab(start, stop, mesh.edges, last_edges, mesh.degrees, series, self.sizes, errors)
