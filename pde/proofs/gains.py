"""Upper bounds on the H-infinity gain and the H2 norm, by dissipation inequalities."""

import math
from collections.abc import Callable, Iterator
from operator import attrgetter
from typing import NamedTuple

import attrs

from opvar import Opvar
from opvar.lpi import Expression, Program
from opvar.lpi.budget import Budget
from pde.errors import EquationError
from pde.proofs.estimates import Estimate
from pde.proofs.plant import Names, Plant, chosen, is_zero
from pde.proofs.results import Bound
from pde.proofs.storage import Storage
from pde.proofs.subject import Subject

Form = Callable[[Program, Opvar, Opvar], Storage]
Posed = tuple[Program, Storage]
Ports = tuple[list[str], list[str]]


def hinf(
    subject: Subject, inputs: Names, outputs: Names, rtol: float, budget: Budget, solver: str | None
) -> Bound:
    return _least(_HINF, subject, _ports(subject, inputs, outputs), rtol, budget, solver)


def h2(
    subject: Subject, inputs: Names, outputs: Names, rtol: float, budget: Budget, solver: str | None
) -> Bound:
    return _least(_H2, subject, _ports(subject, inputs, outputs), rtol, budget, solver)


def _ports(subject: Subject, inputs: Names, outputs: Names) -> Ports:
    layout = subject.typed.pie.layout
    ports = (
        chosen(inputs, (entry.name for entry in layout.inputs), "input"),
        chosen(outputs, (entry.name for entry in layout.outputs), "output"),
    )
    if not all(ports):
        raise EquationError(
            f"a gain needs an {'output' if ports[0] else 'input'}; declare them as in "
            'System(..., inputs=["w"], outputs={"y": "integral(u(s, t), s, 0, 1)"})'
        )
    return ports


def _candidates(subject: Subject, ports: Ports) -> Iterator[tuple[Plant, Form]]:
    for realization in subject.realizations():
        for form in (Storage.on_state, Storage.general):
            yield realization.plant(*ports), form


def _gain_program(plant: Plant, form: Form) -> Posed:
    """``V' + |y|² <= square |w|²``."""
    program = Program(plant.T.domain)
    T, A, C, w = plant.joined
    V, square = form(program, T, A), program.scalar()
    program.require(V.kernel >= 0, V.rate + program.constant(C).H @ C <= square * (w.H @ w), square >= 0)
    program.minimize(square)
    return program, V


def _energy_program(plant: Plant, form: Form) -> Posed:
    """``V' + |y|² <= 2 <w, N T v>`` and ``N* W⁻¹ N <= V``: an impulse e gives the energy ``<e, W e>``."""
    if plant.B.source.functions > plant.C.range.functions and is_zero(plant.Tw):
        plant = plant.dual()
    program = Program(plant.T.domain)
    T, A, C, w = plant.joined
    V = form(program, T, A)
    N = program.operator(w.range, T.range if V.bounded else T.source)
    W = program.operator(w.range, self_adjoint=True, multiplier=False)
    supply = w.H @ (N @ T if V.bounded else N)
    program.require(Expression._block([[W, N], [N.H, V.kernel]]) >= 0)
    program.require(V.rate + program.constant(C).H @ C <= supply + supply.H)
    program.minimize(W.trace())
    return program, V


class Measure(NamedTuple):
    """A quantity, its estimate, and the program whose least value is above its square."""

    quantity: str
    estimated: Callable[[Estimate], float | None]
    posed: Callable[[Plant, Form], Posed]


_HINF = Measure("the H-infinity gain", attrgetter("peak"), _gain_program)
_H2 = Measure("the H2 norm", attrgetter("impulse_norm"), _energy_program)


def _least(
    measure: Measure, subject: Subject, ports: Ports, rtol: float, budget: Budget, solver: str | None
) -> Bound:
    """Return the first bound that is found; or a later one, while the estimate is far below."""
    if obstacle := subject.obstacle():
        return Bound(quantity=measure.quantity, reason=obstacle)
    estimate = measure.estimated(Estimate(Plant.of(subject.typed.pie, *ports)))
    target = (estimate * (1 + rtol)) ** 2 if estimate else None
    best = Bound(quantity=measure.quantity, reason="", estimate=estimate)
    for plant, form in _candidates(subject, ports):
        program, storage = measure.posed(plant, form)
        found = program._solve(budget.share(0.75), solver, rtol, target)
        square = max(found.value or 0.0, 0.0)
        if (value := math.nextafter(math.sqrt(square), math.inf)) < best.value:
            close = target is not None and square <= target
            reason = f"it is within {rtol:g} of the value for a discretization" if close else found.reason
            best = attrs.evolve(best, reason=reason, certificate=storage.certificate(found), value=value)
        elif not best.reason:
            best = attrs.evolve(best, reason=f"no storage functional was found: {found.reason}")
        if best.certified and (not estimate or best.value <= estimate * (1 + max(rtol, 1e-2))):
            break
    return best
