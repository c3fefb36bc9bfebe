"""H-infinity state feedback."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import attrs
from sympy import Expr

from opvar.expressions import s, x
from opvar.lpi.budget import Budget
from pde.conversion.problem import ONE, ZERO, Problem, Row, Term
from pde.designs.design import Design, Loop
from pde.designs.fitting import fitted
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
from pde.errors import EquationError
from pde.pie import Component
from pde.proofs.energy import Rewritten
from pde.proofs.forms import unforced
from pde.proofs.options import check_work
from pde.proofs.plant import Names, Plant, chosen, is_zero, selector
from pde.proofs.results import Feedback
from pde.proofs.subject import Realization
from pde.system import System

_QUANTITY = "the closed loop's H-infinity gain"
_READ = "reading "


def hinf_controller(
    plant: System, *, control: Names, budget: float = SYNTHESIS_BUDGET, solver: str | None = None
) -> Feedback:
    """Find a state feedback for the `control` inputs that keeps the others' effect on the outputs small.

    The result's ``closed_loop`` is the plant with the ``law`` added, and ``value`` bounds that system's gain.
    """
    check_work(budget, solver)
    subject, problem = subject_of(plant, "hinf_controller")
    controls = chosen(control or (), problem.inputs, "input")
    if not controls or len(controls) == len(problem.inputs) or not problem.outputs:
        raise EquationError(
            "hinf_controller needs a control, another input as the disturbance, and an output to keep small, "
            'as in System(..., inputs=["w", "f"], outputs={"z": "u", "effort": "0.1*f(t)"}) with control="f"'
        )
    task, left = _Task(plant, explicit(subject, unforced(problem)), controls), Budget(budget)
    closings = task.closings(subject.estimate.rate, left, solver)
    return proved(closings, Feedback(quantity=_QUANTITY, reason=""), left, solver)


class _Task:
    """The plant with one more output for each quantity that a law may read."""

    def __init__(self, plant: System, rewritten: Rewritten, controls: Sequence[str]) -> None:
        self.plant, self.rewritten, self.controls = plant, rewritten, controls
        problem = rewritten.problem
        self.readings = {_READ + name: term for name, term in _readings(problem, controls)}
        outputs = [
            (
                Component(name, problem.domain if term.at == x else None),
                Row(name, (term,), ZERO, term.at == x),
            )
            for name, term in self.readings.items()
        ]
        self.pie = Realization.of(attrs.evolve(problem, outputs=(*problem.outputs, *outputs))).pie

    def closings(self, rate: float, budget: Budget, solver: str | None) -> Iterator[Closing]:
        """Read the states; and where that is not enough, their values at the ends too."""
        pie, ins, outs = self.pie, self.pie.layout.inputs, self.pie.layout.outputs
        whole = Plant.of(pie, [entry.name for entry in ins], [entry.name for entry in outs])
        controls, regulated = selector(pie, ins, self.controls), selector(pie, outs, list(self.plant.outputs))
        disturbances = selector(pie, ins, [name for name in self.plant.inputs if name not in self.controls])
        # The dual inequality cannot hold a disturbance at an end, so the design sees it filtered.
        filtered = whole.without_input_rates(disturbances, 0.1 / rate)
        states = [name for name, term in self.readings.items() if not term.at_point]
        # A value at an end that an input sets says nothing about the state.
        ends = [n for n in self.readings if n not in states and is_zero(selector(pie, outs, [n]) @ whole.D)]
        choices = [states, states + ends] if ends else [states]
        rows = [row for _, row in self.rewritten.problem.outputs]
        weighed = {term.name for row in rows for term in row.terms}
        free = [k for k, entry in enumerate(entries(ins, self.controls)) if entry.name not in weighed]
        needs_ends = has_waves(self.rewritten) and not is_zero(whole.Tw @ controls.H)
        for names in choices[-1:] if needs_ends else choices:
            loop = Loop(filtered, disturbances, controls, regulated, selector(pie, outs, names))
            yield Closing(loop.designed(free, budget.share(0.4), solver), partial(self._closed, names))

    def _closed(self, names: Sequence[str], design: Design, count: int) -> Feedback:
        problem, layout, writer = self.rewritten.problem, self.pie.layout, Writer(self.plant)
        present = [name for name in names if not problem.states[self.readings[name].name].parent]
        rows, columns = entries(layout.inputs, self.controls), entries(layout.outputs, names)
        gain = fitted(design, rows, columns, count, [*self.controls, *present])
        laws = [
            f"{writer.signal(name, problem.inputs[name].distributed)} = "
            + writer.total(_typed(term, self.readings, self.rewritten) for term in gain.terms(name))
            for name in self.controls
        ]
        fields = described(gain, self.pie)
        fields["sources"] = tuple(name.removeprefix(_READ) for name in fields["sources"])
        closed = writer.extended(laws, solved=self.controls)
        return Feedback(quantity=_QUANTITY, reason="", law="\n".join(laws), closed_loop=closed, **fields)


def _readings(problem: Problem, controls: Sequence[str]) -> Iterator[tuple[str, Term]]:
    """Yield what a law may use: the states that evolve, and their values at the ends."""
    for name in dict.fromkeys(term.name for term in problem.terms if term.dt and term.name in problem.states):
        variable = problem.states[name]
        if variable.parent:
            signal = _carried(problem, name)[0]
            if not signal.limits and (signal.name in problem.states or signal.name in controls):
                yield name, variable.term(name)
        else:
            yield name, variable.term(name)
            ends = (Term(ONE, name, end, dx) for dx in range(variable.order) for end in problem.domain)
            yield from ((str(term), term) for term in ends)


def _carried(problem: Problem, line: str) -> tuple[Term, Expr, Expr]:
    """Return the signal in a delay line, and its ages at the two ends."""
    a, b = problem.domain
    transport = next(row for row in problem.interior if row.terms[0].name == line)
    inflow = next(row for row in problem.pointwise if row.text == transport.text).terms[1].times(-ONE)
    first = ZERO
    if problem.variable(inflow.name).parent and inflow.name.startswith("delay"):
        inflow, _, first = _carried(problem, inflow.name)
    return inflow, first, first + (b - a) / transport.terms[1].coefficient


def _typed(term: Term, meanings: Mapping[str, Term], rewritten: Rewritten) -> Term:
    """Return a term of the law in the plant's own states."""
    read, problem = meanings[term.name], rewritten.problem
    if not problem.states[read.name].parent:
        return rewritten.typed(
            attrs.evolve(term, name=read.name, at=read.at if term.at is None else term.at, dx=read.dx)
        )
    (signal, first, last), (a, b) = _carried(problem, read.name), problem.domain
    pace = (last - first) / (b - a)
    kernel = term.coefficient.xreplace({s: a + (s - first) / pace}) / pace
    lower, upper = (first + pace * (limit - a) for limit in term.limits or ())
    return rewritten.typed(attrs.evolve(signal, coefficient=kernel, lag=s, window=(lower, upper)))
