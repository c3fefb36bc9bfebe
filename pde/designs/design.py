"""The inequality of H-infinity state feedback. An observer is the same thing for the adjoint plant."""

from __future__ import annotations

import math
from collections.abc import Sequence

import attrs
import numpy as np

import opvar
from opvar import Opvar
from opvar.lpi import Expression, Program
from opvar.lpi.budget import Budget
from pde.proofs.estimates import Estimate
from pde.proofs.plant import Plant
from pde.proofs.storage import weighted_square

SLACK = 1.05
"""Gains grow without bound at the optimum itself, so the design stays this far above it."""
_PENALTY = 0.1


@attrs.frozen(eq=False)
class Design:
    """For the closed loop's functional, the `actions` that it asks for from the `readings` on offer.

    Both are operators on the adjoint state. An error in the actions counts against the `dissipation`.
    """

    gain: float
    actions: Opvar
    readings: Opvar
    dissipation: Opvar


@attrs.frozen(eq=False)
class Loop:
    """A plant, and selectors of its inputs and outputs for each of their four roles."""

    plant: Plant
    disturbances: Opvar
    controls: Opvar
    regulated: Opvar
    readings: Opvar

    def designed(self, free: Sequence[int], budget: Budget, solver: str | None) -> Design | str:
        """Return a design near the least gain, or why there is none. The `free` controls cost nothing."""
        program, square, _ = self._program(free, None)
        program.minimize(square)
        least = program._solve(budget.share(0.8), solver, SLACK - 1, patience=1)
        if not least.certified or least.value is None:
            return least.reason
        program, _, parts = self._program(free, least.value * SLACK**2)
        found = program._solve(budget, solver, degree=least.degree)
        if not found.certified:
            return found.reason
        return Design(math.sqrt(least.value) * SLACK, *(found[part] for part in parts))

    def _program(
        self, free: Sequence[int], fixed: float | None
    ) -> tuple[Program, Expression, list[Expression]]:
        """With ``Y = [Q; K Q]`` the closed loop's dual dissipation inequality is linear."""
        plant, f, w = self.plant, self.controls.H, self.disturbances.H
        steered = attrs.evolve(plant, Tw=plant.Tw @ f, B=plant.B @ f, D=plant.D @ f)
        T, A, outputs, actions = steered.joined
        C, D = self.regulated @ outputs, self.regulated @ plant.D @ w
        if len(free):
            penalty = self._penalty(steered, free) @ actions
            C, D = opvar.block([[C], [penalty]]), opvar.block([[D], [0 * (penalty @ T.H @ plant.B @ w)]])
        program = Program(T.domain)
        Y, square = program.operator(T.source, T.range), program.scalar()
        # The rows of the plant and the regulated outputs together.
        first, second = (opvar.block([pair]) for pair in _projections(T, C))
        flow, entry = opvar.block([[A], [C]]) @ Y @ first, program.constant(opvar.block([[plant.B @ w], [D]]))
        bound = (square if fixed is None else fixed) * program.constant(second.H @ second)
        value, rate = program.constant(T) @ Y, program.constant(A) @ Y
        # Q = 0 would stand for an infinite gain, so the functional must weigh every state.
        program.require(value == value.H, value >= weighted_square(program, plant.T.H))
        program.require(bound >= flow + flow.H + entry @ entry.H, square >= 0)
        parts = [program.constant(left) @ Y for left in (actions, self.readings @ outputs)]
        return program, square, [*parts, -(rate + rate.H)]

    def _penalty(self, steered: Plant, free: Sequence[int]) -> Opvar:
        """Return small weights on the free controls, in the units of the regulated outputs."""
        unit, rows = opvar.identity(steered.B.source, domain=steered.T.domain), []
        for k in free:
            one, out = unit[:, k], self.regulated
            alone = Plant(
                steered.T,
                steered.A,
                steered.Tw @ one,
                steered.B @ one,
                out @ steered.C,
                out @ steered.D @ one,
            )
            estimate = Estimate(alone)
            effect = float(np.linalg.norm(estimate.fine.response(estimate.rate * (0.5 + 0.4j)), 2))
            rows.append([_PENALTY * (effect if 0 < effect < math.inf else 1.0) * one.H])
        return opvar.block(rows)


def _projections(T: Opvar, C: Opvar) -> list[list[Opvar]]:
    spaces = T.range, C.range
    return [
        [opvar.zero(own, other, domain=T.domain) + int(i == j) for j, other in enumerate(spaces)]
        for i, own in enumerate(spaces)
    ]
