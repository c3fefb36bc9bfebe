"""Check a saved certificate from its equations onward. No search is imported here, and no solver."""

from __future__ import annotations

import math

import attrs

from opvar.errors import ExplainedError
from opvar.support.budget import Budget, OverBudget
from opvar.support.progress import progress
from pde.proofs.certificates import Certificate
from pde.proofs.claims import NoProof
from pde.proofs.files import Saved
from pde.proofs.options import positive
from pde.proofs.results import Bound, Margin, Result, Stability, claim_fields, result_of

# Well above what any certificate of ours takes, so that only a file made to stall the check meets it.
VERIFY_BUDGET = 3600.0
_REASON = "the saved witness passed the check"


@progress("checking the certificate")
def verified(saved: Saved, budget: float = VERIFY_BUDGET) -> Result:
    work = Budget(positive("budget", budget))
    try:
        certificate = Certificate.checked(saved.system, saved.claim, saved.evidence, work)
        return _margin(saved, certificate, work) if saved.stretch else result_of(certificate, _REASON)
    except OverBudget:
        reason = f"the check takes more than a budget of {budget:g}"
    except (NoProof, ExplainedError) as error:
        reason = f"the saved witness does not show the claim: {error}"
    if saved.stretch:
        return Margin(parameter=saved.stretch.parameter, value=math.nan, start=math.nan, reason=reason)
    kind = saved.claim.kind
    return Bound(quantity=kind.value, reason=reason) if kind.is_gain else Stability(reason=reason)


def _margin(saved: Saved, certificate: Certificate, work: Budget) -> Margin:
    assert saved.stretch is not None
    (name, upward, start, evidence), opening = saved.stretch, None
    if saved.claim.over:
        start, value = saved.claim.over[0][1:][:: 1 if upward else -1]
        certificate = attrs.evolve(certificate, evidence=attrs.evolve(saved.evidence, downward=not upward))
    else:
        value = saved.system.parameters[name]
        if start is not None:
            opening = Certificate.checked(saved.system.subs({name: start}), saved.claim, evidence, work)
    start = value if start is None else start
    return Margin(
        parameter=name,
        value=float(value),
        start=float(start),
        covered=bool(saved.claim.over) or start == value,
        opening=opening,
        reason=_REASON,
        **claim_fields(certificate),
    )
