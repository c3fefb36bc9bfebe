"""Two common questions about known operators: a bound on the norm, and the sign."""

import math

import attrs
import numpy as np
import scipy.linalg

from opvar.building import identity
from opvar.checker.enclosed import enclosed
from opvar.checker.positivity import check_positive, check_zero
from opvar.lpi import work
from opvar.lpi.affine import Affine
from opvar.lpi.errors import LpiError
from opvar.lpi.polynomials import section
from opvar.lpi.program import DEFAULT_BUDGET, Program, to_budget
from opvar.lpi.solution import Solution
from opvar.operators import Opvar
from opvar.support.budget import Budget, OverBudget
from opvar.support.progress import progress

# Polynomials of this many terms attain the norm of a smooth operator to about the default tolerance.
_COUNT = 14
# A check that runs out of budget is in the middle of its ladder of degrees, which ends within this factor.
_REST_OF_CHECK = 1000


@progress("checking an inequality")
def prove_positive(F: Opvar, *, strict: bool = False, budget: float = DEFAULT_BUDGET) -> Solution:
    """Try to prove ``F >= 0``, or with `strict` that F is coercive. No semidefinite solver is needed.

    >>> V = Opvar(R1=1)
    >>> prove_positive(0.41 - V.H @ V).rigor, bool(prove_positive(0.40 - V.H @ V))
    ('exact', False)
    """
    if not isinstance(F, Opvar):
        raise LpiError(
            f"prove_positive takes an Opvar, not a {type(F).__name__}", "for variables, use a Program"
        )
    allowed = to_budget(budget)
    if F.range == F.source and not (F.is_self_adjoint() or F.numeric().is_self_adjoint()):
        raise LpiError("the operator is not self-adjoint", "write F + F.H")
    try:
        verdict = check_positive(F, strict=strict, budget=allowed)
    except OverBudget as error:
        needed = work.round_number(max(_REST_OF_CHECK * error.needed, DEFAULT_BUDGET * _REST_OF_CHECK / 10))
        return Solution(
            False, None, f"the check was stopped; a budget of {needed:.0f} covers it", 0, needed=needed
        )
    reason = "the inequality holds" if verdict else verdict.reason
    return Solution(verdict.holds, None, reason, verdict.degree, rigor=verdict.rigor)


def norm_bound(
    operator: Opvar,
    *,
    relative_to: Opvar | None = None,
    rtol: float = 1e-6,
    budget: float = DEFAULT_BUDGET,
    solver: str | None = None,
) -> Solution:
    """Return, as ``.value``, a proved c with ``‖operator(u)‖ <= c ‖u‖``, or ``<= c ‖relative_to(u)‖``.

    >>> round(norm_bound(Opvar(R1=1)).value, 5)
    0.63662
    """
    for given in (operator, operator if relative_to is None else relative_to):
        if not isinstance(given, Opvar):
            raise LpiError(f"norm_bound takes an Opvar, not a {type(given).__name__}")
    if relative_to is None and operator.range[::-1] < operator.source[::-1]:
        operator = operator.H
    program = Program(operator.domain)
    square, known = program.scalar(), program.constant(operator)
    reference = relative_to or identity(operator.source, domain=operator.domain)
    program.require(known.H @ known <= square * (program.constant(reference).H @ reference), square >= 0)
    program.minimize(square)
    allowed = to_budget(budget)
    attained = _attained(operator, reference, allowed)
    target = attained * (1 + rtol) if attained and isinstance(rtol, float) else None
    found = program.search(allowed, solver, rtol, target)
    if found and check_zero(enclosed(operator)):
        return attrs.evolve(found, value=0.0)
    return attrs.evolve(found, value=math.nextafter(math.sqrt(found.value or 0), math.inf))


@np.errstate(all="ignore")
def _attained(operator: Opvar, reference: Opvar, budget: Budget) -> float | None:
    """Return the largest squared ratio on polynomials of low degree: a bound that near is good enough."""
    parts = [Affine.of(operator), Affine.of(reference)]
    if not budget.affords(needed := sum(work.of_product(part.H, part) for part in parts)):
        return None
    budget.spend(needed)
    top, bottom = (section(part.H @ part, _COUNT)[0] for part in parts)
    try:
        return float(scipy.linalg.eigvalsh(top, bottom).max(initial=0))
    except (np.linalg.LinAlgError, ValueError):
        return None
