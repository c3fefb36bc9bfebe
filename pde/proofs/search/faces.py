"""The exact equalities that P must meet, before the dissipation can be coercive in what remains.

Integration by parts frees boundary values that the state does not see, such as ``u_x(1)`` beside u in H¹.
Call a vector with ``T ξ = 0`` a *layer*. Where the dissipation of a layer n vanishes for every P of a family,
so must its pairing with everything. That gives equalities on the family, and ``X r(n) = g(n)`` on the matrix
of finite rank, where r takes the moments of ``A ξ``.
"""

from __future__ import annotations

import math
from functools import cached_property

import attrs
import numpy as np

import opvar
from opvar.checker.forms import Form
from opvar.checker.polynomials import at_one
from opvar.checker.rationals import Rationals
from opvar.spaces import Space
from opvar.support.budget import Budget
from pde.proofs.plant import Plant, zero_rows
from pde.proofs.search import exact
from pde.proofs.search.ansatz import Ansatz, Generator
from pde.proofs.search.work import spend_on_entries

# The last two members of a family of dissipations are |w|² and |y|².
SUPPLIES = 2


class Moments:
    """The moments of ``T ξ`` and ``A ξ``, as functionals of the reduced variables."""

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self._adjoints = exact.read_form(plant.T.H), exact.read_form(plant.A.H)
        self._known: dict[tuple[int, bytes, int], Rationals] = {}

    def of_state(self, depths: np.ndarray, count: int) -> Rationals:
        return self._functionals(0, depths, count)

    def of_rate(self, depths: np.ndarray, count: int) -> Rationals:
        return self._functionals(1, depths, count)

    def _functionals(self, side: int, depths: np.ndarray, count: int) -> Rationals:
        key = side, depths.tobytes(), count
        if key not in self._known:
            self._known[key] = exact.moment_functionals(self._adjoints[side], depths, count)
        return self._known[key]

    @cached_property
    def _unseen(self) -> Form:
        """The adjoint of what vanishes on a layer; its first finite rows are the finite inputs."""
        plant = self.plant
        return exact.read_form(opvar.block([[plant.W], [plant.T + plant.algebraic @ plant.A]]).H)

    def _on_polynomials(self, depths: np.ndarray, count: int) -> Rationals:
        space = reduced_space(self.plant.source, depths)
        tests = count + max(*self._unseen.S.shape[:2], *self._unseen.W.shape[:2], self._unseen.R.shape[0]) + 1
        functionals = exact.moment_functionals(self._unseen, depths, tests)
        return exact.paired(functionals, Rationals.identity(space.finite + count * space.functions), space)

    def driven_layers(self, depths: np.ndarray) -> Rationals:
        """Return as columns the layers that have one finite input at 1, and the others at 0."""
        inputs, count = self.plant.W.range.finite, int(depths.max(initial=0)) + 1
        rows = self._on_polynomials(depths, count)
        basis = rows[inputs:].null_space()
        jumps = basis @ _jumps(self.plant.source, depths, depths, count)
        found, pivots = Rationals.joined([basis @ rows[:inputs].transpose(), jumps, basis], 1).echelon()
        return found[np.array(pivots, int) < inputs, inputs + jumps.shape[1] :].transpose()

    def layers(self, depths: np.ndarray, orders: np.ndarray) -> Rationals:
        """Return a basis, as columns, in which the layers that show least stand apart from the others."""
        space = reduced_space(self.plant.source, depths)
        count = int(max(orders.max(initial=0), depths.max(initial=0))) + 1
        size = space.finite + count * space.functions
        if not depths.any():
            return Rationals.zeros(size, 0)
        basis = self._on_polynomials(depths, count).null_space()
        if not basis.shape[0]:
            return Rationals.zeros(size, 0)
        jumps = basis @ _jumps(self.plant.source, depths, orders, count)
        rows, pivots = Rationals.joined([jumps, basis], 1).echelon()
        return rows[np.array(pivots) < jumps.shape[1], jumps.shape[1] :].transpose()


def reduced_space(source: Space, depths: np.ndarray) -> Space:
    return Space(source.finite + int(depths.sum()), source.functions)


def end_columns(source: Space, depths: np.ndarray) -> list[tuple[int, int]]:
    """Return the function, and the derivative of its w, that each added finite variable is a value of."""
    levels = range(depths.max(initial=0))
    return [(int(i), int(depths[i]) - 1 - level) for level in levels for i in np.flatnonzero(depths > level)]


def _jumps(source: Space, depths: np.ndarray, orders: np.ndarray, count: int) -> Rationals:
    """Return, as columns, the jumps of the derivatives of each w at the ends; the lowest come first."""
    space, columns = reduced_space(source, depths), []
    ends = sorted(enumerate(end_columns(source, depths)), key=lambda end: (end[1][1], orders[end[1][0]]))
    for index, (function, order) in ends:
        lower, upper = np.zeros((2, space.finite + count * space.functions), object)
        powers = slice(space.finite + function, None, space.functions)
        lower[powers][order], upper[source.finite + index] = 1, 1
        upper[powers] = [-math.perm(power, order) for power in range(count)]
        columns += [lower, upper]
    return Rationals(np.array(columns, object).reshape(-1, space.finite + count * space.functions).T)


@attrs.frozen(eq=False)
class Face:
    """A family that meets the equalities: ``basis[j]`` has the weights of the generators in its j-th member.

    `dissipation` holds the reduced forms of the members and the supplies, and `multipliers` the R0 of P. The
    `silent` layers are those without dissipation, and ``targets[j]`` is their g. The others are `loud`.
    """

    generators: list[Generator]
    basis: Rationals
    depths: np.ndarray
    dissipation: Form
    multipliers: Rationals
    silent: Rationals
    loud: Rationals
    targets: Rationals

    @property
    def members(self) -> int:
        return self.basis.shape[0]


