"""H-infinity state feedback."""

from collections.abc import Iterator, Mapping, Sequence

import attrs
from sympy import Expr

from opvar.expressions import s
from opvar.lpi.budget import Budget
from pde.conversion.problem import ONE, ZERO, Problem, Row, Term
from pde.errors import EquationError
from pde.pie import Component
from pde.proofs.design import Design, Loop
from pde.proofs.energy import Rewritten
from pde.proofs.fitting import fitted
from pde.proofs.forms import unforced
from pde.proofs.options import check_work
from pde.proofs.plant import Names, Plant, chosen, is_zero, selector
from pde.proofs.results import Feedback
from pde.proofs.subject import Realization, Subject
from pde.proofs.synthesis import SYNTHESIS_BUDGET, Closing, described, entries, explicit, proved, subject_of
from pde.proofs.writing import Writer
from pde.system import System

_QUANTITY = "the closed loop's H-infinity gain"


def hinf_controller(
    plant: System, *, control: Names, budget: float = SYNTHESIS_BUDGET, solver: str | None = None
) -> Feedback:
    """Find a state feedback for the `control` inputs that makes the gain from the others to the outputs small.

    The result's ``closed_loop`` is the plant with the ``law`` added, and ``value`` bounds that system's gain.
    """
    check_work(budget, solver)
    subject, problem = subject_of(plant, "hinf_controller")
    controls = chosen(control or (), problem.inputs, "input")
    if not controls or len(controls) == len(problem.inputs) or not problem.outputs:
        raise EquationError(
            "hinf_controller needs a control, another input as the disturbance, and an output to keep small, as "
            'in System(..., inputs=["w", "f"], outputs={"z": "u", "effort": "0.1*f(t)"}) with control="f"'
        )
    left = Budget(budget)
    closings = _closings(plant, subject, unforced(problem), controls, left, solver)
    return proved(closings, Feedback(quantity=_QUANTITY, reason=""), left, solver)


def _closings(
    plant: System, subject: Subject, problem: Problem, controls: list[str], budget: Budget, solver: str | None
) -> Iterator[Closing]:
    rewritten = explicit(subject, problem)
    states, ends = _readings(rewritten.problem, controls)
    outputs = [
        (label, Row(label.name, (term,), ZERO, bool(label.piece)))
        for label, term in {**states, **ends}.items()
    ]
    pie = Realization.of(attrs.evolve(rewritten.problem, outputs=(*rewritten.problem.outputs, *outputs))).pie
    ins, outs = pie.layout.inputs, pie.layout.outputs
    whole = Plant.of(pie, [entry.name for entry in ins], [entry.name for entry in outs])
    disturbances = selector(pie, ins, [name for name in problem.inputs if name not in controls])
    # A value at an end that an input sets says nothing about the state.
    free_ends = [label.name for label in ends if is_zero(selector(pie, outs, [label.name]) @ whole.D)]
    weighed = {term.name for _, row in problem.outputs for term in row.terms if term.lag == 0}
    free = [k for k, entry in enumerate(entries(ins, controls)) if entry.name not in weighed]
    meanings = {label.name: term for label, term in {**states, **ends}.items()}
    local = [
        *controls,
        *(name for name, term in meanings.items() if not rewritten.problem.states[term.name].parent),
    ]
    for names in (
        [label.name for label in states] + extra for extra in ([[]] + [free_ends] * bool(free_ends))
    ):
        roles = (
            selector(pie, ins, controls),
            selector(pie, outs, list(plant.outputs)),
            selector(pie, outs, names),
        )
        loop = Loop(whole.without_input_rates(disturbances), disturbances, *roles)

        def close(design: Design, count: int, names: Sequence[str] = names) -> Feedback:
            gain, writer = (
                fitted(design, entries(ins, controls), entries(outs, names), count, local),
                Writer(plant),
            )
            laws = [
                f"{writer.signal(name, problem.inputs[name].distributed)} = "
                + writer.total(_typed(term, meanings, rewritten) for term in gain.terms(name))
                for name in controls
            ]
            fields = described(gain, pie) | {
                "sources": tuple(entry.name.removeprefix(_READ) for entry in gain.columns)
            }
            closed = writer.extended(laws, solved=controls)
            return Feedback(quantity=_QUANTITY, reason="", law="\n".join(laws), closed_loop=closed, **fields)

        yield Closing(loop.designed(free, budget.share(0.4), solver), close)


_READ = "reading "


def _readings(
    problem: Problem, controls: Sequence[str]
) -> tuple[dict[Component, Term], dict[Component, Term]]:
    """Return what a law may use: the states that evolve, and their values at the ends."""
    states, ends = {}, {}
    for name in dict.fromkeys(term.name for term in problem.terms if term.dt and term.name in problem.states):
        variable = problem.states[name]
        if variable.parent:
            signal = _carried(problem, name)[0]
            if signal.limits or (signal.name in problem.inputs and signal.name not in controls):
                continue
        states[Component(_READ + name, variable.label.piece)] = variable.term(name)
        for term in (Term(ONE, name, end, dx) for dx in range(variable.order) for end in problem.domain):
            if not variable.parent:
                ends[Component(f"{_READ}{term}")] = term
    return states, ends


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
