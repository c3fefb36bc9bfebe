"""What the kinds of design share: their roles, and how a law's matrices become a gain."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import attrs
from sympy import Expr

from pde.conversion.rows import LinearSystem
from pde.designs.explicit import explicit
from pde.designs.gains import Gain, GainTerm, kernel_terms, rounded
from pde.designs.ladder import Goal
from pde.designs.models import Coordinates, Ports
from pde.designs.search import Law
from pde.pie_parts import Component
from pde.proofs.energy import Rewritten
from pde.system import System


@attrs.frozen(eq=False, slots=False)
class Task:
    """The design with this `name`, for a plant and its `rows`. Vectors are named component by component.

    `rate` is the `conserved_rate`. The systems of a design follow from these and from the gain alone.
    """

    name: str
    h2: bool
    plant: System
    rows: LinearSystem
    controls: Sequence[str]
    sensors: Sequence[str]
    rate: Expr

    @cached_property
    def rewritten(self) -> Rewritten:
        return explicit(self.rows, self.rate)

    @property
    def disturbances(self) -> list[str]:
        return [name for name in self.plant.inputs if name not in self.controls]

    @property
    def regulated(self) -> list[str]:
        return [name for name in self.plant.outputs if name not in self.sensors]

    @property
    def quantity(self) -> str:
        """What the design's value bounds, in words."""
        return f"the closed loop's {'H2 norm' if self.h2 else 'H-infinity gain'}"

    def goal(self, slack: float, order: int | None) -> Goal:
        return Goal(self.h2, slack)

    def bounded_system(self, closed_loop: System) -> System:
        """Return the system whose norm gives the design's value."""
        return closed_loop

    def ports(self, at_ends: bool) -> Ports:
        """Return the plant as the search takes it; if asked, with the signals at the ends that waves need."""
        raise NotImplementedError

    def systems(self, gain: Gain) -> dict[str, Any]:
        """Return the fields of the result that follow from the gain: the law, the closed loop and others."""
        raise NotImplementedError

    def source(self, entry: Component) -> Component:
        """Return what a reading stands for in the law."""
        return entry

    def gain(self, law: Law, states: Sequence[Component] = (), rates: Sequence[Component] = ()) -> Gain:
        """Round a law's matrices to a gain. The `states` of a controller and their `rates` come first."""
        rows, columns = (
            Coordinates((*own, *signals.entries), signals.count)
            for own, signals in ((rates, law.f), (states, law.y))
        )
        sources = (*states, *map(self.source, law.y.entries))
        terms = list(kernel_terms(law.matrices.joined, rows, columns, rows.entries, sources))
        direct = [
            GainTerm(target, self.source(reading), rounded(factor, abs(factor)), bool(reading.piece))
            for target, reading, factor in law.direct
        ]
        targets = _finite_first([*rows.entries, *(term.target for term in direct)])
        return Gain(targets, _finite_first([*sources, *(term.source for term in direct)]), (*direct, *terms))


def _finite_first(entries: Sequence[Component]) -> tuple[Component, ...]:
    return tuple(sorted(dict.fromkeys(entries), key=lambda entry: entry.piece is not None))
