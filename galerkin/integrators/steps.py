"""What the march asks of an integrator, and the part that integrators with constant matrices share."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from galerkin.integrators.factorization import dense
from galerkin.integrators.problem import Driven, SemidiscreteDae, apply
from galerkin.integrators.tableau import Tableau

Value = TypeVar("Value")

# Numbers that the factors kept for reuse may hold together.
_KEPT_ENTRIES = 2e7
# Step sizes that agree in this many bits share their factors.
_KEY_BITS = 45
# The response of n unknowns costs as much as n^2 over this many single steps.
_RESPONSE_PAYS = 600
# Up to this many signals, the response to each of them is kept.
_FEW_SIGNALS = 8


class Steps(NamedTuple):
    """The result of some steps.

    Attributes:
        readout: ``[step, node, row]``.
        ends: the differentiated quantity at the end of each step.
        first: the same at every node of the first step.
    """

    readout: np.ndarray
    ends: np.ndarray
    first: np.ndarray


class Stepper(Protocol):
    """One integrator on one problem."""

    tableau: Tableau
    # The most steps that it takes in one call.
    batch: int
    # The operations done so far, as `opvar.support.budget` counts them.
    work: float

    def advance(self, start: np.ndarray, times: np.ndarray, step: float) -> Steps | None:
        """Take the steps whose nodes are ``times[step, node]``, or return None if they are too long."""

    def accept(self, stops: np.ndarray, coefficients: np.ndarray) -> None:
        """Record steps that were kept: their end times and the readout's ``[step, j, row]`` in time."""

    def restart(self) -> None:
        """Begin a new segment."""


class StepCache(Generic[Value]):
    """Keeps what was prepared for the latest step sizes. Sizes that differ by rounding count as one."""

    def __init__(self, prepare: Callable[[float], Value], entries: float) -> None:
        self._prepare = prepare
        self._room = int(min(max(_KEPT_ENTRIES / entries, 1), 64))
        self._kept: dict[float, Value] = {}

    @staticmethod
    def _key(step: float) -> float:
        mantissa, exponent = math.frexp(step)
        return math.ldexp(round(mantissa * 2**_KEY_BITS), exponent)

    def __contains__(self, step: float) -> bool:
        return self._key(step) in self._kept

    def __call__(self, step: float) -> Value:
        key = self._key(step)
        if key not in self._kept and len(self._kept) >= self._room:
            del self._kept[next(iter(self._kept))]
        self._kept[key] = self._kept.pop(key) if key in self._kept else self._prepare(step)
        return self._kept[key]


class _Results(NamedTuple):
    """One step in several cases: readout and differentiated quantity at its nodes, and its last state."""

    readout: np.ndarray
    stepped: np.ndarray
    last: np.ndarray


class _Group(NamedTuple):
    """Steps of one length. `forced` has their results from the data alone, unless `response` gives them."""

    steps: np.ndarray
    response: _Results
    forced: _Results | None


