"""State feedback, the linear quadratic regulator, and output feedback."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import sympy

from opvar.expressions import s, t, x
from pde.conversion.rows import ONE, LinearSystem, Role, Term, merged
from pde.designs.explicit import (
    DelayLine,
    evolving_states,
    explicit,
    initial_jumps,
    interval_of,
    numbered_equations,
    pie_of,
    read_plant,
    with_outputs,
    with_sources,
)
from pde.designs.gains import Gain
from pde.designs.ladder import Goal
from pde.designs.models import Ports
from pde.designs.search import Law
from pde.designs.tasks import Task
from pde.designs.writing import Writer
from pde.errors import EquationError
from pde.pie_parts import Component
from pde.proofs.forms import unforced
from pde.system import System

# A regulator is made to be near the best from every initial polynomial below this degree.
_START_DEGREES = 3


class StateFeedback(Task):
    """The law reads the states that evolve, their pasts and those of the controls, and values at the ends."""

    @cached_property
    def readings(self) -> dict[str, Term]:
        """Each reading, by the name of its output. The space keeps that apart from any typed name."""
        rows, terms = self.rewritten.problem, []
        for name in evolving_states(rows):
            state = rows.states[name]
            if state.kind is not Role.DELAY:
                ends = (Term(ONE, name, end, dx) for dx in range(state.order) for end in rows.interval(name))
                terms += [state.term(name), *ends]
            elif DelayLine.of(rows, name).signal.name not in self.disturbances:
                terms.append(state.term(name))
                # In a neutral equation the oldest value is a part of what evolves.
                if any(term.name == name and term.dt and term.at_point for term in rows.terms):
                    terms.append(Term(ONE, name, rows.domain[1]))
        return {f"reading {_label(term)}": term for term in terms}

    def ports(self, at_ends: bool) -> Ports:
        return self._ports(self.rewritten.problem, self.disturbances, at_ends)

    def _ports(self, rows: LinearSystem, disturbances: Sequence[str], at_ends: bool) -> Ports:
        ends = [name for name, term in self.readings.items() if term.at_point and not self._is_past(term)]
        readings = {name: term for name, term in self.readings.items() if at_ends or name not in ends}
        pie = pie_of(with_outputs(rows, readings))
        return Ports(pie, disturbances, self.controls, self.regulated, list(readings), ends)

    def _is_past(self, reading: Term) -> bool:
        return self.rewritten.problem.states[reading.name].kind is Role.DELAY

    def _reading(self, label: str) -> Term:
        if (reading := self.readings.get(f"reading {label}")) is None:
            raise EquationError(f"a state feedback cannot read {label}")
        return reading

    def source(self, entry: Component) -> Component:
        rows, term = self.rewritten.problem, self.readings[entry.name]
        if entry.piece and self._is_past(term):
            return Component(term.name, DelayLine.of(rows, term.name).lags(entry.piece, rows.domain))
        return Component(_label(term), entry.piece)

    def systems(self, gain: Gain) -> dict[str, Any]:
        writer, rows, lines, history = Writer(self.plant), self.rewritten.problem, [], {}
        # The language has no past of an integral, so each delayed integral gets a name.
        carried = {}
        for name in dict.fromkeys(self._reading(term.source.name).name for term in gain.terms):
            if rows.states[name].kind is Role.DELAY:
                line = DelayLine.of(rows, name)
                carried[name] = signal = self.rewritten.typed(line.signal)
                if signal.limits:
                    carried[name] = own = Term(ONE, writer.fresh("m"))
                    lines.append(f"{writer.term(own)} = {writer.term(signal)}")
                    if (past := rows.states[name].past) is not None:
                        history[own.name] = writer.formula(
                            past.xreplace({x: rows.domain[0], t: t + line.first})
                        )
        laws = []
        for name in self.controls:
            terms = merged(self._typed(term, carried) for term in gain.of(name))
            laws.append(f"{writer.signal(name, self.rows.inputs[name].distributed)} = {writer.total(terms)}")
        closed_loop = writer.extended(laws + lines, solved=self.controls, history=history)
        return {"law": "\n".join(laws + lines), "closed_loop": closed_loop}

    def _typed(self, term: Term, carried: Mapping[str, Term]) -> Term:
        """Return a term of the law in the plant's own states, given the signal in each delay line."""
        read = self._reading(term.name)
        if read.name in carried:
            lag = s if term.limits else DelayLine.of(self.rewritten.problem, read.name).last
            return attrs.evolve(carried[read.name], coefficient=term.coefficient, lag=lag, window=term.limits)
        at = read.at if term.at is None else term.at
        return self.rewritten.typed(attrs.evolve(term, name=read.name, at=at, dx=read.dx))


def _label(term: Term) -> str:
    return str(term) if term.at_point else term.name


