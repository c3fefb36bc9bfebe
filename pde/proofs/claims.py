"""What is claimed of a plant, and the operator inequalities that imply it.

With ``Q = P (U - algebraic A)`` and ``V = <T ξ, Q ξ>``, every solution has ``dV/dt = 2 Re <A ξ, Q ξ>``, since
its algebraic rows are zero. docs/internals/proofs.md derives each claim from its inequalities.
"""

from __future__ import annotations

import enum
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import attrs
import sympy
from sympy import Expr, Rational

from opvar import Opvar, OpvarError
from opvar.checker.enclosed import Enclosed
from opvar.checker.operators import ExactMatrix, SplitOperator, legendre_moments
from opvar.checker.positivity import check_positive
from opvar.checker.verdicts import Verdict, weakest
from opvar.support.budget import Budget
from pde.proofs.plant import Plant, polynomial_part, projections

# The conditions that do not involve the dynamics.
POSITIVE = "the weight is positive", "V is positive"


class NoProof(Exception):
    """A search or a check ended without a certificate. The message is the reason, as a clause."""

    estimate: float | None = None


class NotDecided(NoProof):
    """The checker cannot pose an inequality, as where the remainder of a formula has no bound in its norm."""


class Kind(enum.Enum):
    EXPONENTIAL = "exponential stability"
    NEUTRAL = "neutral stability"
    HINF = "the H-infinity gain"
    H2 = "the H2 norm"

    @property
    def is_gain(self) -> bool:
        return self in (Kind.HINF, Kind.H2)


@attrs.frozen
class Claim:
    """Stability, at the `decay_rate` if there is one; or a gain of at most `bound`.

    It is made for all constant values of the parameters in `over`, each between its two limits.
    """

    kind: Kind
    dual: bool = False
    decay_rate: Expr | None = None
    bound: Rational | None = None
    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()
    over: tuple[tuple[str, Rational, Rational], ...] = ()


class Shape(enum.Enum):
    """How V compares with the square of the norm of ``T ξ``."""

    COERCIVE = "coercive"  # P >= ε: the two are equivalent
    SEMIDEFINITE = "semidefinite"  # P >= 0: V may be weaker
    GENERAL = "general"  # Q = P: V may be stronger


class Unknowns(NamedTuple):
    """The parts of a witness in any algebra. `impulse` and `cross` are W and N of the H2 norm."""

    shape: Shape
    P: Any
    margin: Any
    impulse: Any = None
    cross: Any = None


@attrs.frozen(eq=False)
class Witness:
    """``P = local + Φ matrix Φ* weight``, where ``Φ*`` takes the finite rows and the Legendre moments."""

    shape: Shape
    local: Opvar
    matrix: ExactMatrix | None = None
    margin: Rational = sympy.S.Zero
    impulse: Opvar | None = None
    cross: Opvar | None = None

    @property
    def count(self) -> int:
        """The number of moments of each function."""
        finite, functions = self.local.range
        return (self.matrix.real.shape[0] - finite) // functions if self.matrix and functions else 0

    def operator(self, weight: Opvar) -> SplitOperator:
        if self.matrix is None:
            return SplitOperator(self.local)
        moments = legendre_moments(self.local.range, self.count, self.local.domain)
        return SplitOperator(self.local, ((moments.H, self.matrix, moments @ weight),))

    def unknowns(self, plant: Plant) -> Unknowns:
        return Unknowns(self.shape, self.operator(plant.weight), self.margin, self.impulse, self.cross)

    def __mul__(self, factor: Rational) -> Witness:
        matrix = self.matrix and ExactMatrix(*(part * factor for part in self.matrix))
        impulse, cross = (None if part is None else part * factor for part in (self.impulse, self.cross))
        return Witness(self.shape, self.local * factor, matrix, self.margin * factor, impulse, cross)

    def __add__(self, other: Witness) -> Witness:
        matrix = self.matrix or other.matrix
        if self.matrix and other.matrix:
            matrix = ExactMatrix(*(own + more for own, more in zip(self.matrix, other.matrix, strict=True)))
        pairs = (self.impulse, other.impulse), (self.cross, other.cross)
        impulse, cross = (a if b is None else b if a is None else a + b for a, b in pairs)
        return Witness(
            self.shape, self.local + other.local, matrix, self.margin + other.margin, impulse, cross
        )