class ConstantStepper:
    """Steps a problem whose matrices are constant. A subclass supplies ``stages``.

    Many steps of a small problem are taken at once: their responses to the data come from one product, or
    one solve with many right-hand sides, and only a product with the propagator is left to do in sequence.
    """

    def __init__(self, problem: SemidiscreteDae, tableau: Tableau) -> None:
        self.problem, self.tableau, self.work = problem, tableau, 0.0
        self.batch = min(max(20000 // problem.size, 1), 512)
        rows = problem.readout.matrix.shape[0]
        self._kind = np.result_type(*(side.matrix.dtype for side in problem.sides))
        self._responses = StepCache(self._response, len(tableau.nodes) * problem.size * (problem.size + rows))
        known = [side.known for side in problem.sides if side.known is not None]
        few = [each for each in known if isinstance(each, Driven) and each.matrix.shape[1] <= _FEW_SIGNALS]
        self._signals = few[0].signals if few and len(few) == len(known) else None
        self._driven = len(few) == len(known)

    def stages(self, starts: np.ndarray, lift: np.ndarray, load: np.ndarray, step: float) -> np.ndarray:
        """Return ``a[node, case]`` from ``starts[case]`` and the known parts ``[node, case]``."""
        raise NotImplementedError

    def end(
        self, start: np.ndarray, states: np.ndarray, lift: np.ndarray, load: np.ndarray, step: float
    ) -> np.ndarray:
        """Return the differentiated quantity after one step, from its arrays ``[node, ..., row]``."""
        return apply(self.problem.left.matrix, states[-1]) + lift[-1]

    def advance(self, start: np.ndarray, times: np.ndarray, step: float) -> Steps | None:
        if self._is_frequent(step, len(times)):
            return self.advance_unevenly(start, times, np.full(len(times), step), 0)
        lift, load, direct = self._known(times)
        states, ends = [], []
        for k in range(len(times)):
            states.append(self.stages(start[None], lift[:, k, None], load[:, k, None], step)[:, 0])
            ends.append(start := self.end(start, states[-1], lift[:, k], load[:, k], step))
        values = apply(self.problem.readout.matrix, np.array(states)) + direct.swapaxes(0, 1)
        return Steps(values, np.array(ends), apply(self.problem.left.matrix, states[0]) + lift[:, 0])

    def advance_unevenly(
        self, start: np.ndarray, times: np.ndarray, lengths: np.ndarray, first: Any, repeats: float = 1
    ) -> Steps:
        """Take steps of the given lengths. `first` selects those whose nodes `Steps.first` holds.

        About `repeats` such calls are expected in all.
        """
        left, size = self.problem.left, self.problem.size
        lifts, signals = left.known_at(times[:, -1]), self._signal_changes(times)
        groups = self._groups(times, lengths, lifts, repeats)
        states, alone = self._last_states(start, times, lengths, lifts, signals, groups)
        ends = apply(left.matrix, states) + lifts
        readout = np.empty((*times.shape, self.problem.readout.matrix.shape[0]), states.dtype)
        stepped = {k: results.stepped[0] for k, results in alone.items()}
        for k, results in alone.items():
            readout[k], ends[k] = results.readout[0], results.stepped[0, -1]
        for own, response, forced in groups.values():
            causes, wanted = np.hstack([states[own - 1], signals[own - 1]]), np.isin(own, first)
            readout[own] = np.tensordot(causes, response.readout, 1)
            at_nodes = np.tensordot(causes[wanted], response.stepped, 1)
            if forced is not None:
                readout[own] += forced.readout
                at_nodes = at_nodes + forced.stepped[wanted]
            stepped.update(zip(own[wanted].tolist(), at_nodes, strict=True))
            self.work += (2 + 0.05 * size) * len(own) * readout[0].size
        return Steps(
            readout, ends, np.stack([stepped[k] for k in first], 1) if np.ndim(first) else stepped[first]
        )

    def _groups(
        self, times: np.ndarray, lengths: np.ndarray, lifts: np.ndarray, repeats: float
    ) -> dict[float, _Group]:
        """Group the steps of each frequent length. The first, which has no state before it, is in none."""
        groups = {}
        for step in np.unique(lengths[1:]).tolist():
            own = 1 + np.flatnonzero(lengths[1:] == step)
            if self._is_frequent(step, 1 + (len(own) - 1) * repeats):
                forced = (
                    None if self._driven else self._results(lifts[own - 1], self._known(times[own]), step)
                )
                groups[step] = _Group(own, self._responses(step), forced)
        return groups

    def _last_states(
        self,
        start: np.ndarray,
        times: np.ndarray,
        lengths: np.ndarray,
        lifts: np.ndarray,
        signals: np.ndarray,
        groups: dict[float, _Group],
    ) -> tuple[np.ndarray, dict[int, _Results]]:
        """Return the state at the end of each step, and the results of the steps that are in no group."""
        size, is_alone = self.problem.size, np.ones(len(times), bool)
        gains = []
        for own, response, forced in groups.values():
            is_alone[own] = False
            gains.append(signals[own - 1] @ response.last[size:] if forced is None else forced.last)
        known, alone = self._known(times[is_alone]), dict[int, _Results]()
        states = np.zeros((len(times), size), np.result_type(start, *gains, *known, self._kind))
        for group, gain in zip(groups.values(), gains, strict=True):
            states[group.steps] = gain
        for k, step in enumerate(lengths.tolist()):
            if not is_alone[k]:
                states[k] += states[k - 1] @ groups[step].response.last[:size]
                continue
            if k - 1 in alone:
                start = alone[k - 1].stepped[0, -1]
            elif k:
                start = self.problem.left.matrix @ states[k - 1] + lifts[k - 1]
            alone[k] = self._results(start[None], [each[:, len(alone), None] for each in known], step)
            states[k] = alone[k].last[0]
        return states, alone

    def accept(self, stops: np.ndarray, coefficients: np.ndarray) -> None:
        """Do nothing: a one-step method stores no earlier steps."""

    def restart(self) -> None:
        """Do nothing, likewise."""

    def _is_frequent(self, step: float, count: float) -> bool:
        """Whether the response for a step length is worth using for so many steps."""
        pays = count > 1 + self.problem.size**2 / _RESPONSE_PAYS
        return pays or (count > 1 and step in self._responses)

    def _known(self, times: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the known parts ``[node, step, row]`` of the left side, the right side and the readout."""
        return tuple(side.known_at(times.T) for side in self.problem.sides)

    def _signal_changes(self, times: np.ndarray) -> np.ndarray:
        """Return for each step but the first the signals before it, and their changes since at its nodes."""
        if self._signals is None:
            return times[1:, :0]
        values = self._signals(times.ravel()).reshape(*times.shape, -1)
        before = values[:-1, -1:]
        return np.concatenate([before, values[1:] - before], axis=1).reshape(
            len(before), values[0].size + values.shape[2]
        )

    def _results(self, starts: np.ndarray, known: Sequence[np.ndarray], step: float) -> _Results:
        lift, load, direct = known
        left, states = self.problem.left, self.stages(starts, lift, load, step)
        stepped = apply(left.matrix, states) + lift
        stepped[-1] = self.end(starts, states, lift, load, step)
        readout = apply(self.problem.readout.matrix, states) + direct
        return _Results(readout.swapaxes(0, 1), stepped.swapaxes(0, 1), states[-1])

    def _response(self, step: float) -> _Results:
        """Return the results for each unit state, and for each entry of `_signal_changes`.

        Unit vectors of the differentiated quantity would break the boundary conditions. Their responses
        are huge and cancel, which leaves the same rounding error in every step.
        """
        size, nodes, sides = self.problem.size, len(self.tableau.nodes), self.problem.sides
        matrices = [
            side.known.matrix if self._signals and isinstance(side.known, Driven) else None for side in sides
        ]
        count = max((matrix.shape[1] for matrix in matrices if matrix is not None), default=0)
        units = np.eye((nodes + 1) * count, (nodes + 1) * count).reshape(
            (nodes + 1) * count, nodes + 1, count
        )
        units = np.concatenate([np.zeros((size, nodes + 1, count)), units]).swapaxes(0, 1)
        units[1:] += units[0]
        lift, load, direct = (
            np.zeros((*units.shape[:2], side.matrix.shape[0])) if matrix is None else apply(matrix, units)
            for side, matrix in zip(sides, matrices, strict=True)
        )
        starts = lift[0] + np.eye(units.shape[1], size) @ dense(self.problem.left.matrix).T
        return _Results(
            *map(np.ascontiguousarray, self._results(starts, (lift[1:], load[1:], direct[1:]), step))
        )
