"""H-infinity observers: a copy of the plant, corrected by what the measurements say that it does not."""

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import attrs
from sympy import Expr

from opvar.expressions import t
from opvar.lpi.budget import Budget
from pde.conversion.problem import ONE, ZERO, Interval, Problem, Row, Term, Variable
from pde.designs.design import Design, Loop
from pde.designs.fitting import Gain, fitted
from pde.designs.synthesis import (
    SYNTHESIS_BUDGET,
    Closing,
    described,
    entries,
    explicit,
    has_waves,
    proved,
    subject_of,
)
from pde.designs.writing import Writer
from pde.errors import EquationError, PdeError
from pde.pie import Component, Pie
from pde.proofs.options import check_work
from pde.proofs.plant import Names, Plant, chosen, selector
from pde.proofs.results import Observer
from pde.proofs.subject import Realization
from pde.system import System

_QUANTITY = "the H-infinity gain from the disturbances to the errors"


def hinf_observer(
    plant: System,
    *,
    measured: Names,
    control: Names = (),
    budget: float = SYNTHESIS_BUDGET,
    solver: str | None = None,
) -> Observer:
    """Find an observer that estimates the other outputs, or else the states, from the `measured` ones.

    It knows the `control` inputs; the others are disturbances. The result's ``closed_loop`` is the system of
    the errors, and ``value`` bounds its gain.
    """
    check_work(budget, solver)
    subject, problem = subject_of(plant, "hinf_observer")
    sensors, known = (
        chosen(measured or (), plant.outputs, "output"),
        chosen(control or (), plant.inputs, "input"),
    )
    if not sensors or len(known) == len(plant.inputs):
        raise EquationError(
            "hinf_observer needs a measured output and a disturbance, as in "
            'System(..., inputs=["w"], outputs={"y": "u(1, t) + 0.1*w(t)"}) with measured="y"'
        )
    if len(sensors) == len(plant.outputs):
        problem = attrs.evolve(problem, outputs=(*problem.outputs, *_state_outputs(plant, problem)))
    rewritten, left = explicit(subject, problem), Budget(budget)
    task = _Task(plant, rewritten.problem, sensors, known, has_waves(rewritten))
    return proved(task.closings(left, solver), Observer(quantity=_QUANTITY, reason=""), left, solver)


def _state_outputs(plant: System, problem: Problem) -> Iterator[tuple[Component, Row]]:
    writer = Writer(plant)
    for name in plant.states:
        state = problem.states[name]
        label = Component(writer.fresh(f"{name}_error"), state.label.piece)
        yield label, Row(name, (state.term(name),), ZERO, state.distributed)


