"""Witnesses at several values of the parameters, found together so that their interpolant is one too.

The energy of ``u_tt = c² u_xx`` weighs the strain by c². Witnesses that are found apart each meet such an
equality, but their interpolant does not. Here the local parts at a grid of nodes are made to lie on one
polynomial in the parameters. With enough nodes, it then meets the equalities everywhere.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import reduce
from operator import add

import flint
import numpy as np

from opvar.checker.rationals import Rationals
from opvar.support.budget import Budget
from pde.proofs.claims import Shape, Witness
from pde.proofs.search import barrier
from pde.proofs.search.energies import conserved_family, energy_degrees
from pde.proofs.search.proposals import Proposer
from pde.proofs.search.riccati import Family, Supply, short_decimals

Node = tuple[int, ...]
# Numbers of moments beyond the fewest, and the richest family, to try.
_EXTRA_MOMENTS, _FAMILIES = (3, 8), 3
# Interpolation magnifies rounding, which may therefore take only this share of the margin.
_LOSS = 1e-3


def joint_witnesses(
    proposers: Mapping[Node, Proposer], wanted: Sequence[Node], degrees: Sequence[int], supply: Supply | None
) -> list[Witness] | None:
    """Return a witness at each `wanted` node of an even grid, with local parts of the given degrees."""
    each = [(family for family in own.families(supply) if not family.nominal) for own in proposers.values()]
    for found in itertools.islice(zip(*each, strict=False), _FAMILIES):
        families: dict[Node, Family] = dict(zip(proposers, found, strict=True))
        if len({family.face.basis.shape[1] for family in found}) > 1:
            break
        basis = _joint_basis({node: family.face.basis for node, family in families.items()}, degrees)
        for extra in _EXTRA_MOMENTS if basis else ():
            count = max(family.least_count for family in found) + extra
            levels = {node: proposers[node].level(families[node], count) for node in wanted}
            blocks = {node: level.conditions(supply) for node, level in levels.items()}
            if (weights := _weights(basis, blocks, supply is not None, proposers[wanted[0]].budget)) is None:
                continue
            solutions = {node: level.solve(supply, weights[node], False) for node, level in levels.items()}
            witnesses = [own and proposers[n].rounded(levels[n], own, _LOSS) for n, own in solutions.items()]
            if all(witnesses):
                return witnesses  # type: ignore[return-value]
    return None


def joint_energies(
    proposers: Mapping[Node, Proposer], wanted: Sequence[Node], degrees: Sequence[int]
) -> list[Witness] | None:
    """Do the same for energies that are conserved."""
    first = proposers[wanted[0]]
    for degree in energy_degrees(first):
        families = {node: conserved_family(own, degree) for node, own in proposers.items()}
        found = {node: family for node, family in families.items() if family}
        if len(found) < len(families) or len({family.basis.shape[1] for family in found.values()}) > 1:
            continue
        basis = _joint_basis({node: family.basis for node, family in found.items()}, degrees)
        if basis and (
            weights := _weights(basis, {n: found[n].conditions for n in wanted}, False, first.budget)
        ):
            parts = ((proposers[n], found[n].generators, found[n].basis, weights[n]) for n in wanted)
            return [own.returned(Witness(Shape.COERCIVE, own.combination(a, b, c))) for own, a, b, c in parts]
    return None


def _joint_basis(bases: Mapping[Node, Rationals], degrees: Sequence[int]) -> dict[Node, Rationals]:
    """Return for each node ``[joint member, own member]``: polynomial families, of the least degrees."""
    sizes = [basis.shape[0] for basis in bases.values()]
    ends = dict(zip(bases, itertools.pairwise(itertools.accumulate(sizes, initial=0)), strict=True))
    whole = Rationals.identity(sum(sizes))
    # The weight of each generator at each node, as a function of all the members.
    values = {node: bases[node].transpose() @ whole[slice(*ends[node])] for node in bases}

    def differences(axis: int, order: int, generators: slice) -> Rationals:
        rows = [Rationals.zeros(0, sum(sizes))]
        for node in bases:
            line = [(*node[:axis], node[axis] + k, *node[axis + 1 :]) for k in range(order + 1)]
            if line[-1] in bases:
                terms = (
                    values[n][generators] * ((-1) ** k * math.comb(order, k)) for k, n in enumerate(line)
                )
                rows.append(reduce(add, terms))
        return Rationals.joined(rows, 0)

    def rank(null: Rationals) -> int:
        return len(null[:, : sizes[0]].echelon()[1]) if null.shape[0] else 0

    every = [differences(axis, degree + 1, slice(None)) for axis, degree in enumerate(degrees)]
    null = Rationals.joined(every, 0).null_space()
    if not (full := rank(null)):
        return {}
    # Weights that are free to vary would do so roughly, and spoil the interpolant.
    count = next(iter(bases.values())).shape[1]
    for order, axis, generator in itertools.product((1, 2), range(len(degrees)), range(count)):
        rows = differences(axis, order, slice(generator, generator + 1)) @ null.transpose()
        if rank(smoother := (rows.null_space() @ null).in_lowest_terms()) == full:
            null = smoother
    return {node: null[:, slice(*ends[node])] for node in bases}


def _weights(
    basis: Mapping[Node, Rationals], blocks: Mapping[Node, barrier.Blocks], supplied: bool, budget: Budget
) -> dict[Node, list[flint.fmpq]] | None:
    joined = []
    for node, groups in blocks.items():
        mixing = basis[node].floats()
        if supplied:
            mixing = np.pad(mixing, (0, 1))
            mixing[-1, -1] = 1
        joined += [np.tensordot(mixing, group, (1, 1)).swapaxes(0, 1) for group in groups]
    weights = barrier.centre(joined, budget)
    if weights is None or (short := short_decimals(joined, weights, supplied, _LOSS)) is None:
        return None
    own, supply = (short[:-1], short[-1:]) if supplied else (short, [])
    return {node: [*(Rationals.of(own) @ basis[node]).fractions(), *supply] for node in blocks}
