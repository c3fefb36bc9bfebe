"""The questions that can be asked of a system."""

from collections.abc import Mapping, Sequence
from typing import Any

import sympy

from opvar import Opvar
from opvar.scalars import to_exact
from opvar.support.budget import Budget, OverBudget
from opvar.support.progress import progress
from pde.errors import EquationError, PdeError, UnsupportedError
from pde.pie import Pie
from pde.proofs import box
from pde.proofs.certificates import Certificate
from pde.proofs.claims import Claim, Kind, NoProof
from pde.proofs.options import DEFAULT_BUDGET, DEFAULT_RTOL, Names, box_of, check_work, ports, positive
from pde.proofs.realizations import Subject
from pde.proofs.results import Bound, Stability, result_of
from pde.proofs.search.covering import Covering
from pde.proofs.search.driver import Search
from pde.proofs.search.given import with_operator
from pde.proofs.search.work import advice
from pde.system import System

Ranges = Mapping[str, Sequence[float]] | None
_NOTIONS = {"exponential": Kind.EXPONENTIAL, "neutral": Kind.NEUTRAL}


@progress("proving stability")
def stability(
    system: System | Pie,
    *,
    dual: bool = False,
    decay_rate: bool | float | None = None,
    budget: float = DEFAULT_BUDGET,
    solver: str | None = None,
    notion: str = "exponential",
    over: Ranges = None,
    lyapunov: Opvar | None = None,
) -> Stability:
    """Try to prove that any two solutions with the same inputs approach each other exponentially.

    ``notion="neutral"`` asks only that their distance stays bounded. ``decay_rate=True`` finds the highest
    rate that can be proved, and a number asks for that rate. `over` gives ranges of parameters, for all of
    which the proof is to hold. `lyapunov` is an operator to check in place of a search. `dual` uses the
    inequality of the adjoint system. `budget` limits the work, in nominal seconds.

    >>> stability(System("u_t = u_xx + 9*u; u(0, t) = 0; u(1, t) = 0", domain=(0, 1)))
    Certified: exponential stability in the L2 norm of u. Rigor: exact.
    """
    check_work(budget, solver)
    if not isinstance(notion, str) or notion not in _NOTIONS:
        raise PdeError(f'notion must be "exponential" or "neutral", not {notion!r}')
    rate = (
        None if decay_rate is None or decay_rate is False else sympy.oo if decay_rate is True else decay_rate
    )
    if rate is not None and rate is not sympy.oo:
        rate = to_exact(positive("decay_rate", rate))
    if rate is not None and _NOTIONS[notion] is Kind.NEUTRAL:
        raise PdeError("neutral stability has no decay rate", "leave out decay_rate or notion")
    system, ranges = box_of(system, over, "stability")
    claim = Claim(_NOTIONS[notion], bool(dual), rate, over=ranges)
    return answer(system, claim, "stability", budget, solver, lyapunov=lyapunov)  # type: ignore[return-value]


@progress("bounding the H-infinity gain")
def hinf_gain(
    plant: System | Pie,
    *,
    inputs: Names = None,
    outputs: Names = None,
    rtol: float = DEFAULT_RTOL,
    budget: float = DEFAULT_BUDGET,
    solver: str | None = None,
    over: Ranges = None,
) -> Bound:
    """Bound the ratio of the outputs to the inputs in L2 over time, from rest. All count by default."""
    return _gain(Kind.HINF, "hinf_gain", plant, (inputs, outputs), rtol, budget, solver, over)


@progress("bounding the H2 norm")
def h2_norm(
    plant: System | Pie,
    *,
    inputs: Names = None,
    outputs: Names = None,
    rtol: float = DEFAULT_RTOL,
    budget: float = DEFAULT_BUDGET,
    solver: str | None = None,
    over: Ranges = None,
) -> Bound:
    """Bound the root of the energy of the outputs, summed over a unit impulse in each input."""
    return _gain(Kind.H2, "h2_norm", plant, (inputs, outputs), rtol, budget, solver, over)


def _gain(
    kind: Kind,
    caller: str,
    plant: Any,
    names: tuple[Names, Names],
    rtol: Any,
    budget: Any,
    solver: Any,
    over: Any,
) -> Bound:
    check_work(budget, solver)
    if not isinstance(plant, System) and not hasattr(plant, "layout"):
        raise EquationError(f"{caller} takes a pde.System or a Pie, not a {type(plant).__name__}")
    plant, ranges = box_of(plant, over, caller)
    inputs, outputs = ports(plant, *names)
    claim = Claim(kind, inputs=inputs, outputs=outputs, over=ranges)
    return answer(plant, claim, caller, budget, solver, positive("rtol", rtol, 1))  # type: ignore[return-value]


def certified(
    system: Any, claim: Claim, caller: str, budget: Budget, solver: str | None, rtol: float = DEFAULT_RTOL
) -> tuple[Certificate, float | None]:
    """Return a certificate of the claim and the estimate of a gain, or raise `NoProof` or `OverBudget`."""
    if box.applies(system):
        claim, evidence, estimate = box.search(system, claim, rtol, budget)
        return Certificate.checked(system, claim, evidence, budget), estimate
    search = (Covering if claim.over else Search)(Subject(system, claim, caller), budget, solver, rtol)
    try:
        return search.prove(), search.expected
    except NoProof as error:
        error.estimate = search.known_estimate
        raise


def answer(
    system: Any,
    claim: Claim,
    caller: str,
    limit: float,
    solver: str | None,
    rtol: float = DEFAULT_RTOL,
    lyapunov: Opvar | None = None,
) -> Stability | Bound:
    """Return the result of a search, or of the check of a given operator."""
    budget = Budget(float(limit))
    if lyapunov is not None and box.applies(system):
        raise UnsupportedError("lyapunov= takes a system on an interval")
    try:
        if lyapunov is None:
            certificate, estimate = certified(system, claim, caller, budget, solver, rtol)
        else:
            certificate, estimate = with_operator(Subject(system, claim, caller), lyapunov, budget), None
    except NoProof as error:
        reason, estimate = str(error), error.estimate
    except OverBudget as error:
        reason, estimate = advice(budget, error.needed, len(getattr(system, "states", "u"))), None
    else:
        return result_of(certificate, _reason(certificate, estimate, rtol), estimate)
    return (
        Bound(quantity=claim.kind.value, reason=reason, estimate=estimate)
        if claim.kind.is_gain
        else Stability(reason=reason)
    )


def _reason(certificate: Certificate, estimate: float | None, rtol: float) -> str:
    bound = certificate.claim.bound
    if bound is None:
        return "the Lyapunov inequalities hold"
    if not estimate:
        return "no discretization gave a value to compare it with"
    if bound <= estimate * (1 + rtol):
        return f"it is within {rtol:g} of the value for a discretization"
    return f"a discretization gives {estimate:.7g}, and the search came no nearer"