@attrs.frozen
class _Task:
    plant: System
    problem: Problem
    sensors: Sequence[str]
    known: Sequence[str]
    ends_first: bool

    @property
    def equations(self) -> dict[str, Row]:
        """The rows by the name of the correction that each may get."""
        rows = (*self.problem.interior, *self.problem.pointwise)
        return {f"equation {number}": row for number, row in enumerate(rows, 1)}

    def closings(self, budget: Budget, solver: str | None) -> Iterator[Closing]:
        """Correct the equations that evolve; and where that is not enough, the boundary conditions too."""
        evolving = [name for name, row in self.equations.items() if row.time_order]
        ends = [name for name, row in self.equations.items() if not (row.time_order or row.distributed)]
        choices = [evolving] + [evolving + ends] * bool(ends)
        for corrected in choices[::-1] if self.ends_first else choices:
            try:
                pie = self._with_corrections(corrected)
            except PdeError as error:
                yield Closing(str(error), self._closed)
            else:
                design = self._designed(pie, corrected, budget.share(0.4), solver)
                yield Closing(design, partial(self._closed, pie, corrected))

    def _with_corrections(self, names: Sequence[str]) -> Pie:
        problem, rows = self.problem, self.equations
        added = {
            name: Variable(Component(name, problem.domain if rows[name].distributed else None))
            for name in names
        }
        rows |= {
            name: rows[name].with_terms((*rows[name].terms, added[name].term(name, -ONE))) for name in names
        }
        bare = attrs.evolve(problem, inputs={**problem.inputs, **added}, interior=(), pointwise=())
        return Realization.of(bare.extended({}, rows.values())).pie

    def _designed(
        self, pie: Pie, corrected: Sequence[str], budget: Budget, solver: str | None
    ) -> Design | str:
        ins, outs = pie.layout.inputs, pie.layout.outputs
        disturbances = [name for name in self.problem.inputs if name not in self.known]
        used, every = entries(ins, [*disturbances, *corrected]), [entry.name for entry in outs]
        dual = Plant.of(pie, [entry.name for entry in used], every).dual()
        estimated = [name for name in every if name not in self.sensors]
        roles = ((outs, estimated), (outs, self.sensors), (used, disturbances), (used, corrected))
        noisy = [
            label.name
            for label, row in self.problem.outputs
            if any(e.name in disturbances for e in row.terms)
        ]
        clean = [k for k, entry in enumerate(entries(outs, self.sensors)) if entry.name not in noisy]
        return Loop(dual, *(selector(pie, *role) for role in roles)).designed(clean, budget, solver)

    def _closed(self, pie: Pie, corrected: Sequence[str], design: Design, count: int) -> Observer:
        rows, columns = entries(pie.layout.outputs, self.sensors), entries(pie.layout.inputs, corrected)
        gain = fitted(design, rows, columns, count, [*self.sensors, *corrected]).adjoint()
        writer = Writer(self.plant)
        own = {
            name: name if name in self.plant.states else writer.fresh(re.sub(r"\W|_", "", name))
            for name in self.problem.states
        }
        fields = described(gain, pie) | self._estimator(writer, gain, own)
        return Observer(quantity=_QUANTITY, reason="", closed_loop=self._errors(writer, gain, own), **fields)

    def _outputs(self, measured: bool) -> dict[str, Row]:
        outputs = self.problem.outputs
        return {label.name: row for label, row in outputs if (label.name in self.sensors) == measured}

    @property
    def _domain(self) -> Interval | None:
        return self.problem.domain if self.plant.domain or self.problem.functions else None

    def _errors(self, writer: Writer, gain: Gain, own: dict[str, str]) -> System:
        disturbances = [name for name in self.problem.inputs if name not in self.known]
        names = own | {name: name for name in (*disturbances, *self.sensors)}
        lines = self._corrected(writer, gain, names, ONE, False) + self._starts(writer, own, False)
        for name, row in self._outputs(True).items():
            lines.append(f"{writer.signal(name, row.distributed)} = {_text(writer, row, names, False)}")
        outputs = {name: _text(writer, row, names, False) for name, row in self._outputs(False).items()}
        return writer.system(lines, self._domain, disturbances, outputs)

    def _estimator(self, writer: Writer, gain: Gain, own: dict[str, str]) -> dict[str, Any]:
        hats = {name: writer.fresh(f"{plain}_hat") for name, plain in own.items()}
        names = hats | {name: name for name in self.known}
        names |= {name: writer.fresh(f"{name}_innovation") for name in self.sensors}
        law, measured = self._corrected(writer, gain, names, -ONE, True), []
        for name, row in self._outputs(True).items():
            innovation, seen = (writer.signal(signal, row.distributed) for signal in (names[name], name))
            law.append(f"{innovation} = {seen} - ({_text(writer, row, names, True)})")
            measured.append((name, row.distributed))
        lines = law + self._starts(writer, hats, True)
        estimated = {name: row for name, row in self._outputs(False).items() if name in self.plant.outputs}
        outputs = {writer.fresh(f"{n}_hat"): _text(writer, row, names, True) for n, row in estimated.items()}
        return {
            "law": "\n".join(law),
            "estimator": writer.system(lines, self._domain, [*self.sensors, *self.known], outputs),
            "combined": writer.extended(lines, measured=measured, outputs=outputs, domain=self._domain),
        }

    def _corrected(
        self, writer: Writer, gain: Gain, names: Mapping[str, str], sign: Expr, forced: bool
    ) -> list[str]:
        """Return the equations with their time derivatives on the left."""
        lines = []
        for name, row in self.equations.items():
            left = [term for term in row.terms if term.dt] or row.terms[:1]
            right = row.with_terms(term for term in row.terms if term not in left).times(-ONE)
            right = attrs.evolve(
                right, terms=(*right.terms, *(term.times(sign) for term in gain.terms(name)))
            )
            lines.append(
                f"{_text(writer, Row('', tuple(left)), names, False)} = {_text(writer, right, names, forced)}"
            )
        return lines

    def _starts(self, writer: Writer, names: Mapping[str, str], at_rest: bool) -> list[str]:
        """The estimate starts at zero, so the error starts where the plant does."""
        lines = []
        for name in dict.fromkeys(term.name for term in self.problem.terms if term.dt and term.name in names):
            state = self.problem.states[name]
            start = ZERO if at_rest else next(iter(state.initial), state.past if state.parent else None)
            if start is not None:
                value = writer.formula(start.xreplace({t: ZERO}))
                lines.append(f"{writer.signal(names[name], state.distributed, '0')} = {value}")
        return lines


def _text(writer: Writer, row: Row, names: Mapping[str, str], forced: bool) -> str:
    """Return the row with its variables renamed; those without a new name count as zero."""
    terms: list[Term] = [
        attrs.evolve(term, name=names[term.name]) for term in row.terms if term.name in names
    ]
    return writer.total(terms, row.known if forced else ZERO)