def face_of(moments: Moments, ansatz: Ansatz, deepest: np.ndarray, budget: Budget) -> Face | None:
    """Return the part of a family that can be coercive, with no depth past the `deepest`; or None."""
    plant, generators = moments.plant, ansatz.generators
    members = len(generators) + SUPPLIES
    P = exact.family(generators, plant.space)
    half = plant.A.H @ (P @ (plant.algebraic @ plant.A - plant.U))
    whole = half + half.H
    for k, (rows, norm) in enumerate(((plant.W, plant.input_norm), (plant.C, plant.output_norm))):
        whole += rows.H @ norm @ rows * exact.INDEX ** (len(generators) + k)
    spend_on_entries(budget, members * sum(plant.source) ** 2 * math.prod(np.add(whole.R1.degrees[:2], 1)))
    F, depths = exact.read_form(whole, members), ansatz.depths
    inputs = ~zero_rows(plant.W.H)[plant.source.finite :]
    while (depths <= deepest).all():
        reduced, equalities = exact.reduced_family(F, depths, members)
        ends = _diagonal_at_ends(reduced, members)
        # A multiplier that the equalities force to vanish at an end has no margin, so it must vanish.
        idle = ~ends[:, 0].nonzero.any(axis=0) & ~inputs
        if not idle.any():
            layers = moments.layers(depths, deepest)
            basis, silent, targets = _with_layers(moments, reduced, depths, layers, equalities)
            forced = ends.nonzero.any(axis=0) & ~(basis @ ends).nonzero.any(axis=0)
            idle = forced.any(axis=0) & ~inputs
        if idle.any():
            depths = depths + idle
            continue
        supplies = basis[:, -SUPPLIES:].nonzero
        own = ~supplies.any(axis=1)
        if (
            supplies.sum() != SUPPLIES
            or basis[~own].nonzero.sum() != SUPPLIES
            or (generators and not own.any())
        ):
            return None
        dissipation = exact.combined(reduced, basis)
        multipliers = basis[own] @ exact.by_member(exact.read_form(P, members).R, members)
        parts = layers[:, silent], layers[:, ~silent], basis[own] @ targets
        return Face(generators, basis[own][:, :-SUPPLIES], depths, dissipation, multipliers, *parts)
    return None


def _diagonal_at_ends(F: Form, members: int) -> Rationals:
    """Return ``[member, place, function]``: the multiplier's diagonal at a generic point, at 0 and at 1."""
    R = exact.by_member(F.R, members).rearranged(
        lambda a: a.diagonal(axis1=3, axis2=4)[:, :, 0].swapaxes(0, 1)
    )
    generic = Rationals.of([[7**k * 17 ** (R.shape[0] - k) for k in range(R.shape[0])]]) @ R
    return Rationals.joined([generic, R[:1], at_one(R)], 0).transpose(1, 0, 2)


def _with_layers(
    moments: Moments, F: Form, depths: np.ndarray, layers: Rationals, equalities: Rationals
) -> tuple[Rationals, np.ndarray, Rationals]:
    """Return the weights that are left, which layers are silent, and their g for each member."""
    space, members = reduced_space(moments.plant.source, depths), equalities.shape[1]
    silent, targets = np.zeros(layers.shape[1], bool), Rationals.zeros(members, 0, 0)
    basis = equalities.null_space()
    if not layers.shape[1]:
        return basis, silent, targets
    images = exact.applied(F, members, layers)
    count = (images.shape[1] - space.finite) // space.functions
    weighted = exact.on_degrees(layers, space, lambda terms: exact.hilbert(count, terms))
    squares = (images * weighted[None]).rearranged(lambda array: array.sum(axis=1))
    while ((found := ~(basis @ squares).nonzero.any(axis=0)) & ~silent).any():
        silent = np.asarray(found)
        targets, more = _targets(moments, depths, layers[:, silent], images[:, :, silent])
        basis = Rationals.joined([equalities, more], 0).null_space()
    return basis, silent, targets


def _targets(
    moments: Moments, depths: np.ndarray, layers: Rationals, images: Rationals
) -> tuple[Rationals, Rationals]:
    """Write the images of silent layers in moments of the state. Return those, and the equalities for it."""
    (members, _, width), space = images.shape, reduced_space(moments.plant.source, depths)
    if images.is_zero:
        return Rationals.zeros(members, 0, width), Rationals.zeros(0, members)
    used = np.flatnonzero(images.nonzero.any(axis=(0, 2)))[-1]
    count = max(int(used) - space.finite, 0) // space.functions + 1 + int(depths.max())
    m = moments.of_state(depths, count)
    size = max(m.shape[0], images.shape[1])
    m, images = m.padded((size, m.shape[1])), images.padded((members, size, width))
    columns = m.echelon()[1]
    rows = m[:, columns].transpose().echelon()[1]
    square = Rationals.joined([m[np.ix_(rows, columns)], Rationals.identity(len(rows))], 1)
    inverse = Rationals.identity(m.shape[1])[:, columns] @ square.echelon()[0][:, len(rows) :]
    targets = images[:, rows].along(1, inverse).in_lowest_terms()
    # X is symmetric, and so must r(n)' X r(n') be.
    cross = targets.along(1, exact.paired(moments.of_rate(depths, count), layers, space).transpose())
    return targets, exact.equalities(
        [images - targets.along(1, m), cross - cross.transpose(0, 2, 1)], members
    )
