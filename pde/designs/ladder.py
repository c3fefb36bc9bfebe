"""A plant's models at rising degrees, and the least norm that any law can give on each."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from opvar.support.budget import Budget, OverBudget
from opvar.support.progress import report
from pde.designs.models import Coordinates, Descriptor, GeneralizedPlant, Ports, StateSpace
from pde.designs.modes import DirectGain, gain_matrix, slow_rate
from pde.designs.riccati import full_loop, least_level

# The numbers of moments for each function. Past `_MANY` functions the ladder begins a step lower.
_COUNTS = (4, 6, 9, 13, 19, 28, 40)
_MANY = 4
# The work of a Riccati equation, in seconds for each cube of its size.
_WORK = 4e-8
# A search costs at most about this many of them at its finest degree.
_WHOLE_SEARCH = 200
# An entry of D on which two degrees agree this well is the plant's own, and not the discretization's.
_AGREEMENT = 1e-6


class Goal(NamedTuple):
    """Which norm to lower, and by what: a controller on the `measured` outputs, or a gain on the state.

    An observer is the gain of the `dual` plant.
    """

    h2: bool
    slack: float
    measured: bool = False
    dual: bool = False
    order: int | None = None


class Costs(NamedTuple):
    """Added weights on the controls and noises, and on the states, relative to their own effects.

    Without them there is no best law for a free control, a clean measurement or an undamped, unweighted mode.
    """

    signals: float = 0.0
    states: float = 0.0


class Ladder:
    """The models of one plant, with the `direct` gains closed. For an observer they are the duals."""

    def __init__(self, ports: Ports, goal: Goal, budget: Budget, direct: Sequence[DirectGain] = ()) -> None:
        self.ports, self.goal, self.budget, self.direct = ports, goal, budget, list(direct)
        self.functions = ports.pie.T.source.functions
        self.counts = _COUNTS[self.functions <= _MANY :] if self.functions else (_COUNTS[2],)
        self.descriptor: Callable[[int], Descriptor] = cache(partial(Descriptor.of, ports))
        self.plant: Callable[[int], GeneralizedPlant] = cache(self._plant)
        self.damped, self._guess = False, math.inf

    def with_direct(self, gains: Sequence[DirectGain], damped: bool = False) -> Ladder:
        """Return the ladder with more direct gains; `damped` if they are what makes waves decay."""
        ladder = Ladder(self.ports, self.goal, self.budget, [*self.direct, *gains])
        ladder.descriptor, ladder.rate, ladder.damped = self.descriptor, self.rate, damped
        return ladder

    def _plant(self, count: int) -> GeneralizedPlant:
        descriptor = self.descriptor(count)
        plant = descriptor.with_feedback(gain_matrix(self.direct, descriptor.f, descriptor.y)).plant()
        return plant.dual() if self.goal.dual else plant

    def signals(self, count: int) -> tuple[Coordinates, Coordinates, Coordinates, Coordinates]:
        """Return the coordinates of w, f, z and y of `plant`."""
        own = self.descriptor(count)
        return (own.z, own.y, own.w, own.f) if self.goal.dual else (own.w, own.f, own.z, own.y)

    def low(self, count: int, moments: int) -> tuple[np.ndarray, np.ndarray]:
        """Return masks of the first moments of the controls and of the readings."""
        _, f, _, y = self.signals(count)
        controls, readings = (
            (own.degrees < moments) & ~np.isin(own.names, self.ports.ends) for own in (f, y)
        )
        return controls, readings

    def after(self, count: int) -> int:
        return next((other for other in self.counts if other > count), count)

    @cached_property
    def rate(self) -> float:
        return slow_rate(self.plant(self.counts[0]), self.functions)

    @cached_property
    def feedthrough(self) -> StateSpace:
        """The plant's own ``D11, D12, D21, D22``, as A to D, between the mean values of the signals."""

        def between_means(count: int) -> np.ndarray:
            w, f, z, y = (signal.degrees == 0 for signal in self.signals(count))
            return self.plant(count).whole.D[np.ix_(np.append(z, y), np.append(w, f))]

        first, second = between_means(self.counts[0]), between_means(self.counts[0] + 1)
        own = np.where(np.abs(first - second) <= _AGREEMENT * np.abs(first), first, 0)
        w, _, z, _ = (len(signal.entries) for signal in self.signals(self.counts[0]))
        return StateSpace(own[:z, :w], own[:z, w:], own[z:, :w], own[z:, w:])

    @property
    def singular(self) -> bool:
        """Whether some control costs nothing, or some measurement has no noise."""
        plant, (_, D12, D21, _) = self.plant(self.counts[0]), self.feedthrough
        matrices = [D12, plant.D12, *([D21.T, plant.D21.T] if self.goal.measured else [])]
        units = (matrix / np.maximum(np.abs(matrix).max(axis=0), np.finfo(float).tiny) for matrix in matrices)
        return any(np.linalg.matrix_rank(unit, _AGREEMENT) < unit.shape[1] for unit in units)

    def weighted(self, count: int, costs: Costs) -> GeneralizedPlant:
        """Return the plant with the added costs."""
        plant, (_, f, _, y) = self.plant(count), self.signals(count)
        if not any(costs):
            return plant
        weighted = plant.with_costs(*self._weights(plant, f, costs))
        if not self.goal.measured:
            return weighted
        return weighted.dual().with_costs(*self._weights(plant.dual(), y, costs)).dual()

    def _weights(
        self, plant: GeneralizedPlant, controls: Coordinates, costs: Costs
    ) -> tuple[np.ndarray, float]:
        # Away from the axes, where no pole or zero is likely.
        point = np.array([self.rate * (0.5 + 0.4j)])
        effects = np.linalg.norm(
            StateSpace(plant.A, plant.B2, plant.C1, plant.D12).response(point)[0], axis=0
        )
        of_entries = np.array([effects[controls.owners == k].max() for k in range(len(controls.entries))])
        largest = of_entries.max() or 1.0
        of_entries[of_entries <= _AGREEMENT**2 * largest] = largest
        return costs.signals * of_entries[controls.owners], costs.states * (np.abs(plant.C1).max() or 1.0)

    def spend(self, count: int, equations: float) -> None:
        """Count the work of so many Riccati equations at this degree."""
        work = _WORK * len(self.descriptor(count).T) ** 3
        if not self.budget.affords(equations * work):
            finest = self.after(self.after(count))
            raise OverBudget(self.budget.spent + _WHOLE_SEARCH * work * (finest / count) ** 3)
        self.budget.spend(equations * work)

    def least(self, count: int, costs: Costs) -> float:
        """Return the least norm at one degree, or infinity."""
        plant = self.weighted(count, costs)
        report(note=f"Riccati equations of size {len(plant.A)}")

        def loop_at(level: float) -> StateSpace | None:
            self.spend(count, 1 + self.goal.measured)
            return full_loop(plant, level, self.goal.measured)

        self._guess = least_level(loop_at, self.goal.h2, self._guess)
        return self._guess

    def norm(self, law: StateSpace, moments: int, count: int) -> float:
        """Return the norm of the loop with a law on the first moments."""
        self.spend(count, 1)
        try:
            return self.plant(count).restricted(*self.low(count, moments)).closed(law).norm(self.goal.h2)
        except np.linalg.LinAlgError:  # The loop of feedthroughs has no solution.
            return math.inf
