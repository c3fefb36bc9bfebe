"""Witnesses of the form "local part plus finite rank" for one plant, from the cheapest to the dearest."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import flint
import numpy as np
import scipy.linalg
import sympy
from sympy import Rational

from opvar import Opvar
from opvar.checker.rationals import Rationals
from opvar.support.budget import Budget
from opvar.support.progress import report
from pde.proofs.claims import Claim, Kind, Shape, Witness, inequalities
from pde.proofs.constants import constants_of, rounded, with_rational_constants
from pde.proofs.plant import Plant, polynomial_part
from pde.proofs.search import barrier, exact
from pde.proofs.search.ansatz import Generator, Structure
from pde.proofs.search.estimates import Estimate
from pde.proofs.search.faces import Moments, face_of
from pde.proofs.search.riccati import Family, Level, Solution, Supply
from pde.proofs.search.sections import Section, Sections, balancing, cholesky, degree_of
from pde.proofs.search.work import spend_on_floats

# Moments of each function beyond the fewest that will do, and the steps at which a richer family joins.
_LADDER = 1, 2, 3, 5, 8, 12, 17, 24, 34
_JOINS = 3, 4, 6, 7
_FEW_FUNCTIONS, _DELAY = 5, 3
# A step that would take more nominal seconds than this to tune its weights keeps the guessed ones.
_MOST_TUNING = 8.0
# The checker's matrices end at about this many rows.
_MOST_ROWS = 1200
# A local part that misses by this share may still hold exactly, as at a threshold.
_NOISE = 1e-12
# A thin margin may be least on a boundary layer, which a section misses. So ε takes only this share of it.
_LAYER_SHARE = 1e-6


class Proposer:
    """The search for one plant. It works on real rational operators, and returns witnesses for the plant."""

    def __init__(
        self, plant: Plant, claim: Claim, lengths: Sequence[Any], estimate: Estimate, budget: Budget
    ) -> None:
        self.claim, self.estimate, self.budget = claim, estimate, budget
        self.constants = set().union(*map(constants_of, plant.operators))
        self.is_complex = any(constant.has(sympy.I) for constant in self.constants)
        real = plant.map(lambda operator: with_rational_constants(polynomial_part(operator)))
        self.whole = real = real.map(exact.realified) if self.is_complex else real
        if claim.decay_rate:
            real = attrs.evolve(real, A=real.A + real.T * claim.decay_rate)
        self.plant = real.unforced() if claim.kind is Kind.H2 else real
        self.scales, self.moments = balancing(self.plant), Moments(self.plant)
        sizes = [_fraction(length / lengths[0]) for length in lengths] * (1 + self.is_complex)
        self.structure = Structure.of(self.plant, np.array(sizes, object), self.scales[0])
        self.weak: frozenset[int] = frozenset()
        # The steps of the ladder to take, and the share of the greatest margin to keep.
        self.first, self.steps, self.share = 0, len(_LADDER), 1.0
        self.slow_modes: dict[complex, float] = {}
        self._ansatzes: Iterator[Any] | None = None
        self._families: list[Family] = []
        self._levels: dict[tuple[Family, int], Level] = {}
        self.guesses: dict[Family, list[flint.fmpq] | None] = {}

    def families(self, supply: Supply | None) -> Iterator[Family]:
        """Yield the families that can dissipate at the highest frequencies."""
        for index in itertools.count():
            if index == len(self._families) and not self._add_family():
                return
            family = self._families[index]
            blocks = [*family.essential(supply), *family.at_ends(supply)]
            if (
                not family.face.members
                or (supply is None and barrier.holds(blocks, np.ones(family.face.members)))
                or barrier.centre(blocks, self.budget, first=True) is not None
            ):
                yield family

    def _add_family(self) -> bool:
        self._ansatzes = self._ansatzes or self.structure.families(self.weak)
        deepest = self.structure.orders
        for row in self.weak & self.structure.own.keys():
            deepest[self.structure.own[row]] = max(deepest[self.structure.own[row]], 2)
        for ansatz in self._ansatzes:
            if face := face_of(self.moments, ansatz, deepest, self.budget):
                self._families.append(family := Family(self.moments, face, self.scales, ansatz.nominal))
                self.guesses[family] = [flint.fmpq(1)] * face.members if ansatz.nominal else None
                return True
        return False

    def levels(self, supply: Supply | None) -> Iterator[Level]:
        """Raise the number of moments, and now and then let the next family join the first."""
        waiting, functions = self.families(supply), self.plant.space.functions
        live = list(itertools.islice(waiting, 1))
        # Tuning a family of many functions costs more than several steps with the first, so it joins later.
        delay = _DELAY * (functions > _FEW_FUNCTIONS)
        for step in range(self.steps if functions else 1):
            if step - delay in _JOINS and live and (richer := next(waiting, None)):
                live = [live[0], richer] if richer.is_coercive >= live[-1].is_coercive else live
            for family in live if step >= self.first or not functions else ():
                count = (family.least_count + _LADDER[step - delay * (family is not live[0])]) * bool(
                    functions
                )
                if count * functions <= _MOST_ROWS and (level := self.level(family, count)).is_posed:
                    report(note=f"{count} moments")
                    yield level

    def level(self, family: Family, count: int) -> Level:
        if (family, count) not in self._levels:
            self._levels[family, count] = Level(family, count, self._frequencies(), self.budget)
            self._levels[family, count].slow_modes = self.slow_modes
        return self._levels[family, count]

    def _frequencies(self) -> set[float]:
        large = self.plant.space.functions > 8
        grid = self.estimate.rate * np.geomspace(0.1, 100, 4 if large else 10)
        peaks = [self.estimate.peak[1]] if self.claim.kind is Kind.HINF else []
        return {
            abs(float(f"{w:.9g}")) for w in (0, *grid, *peaks, *self.estimate.resonances(3 if large else 6))
        }

    def solution(self, level: Level, supply: Supply | None, share: float = 1.0) -> Solution | None:
        family, guess = level.family, self.guesses[level.family]
        members = family.face.members + (supply is not None)
        guess = guess if guess is not None and len(guess) == members else None
        tune = (members > 1 and level.tuning_work(members) < _MOST_TUNING) or (guess is None and members == 1)
        found = level.solve(supply, guess, tune, share * self.share)
        self.guesses[family] = found.weights if found else self.guesses[family]
        return found

    def stability(self, marginal: bool = False) -> Iterator[Witness]:
        """Yield witnesses without margins. At a `marginal` mode, only a local part alone has a chance."""
        if marginal:
            self._ansatzes = itertools.islice(self.structure.families(), 1)
        for index, level in enumerate(self.levels(None)):
            guess = self.guesses[level.family]
            if not index and guess and level.needs_no_matrix(guess, _NOISE * marginal):
                yield self.witness(level.family, guess, None)
            if marginal:
                return
            if (found := self.solution(level, None)) and (witness := self.rounded(level, found)):
                yield witness

    def rounded(self, level: Level, solution: Solution, loss: float = 0.5) -> Witness | None:
        X = level.rounded(solution, loss)
        return None if X is None else self.witness(level.family, solution.weights, X, level.count)

    def local(self, family: Family, weights: Sequence[flint.fmpq]) -> Opvar:
        """Return the local part on the real plant."""
        return self.combination(
            family.face.generators, family.face.basis, weights[: family.face.members], False
        )

    def combination(
        self,
        generators: Sequence[Generator],
        basis: Rationals,
        weights: Sequence[flint.fmpq],
        restore: bool = True,
    ) -> Opvar:
        """Add up the members. If asked, `restore` the constants whose rounded values are in the basis."""
        constants = [c for c in self.constants if restore and not c.has(sympy.I)]
        total = [sympy.S.Zero] * len(generators)
        for member, generator in zip(*basis.nonzero.nonzero(), strict=True):
            entry = Rational(int(basis.numerators[member, generator]), basis.denominator)
            total[generator] += Rational(int(weights[member].p), int(weights[member].q)) * _recognized(
                entry, constants
            )
        return exact.combination(generators, total, self.plant.space)

    def witness(
        self, family: Family, weights: Sequence[flint.fmpq], X: Rationals | None, count: int = 0
    ) -> Witness:
        local = self.combination(family.face.generators, family.face.basis, weights[: family.face.members])
        return self.returned(
            Witness(Shape.COERCIVE if family.is_coercive else Shape.SEMIDEFINITE, local), X, count
        )

    def returned(self, witness: Witness, X: Rationals | None = None, count: int = 0) -> Witness:
        """Return a witness of the real plant, with its matrix, as one of the plant itself."""
        if not self.is_complex:
            return attrs.evolve(witness, matrix=None if X is None else exact.real_matrix(X))
        matrix = None if X is None else exact.complexified_matrix(X, self.plant.space, count)
        return attrs.evolve(witness, local=exact.complexified(witness.local), matrix=matrix)


def _fraction(number: sympy.Expr) -> flint.fmpq:
    exact_number = number if number.is_Rational else rounded(number)
    return flint.fmpq(int(exact_number.p), int(exact_number.q))


def _recognized(entry: Rational, constants: Sequence[sympy.Expr]) -> sympy.Expr:
    """Return a short fraction times powers of the constants that rounds to a long one; or else the entry."""
    if not constants or len(constants) > 3 or _height(entry) < 60:
        return entry
    for powers in itertools.product((0, 1, -1, 2, -2, 3, -3, 4, -4), repeat=len(constants)):
        rest = entry / math.prod(rounded(c) ** power for c, power in zip(constants, powers, strict=True))
        if _height(rest) < 60:
            return rest * math.prod(c**power for c, power in zip(constants, powers, strict=True))
    return entry


def _height(number: Rational) -> int:
    return int(abs(number.p).bit_length() + number.q.bit_length())


def sections_for(plant: Plant, *witnesses: Witness) -> Sections:
    degree = degree_of(*plant.operators[:3], *(witness.local for witness in witnesses))
    return Sections(max(witness.count for witness in witnesses) + min(degree, 12) + 3, degree + 2)


def with_margin(
    plant: Plant, claim: Claim, witness: Witness, budget: Budget, marginal: bool = False
) -> Witness:
    """Give a witness a power of ten as its ε, well below what the matrices of its inequalities allow."""
    sections, general = sections_for(plant, witness), witness.shape is Shape.GENERAL
    spend_on_floats(budget, 60 * (plant.space.finite + plant.space.functions * sections.rows) ** 3)
    plant = plant.unforced() if claim.kind is Kind.H2 else plant
    matrices = sections.plant(plant)
    V = sections.unknowns(witness, matrices.weight, general)
    norm, plain = (
        matrices.T.H @ matrices.U,
        attrs.evolve(claim, kind=Kind.HINF) if claim.kind is Kind.H2 else claim,
    )
    (_, value), (_, dissipation) = inequalities(matrices, plain, V)
    pairs = []
    if not claim.kind.is_gain and witness.shape is not Shape.SEMIDEFINITE:
        pairs.append((value, norm if general else matrices.weight))
    if claim.kind is not Kind.NEUTRAL and not (general and claim.decay_rate):
        pairs.append((dissipation, value * 2 if general and not claim.kind.is_gain else norm))
    least = min(_least_ratio(*pair, marginal and pair[0] is dissipation) for pair in pairs)
    if claim.kind.is_gain or witness.shape is Shape.SEMIDEFINITE:
        least *= _LAYER_SHARE
    return attrs.evolve(witness, margin=Rational(10) ** math.floor(math.log10(least / 4)))


def _least_ratio(top: Section, bottom: Section, marginal: bool) -> float:
    """Return a lower bound on the least eigenvalue of a pencil; a tiny one if floats cannot tell."""
    F, G = top.hermitian, bottom.hermitian
    used = F.diagonal() != 0
    F, G = F[np.ix_(used, used)], G[np.ix_(used, used)]
    if (
        not marginal
        and (factor := cholesky(F)) is not None
        and (total := np.trace(scipy.linalg.cho_solve((factor, True), G)).real) > 0
    ):
        return float(1 / total)
    sizes = np.abs(F.diagonal())[G.diagonal().real > 0] / G.diagonal().real[G.diagonal().real > 0]
    return 1e-30 * float(np.median(sizes) if sizes.size else 1)
