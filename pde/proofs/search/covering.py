"""The cover of a box of parameters: a witness at each corner, and smaller cells until they hold."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, reduce
from operator import add
from typing import Any

import attrs
import numpy as np
import sympy
from sympy import Rational

from opvar.checker.operators import ExactMatrix
from opvar.checker.verdicts import weakest
from opvar.support.budget import Budget
from opvar.support.progress import report
from pde.errors import EquationError, IllPosedError
from pde.proofs.cells import (
    Box,
    Cell,
    CellChecker,
    Cover,
    Dependence,
    Point,
    Split,
    bernstein,
    control_points,
    control_weights,
    side_of,
)
from pde.proofs.certificates import Certificate
from pde.proofs.claims import Claim, Kind, NoProof, Witness, inequalities
from pde.proofs.forms import decimal
from pde.proofs.plant import Plant, diagonal
from pde.proofs.realizations import Recipe, Subject
from pde.proofs.search import barrier
from pde.proofs.search.approach import approach
from pde.proofs.search.driver import RATE_TOLERANCE, Search
from pde.proofs.search.gains import decimal_above
from pde.proofs.search.joint import joint_energies, joint_witnesses
from pde.proofs.search.proposals import Proposer, sections_for, with_margin
from pde.proofs.search.riccati import Supply
from pde.proofs.search.sections import legendre_matrix, spread
from pde.proofs.search.work import spend_on_floats

# A cell is not cut below this share of the box, nor more often than the second number.
_NARROWEST, _DEEPEST = 1e-12, 60
# The margin of a corner is cut by this factor, as the coefficients between corners have less.
_MARGIN_SHARE = Rational(1, 1000)
# Coefficients below this share of the largest are those that vanish exactly at a pole.
_VANISHING = 1e-10
# The most parameters in which P may be quadratic; each multiplies the nodes by five or more.
_MOST_TIED = 2


class Lost(NoProof):
    """No witness was found at a `point`."""

    def __init__(self, reason: str, point: Point) -> None:
        super().__init__(reason)
        self.point = point


class Covering:
    """The search for the claim of a subject on all of its box."""

    def __init__(self, subject: Subject, budget: Budget, solver: str | None, rtol: float = 5e-4) -> None:
        self.subject, self.budget, self.solver, self.rtol = subject, budget, solver, rtol
        self.claim = subject.claim
        self.plain = Dependence(subject, Recipe(dual=self.claim.dual))
        self.witnesses: list[Witness] = []
        self.cells: list[tuple[Box, Cell]] = []
        self.expected: float | None = None
        self._numbers: dict[tuple[object, ...], int] = {}
        self._searches: dict[Point, Search] = {}

    @property
    def known_estimate(self) -> float | None:
        return self.expected

    def prove(self) -> Certificate:
        box = self.plain.box
        for point in self._samples(box, 3):
            self._screen(point)
        if self.claim.decay_rate is sympy.oo:
            return self._fastest()
        if self.claim.kind.is_gain and self.claim.bound is None:
            return self._least_bound()
        return self.certificate(box, self.cover(box))

    def _samples(self, box: Box, count: int) -> list[Point]:
        """Return a grid on the box, just inside its poles."""
        poles, axes = self.plain.poles(box), []
        for axis, (a, b) in enumerate(box):
            first, last = (end + (a + b - 2 * end) / 10**4 if (axis, end) in poles else end for end in (a, b))
            axes.append([first + (last - first) * Rational(k, count - 1) for k in range(count)])
        return list(itertools.product(*axes))

    def _search(self, point: Point) -> Search:
        if point not in self._searches:
            self._searches[point] = Search(
                self.subject, self.budget, self.solver, self.rtol, self.plain.values(point)
            )
        return self._searches[point]

    def _lost(self, point: Point, error: Exception) -> Lost:
        place = ", ".join(f"{name} = {float(value):.8g}" for name, value in self.plain.values(point).items())
        return Lost(f"at {place} {error}", point)

    def _screen(self, point: Point) -> None:
        try:
            if any(self.plain.at(factor, point) == 0 for factor in self.plain.factors):
                raise NoProof("the PIE degenerates")
            search, claim = (
                self._search(point),
                attrs.evolve(self.claim, decay_rate=None)
                if self.claim.decay_rate is sympy.oo
                else self.claim,
            )
            if (mode := search.mode(claim)) and claim.kind is Kind.EXPONENTIAL:
                raise search.unstable(mode, claim)
        except NoProof as error:
            raise self._lost(point, error) from None

    def _highest(self, measure: Callable[[Search], float]) -> float:
        """Return about the largest value on the box, from grids that close in on the best point."""
        box, count, best = self.plain.box, 5 if len(self.plain.box) < 3 else 3, -math.inf
        for _ in range(4):
            values = {point: measure(self._search(point)) for point in self._samples(box, count)}
            point = max(values, key=values.__getitem__)
            if values[point] <= best + abs(best) * self.rtol / 10:
                break
            best = values[point]
            box = tuple(
                (max(p - (b - a) / (count - 1), a), min(p + (b - a) / (count - 1), b))
                for p, (a, b) in zip(point, box, strict=True)
            )
        return best

    def _fastest(self) -> Certificate:
        edge = -self._highest(lambda search: max(search.estimate.abscissa, -1e3 * search.estimate.rate))

        def at_rate(rate: float) -> Certificate | None:
            with suppress(NoProof):
                return self._again(attrs.evolve(self.claim, decay_rate=decimal(rate, 6))).prove()
            return None

        return approach(
            at_rate,
            0.0,
            self._again(attrs.evolve(self.claim, decay_rate=None)).prove(),
            edge,
            RATE_TOLERANCE * edge,
        )[1]

    def _least_bound(self) -> Certificate:
        self.expected = self._highest(lambda search: search.expected or 0.0) or None
        if not self.expected:
            raise NoProof("no discretization gave a value to aim at")
        for excess in (0.9 * self.rtol, 10 * self.rtol, 0.1, 1):
            try:
                return self._again(
                    attrs.evolve(self.claim, bound=decimal_above(self.expected * (1 + excess), self.rtol))
                ).prove()
            except Lost as error:
                self._screen(error.point)
                self.expected, failure = max(self.expected, self._search(error.point).expected or 0), error
        raise failure

    def _again(self, claim: Claim) -> Covering:
        other = Covering(self.subject, self.budget, self.solver, self.rtol)
        other.claim, other._searches = claim, self._searches
        return other

    def start_at(self, point: Point) -> None:
        """Choose the variables, and how finely formulas are matched, by what gives a witness at a point."""
        search = self._search(point)
        for recipe in search.recipes:
            own = search.tolerances(recipe)[-2:][0]
            with suppress(NoProof):
                if self._proposed(point, own):
                    self.checker = CellChecker(Dependence(self.subject, own), self.claim)
                    return
        raise self._lost(point, NoProof("no multiplier plus finite rank meets the inequalities"))

    def _proposed(self, point: Point, recipe: Recipe) -> Witness | None:
        if (key := (point, recipe)) not in self._numbers:
            search = self._search(point)
            for claim, witness in search.proposals(
                recipe, self.claim, search.mode(self.claim), self.budget, corner=True
            ):
                if claim.bound is None or claim.bound <= self.claim.bound:
                    if witness.impulse is not None:
                        witness = attrs.evolve(
                            witness,
                            impulse=witness.impulse
                            * decimal(float(sympy.S(self.claim.bound) / claim.bound) ** 2 - 1e-9, 10),
                        )
                    self._add(key, attrs.evolve(witness, margin=witness.margin * _MARGIN_SHARE))
                    break
        return self.witnesses[self._numbers[key]] if key in self._numbers else None

    def _add(self, key: tuple[object, ...], witness: Witness) -> None:
        self._numbers[key] = len(self.witnesses)
        self.witnesses.append(witness)

    def _number(self, point: Point, box: Box) -> int:
        """Return the number of the witness for a corner of a cell."""
        own = self.checker.dependence
        poles = tuple((axis, end) for axis, end in own.poles(box) if point[axis] == end)
        if not poles:
            self._screen(point)
            if not self._proposed(point, own.recipe):
                raise self._lost(point, NoProof("no multiplier plus finite rank meets the inequalities"))
            return self._numbers[point, own.recipe]
        across = tuple(
            sum(box[axis]) - value if (axis, value) in poles else value for axis, value in enumerate(point)
        )
        if (key := (point, across)) not in self._numbers:
            self._add(key, self._at_pole(self.witnesses[self._number(across, box)], point, across))
        return self._numbers[key]

    def _at_pole(self, witness: Witness, point: Point, across: Point) -> Witness:
        """Leave out the rows that become infinitely fast at a pole, such as the past of a vanishing delay."""
        near = tuple(p + (q - p) / 10**6 for p, q in zip(point, across, strict=True))
        sizes = [np.abs(legendre_matrix(self._plant(each).A, 1, 2)).max(axis=1) for each in (near, across)]
        kept, space = sizes[0] <= 1e3 * sizes[1], witness.local.range
        keep, mask = diagonal(kept.astype(int).tolist(), space), spread(kept, space, witness.count)
        matrix = witness.matrix and ExactMatrix(
            *(part.where(mask & mask[:, None]) for part in witness.matrix)
        )
        return attrs.evolve(witness, local=keep @ witness.local @ keep, matrix=matrix, margin=sympy.S.Zero)

    def _plant(self, point: Point) -> Plant:
        own = self.checker.dependence
        return self.subject.plant(own.recipe, own.values(point))

    def cover(self, box: Box, downward: bool = False, depth: int = 0) -> Cell | Split:
        """Return a tiling whose cells have passed the check. Each is added to `cells` as it does."""
        if pole := self.plain.inner_pole(box):
            raise self._lost(pole, NoProof("the PIE degenerates"))
        if not hasattr(self, "checker"):
            self.start_at(self._samples(box, 3)[0 if not self.plain.poles(box) else 3 ** len(box) // 2])
        report(note=f"{len(self.cells)} cells")
        if cell := self._cell(box):
            self.cells.append((box, cell))
            return cell
        shares = [float((b - a) / (d - c)) for (a, b), (c, d) in zip(box, self.plain.box, strict=True)]
        if max(shares) < _NARROWEST or depth > _DEEPEST:
            raise self._lost(
                tuple(ends[downward] for ends in box),
                NoProof("no cell is small enough for one family of operators"),
            )
        axis = int(np.argmax(shares))
        cut = _middle(*box[axis], [end for each, end in self.plain.poles(box) if each == axis])
        halves = [
            (*box[:axis], ends, *box[axis + 1 :]) for ends in ((box[axis][0], cut), (cut, box[axis][1]))
        ]
        parts = [self.cover(half, downward, depth + 1) for half in halves[:: -1 if downward else 1]]
        return Split(axis, (cut,), tuple(parts[:: -1 if downward else 1]))

    def _cell(self, box: Box) -> Cell | None:
        poles = self.checker.dependence.poles(box)
        if len({axis for axis, _ in poles}) < len(poles):
            return None
        numbers = [self._number(point, box) for point in itertools.product(*box)]
        if len({witness.shape for witness in self.witnesses}) > 1:
            raise NoProof("the norm in which stability holds changes with the parameters")
        apart = bool(poles) or self.claim.kind is Kind.H2 or not any(self._tied)
        if apart or self.claim.kind is Kind.NEUTRAL:
            cell = self._checked(box, numbers, (1,) * len(box))
            if cell or apart:
                return cell
        degrees = tuple(1 + tied for tied in self._tied)
        if (witnesses := self._jointly(box, degrees)) is None:
            return None
        self.witnesses += witnesses
        return self._checked(box, range(len(self.witnesses))[-len(witnesses) :], degrees)

    def _checked(self, box: Box, numbers: Sequence[int], degrees: tuple[int, ...]) -> Cell | None:
        with suppress(NoProof):
            if factors := self._factors(box, [self.witnesses[number] for number in numbers], degrees):
                cell = Cell(tuple(zip(numbers, factors, strict=True)), degrees)
                self.checker.check(box, cell, self.witnesses, self.budget)
                return cell
        return None

    def _proposer(self, point: Point) -> Proposer:
        return self._search(point).proposer(self.checker.dependence.recipe, self.claim, self.budget)

    @property
    def _supply(self) -> Supply | None:
        return None if self.claim.bound is None else (float(self.claim.bound) ** 2, -1.0)

    @cached_property
    def _tied(self) -> list[bool]:
        """Tell for each parameter whether the equalities that P must meet depend on it."""
        box = self.plain.box
        if self.claim.kind is Kind.NEUTRAL:
            return [len(box) <= _MOST_TIED] * len(box)

        def basis(moved: int | None) -> list[Any]:
            point = tuple(a + (b - a) * Rational(3 + (axis == moved), 7) for axis, (a, b) in enumerate(box))
            family = next(self._proposer(point).families(self._supply), None)
            return family.face.basis.fractions() if family else []

        first = basis(None)
        tied = [basis(axis) != first for axis in range(len(box))]
        return tied if sum(tied) <= _MOST_TIED else [False] * len(box)

    def _jointly(self, box: Box, degrees: Sequence[int]) -> list[Witness] | None:
        """Return the Bernstein coefficients of a P whose equalities hold on all of the cell."""
        # The equalities are polynomials, and vanish if they do at more points than their degree.
        steps = [
            1 if n == 1 else 2 * (own // 2 + 1) for n, own in zip(degrees, self.plain.degrees, strict=True)
        ]
        nodes = dict(
            zip(control_points(box, steps), itertools.product(*(range(n + 1) for n in steps)), strict=True)
        )
        points, proposers = (
            control_points(box, degrees),
            {node: self._proposer(point) for point, node in nodes.items()},
        )
        wanted = [nodes[point] for point in points]
        found = joint_energies(proposers, wanted, degrees) if self.claim.kind is Kind.NEUTRAL else None
        if (found := found or joint_witnesses(proposers, wanted, degrees, self._supply)) is None:
            return None
        values = dict(zip(points, found, strict=True))
        margin = min(
            with_margin(self._plant(p), self.claim, own, self.budget).margin for p, own in values.items()
        )
        rows = bernstein(box, degrees, [False] * len(box))
        sums = (reduce(add, (values[point] * weight for weight, point in row)) for row in rows)
        return [attrs.evolve(own, margin=margin * _MARGIN_SHARE) for own in sums]

    def _factors(
        self, box: Box, witnesses: Sequence[Witness], degrees: Sequence[int]
    ) -> list[Rational] | None:
        """Scale the witnesses so that in floats the coefficients between the corners are positive."""
        ones, corners = [sympy.S.One] * len(witnesses), set(itertools.product(*box))
        rows = self.checker.dependence.coefficients(box, degrees)
        rows = [row for row in rows if len(row) > 1 or row[0][1] not in corners]
        if not rows or self.claim.kind in (Kind.NEUTRAL, Kind.H2):
            return ones
        points = list(dict.fromkeys(point for row in rows for _, point in row))
        sections = sections_for(self._plant(points[0]), *witnesses)
        plants = {point: sections.plant(self._plant(point)) for point in points}
        size = len(plants[points[0]].T.matrix)
        spend_on_floats(self.budget, len(points) * len(witnesses) * (10 * size**3 + 1e7))
        unknowns = [
            sections.unknowns(each, plants[points[0]].weight)._replace(margin=each.margin)
            for each in witnesses
        ]
        values = {
            point: np.array(
                [
                    float(w) * [*inequalities(plant, self.claim, V)][-1][1].hermitian
                    for w, V in zip(control_weights(box, degrees, point), unknowns, strict=True)
                ]
            )
            for point, plant in plants.items()
        }
        blocks = np.array(
            [reduce(add, (float(weight) * values[point] for weight, point in row)) for row in rows]
        )
        sizes = np.abs(blocks).max(axis=(1, 2, 3))
        blocks = blocks[sizes > _VANISHING * sizes.max()]
        if barrier.holds([blocks], np.ones(len(ones))):
            return ones
        positive = np.eye(len(ones))[:, :, None, None]
        if (
            self.claim.kind.is_gain
            or max(degrees) > 1
            or (weights := barrier.centre([blocks, positive], self.budget)) is None
        ):
            return None
        return [decimal(weight / weights.max(), 6) for weight in weights]

    def certificate(self, box: Box, tiling: Cell | Split, downward: bool = False) -> Certificate:
        """Prove the poles of the box too, and join everything to a certificate."""
        system, own = self.subject.system, self.checker.dependence
        claim = attrs.evolve(
            self.claim, over=tuple((name, *ends) for name, ends in zip(own.names, box, strict=True))
        )
        sides = {pole: self._side(claim, pole) for pole in own.poles(box)}
        used: dict[int, int] = {}

        def renumbered(part: Cell | Split) -> Cell | Split:
            if isinstance(part, Split):
                return attrs.evolve(part, parts=tuple(map(renumbered, part.parts)))
            corners = tuple((used.setdefault(number, len(used)), factor) for number, factor in part.corners)
            return Cell(corners, part.degrees)

        tiling = renumbered(tiling)
        evidence = tuple((pole, side.evidence) for pole, side in sides.items())
        cover = Cover(
            system,
            claim,
            own.recipe,
            tuple(self.witnesses[number] for number in used),
            tiling,
            evidence,
            downward,
        )
        rigor = weakest(self.checker.verdict.rigor, *(side.rigor for side in sides.values()))
        return Certificate(system, claim, cover, rigor or "floating", self.checker.verdict.degree)

    def _side(self, claim: Claim, pole: tuple[int, Rational]) -> Certificate:
        try:
            subject = Subject(*side_of(self.subject.system, claim, *pole))
            return (Covering if subject.claim.over else Search)(
                subject, self.budget, self.solver, self.rtol
            ).prove()
        except (NoProof, IllPosedError, EquationError) as error:
            raise NoProof(f"at {claim.over[pole[0]][0]} = {float(pole[1]):g} {error}") from None


def _middle(a: Rational, b: Rational, poles: Sequence[Rational]) -> Rational:
    """Return a short decimal near the middle: logarithmic for a wide range, and nearer to a pole."""
    point = float(a + b) / 2
    if a * b > 0 and not 0.1 < a / b < 10:
        point = math.copysign(math.sqrt(a * b), a)
    elif len(poles) == 1:
        point = (point + float(poles[0])) / 2
    room = min(Rational(point) - a, b - Rational(point))
    if room <= 0:
        return (a + b) / 2
    unit = Rational(10) ** math.floor(math.log10(room / 3))
    return sympy.floor(Rational(point) / unit + sympy.S.Half) * unit
