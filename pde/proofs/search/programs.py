"""The last resort: the inequalities of a claim as a semidefinite program, with polynomial kernels in P."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import attrs

import opvar
from opvar.lpi import Expression, Program, Solution, solvers
from opvar.support.budget import Budget
from pde.proofs.claims import Claim, Kind, NoProof, Shape, Unknowns, Witness, inequalities
from pde.proofs.plant import Plant, zero_rows
from pde.proofs.search.gains import decimal_above, with_impulses


class Found(NamedTuple):
    """A claim with its bound, and the witness. It is `floating` if the program had no exact solution."""

    claim: Claim
    witness: Witness
    floating: bool


class Unfinished(NoProof):
    """The budget ended a program. `needed` would not have."""

    def __init__(self, reason: str, needed: float) -> None:
        super().__init__(reason)
        self.needed = needed


def have_solver() -> bool:
    try:
        solvers.chosen(None)
    except ImportError:
        return False
    return True


def shapes(plant: Plant, claim: Claim, dual: bool) -> list[Shape]:
    """Return the kinds of functional to try, the one with the strongest conclusion first."""
    alone = plant.is_weighted or claim.kind is Kind.NEUTRAL or (dual and not claim.kind.is_gain)
    return [Shape.COERCIVE] if alone else [Shape.COERCIVE, Shape.GENERAL]


def solved(
    plant: Plant,
    claim: Claim,
    shape: Shape,
    slow: Any,
    goal: tuple[float | None, float],
    budget: Budget,
    solver: str | None,
) -> Found:
    """Solve the program. `slow` is a rate well below that of the system; `goal` is a target and its rtol."""
    program, general, (target, rtol) = Program(), shape is Shape.GENERAL, goal
    known = plant.map(lambda operator: program.constant(operator) if sum(operator.range) else operator)
    if general:
        P = program.operator(plant.space, plant.source)
        program.require(known.T.H @ P == P.H @ known.T)
    else:
        P = program.operator(plant.space, self_adjoint=not plant.is_weighted)
        if plant.is_weighted:
            program.require(known.weight @ P == P.H @ known.weight)
    V, square = Unknowns(shape, P, 0), program.scalar()
    if claim.kind is Kind.H2:
        impulse = program.operator(plant.W.range, self_adjoint=True, multiplier=False)
        V = V._replace(
            impulse=impulse, cross=program.operator(plant.W.range, plant.source if general else plant.space)
        )
    posed = attrs.evolve(
        claim, bound=0, decay_rate=claim.decay_rate or (slow if general and not claim.kind.is_gain else None)
    )
    value, dissipation, *more = (F + F.H for _, F in inequalities(plant, posed, V))
    if claim.kind is Kind.HINF:
        dissipation = dissipation + 2 * square * (known.W.H @ plant.input_norm @ plant.W)
    if claim.kind is Kind.EXPONENTIAL and not general:
        dissipation = dissipation - _weighted_square(program, plant)
    if claim.kind is Kind.H2:
        program.require(value >= 0, dissipation >= 0, *(F >= 0 for F in more))
        program.minimize((plant.input_norm.inverse() @ V.impulse).trace())
    elif claim.kind is Kind.HINF:
        program.require(value >= 0, dissipation >= 0, square >= 0)
        program.minimize(square)
    elif general:
        program.require(value >= _weighted_square(program, plant), dissipation >= 0)
    elif plant.is_weighted:
        program.require(value >= _positive(program) * known.weight, dissipation >= 0)
    else:
        program.require(value > 0, dissipation >= 0)
    solution = program.search(budget, solver, rtol, target and target**2)
    if not solution:
        raise Unfinished(solution.reason, solution.needed) if solution.needed else NoProof(solution.reason)
    return _found(plant, claim, V, solution, rtol)


def _found(plant: Plant, claim: Claim, V: Unknowns, solution: Solution, rtol: float) -> Found:
    witness = Witness(V.shape, solution.exact(V.P))
    if claim.kind is Kind.H2:
        bound, witness = with_impulses(
            plant, witness, solution.exact(V.impulse), solution.exact(V.cross), rtol
        )
        claim = attrs.evolve(claim, bound=bound)
    elif claim.kind is Kind.HINF:
        claim = attrs.evolve(
            claim, bound=decimal_above(math.sqrt(max(solution.value or 0, 0)) * (1 + 1e-14), rtol)
        )
    return Found(claim, witness, solution.rigor == "floating")


def _positive(program: Program) -> Expression:
    weight = program.scalar()
    program.require(weight > 0)
    return weight


def _weighted_square(program: Program, plant: Plant) -> Expression:
    """Return ``T* W U`` for a new positive diagonal W: a norm in no particular units."""
    total = program.constant(opvar.zero(plant.source))
    for row in (~zero_rows(plant.T)).nonzero()[0].tolist():
        half = program.constant(plant.T[row, :]).H @ plant.U[row, :]
        total = total + _positive(program) * (half + half.H)
    return total
