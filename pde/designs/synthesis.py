"""From a design to a law that is proved: fit it at rising degrees, close the loop, and analyse that loop."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import attrs

from opvar.lpi.budget import Budget
from pde.conversion import delays
from pde.conversion.ends import without_poles
from pde.conversion.problem import Problem
from pde.designs.design import SLACK, Design
from pde.designs.fitting import Gain
from pde.errors import EquationError, PdeError
from pde.pie import Component, Pie
from pde.proofs import gains, lyapunov
from pde.proofs.energy import Rewritten
from pde.proofs.estimates import Estimate
from pde.proofs.plant import Plant
from pde.proofs.results import Feedback
from pde.proofs.subject import Subject
from pde.system import System

Outcome = TypeVar("Outcome", bound=Feedback)
SYNTHESIS_BUDGET = 30.0
_COUNTS = (1, 2, 3, 5, 7, 9, 12)
_EASY = 3
_NEAR = 1.25
_RTOL = 1e-2


class Closing(NamedTuple):
    """A design, and the rule that gives its law and closed loop from so many terms in each kernel."""

    design: Design | str
    close: Callable[..., Any]


def subject_of(plant: Any, caller: str) -> tuple[Subject, Problem]:
    if not isinstance(plant, System):
        raise EquationError(f"{caller} takes a pde.System, not a {type(plant).__name__}")
    subject = Subject(plant, caller)
    assert subject.problem is not None
    return subject, subject.problem


def explicit(subject: Subject, problem: Problem) -> Rewritten:
    """Return the problem in states that hold all of its memory: energy variables and delay lines."""
    rewritten = subject.first_order(without_poles(problem))
    return attrs.evolve(rewritten, problem=delays.as_transport(delays.noted(rewritten.problem)))


def has_waves(rewritten: Rewritten) -> bool:
    """Whether high frequencies travel undamped, so that acting at an end takes the values there."""
    states = rewritten.problem.states
    return any(
        s.distributed and not s.parent and (s.order == 1 or n in rewritten.meanings)
        for n, s in states.items()
    )


def entries(components: Iterable[Component], names: Sequence[str]) -> list[Component]:
    return [entry for entry in components if entry.name in names]


def described(gain: Gain, pie: Pie) -> dict[str, Any]:
    """Return the fields of a result that hold the gain."""
    sources, targets = (tuple(entry.name for entry in side) for side in (gain.columns, gain.rows))
    return {"gain": gain.operator(pie.T.domain), "sources": sources, "targets": targets}


def proved(closings: Iterable[Closing], failure: Outcome, budget: Budget, solver: str | None) -> Outcome:
    """Return the best law that can be proved; or `failure`, with the reason filled in."""
    best, reasons = failure, []
    for design, close in closings:
        if isinstance(design, str):
            reasons.append(f"the design inequality was not met: {design}")
            continue
        reasons.append("no law with polynomial kernels came near the design")
        for candidate, subject, peak in _promising(design, close):
            if SLACK * peak < best.value:
                found = _analysed(candidate, subject, budget, solver)
                best, reasons[-1] = (found if found.value < best.value else best), found.reason
            if best.value <= _NEAR * design.gain:
                return best
    return best if best.certified else attrs.evolve(best, reason=reasons[0])


def _promising(
    design: Design, close: Callable[[Design, int], Outcome]
) -> list[tuple[Outcome, Subject, float]]:
    """Return the simplest law that seems to keep the promise, or the best; then some easier to prove."""
    tried = {}
    for count in _COUNTS if design.readings.range.functions + design.actions.range.functions else (1,):
        try:
            candidate = close(design, count)
            subject = Subject(candidate.closed_loop, "the closed loop")
        except PdeError:  # A poor fit at the ends can make the loop ill-posed.
            continue
        if not subject.obstacle():
            pie = subject.typed.pie
            ports = ([entry.name for entry in side] for side in (pie.layout.inputs, pie.layout.outputs))
            tried[count] = candidate, subject, Estimate(Plant.of(pie, *ports)).peak
            if tried[count][2] <= design.gain:
                break
    ranked = sorted(tried, key=lambda count: tried[count][2])
    return [tried[count] for count in ranked[:1] + [count for count in ranked[1:] if count <= _EASY]]


def _analysed(candidate: Outcome, subject: Subject, budget: Budget, solver: str | None) -> Outcome:
    stability = lyapunov.prove(subject, False, None, budget.share(0.4), solver)
    if not stability:
        return attrs.evolve(candidate, reason=f"for the closed loop {stability.reason}")
    bound = gains.hinf(subject, None, None, _RTOL, budget.share(0.6), solver)
    proof = {name: getattr(bound, name) for name in ("certificate", "value", "estimate")}
    reason = "the loop is stable" if bound else f"for the closed loop {bound.reason}"
    return attrs.evolve(candidate, stability=stability, reason=reason, **proof)