def inequalities(plant: Plant, claim: Claim, V: Unknowns) -> Iterator[tuple[str, Any]]:
    """Yield the operators F for which ``Re <ξ, F ξ> >= 0`` must hold, each with what it says."""
    general = V.shape is Shape.GENERAL
    kernel, norm = (plant.T.H @ V.P, plant.T.H @ plant.T) if general else (plant.weight @ V.P, plant.weight)
    bounds_norm = not claim.kind.is_gain and V.shape is not Shape.SEMIDEFINITE
    yield POSITIVE[1], kernel - norm * V.margin if bounds_norm else kernel
    if claim.kind is not Kind.H2:
        yield "V decreases", _dissipation(plant, claim, V)
    elif V.cross is None:
        # An impulse e sets T ξ = B e, and the outputs then have an energy of at most V.
        B, direct, moved = plant.A @ plant.W.H, plant.C @ plant.W.H, plant.T @ plant.W.H
        idle = plant.algebraic @ B
        yield "impulses enter as states", -(direct.H @ direct + moved.H @ moved + idle.H @ idle)
        yield "V decreases", _dissipation(plant.unforced(), claim, V)
        yield "impulses give little V", V.impulse - B.H @ V.P @ B
    else:
        # With N* W⁻¹ N <= V, the root of V grows by at most the root of <e, W e> during an impulse e.
        supply = plant.W.H @ (V.cross if general else V.cross @ plant.U)
        yield "V decreases", _dissipation(plant, claim, V) + supply * 2
        e, v = projections(plant.W.range, plant.source if general else plant.space)
        yield "impulses give little V", e.H @ V.impulse @ e + e.H @ V.cross @ v * 2 + v.H @ kernel @ v


def _dissipation(plant: Plant, claim: Claim, V: Unknowns) -> Any:
    """Return the supply, less ``dV/dt + 2 α V + ε |T ξ|²``."""
    general, rate = V.shape is Shape.GENERAL, claim.decay_rate or 0
    Q = V.P if general else V.P @ (plant.U - plant.algebraic @ plant.A)
    if general and claim.kind is Kind.EXPONENTIAL:  # The norm does not bound V, so ε must be a rate.
        return (plant.A + plant.T * (rate or V.margin)).H @ Q * -2
    F = (plant.A + plant.T * rate if rate else plant.A).H @ Q * -2
    if claim.kind is not Kind.NEUTRAL and V.margin:
        F = F - plant.T.H @ plant.U * V.margin
    if claim.kind is Kind.HINF:
        F = F + plant.W.H @ plant.input_norm @ plant.W * (claim.bound or 0) ** 2
    return F - plant.C.H @ plant.output_norm @ plant.C if claim.kind.is_gain else F


def conditions(
    plant: Plant, claim: Claim, witness: Witness, only_positive: bool = False
) -> Iterator[tuple[str, Any]]:
    """Yield the inequalities of a witness, or raise `NoProof` if it does not fit the plant and the claim."""
    _require_fit(plant, claim, witness)
    if plant.is_weighted:
        yield POSITIVE[0], plant.weight
    every = inequalities(plant, claim, witness.unknowns(plant))
    yield from itertools.islice(every, 1 if only_positive else None)
    if witness.impulse is not None and not only_positive:
        try:
            energy = (plant.input_norm.inverse() @ witness.impulse).trace()
        except OpvarError:
            raise NoProof("the energy of the impulses has no trace") from None
        yield "the impulses add up to the bound", Opvar(P=(claim.bound or 0) ** 2 - energy)


def _require_fit(plant: Plant, claim: Claim, witness: Witness) -> None:
    P, X, general = witness.local, witness.matrix, witness.shape is Shape.GENERAL
    if (P.range, P.source) != (plant.space, plant.source if general else plant.space):
        raise NoProof(f"P maps {P.source} to {P.range}, but the rows of the system are in {plant.space}")
    plain_impulse = witness.impulse is not None and witness.cross is None
    if plant.is_weighted and (witness.shape is not Shape.COERCIVE or plain_impulse):
        raise NoProof("the witness does not fit a weighted norm")
    if claim.kind is Kind.NEUTRAL and witness.shape is Shape.SEMIDEFINITE:
        raise NoProof("neutral stability needs a V that bounds the norm")
    if witness.margin < 0 or (claim.decay_rate or 0) < 0:
        raise NoProof("the margin or the rate is negative")
    if (witness.impulse is not None) != (claim.kind is Kind.H2) or (general and plain_impulse):
        raise NoProof("the witness is for another kind of claim")
    if general and (X or (isinstance(plant.T, Enclosed) and plant.T.terms)):
        raise NoProof("the symmetry of V cannot be shown")
    kernel = polynomial_part(plant.T).H @ P if general else plant.weight @ P
    if kernel != kernel.H or (X and not all((a - b).is_zero for a, b in zip(X, X.H, strict=True))):
        raise NoProof("V is not symmetric")


def require_margin(claim: Claim, witness: Witness) -> None:
    if not (claim.kind.is_gain or witness.margin > 0):
        raise NoProof("the witness has no margin")


def decide(operators: Iterator[tuple[str, Any]], budget: Budget) -> Verdict:
    """Give each operator to the checker, and return the weakest of its verdicts; or raise `NoProof`."""
    rigor, degree = "exact", 0
    for statement, operator in operators:
        verdict = check_positive(operator, budget=budget)
        if not verdict:
            error = NoProof if verdict.posed else NotDecided
            raise error(f'the check of "{statement}" failed, as {verdict.reason}')
        rigor, degree = weakest(rigor, verdict.rigor) or rigor, max(degree, verdict.degree)
    return Verdict(True, rigor, degree=degree)


def check(plant: Plant, claim: Claim, witness: Witness, budget: Budget) -> Verdict:
    """Prove the claim for one plant, or raise `NoProof`."""
    require_margin(claim, witness)
    return decide(conditions(plant, claim, witness), budget)
