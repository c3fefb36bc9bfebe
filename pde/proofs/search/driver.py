"""The search for one claim: which proposals are made, in what order, and what is said if none holds."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import attrs
import sympy
from sympy import Rational

from opvar.errors import ExplainedError
from opvar.support.budget import Budget, OverBudget
from pde.proofs.certificates import Certificate, certify, unchecked
from pde.proofs.claims import Claim, Kind, NoProof, NotDecided, Shape, Witness
from pde.proofs.constants import constants_of, with_rational_constants
from pde.proofs.forms import decimal
from pde.proofs.plant import Plant
from pde.proofs.realizations import FULL_ACCURACY, Recipe, Subject, Values
from pde.proofs.search import programs
from pde.proofs.search.approach import approach
from pde.proofs.search.energies import energies
from pde.proofs.search.estimates import Estimate, Mode
from pde.proofs.search.gains import ImpulseSearch, above_gain, at_gain, decimal_above
from pde.proofs.search.proposals import Proposer, with_margin
from pde.proofs.search.recipes import plain_recipe, recipes
from pde.proofs.search.symbols import growing_wave
from pde.proofs.search.work import share

# Formulas are first matched roughly, which keeps the degrees low, and with only the first steps of the
# search.
_ROUGH, _ROUGH_STEPS = (0.3, 1e-3, 1e-7, 1e-11), 5
RATE_TOLERANCE = 1e-3
# A corner of a cell takes more moments and leaves more slack unused, so that its witness holds nearby too.
_CORNER_STEP, _CORNER_SHARE = 3, 0.25
# Past this many functions no semidefinite program ends in reasonable time.
_MOST_PROGRAM_FUNCTIONS = 8
# The failed checks after which a plant is given up.
_MOST_CHECKS = 3
# A bound that is within this share of the estimate is not worth a semidefinite program.
_CLOSE = 1e-2


class Unstable(NoProof):
    """A discretization shows a mode that does not decay."""


@attrs.define(eq=False, slots=False)
class Search:
    """The `subject` at some `values` of its parameters. With no `screen`, eigenvalues end nothing."""

    subject: Subject
    budget: Budget
    solver: str | None = None
    rtol: float = 5e-4
    values: Values = attrs.field(factory=dict)
    screen: bool = True
    reasons: list[str] = attrs.field(factory=list)
    needed: float = 0.0
    best: Certificate | None = None

    @cached_property
    def estimate(self) -> Estimate:
        recipe = plain_recipe(self.subject, self.values)
        return Estimate(self.subject.realization(recipe).plant(None, self.values), self.budget)

    @cached_property
    def recipes(self) -> list[Recipe]:
        return list(recipes(self.subject, self.estimate, self.values))

    @cached_property
    def expected(self) -> float | None:
        """The gain of a discretization, if there is one."""
        kind = self.subject.claim.kind
        value = (
            self.estimate.peak[0]
            if kind is Kind.HINF
            else self.estimate.impulse_norm
            if kind is Kind.H2
            else None
        )
        return value if value and math.isfinite(value) else None

    @property
    def known_estimate(self) -> float | None:
        return self.__dict__.get("expected")

    def mode(self, claim: Claim) -> Mode | None:
        """Return a mode on the edge, if there is one; and raise `Unstable` for one that is past it."""
        mode = self.estimate.lasting_mode(float(claim.decay_rate or 0)) if self.screen else None
        if mode and (not mode.marginal or claim.kind.is_gain):
            raise self.unstable(mode, claim)
        return mode

    def unstable(self, mode: Mode, claim: Claim) -> Unstable:
        decay, noise = float(claim.decay_rate or 0), 1e-10 * (self.estimate.rate + abs(mode.value))
        real, imaginary = (part if abs(part) > noise else 0 for part in (mode.value.real, mode.value.imag))
        shown = f"{real:.4g}" + f"{abs(imaginary):+.4g}j" * bool(imaginary)
        if mode.marginal and not decay:
            advice = '; notion="neutral" asks only that the norm stays bounded' * (
                claim.kind is Kind.EXPONENTIAL
            )
            return Unstable(
                f"a discretization has the eigenvalue {shown} on the imaginary axis (an estimate, not "
                f"a proof){advice}"
            )
        return Unstable(
            f"no certificate was sought, as a discretization has the eigenvalue {shown}, whose real part is "
            f"not below {0 - decay:g} (an estimate, not a proof)"
        )

    def prove(self) -> Certificate:
        """Return the certificate of the subject's claim, or raise `NoProof` or `OverBudget`."""
        claim = self.subject.claim
        if claim.decay_rate is sympy.oo:
            return self._fastest(attrs.evolve(claim, decay_rate=None))
        mode = self.mode(claim)
        small = self.estimate.functions <= _MOST_PROGRAM_FUNCTIONS and programs.have_solver()
        for recipe in self.recipes:
            if self._attempt(self._by_riccati, recipe, claim, mode, fraction=0.6 if small else 1):
                return self._result()
        if mode and claim.kind is Kind.EXPONENTIAL:
            raise self.unstable(mode, claim)
        for recipe, shape in self._programs(claim) if small else ():
            if self._attempt(self._by_program, recipe, claim, shape, fraction=0.75):
                break
        return self._result()

    def _attempt(self, method: Any, *arguments: Any, fraction: float) -> bool:
        """Run a method on a share of the budget, and tell whether the search may end."""
        try:
            with share(self.budget, fraction) as budget:
                method(*arguments, budget)
        except Unstable:
            raise
        except OverBudget as error:
            self.needed = max(self.needed, error.needed / fraction)
        except programs.Unfinished as error:
            self.needed = max(self.needed, error.needed / fraction)
        except NoProof as error:
            self.reasons.append(str(error))
        return self._is_close(max(_CLOSE, self.rtol))

    def _is_close(self, rtol: float) -> bool:
        bound: Any = self.best and self.best.claim.bound
        return bool(self.best) and (
            bound is None or not self.expected or bool(bound <= self.expected * (1 + rtol))
        )

    def _result(self) -> Certificate:
        if self.best:
            return self.best
        if self.needed:
            raise OverBudget(self.needed)
        kind = "storage functional" if self.subject.claim.kind.is_gain else "Lyapunov operator"
        extra = "" if programs.have_solver() else '; the extra "lpi" adds a search by semidefinite programs'
        raise NoProof(
            f"no {kind} was found: {self.reasons[-1] if self.reasons else 'none was proposed'}{extra}"
        )

    def _keep(self, certificate: Certificate) -> None:
        if not self.best or (certificate.claim.bound or 0) < (self.best.claim.bound or 0):
            self.best = certificate

    def proposer(self, recipe: Recipe, claim: Claim, budget: Budget) -> Proposer:
        rows = self.subject.realization(recipe).variables(self.values).rows
        lengths = [row.piece[1] - row.piece[0] for row in rows if row.piece]
        return Proposer(self.subject.plant(recipe, self.values), claim, lengths, self.estimate, budget)

    def proposals(
        self,
        recipe: Recipe,
        claim: Claim,
        mode: Mode | None,
        budget: Budget,
        steps: int | None = None,
        corner: bool = False,
    ) -> Iterator[tuple[Claim, Witness]]:
        """Yield witnesses with their margins, and the claim with the bound that each gives."""
        plant, proposer = self.subject.plant(recipe, self.values), self.proposer(recipe, claim, budget)
        if self.screen and (k := growing_wave(proposer.plant.unforced())):
            raise Unstable(
                f"no certificate was sought, as waves grow that have about {k / math.tau:.2g} periods in the "
                "domain (an estimate, not a proof)"
            )
        proposer.steps = steps or proposer.steps
        if corner:
            proposer.first, proposer.share = _CORNER_STEP, _CORNER_SHARE
            proposer.slow_modes = (
                {} if claim.kind.is_gain else self.estimate.slow_modes(claim.decay_rate or 0)
            )
        for bound, witness in self._witnesses(plant, proposer, claim, mode, bool(steps)):
            own = attrs.evolve(claim, bound=bound)
            weak = claim.kind is Kind.H2 and proposer.weak
            yield own, witness if weak else with_margin(plant, own, witness, budget, mode is not None)

    def _witnesses(
        self, plant: Plant, proposer: Proposer, claim: Claim, mode: Mode | None, rough: bool
    ) -> Iterator[tuple[Rational | None, Witness]]:
        if not claim.kind.is_gain:
            neutral = claim.kind is Kind.NEUTRAL
            found = energies(proposer) if neutral and mode else proposer.stability(mode is not None)
            yield from ((None, each) for each in found if not neutral or each.shape is Shape.COERCIVE)
            yield from ((None, each) for each in (energies(proposer) if neutral and not mode else ()))
            return
        target = claim.bound or (
            self.expected and decimal_above(self.expected * (1 + 0.9 * self.rtol), self.rtol)
        )
        if claim.kind is Kind.H2:
            yield from ImpulseSearch(proposer, plant, self.rtol).proposals(target and float(target))
            return
        if target:
            yield from at_gain(proposer, target)
        if not (rough or claim.bound):
            yield from above_gain(proposer, self.expected or 0.0, self.rtol)

    def tolerances(self, recipe: Recipe) -> list[Recipe]:
        rough = (
            _ROUGH[2 * self.subject.claim.kind.is_gain :]
            if self.subject.realization(recipe).has_formulas
            else ()
        )
        return [attrs.evolve(recipe, tolerance=tolerance) for tolerance in (*rough, FULL_ACCURACY)]

    def _by_riccati(self, recipe: Recipe, claim: Claim, mode: Mode | None, budget: Budget) -> None:
        failure = NoProof("no multiplier plus finite rank meets the inequalities")
        for own in self.tolerances(recipe):
            rough = own.tolerance > FULL_ACCURACY
            if own.tolerance > _ROUGH[-1] and isinstance(failure, NotDecided):
                continue
            proposals = self.proposals(own, claim, mode, budget, _ROUGH_STEPS if rough else None)
            for found, witness in itertools.islice(proposals, 1 if rough and not mode else _MOST_CHECKS):
                try:
                    certificate = self._certified(own, found, witness, mode is None, budget)
                except NoProof as error:
                    failure = error
                    continue
                self._keep(certificate)
                if not rough or self._is_close(self.rtol):
                    return
        raise failure

    def _certified(
        self, recipe: Recipe, claim: Claim, witness: Witness, robust: bool, budget: Budget
    ) -> Certificate:
        """Check a witness. A `robust` one fails for the true constants only where terms must cancel."""
        try:
            return certify(self.subject, claim, recipe, witness, budget)
        except NoProof:
            constants = set().union(*map(constants_of, self.subject.plant(recipe).operators)) - {sympy.I}
            if not (robust and constants and recipe.tolerance <= FULL_ACCURACY):
                raise
        local = with_rational_constants(witness.local)
        return certify(
            self.subject,
            claim,
            attrs.evolve(recipe, rounded=True),
            attrs.evolve(witness, local=local),
            budget,
        )

    def _programs(self, claim: Claim) -> Iterator[tuple[Recipe, Shape]]:
        own = [self.tolerances(recipe)[-2:][0] for recipe in self.recipes]
        inputs, outputs = self.estimate.plant.W.range, self.estimate.plant.C.range
        if claim.kind is Kind.H2 and inputs.functions > outputs.functions:
            own = [attrs.evolve(recipe, dual=True) for recipe in own]
        for shape in Shape:
            for recipe in own:
                try:
                    plant = self.subject.plant(recipe)
                except ExplainedError:
                    continue
                if shape in programs.shapes(plant, claim, recipe.dual):
                    yield recipe, shape

    def _by_program(self, recipe: Recipe, claim: Claim, shape: Shape, budget: Budget) -> None:
        estimate, plant = self.estimate, self.subject.plant(recipe)
        slow = decimal(max(1e-2 * min(-estimate.abscissa, estimate.rate), 1e-8 * estimate.rate), 2)
        goal = self.expected and self.expected * (1 + 0.9 * self.rtol), self.rtol
        claim, witness, floating = programs.solved(plant, claim, shape, slow, goal, budget, self.solver)
        candidates = [] if claim.kind is Kind.H2 else [with_margin(plant, claim, witness, budget)]
        # A program leaves no margin in a gain's inequality, unless by chance.
        candidates += [witness] * claim.kind.is_gain
        for candidate in candidates:
            try:
                return self._keep(certify(self.subject, claim, recipe, candidate, budget))
            except NoProof:
                if candidate is candidates[-1] and not floating:
                    raise
        return self._keep(unchecked(self.subject, claim, recipe, candidates[0]))

    def _fastest(self, claim: Claim) -> Certificate:
        """Return the proof with the highest decay rate that the variables of the first proof give."""
        self.subject.claim = claim
        plain = self.prove()
        edge = -self.estimate.abscissa if math.isfinite(self.estimate.abscissa) else self.estimate.rate
        recipe, shape = attrs.evolve(plain.evidence.recipe, rounded=False), plain.evidence.witness.shape

        def at_rate(rate: float) -> Certificate | None:
            self.best, own = None, attrs.evolve(claim, decay_rate=decimal(rate, 6))
            if shape is Shape.GENERAL:
                self._attempt(self._by_program, recipe, own, shape, fraction=0.4)
            else:
                with suppress(Unstable):
                    self._attempt(self._by_riccati, recipe, own, None, fraction=0.4)
            return self.best

        return approach(at_rate, 0.0, plain, edge, RATE_TOLERANCE * edge)[1]
