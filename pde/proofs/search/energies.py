"""Witnesses for neutral stability: the plain norm, and energies that are conserved exactly."""

from collections.abc import Iterator

import numpy as np
import sympy

from opvar.numerics.chebyshev import chebyshev_values
from pde.proofs.claims import Shape, Witness
from pde.proofs.plant import diagonal
from pde.proofs.search import barrier, exact
from pde.proofs.search.proposals import Proposer
from pde.proofs.search.riccati import short_decimals
from pde.proofs.search.sections import degree_of, family_matrices
from pde.proofs.search.work import spend_on_entries

_POINTS = (1 - 1e-4) * np.cos(np.linspace(0, np.pi, 9))


def energies(proposer: Proposer) -> Iterator[Witness]:
    plant = proposer.plant
    lengths = [sympy.Rational(int(size.p), int(size.q)) for size in proposer.structure.lengths]
    yield proposer.returned(
        Witness(Shape.COERCIVE, diagonal([1] * plant.space.finite + lengths, plant.space))
    )
    for degree in sorted({0, 2, min(degree_of(plant.A), 8)}) if plant.space.functions else [0]:
        if witness := _conserved(proposer, degree):
            yield witness


def _conserved(proposer: Proposer, degree: int) -> Witness | None:
    """Solve ``dV/dt = 0`` over the rationals, and look among its solutions for a coercive one."""
    plant, generators = proposer.plant, proposer.structure.energies(degree)
    if not (members := len(generators)):
        return None
    spend_on_entries(
        proposer.budget, members * sum(plant.source) ** 2 * (degree + degree_of(plant.A) + 3) ** 2
    )
    P = exact.family(generators, plant.space)
    half = plant.A.H @ (P @ plant.U)
    blocks = [exact.by_member(block, members) for block in exact.read_form(half + half.H, members)]
    basis = exact.equalities(blocks, members).null_space()
    if not (count := basis.shape[0]):
        return None
    F = exact.read_form(plant.weight @ P, members).map(
        lambda b: exact.side_by_side(basis @ exact.by_member(b, members))
    )
    series = exact.form_series(F)
    conditions = [family_matrices(series, count, degree + 4)[None]]
    if functions := plant.space.functions:
        values = chebyshev_values(series[3][:, 0], _POINTS)
        conditions.append(values.reshape(len(_POINTS), functions, count, functions).swapaxes(1, 2))
    weights = barrier.centre(conditions, proposer.budget)
    if weights is None or (rounded := short_decimals(conditions, weights, False)) is None:
        return None
    return proposer.returned(Witness(Shape.COERCIVE, proposer.combination(generators, basis, rounded)))
