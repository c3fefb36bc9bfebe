"""Exponential stability."""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

from opvar.lpi import Program
from opvar.lpi.budget import Budget
from pde.proofs.approach import approach
from pde.proofs.plant import Plant
from pde.proofs.results import Stability
from pde.proofs.storage import Storage, weighted_square
from pde.proofs.subject import Realization, Subject

_RATE_TOLERANCE = 1e-3


class Attempt(NamedTuple):
    program: Program
    storage: Storage
    notion: str
    norm: str


Poser = Callable[[float | None], Attempt]


def prove(subject: Subject, dual: bool, rate: float | None, budget: Budget, solver: str | None) -> Stability:
    """Try each inequality in turn, the one with the strongest conclusion first."""
    return _first(subject, attempts(subject, dual), rate, budget, solver)[0]


def fastest(subject: Subject, dual: bool, budget: Budget, solver: str | None) -> Stability:
    """Return the proof with the highest decay rate that the inequality which proves stability gives."""
    plain, attempt = _first(subject, attempts(subject, dual), None, budget, solver)
    if not plain:
        return plain
    edge = -subject.estimate.abscissa if math.isfinite(subject.estimate.abscissa) else subject.estimate.rate

    def certify(rate: float) -> Stability:
        return _first(subject, attempt, rate, budget.share(0.4), solver)[0]

    return approach(certify, 0.0, plain, edge, _RATE_TOLERANCE * edge)[1]


def _first(
    subject: Subject, tries: Iterable[Poser], rate: float | None, budget: Budget, solver: str | None
) -> tuple[Stability, list[Poser]]:
    if obstacle := subject.obstacle(rate or 0.0):
        return Stability(reason=obstacle), []
    reasons = []
    for pose in tries:
        program, storage, notion, norm = pose(rate)
        found = program._solve(budget.share(0.75), solver)
        if found.certified:
            reason = f"a Lyapunov inequality holds at degree {found.degree}"
            proof = storage.certificate(found)
            result = Stability(reason=reason, certificate=proof, notion=notion, norm=norm, decay_rate=rate)
            return result, [pose]
        reasons.append(found.reason)
    return Stability(reason=f"no Lyapunov operator was found: {reasons[0]}"), []


def attempts(subject: Subject, dual: bool) -> Iterator[Poser]:
    for realization in subject.realizations():
        yield partial(_coercive, realization, dual)
    if not dual:
        estimate = subject.estimate
        slow = max(1e-2 * min(-estimate.abscissa, estimate.rate), 1e-8 * estimate.rate)
        for realization in subject.realizations():
            yield partial(_from_smooth_data, realization, slow)


def _coercive(realization: Realization, dual: bool, rate: float | None) -> Attempt:
    """``V = <T v, P T v>`` with P coercive; the dual shows decay of v, by way of the adjoint system."""
    plant = Plant.of(realization.pie).dual() if dual else realization.plant()
    program = Program(plant.T.domain)
    V = Storage.on_state(program, plant.T, plant.A)
    program.require(V.unknown > 0, V.rate + 2 * (rate or 0) * V.value <= -weighted_square(program, plant.T))
    held = _fundamental(realization) if dual else realization.held
    return Attempt(program, V, "exponential stability", _norm(held, plant))


def _from_smooth_data(realization: Realization, slow: float, rate: float | None) -> Attempt:
    """V is above the norm of ``T v``, but is bounded only by that of v."""
    plant = realization.plant()
    program = Program(plant.T.domain)
    V = Storage.general(program, plant.T, plant.A)
    program.require(V.value >= weighted_square(program, plant.T), V.rate <= -2 * (rate or slow) * V.value)
    norm = f"{_norm(realization.held, plant)}, relative to {_norm(_fundamental(realization), plant)} at t = 0"
    return Attempt(program, V, "exponential decay from smooth data", norm)


def _fundamental(realization: Realization) -> str:
    names = (re.sub(r"(_[xt]+)_", r"\1", entry.name) for entry in realization.pie.layout.fundamental)
    return ", ".join(dict.fromkeys(names))


def _norm(held: str, plant: Plant) -> str:
    return f"the {'L2' if plant.T.range.functions else 'Euclidean'} norm of " + (
        f"({held})" if "," in held else held
    )
