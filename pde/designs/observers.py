"""Observers: a copy of the plant, corrected by the difference between the measurements and its own."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

from opvar.expressions import t, x
from pde.conversion.rows import ONE, ZERO, Interval, LinearSystem, Role, Term
from pde.designs.explicit import (
    evolving_states,
    explicit,
    interval_of,
    numbered_equations,
    pie_of,
    with_outputs,
    with_sources,
)
from pde.designs.gains import Gain
from pde.designs.ladder import Goal
from pde.designs.models import Ports
from pde.designs.tasks import Task
from pde.designs.writing import Writer
from pde.pie_parts import Component
from pde.proofs.energy import Rewritten
from pde.proofs.forms import unforced


class Observation(Task):
    """The `controls` are the known inputs. The gain's targets are the numbered equations."""

    @cached_property
    def _errors(self) -> dict[str, str]:
        """The names of the errors of the states, which are estimated where all outputs are measured."""
        return {} if super().regulated else Writer(self.plant).renamed(self.plant.states, "_error")

    @property
    def regulated(self) -> list[str]:
        return super().regulated or list(self._errors.values())

    @cached_property
    def rewritten(self) -> Rewritten:
        states = {error: self.rows.states[name].term(name) for name, error in self._errors.items()}
        return explicit(with_outputs(self.rows, states), self.rate)

    @property
    def quantity(self) -> str:
        return f"the {'H2 norm' if self.h2 else 'H-infinity gain'} from the disturbances to the errors"

    def goal(self, slack: float, order: int | None) -> Goal:
        return Goal(self.h2, slack, dual=True)

    def ports(self, at_ends: bool) -> Ports:
        rows = self.rewritten.problem
        equations = numbered_equations(rows)
        inflows = {row.text for name, row in rows.equations if rows.states[name].kind is Role.DELAY}
        ends = [
            name
            for name, row in equations.items()
            if at_ends and not (row.time_order or row.distributed or row.text in inflows)
        ]
        corrected = [name for name, row in equations.items() if row.time_order or name in ends]
        labels = [Component(name, interval_of(rows, equations[name])) for name in corrected]
        terms = [(label.name, Term(ONE, label.name, x if label.piece else None)) for label in labels]
        pie = pie_of(with_sources(rows, labels, terms))
        return Ports(pie, self.disturbances, corrected, self.regulated, self.sensors, ends)

    def systems(self, gain: Gain) -> dict[str, Any]:
        rows, writer = self.rewritten.problem, Writer(self.plant)
        if self._errors:
            writer.renamed(self.plant.states, "_error")
        own = writer.state_names(rows)
        writer.declare_states(rows, own)
        return {"closed_loop": self._error_system(writer, gain, own), **self._estimator(writer, gain, own)}

    @property
    def _domain(self) -> Interval | None:
        rows = self.rewritten.problem
        return rows.domain if self.plant.domain or rows.functions else None

    def _error_system(self, writer: Writer, gain: Gain, own: dict[str, str]) -> Any:
        rows = unforced(self.rewritten.problem)
        names = own | {name: name for name in (*self.disturbances, *self.sensors)}
        lines = [*_corrected(writer, rows, gain, names, 1), *_starts(writer, rows, own, at_rest=False)]
        outputs = {label.name: writer.side(row, names) for label, row in rows.outputs}
        for label, row in rows.outputs:
            if label.name in self.sensors:
                lines.append(f"{writer.signal(label.name, row.distributed)} = {outputs.pop(label.name)}")
        return writer.system(lines, self._domain, self.disturbances, outputs, [*own.values(), *self.sensors])

    def _estimator(self, writer: Writer, gain: Gain, own: dict[str, str]) -> dict[str, Any]:
        rows, fresh = self.rewritten.problem, writer.renamed(own.values(), "_hat")
        hats, innovations = (
            {name: fresh[plain] for name, plain in own.items()},
            writer.renamed(self.sensors, "_innovation"),
        )
        writer.declare_states(rows, hats)
        names = hats | {name: name for name in self.controls}
        law = list(_corrected(writer, rows, gain, names | innovations, -1))
        estimated = writer.renamed([name for name in self.regulated if name in self.plant.outputs], "_hat")
        outputs = {}
        for label, row in rows.outputs:
            if label.name in self.sensors:
                innovation, seen = (
                    writer.signal(n, row.distributed) for n in (innovations[label.name], label.name)
                )
                law.append(
                    f"{innovation} = {seen} + {writer.side(row.times(-ONE), names)}".replace("+ -", "- ")
                )
            elif label.name in estimated:
                outputs[estimated[label.name]] = writer.side(row, names)
        lines, states = (
            [*law, *_starts(writer, rows, hats, at_rest=True)],
            [*hats.values(), *innovations.values()],
        )
        return {
            "law": "\n".join(law),
            "estimator": writer.system(lines, self._domain, [*self.sensors, *self.controls], outputs, states),
            "combined": writer.extended(
                lines, measured=self.sensors, outputs=outputs, domain=self._domain, states=states
            ),
        }


def _corrected(
    writer: Writer, rows: LinearSystem, gain: Gain, names: Mapping[str, str], sign: int
) -> Iterator[str]:
    """Yield the equations, each with `sign` times its correction on the right."""
    for name, row in numbered_equations(rows).items():
        corrections = (term.times(-sign) for term in gain.of(name))
        yield writer.equation(row.with_terms((*row.terms, *corrections)), rows, names)


def _starts(writer: Writer, rows: LinearSystem, names: Mapping[str, str], at_rest: bool) -> Iterator[str]:
    """The estimate starts at zero, so the error starts where the plant does."""
    for name in evolving_states(rows):
        state = rows.states[name]
        start = ZERO if at_rest else next(iter(state.initial), state.past if state.parent else None)
        if start is not None:
            value = writer.formula(start.xreplace({t: ZERO}))
            yield f"{writer.signal(names[name], state.distributed, '0')} = {value}"
