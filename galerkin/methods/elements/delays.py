"""Delayed values, from the history, from the steps taken so far, and from the present step itself."""

import math
from collections.abc import Sequence

import numpy as np

from galerkin.methods.elements.graph import Delayed, Operation, Values
from galerkin.methods.elements.mesh import DelayedValue, ElementMesh, Frame, interpolation, polynomials

# A delay makes modes whose period is a few delays, and a step of up to this many delays resolves them.
_DELAYS_IN_STEP = 4
# That bound is kept if it costs at most this many steps. A shorter delay enters the Jacobian, and so the
# search for growing modes.
_MOST_BOUNDED_STEPS = 100


class DelayedValues:
    """The record of one march: for each step, the Chebyshev series in time of whatever is delayed."""

    def __init__(self, delayed: Sequence[Delayed]) -> None:
        self._delayed = delayed
        self._edges = np.zeros(1)
        self._steps: list[tuple[ElementMesh, Values]] = []

    def longest_step(self, t_end: float) -> float:
        """Return the bound that the delays put on a step."""
        bounds = (_DELAYS_IN_STEP * each.lag for each in self._delayed)
        return min((bound for bound in bounds if bound * _MOST_BOUNDED_STEPS >= t_end), default=math.inf)

    def record(self, stop: float, mesh: ElementMesh, values: Values, nodes: np.ndarray) -> None:
        """Keep the step that ends at `stop`, from its values at the `nodes` of [0, 1]."""
        if self._delayed:
            to_series = interpolation(nodes)
            self._edges = np.append(self._edges, stop)
            self._steps.append(
                (mesh, {each.source: values[each.source] @ to_series for each in self._delayed})
            )

    def read(
        self, mesh: ElementMesh, times: np.ndarray, step: float = 0.0, nodes: np.ndarray | None = None
    ) -> dict[Operation, DelayedValue]:
        """Return the delayed values at `times`, which are the `nodes` of the next `step` if there is one."""
        return {each: self._read(each, mesh, times - each.lag, step, nodes) for each in self._delayed}

    def _read(
        self, node: Delayed, mesh: ElementMesh, times: np.ndarray, step: float, nodes: np.ndarray | None
    ) -> DelayedValue:
        owners = self._edges.searchsorted(times) - 1
        if nodes is None:
            owners = np.minimum(owners, len(self._steps) - 1)
        shape = mesh.shape if node.in_space else (1, 1)
        parts, recent = [], None
        for k in np.unique(owners):
            own = times[owners == k]
            if k < 0:
                part = node.history.value({}, Frame(mesh, own))
            elif k < len(self._steps):
                old, series = self._steps[k][0], self._steps[k][1][node.source]
                shares = (own - self._edges[k]) / (self._edges[k + 1] - self._edges[k])
                part = series @ polynomials(shares, series.shape[2]).T
                part = old.moved(part, mesh) if node.in_space and old is not mesh else part
            else:
                assert nodes is not None
                part, recent = np.zeros(1), np.zeros((len(nodes), len(nodes)))
                recent[:, owners == k] = (
                    interpolation(nodes) @ polynomials((own - self._edges[-1]) / step, len(nodes)).T
                )
            parts.append(np.broadcast_to(part, (*shape, len(own))))
        return DelayedValue(np.concatenate(parts, axis=2), recent, short=node.lag * len(times) < step)