class Regulator(StateFeedback):
    """The H2 state feedback for impulses in every state. Its cost is an H2 norm too, squared."""

    def ports(self, at_ends: bool) -> Ports:
        rows = self.rewritten.problem
        impulses = list(_impulses(rows, _START_DEGREES))
        names = [term.name for _, term in impulses]
        return self._ports(with_sources(rows, map(Component, names), impulses), names, at_ends)

    def cost_ports(self, at_ends: bool) -> Ports:
        rows, names = self._started(self.rewritten.problem)
        return self._ports(rows, names, at_ends)

    @cached_property
    def _has_start(self) -> bool:
        return any(initial_jumps(self.rewritten.problem))

    @property
    def quantity(self) -> str:
        if self._has_start:
            return "the cost from the initial data"
        if self.disturbances:
            return "the cost after a unit impulse in each other input"
        return "the cost after a unit impulse in each equation"

    def _started(self, rows: LinearSystem) -> tuple[LinearSystem, list[str]]:
        """Return the rows with the inputs whose impulses bring about the cost."""
        if self._has_start:
            impulses = [(name, Term(weight, "impulse 0")) for name, weight in initial_jumps(rows)]
        elif self.disturbances:
            return rows, self.disturbances
        else:
            impulses = list(_impulses(rows, 1, pasts=False))
        names = list(dict.fromkeys(term.name for _, term in impulses))
        return with_sources(rows, map(Component, names), impulses), names

    def bounded_system(self, closed_loop: System) -> System:
        """Return a system whose squared H2 norm is the cost of the closed loop."""
        if self.disturbances and not self._has_start:
            return closed_loop
        rows, impulses = self._started(unforced(explicit(read_plant(closed_loop, "lqr"), self.rate).problem))
        writer = Writer(closed_loop)
        states, inputs = writer.state_names(rows), {name: writer.fresh("impulse") for name in impulses}
        writer.declare_states(rows, states)
        lines = [writer.equation(row, rows, states | inputs) for row in (*rows.interior, *rows.pointwise)]
        outputs = {label.name: writer.side(row, states) for label, row in rows.outputs}
        return writer.system(
            lines, rows.domain if rows.functions else None, inputs.values(), outputs, states.values()
        )


def _impulses(rows: LinearSystem, degrees: int, pasts: bool = True) -> Iterator[tuple[str, Term]]:
    """Yield an input for each equation that evolves and each of the first Legendre polynomials."""
    lines = [row for name, row in rows.equations if rows.states[name].kind is Role.DELAY]
    for number, (name, row) in enumerate(numbered_equations(rows).items()):
        if row.time_order and (pasts or row not in lines):
            a, b = interval_of(rows, row) or rows.domain
            for degree in range(degrees if row.distributed else 1):
                shape = sympy.legendre(degree, (2 * x - a - b) / (b - a))
                yield name, Term(shape, f"impulse {number} {degree}")


class OutputFeedback(Task):
    """The law is a system of ODEs from the sensors to the controls."""

    def goal(self, slack: float, order: int | None) -> Goal:
        return Goal(self.h2, slack, measured=True, order=order)

    def ports(self, at_ends: bool) -> Ports:
        return self._ports

    @cached_property
    def _ports(self) -> Ports:
        return Ports(
            pie_of(self.rewritten.problem), self.disturbances, self.controls, self.regulated, self.sensors
        )

    def gain(self, law: Law, states: Sequence[Component] = (), rates: Sequence[Component] = ()) -> Gain:
        writer = Writer(self.plant)
        names = [writer.fresh(f"q{k + 1}") for k in range(len(law.matrices.A))]
        return super().gain(
            law, [Component(name) for name in names], [Component(f"{name}_t") for name in names]
        )

    def systems(self, gain: Gain) -> dict[str, Any]:
        writer = Writer(self.plant)
        states = [entry.name for entry in gain.sources if entry.name not in self.sensors]
        equations = [f"{name}_t(t) = {writer.total(gain.of(f'{name}_t'))}" for name in states]
        outputs = {name: writer.total(merged(gain.of(name))) for name in self.controls}
        laws = [
            f"{writer.signal(n, self.rows.inputs[n].distributed)} = {text}" for n, text in outputs.items()
        ]
        at_rest = [f"{name}(0) = 0" for name in states]
        domain = self.rows.domain if any(entry.piece for entry in (*gain.sources, *gain.targets)) else None
        if states:
            controller = writer.system(equations + at_rest, domain, self.sensors, outputs)
        else:  # A system has at least one equation.
            controller = writer.system(laws, domain, self.sensors, {}, self.controls)
        return {
            "law": "\n".join(equations + laws),
            "closed_loop": writer.extended(
                equations + laws + at_rest, solved=self.controls, measured=self.sensors, dropped=self.sensors
            ),
            "controller": controller,
        }
