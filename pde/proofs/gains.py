"""Upper bounds on the H-infinity gain and the H2 norm, by dissipation inequalities."""

import math
from collections.abc import Callable, Iterator

import numpy as np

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


def hinf(
    subject: Subject, inputs: Names, outputs: Names, rtol: float, budget: Budget, solver: str | None
) -> Bound:
    ports, quantity = _ports(subject, inputs, outputs), "the H-infinity gain"
    if obstacle := subject.obstacle():
        return Bound(quantity=quantity, reason=obstacle)
    estimate = Estimate(Plant.of(subject.typed.pie, *ports)).peak
    posed = (_gain_program(plant, form) for plant, form in _candidates(subject, ports))
    return _least(posed, quantity, estimate, rtol, budget, solver)


def h2(
    subject: Subject, inputs: Names, outputs: Names, rtol: float, budget: Budget, solver: str | None
) -> Bound:
    ports, quantity = _ports(subject, inputs, outputs), "the H2 norm"
    if obstacle := subject.obstacle():
        return Bound(quantity=quantity, reason=obstacle)
    estimate = Estimate(Plant.of(subject.typed.pie, *ports)).impulse_norm
    posed = (_energy_program(plant, form) for plant, form in _candidates(subject, ports))
    return _least(posed, quantity, estimate, rtol, budget, solver)


def _ports(subject: Subject, inputs: Names, outputs: Names) -> tuple[list[str], list[str]]:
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


def _candidates(subject: Subject, ports: tuple[list[str], list[str]]) -> Iterator[tuple[Plant, Form]]:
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


def _least(
    posed: Iterator[Posed],
    quantity: str,
    estimate: float | None,
    rtol: float,
    budget: Budget,
    solver: str | None,
) -> Bound:
    """Return the first bound that is found; or a later one, while the estimate is far below."""
    target = (estimate * (1 + rtol)) ** 2 if estimate else None
    best: Bound | None = None
    for program, storage in posed:
        found = program._solve(budget.share(0.75), solver, rtol, target)
        if not found.certified or found.value is None:
            best = (
                best
                if best is not None
                else Bound(
                    quantity=quantity,
                    reason=f"no storage functional was found: {found.reason}",
                    estimate=estimate,
                )
            )
            continue
        value = float(np.nextafter(math.sqrt(max(found.value, 0)), math.inf))
        close = target is not None and found.value <= target
        reason = f"it is within {rtol:g} of the value for a discretization" if close else found.reason
        if best is None or value < best.value:
            certificate = storage.certificate(found)
            best = Bound(
                quantity=quantity, reason=reason, certificate=certificate, value=value, estimate=estimate
            )
        if not estimate or best.value <= estimate * (1 + max(rtol, 1e-2)):
            break
    assert best is not None
    return best
