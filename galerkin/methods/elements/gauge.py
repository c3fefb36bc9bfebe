"""The scales against which errors are measured, so that units do not matter."""

import numpy as np

from galerkin.methods.elements.collocation import Collocation
from galerkin.methods.elements.model import Model
from galerkin.methods.elements.nodes import Node, Values
from galerkin.methods.elements.semidiscrete import Semidiscrete

_TINY = 1e-290
# The unknowns are moved by this share of their size, to see what depends on them.
_NUDGE = 1e-3


class Gauge:
    """Each state is measured against its own peak so far.

    That fails for a state that starts from nothing, whose first values are self-similar or mere rounding, and
    for an output in which terms cancel. Those get a floor.
    """

    def __init__(self, model: Model, start_sizes: np.ndarray) -> None:
        self._model = model
        names = [each.name for each in model.quantities]
        self._states = np.array([model.leaves.index(each.node) for each in model.shown_states], int)
        self._outputs = model.quantities[len(self._states) :]
        self._peaks, self._floors = np.zeros((2, len(names)))
        self._peaks[: len(self._states)] = start_sizes[self._states]
        self._from_nothing = np.flatnonzero(start_sizes[self._states] == 0)

    def scales(self, sizes: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the scale of each quantity, given its size now."""
        return np.maximum(np.maximum(self._peaks, self._floors), np.maximum(sizes, _TINY))

    def of_unknowns(self, sizes: np.ndarray) -> np.ndarray:
        """Return the scale of each unknown. Hidden ones are judged by their effect on the others."""
        scales = np.full(len(sizes), np.inf)
        scales[self._states] = np.maximum(self.scales()[: len(self._states)], sizes[self._states])
        return scales

    def noise(self, of_unknowns: np.ndarray) -> np.ndarray:
        """Return the noise of each quantity from that of the unknowns."""
        return np.append(of_unknowns[self._states], np.zeros(len(self._outputs)))

    def record(self, sizes: np.ndarray) -> None:
        self._peaks = np.maximum(self._peaks, sizes)

    def foresee(self, sizes: np.ndarray) -> None:
        """Remember the sizes in a step that was too long, for the states that are still zero."""
        unseen = self._from_nothing[self._peaks[self._from_nothing] == 0]
        self._floors[unseen] = np.maximum(self._floors[unseen], 0.1 * sizes[unseen])

    def weigh_couplings(self, equations: Collocation, state: np.ndarray) -> None:
        """Give each state that started from nothing the size that the others' errors could drive it to."""
        space = equations.space
        for k in self._from_nothing if len(self._states) > 1 and equations.linearized else ():
            nudge = self._nudge(space, state, spared=self._states[k])
            frame = equations.frame_from(equations.start + nudge, equations.frame.times)
            moved, still = equations.values(state + nudge, frame), equations.values(state)
            response = space.sizes(
                equations.correction(equations.residual(moved) - equations.residual(still))
            )
            self._floors[k] = np.fmax(self._floors[k], np.nan_to_num(response[self._states[k]], posinf=0))

    def weigh_outputs(self, equations: Collocation, state: np.ndarray) -> None:
        """Give each output a tenth of the size that it would have if nothing cancelled in it."""
        if not self._outputs:
            return
        moved, still = (
            equations.readout(each, with_rates=False)
            for each in (state + self._nudge(equations.space, state), state)
        )
        floors = [_gap(moved, still, each.node) * 0.1 / _NUDGE for each in self._outputs]
        self._floors[len(self._states) :] = np.maximum(self._floors[len(self._states) :], floors)

    def _nudge(self, space: Semidiscrete, state: np.ndarray, spared: int | None = None) -> np.ndarray:
        """Return a small change of the states, which slopes in x so that derivatives feel it."""
        sizes = np.zeros(len(self._model.leaves))
        sizes[self._states] = _NUDGE * np.maximum(
            space.sizes(state)[self._states], self._peaks[: len(self._states)]
        )
        if spared is not None:
            sizes[spared] = 0
        lower, upper = self._model.problem.domain
        nudge = np.repeat(sizes, np.diff(space.starts))[:, None]
        space.functions(nudge)[...] *= (1 + (space.mesh.points - lower) / (upper - lower)) / 2
        values = space.split(nudge)
        for leaf in self._model.finite:
            if leaf.source and leaf in self._model.end_slopes:
                values[leaf][...] = values[leaf.source.arguments[0].arguments[0]].max() / 2 / (upper - lower)
        return nudge


def _gap(first: Values, second: Values, node: Node) -> float:
    gaps = np.abs(first[node] - second[node])
    return float(gaps[np.isfinite(gaps)].max(initial=0))
