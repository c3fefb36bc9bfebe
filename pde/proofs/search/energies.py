"""Witnesses for neutral stability: the plain norm, and energies that are conserved exactly."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy

from opvar.checker.rationals import Rationals
from opvar.numerics.chebyshev import chebyshev_values
from pde.proofs.claims import Shape, Witness
from pde.proofs.plant import diagonal
from pde.proofs.search import barrier, exact
from pde.proofs.search.proposals import Proposer
from pde.proofs.search.riccati import short_decimals
from pde.proofs.search.sections import degree_of, family_matrices
from pde.proofs.search.work import spend_on_entries

# Where the multiplier is sampled. The ends are left out by a hair, as a weight may vanish there.
_POINTS = (1 - 1e-4) * np.cos(np.linspace(0, np.pi, 9))
_HIGHEST_DEGREE = 8


class Conserved(NamedTuple):
    """The combinations of some generators that are conserved, and the `conditions` for one to be coercive."""

    generators: list[exact.Generator]
    basis: Rationals
    conditions: barrier.Blocks


def energies(proposer: Proposer) -> Iterator[Witness]:
    space = proposer.plant.space
    lengths = [sympy.Rational(int(size.p), int(size.q)) for size in proposer.structure.lengths]
    yield proposer.returned(Witness(Shape.COERCIVE, diagonal([1] * space.finite + lengths, space)))
    for degree in energy_degrees(proposer):
        if (family := conserved_family(proposer, degree)) is None:
            continue
        weights = barrier.centre(family.conditions, proposer.budget)
        if weights is not None and (short := short_decimals(family.conditions, weights, False)):
            local = proposer.combination(family.generators, family.basis, short)
            yield proposer.returned(Witness(Shape.COERCIVE, local))


def energy_degrees(proposer: Proposer) -> list[int]:
    plant = proposer.plant
    return sorted({0, 2, min(degree_of(plant.A), _HIGHEST_DEGREE)}) if plant.space.functions else [0]


def conserved_family(proposer: Proposer, degree: int) -> Conserved | None:
    """Solve ``dV/dt = 0`` over the rationals."""
    plant, generators = proposer.plant, proposer.structure.energies(degree)
    if not (members := len(generators)):
        return None
    terms = (degree + degree_of(plant.A) + 3) ** 2
    spend_on_entries(proposer.budget, members * sum(plant.source) ** 2 * terms)
    P = exact.family(generators, plant.space)
    half = plant.A.H @ (P @ plant.U)
    blocks = [exact.by_member(block, members) for block in exact.read_form(half + half.H, members)]
    basis = exact.equalities(blocks, members).null_space()
    if not (count := basis.shape[0]):
        return None
    series = exact.form_series(exact.combined(exact.read_form(plant.weight @ P, members), basis))
    conditions = [family_matrices(series, count, degree + 4)[None]]
    if functions := plant.space.functions:
        values = chebyshev_values(series[3][:, 0], _POINTS)
        conditions.append(values.reshape(len(_POINTS), functions, count, functions).swapaxes(1, 2))
    return Conserved(generators, basis, conditions)
