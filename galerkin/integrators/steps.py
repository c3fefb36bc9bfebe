"""What the march asks of an integrator, and the part that integrators with constant matrices share."""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from galerkin.integrators.problem import SemidiscreteDae, apply
from galerkin.integrators.tableau import Tableau

Value = TypeVar("Value")
_Pair = tuple[np.ndarray, np.ndarray]

# Numbers that the factors kept for reuse may hold together.
_KEPT_ENTRIES = 2e7
# Step sizes that agree in this many bits share their factors.
_KEY_BITS = 45


class Steps(NamedTuple):
    """The result of some equal steps.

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

    def __call__(self, step: float) -> Value:
        mantissa, exponent = math.frexp(step)
        key = math.ldexp(round(mantissa * 2**_KEY_BITS), exponent)
        if key not in self._kept and len(self._kept) >= self._room:
            del self._kept[next(iter(self._kept))]
        self._kept[key] = self._kept.pop(key) if key in self._kept else self._prepare(step)
        return self._kept[key]


class ConstantStepper:
    """Steps a problem whose matrices are constant. A subclass supplies ``stages``.

    Many steps of a small problem are taken at once: their responses to the data come from one call with
    many right-hand sides, and only a product with the step's propagator is left to do in sequence.
    """

    def __init__(self, problem: SemidiscreteDae, tableau: Tableau) -> None:
        self.problem, self.tableau, self.work = problem, tableau, 0.0
        self.batch = min(max(20000 // problem.size, 1), 512)
        self._propagators = StepCache(self._propagator, len(tableau.nodes) * problem.size**2)

    def stages(self, starts: np.ndarray, lift: np.ndarray, load: np.ndarray, step: float) -> np.ndarray:
        """Return ``a[node, case]`` from ``starts[case]`` and the known parts ``[node, case]``."""
        raise NotImplementedError

    def end(
        self, start: np.ndarray, states: np.ndarray, lift: np.ndarray, load: np.ndarray, step: float
    ) -> np.ndarray:
        """Return the differentiated quantity after one step, from its arrays ``[node, row]``."""
        return self.problem.left.matrix @ states[-1] + lift[-1]

    def advance(self, start: np.ndarray, times: np.ndarray, step: float) -> Steps | None:
        left, right, readout = self.problem.left, self.problem.right, self.problem.readout
        lift, load = left.known_at(times.T), right.known_at(times.T)
        at_once = len(times) > 1 + self.problem.size**2 / 600
        states, ends = (self._at_once if at_once else self._in_turn)(start, lift, load, step)
        values = apply(readout.matrix, states.swapaxes(0, 1))
        if readout.known is not None:
            values = values + readout.known_at(times.T).swapaxes(0, 1)
        return Steps(values, ends, apply(left.matrix, states[:, 0]) + lift[:, 0])

    def accept(self, stops: np.ndarray, coefficients: np.ndarray) -> None:
        """Do nothing: a one-step method stores no earlier steps."""

    def restart(self) -> None:
        """Do nothing, likewise."""

    def _in_turn(self, start: np.ndarray, lift: np.ndarray, load: np.ndarray, step: float) -> _Pair:
        states, ends = [], [start]
        for k in range(lift.shape[1]):
            states.append(self.stages(ends[-1][None], lift[:, k : k + 1], load[:, k : k + 1], step))
            ends.append(self.end(ends[-1], states[-1][:, 0], lift[:, k], load[:, k], step))
        return np.concatenate(states, axis=1) if len(states) > 1 else states[0], np.array(ends[1:])

    def _at_once(self, start: np.ndarray, lift: np.ndarray, load: np.ndarray, step: float) -> _Pair:
        free, propagator = self._propagators(step)
        forced = np.zeros(lift.shape)
        if lift.any() or load.any():
            forced = self.stages(np.zeros(lift.shape[1:]), lift, load, step)
        gains = apply(self.problem.left.matrix, forced[-1]) + lift[-1]
        starts = np.empty(gains.shape, np.result_type(start, gains, propagator))
        for k, gain in enumerate(gains):
            starts[k] = start
            start = start @ propagator + gain
        self.work += 0.2 * free.size * len(starts)
        return forced + starts @ free, np.vstack([starts[1:], start])

    def _propagator(self, step: float) -> _Pair:
        """Return the stages and the end of one step without data, from each unit vector."""
        size = self.problem.size
        nothing = np.zeros((len(self.tableau.nodes), size, size))
        free = self.stages(np.eye(size), nothing, nothing, step)
        return free, apply(self.problem.left.matrix, free[-1])
