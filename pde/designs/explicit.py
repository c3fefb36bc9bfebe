"""A plant in states that hold all of its memory, with the further ports that a design needs."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import attrs
import sympy
from sympy import Expr

from opvar.expressions import t, x
from pde.conversion.arrangement import arrange
from pde.conversion.assembly import assemble
from pde.conversion.pipeline import prepared
from pde.conversion.rewrites import delays
from pde.conversion.rewrites.ends import without_poles
from pde.conversion.rewrites.fluxes import read_system
from pde.conversion.rows import ONE, ZERO, Interval, LinearSystem, Role, Row, Term, Variable
from pde.conversion.start import signal_of
from pde.designs.models import Descriptor, Ports
from pde.designs.modes import slow_rate
from pde.errors import EquationError, UnsupportedError
from pde.pie import Pie
from pde.pie_parts import Component
from pde.proofs.energy import Rewritten, in_energy_variables
from pde.proofs.forms import unforced
from pde.system import System

# Enough moments for the slow eigenvalues.
_ROUGH_COUNT = 8


def read_plant(plant: Any, caller: str) -> LinearSystem:
    """Return the rows of a plant, or refuse one for which there is no design."""
    if not isinstance(plant, System):
        raise EquationError(f"{caller} takes a pde.System, not a {type(plant).__name__}")
    plant.require_numeric()
    if len(plant.space) > 1:
        raise UnsupportedError(f"{caller} needs a plant in one space variable or none")
    if plant.steady:
        raise UnsupportedError(f"{caller} needs a system that evolves in time, and this one has no t")
    rows = read_system(plant)
    if any(term.coefficient.has(t) for term in rows.terms):
        raise UnsupportedError(
            f"{caller} needs coefficients that do not depend on t", "replace them by constants"
        )
    return rows


def pie_of(rows: LinearSystem) -> Pie:
    return assemble(arrange(prepared(unforced(rows))))


def conserved_rate(rows: LinearSystem) -> Expr:
    """Return the rate at which to let decay what energy variables conserve and the plant does not have."""
    if all(term.dt < 2 for term in rows.terms):
        return ONE
    pie = pie_of(rows)
    rate = slow_rate(Descriptor.of(Ports(pie, (), (), (), ()), _ROUGH_COUNT).plant(), pie.T.source.functions)
    return sympy.Rational(f"{rate:.1g}")


def explicit(rows: LinearSystem, rate: Expr) -> Rewritten:
    """Return the rows in energy variables, and with a transport state for each delay."""
    rewritten = in_energy_variables(without_poles(rows), rate)
    return attrs.evolve(rewritten, problem=delays.as_transport(delays.record_delays(rewritten.problem)))


def evolving_states(rows: LinearSystem) -> list[str]:
    moving = {term.name for row in (*rows.interior, *rows.pointwise) for term in row.terms if term.dt}
    return [name for name in rows.states if name in moving]


class DelayLine(NamedTuple):
    """A transport state holds `signal`, from `first` ago at the left end to `last` ago at the right."""

    signal: Term
    first: Expr
    last: Expr

    @classmethod
    def of(cls, rows: LinearSystem, name: str) -> DelayLine:
        (a, b), transport = rows.domain, dict(rows.equations)[name]
        inflow = next(row for row in rows.pointwise if row.text == transport.text).terms[1].times(-ONE)
        first = ZERO
        if rows.variable(inflow.name).kind is Role.DELAY:
            inflow, _, first = cls.of(rows, inflow.name)
        return cls(inflow, first, first + (b - a) / transport.terms[1].coefficient)

    def lags(self, piece: Interval, domain: Interval) -> Interval:
        """Return the range of lags that a piece of the domain holds."""
        lower, upper = (
            self.first + (self.last - self.first) * (end - domain[0]) / (domain[1] - domain[0])
            for end in piece
        )
        return lower, upper


def with_outputs(rows: LinearSystem, readings: Mapping[str, Term]) -> LinearSystem:
    """Return the rows with each term as a further output."""
    outputs = [
        (
            Component(name, rows.interval(term.name) if term.at == x else None),
            Row(name, (term,), ZERO, term.at == x),
        )
        for name, term in readings.items()
    ]
    return attrs.evolve(rows, outputs=(*rows.outputs, *outputs))


def numbered_equations(rows: LinearSystem) -> dict[str, Row]:
    return {f"equation {number}": row for number, row in enumerate((*rows.interior, *rows.pointwise), 1)}


def interval_of(rows: LinearSystem, equation: Row) -> Interval | None:
    return next((rows.interval(name) for name, row in rows.equations if row is equation), None)


def with_sources(
    rows: LinearSystem, inputs: Iterable[Component], terms: Iterable[tuple[str, Term]]
) -> LinearSystem:
    """Return the rows with further inputs, and each term added to the right side of its numbered equation."""
    equations = numbered_equations(rows)
    for name, term in terms:
        equations[name] = equations[name].with_terms((*equations[name].terms, term.times(-ONE)))
    added = {label.name: Variable(label) for label in inputs}
    bare = attrs.evolve(rows, inputs={**rows.inputs, **added}, interior=(), pointwise=())
    return bare.extended({}, equations.values())


def initial_jumps(rows: LinearSystem) -> Iterator[tuple[str, Expr]]:
    """Yield each numbered equation with the impulse that takes it from rest to the initial data."""
    for name, row in numbered_equations(rows).items():
        rates = (attrs.evolve(term, dt=0) for term in row.terms if term.dt and term.name in rows.states)
        if (weight := sympy.Add(*(_at_start(term, rows) for term in rates))) != 0:
            yield name, weight


def _at_start(term: Term, rows: LinearSystem) -> Expr:
    state = rows.states[term.name]
    # The rows are in the x that was typed, so nothing is to be stretched.
    initial, past = signal_of(term, state, rows.interval(term.name))
    given = next((value for value in (*initial[:1], past) if value is not None), ZERO)
    return given.xreplace({t: ZERO})
