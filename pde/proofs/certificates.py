"""A claim with the evidence for it. Only a verdict of the checker makes a certificate."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Protocol

import attrs

from opvar import Opvar
from opvar.checker.verdicts import Verdict, weakest
from opvar.support.budget import Budget
from pde.proofs import claims
from pde.proofs.claims import Claim, Kind, NoProof, Shape, Witness
from pde.proofs.display import functional_latex, norm_text
from pde.proofs.plant import diagonal
from pde.proofs.realizations import UNIT, PlantVariables, Recipe, Subject, Values


class Evidence(Protocol):
    """What shows a claim. It also has `notion`, `norm`, `functional`, `lyapunov`, `T`, `A`, `margin`."""

    def check(self, claim: Claim, budget: Budget) -> Verdict:
        """Decide the claim from the equations onward, with no search."""

    def latex(self) -> str:
        """Return the functional, for math mode."""


@attrs.frozen(eq=False, repr=False)
class Certificate:
    """A Lyapunov operator P, the `functional` that it stands in, and the ``d/dt T v = A v`` that it is for.

    `margin` is the ε of its inequalities. The check is exact, so it leaves no `residual`; `degree` is that of
    the polynomials that it took.
    """

    system: Any
    claim: Claim
    evidence: Any
    rigor: str
    degree: int = 0
    residual: float = 0.0

    @classmethod
    def checked(cls, system: Any, claim: Claim, evidence: Evidence, budget: Budget) -> Certificate:
        """Return the certificate if the evidence shows the claim, or else raise `NoProof`."""
        verdict = evidence.check(claim, budget)
        if not verdict or verdict.rigor is None:
            raise NoProof(f"the check failed, as {verdict.reason}")
        return cls(system, claim, evidence, verdict.rigor, verdict.degree)

    @property
    def lyapunov(self) -> Opvar:
        return self.evidence.lyapunov

    @property
    def functional(self) -> str:
        return self.evidence.functional

    @property
    def T(self) -> Opvar:
        return self.evidence.T

    @property
    def A(self) -> Opvar:
        return self.evidence.A

    @property
    def margin(self) -> float:
        return float(self.evidence.margin)

    def __repr__(self) -> str:
        return f"<Certificate: V = {self.functional}, {self.rigor}, margin {self.margin:g}>"


@attrs.frozen(eq=False, slots=False)
class Functional:
    """The evidence for a system on an interval: a witness for the plant that a recipe gives.

    It is not `exact` if a semidefinite program found it, and its equalities hold only to rounding.
    """

    system: Any
    claim: Claim
    recipe: Recipe
    witness: Witness
    values: Values = attrs.field(factory=dict)
    exact: bool = True

    def check(self, claim: Claim, budget: Budget) -> Verdict:
        return self.check_for(Subject(self.system, claim), claim, budget)

    def check_for(self, subject: Subject, claim: Claim, budget: Budget) -> Verdict:
        verdict = claims.check(subject.plant(self.recipe), claim, self.witness, budget)
        self.describe(subject)
        return with_rigor(verdict, subject, self.recipe)

    def describe(self, subject: Subject) -> None:
        """Keep the names of the variables, so that printing needs no second conversion."""
        self.__dict__["variables"] = subject.realization(self.recipe).variables(self.values)

    @cached_property
    def variables(self) -> PlantVariables:
        return Subject(self.system, self.claim).realization(self.recipe).variables(self.values)

    @property
    def notion(self) -> str:
        if self.witness.shape is Shape.COERCIVE:
            return self.claim.kind.value
        return (
            "exponential decay from smooth data"
            if self.claim.kind is Kind.EXPONENTIAL
            else "boundedness from smooth data"
        )

    @property
    def norm(self) -> str:
        norm = norm_text(self.variables.rows)
        if self.witness.shape is Shape.COERCIVE:
            return norm
        return f"{norm}, relative to {norm_text(self.variables.fundamental)} at t = 0"

    @property
    def functional(self) -> str:
        if self.witness.shape is Shape.GENERAL:
            return "<T v, P v>"
        return (
            "<T v, P T v>" if all(row.weight == 1 for row in self.variables.rows) else "<T v, P (T v)/weight>"
        )

    @property
    def margin(self) -> float:
        return float(self.witness.margin)

    @cached_property
    def lyapunov(self) -> Opvar:
        """P on the system's own interval."""
        return self.on_domain(self.witness.operator(self.variables.weight).to_opvar())

    @property
    def scale(self) -> Any:
        """The factor of V that keeps the multiplier as it is on [0, 1]. Only a gain fixes the scale of V."""
        return 1 if self.claim.kind.is_gain else self.variables.domain[1] - self.variables.domain[0]

    def on_domain(self, P: Opvar) -> Opvar:
        """Return the operator on the system's interval whose form is that of P on [0, 1]."""
        (finite, functions), (lower, upper) = P.range, self.variables.domain
        if (lower, upper) == UNIT:
            return P
        factors = [self.scale] * finite + [self.scale / (upper - lower)] * functions
        return (diagonal(factors, P.range) @ P).on_interval((lower, upper))

    @cached_property
    def _operators(self) -> tuple[Opvar, ...]:
        plant = Subject(self.system, self.claim).realization(self.recipe).plant(None, self.values)
        domain = self.variables.domain
        return tuple(each if domain == UNIT else each.on_interval(domain) for each in (plant.T, plant.A))

    @property
    def T(self) -> Opvar:
        return self._operators[0]

    @property
    def A(self) -> Opvar:
        return self._operators[1]

    def latex(self) -> str:
        return functional_latex(self)


def with_rigor(verdict: Verdict, subject: Subject, recipe: Recipe) -> Verdict:
    """Add what the way to the plant leaves of the rigor."""
    return attrs.evolve(verdict, rigor=weakest(verdict.rigor, subject.rigor(recipe)))


def certify(subject: Subject, claim: Claim, recipe: Recipe, witness: Witness, budget: Budget) -> Certificate:
    """Return the certificate if the witness shows the claim, or else raise `NoProof`."""
    evidence = Functional(subject.system, claim, recipe, witness)
    verdict = evidence.check_for(subject, claim, budget)
    return Certificate(subject.system, claim, evidence, verdict.rigor or "floating", verdict.degree)


def unchecked(subject: Subject, claim: Claim, recipe: Recipe, witness: Witness) -> Certificate:
    """Pass on what `opvar.lpi` has certified in floats, where its equalities have no rational solution."""
    evidence = Functional(subject.system, claim, recipe, witness, exact=False)
    evidence.describe(subject)
    return Certificate(subject.system, claim, evidence, "floating")
