"""A Lyapunov operator that the user gives: only its margin, and the variables that it is in, are sought."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any

import attrs
import sympy

from opvar import Opvar
from opvar.checker.enclosed import enclosed
from opvar.support.budget import Budget
from pde.errors import EquationError, PdeError
from pde.proofs.cells import Cell, Cover
from pde.proofs.certificates import Certificate, certify
from pde.proofs.claims import Claim, Kind, NoProof, Shape, Witness
from pde.proofs.forms import decimal
from pde.proofs.plant import Plant, diagonal
from pde.proofs.realizations import UNIT, Recipe, Subject
from pde.proofs.search.approach import approach
from pde.proofs.search.driver import RATE_TOLERANCE, Search
from pde.proofs.search.proposals import with_margin

# If the margin that floats suggest is refused, it is tried once more, this much smaller.
_CAUTION = sympy.Rational(1, 10**25)


def with_operator(subject: Subject, P: Any, budget: Budget) -> Certificate:
    """Return the certificate that P gives, or raise `NoProof`."""
    if not isinstance(P, Opvar):
        raise PdeError(
            f"lyapunov must be an Opvar, not a {type(P).__name__}", "write Opvar(R0=...) or Opvar(P=...)"
        )
    if P.parameters:
        raise PdeError(f"lyapunov has no value for {min(map(str, P.parameters))}", "give it one with subs")
    corners = [
        dict(zip((name for name, _, _ in subject.claim.over), ends, strict=True))
        for ends in itertools.product(*(each[1:] for each in subject.claim.over))
    ]
    search, claim = Search(subject, budget, values=corners[0]), subject.claim
    if claim.decay_rate is not sympy.oo:
        return _checked(search, claim, P, corners)

    def at_rate(rate: float) -> Certificate | None:
        try:
            return _checked(search, attrs.evolve(claim, decay_rate=decimal(rate, 6)), P, corners)
        except NoProof:
            return None

    plain, abscissa = (
        _checked(search, attrs.evolve(claim, decay_rate=None), P, corners),
        search.estimate.abscissa,
    )
    edge = -abscissa if -math.inf < abscissa < 0 else search.estimate.rate
    return approach(at_rate, 0.0, plain, edge, RATE_TOLERANCE * edge)[1]


def _checked(search: Search, claim: Claim, P: Opvar, corners: list[dict[str, Any]]) -> Certificate:
    subject, failures = search.subject, []
    for recipe, witness in _readings(search, claim, P):
        plants = [subject.plant(recipe, values) for values in corners]
        margin = min(with_margin(plant, claim, witness, search.budget).margin for plant in plants)
        for own in (attrs.evolve(witness, margin=margin * factor) for factor in (1, _CAUTION)):
            try:
                if not claim.over:
                    return certify(subject, claim, recipe, own, search.budget)
                cell = Cell(((0, sympy.S.One),) * len(corners))
                cover = Cover(subject.system, claim, recipe, (own,), cell)
                return Certificate.checked(subject.system, claim, cover, search.budget)
            except NoProof as error:
                failures.append(error)
    raise NoProof(f"the given operator does not show it: {failures[1]}")


def _readings(search: Search, claim: Claim, P: Opvar) -> Iterator[tuple[Recipe, Witness]]:
    """Yield P as a witness for each plant whose spaces it fits, and each kind of functional."""
    subject = search.subject
    spaces: dict[Any, bool] = {}
    lower, upper = subject.realization(Recipe()).domain
    if P.range.functions and (P.domain.lower, P.domain.upper) != (lower, upper):
        raise EquationError(
            f"lyapunov is on {P.domain}, but the system is on ({lower}, {upper})", "give it that domain"
        )
    # Any polynomial near a formula or a series will do, as the operator is only a witness.
    exact = enclosed(P).polynomial
    if (exact.domain.lower, exact.domain.upper) != UNIT:
        factors = [1 / (upper - lower)] * P.range.finite + [1] * P.range.functions
        exact = diagonal(factors, P.range) @ exact.on_interval(UNIT)
    plants = {recipe: subject.plant(recipe, search.values) for recipe in search.recipes}
    for shape, (recipe, plant) in itertools.product(Shape, plants.items()):
        spaces[plant.space] = fits = P.range == plant.space == P.source or spaces.get(plant.space, False)
        if fits and P.range == plant.space and _may_be(shape, claim, plant):
            yield (
                recipe,
                Witness(
                    shape,
                    exact
                    if shape is Shape.GENERAL or plant.is_weighted or P.exact
                    else (exact + exact.H) / 2,
                ),
            )
    if not any(spaces.values()):
        wanted = " or ".join(map(str, spaces))
        raise EquationError(
            f"lyapunov maps {P.source} to {P.range}, but T v lies in {wanted}", "see certificate.T"
        )


def _may_be(shape: Shape, claim: Claim, plant: Plant) -> bool:
    plain = claim.kind is Kind.EXPONENTIAL and not (plant.is_weighted or claim.dual)
    return shape is Shape.COERCIVE or (plain and not (shape is Shape.GENERAL and claim.over))
