"""Which systems are proved on a box, and the search for their evidence."""

from typing import Any

import attrs
import sympy

from opvar.checker.verdicts import Unproved
from opvar.support.budget import Budget
from pde.box.assembly import BoxPie
from pde.errors import UnsupportedError
from pde.proofs.box.evidence import BoxEvidence
from pde.proofs.box.functional import form_for
from pde.proofs.claims import Claim, Kind, NoProof
from pde.system import System


def applies(system: Any) -> bool:
    """Tell whether a system has several space variables, or a delayed field."""
    if isinstance(system, BoxPie):
        raise UnsupportedError(
            "a proof in several variables starts from the equations", "pass the System itself"
        )
    return isinstance(system, System) and system.on_box


def search(system: System, claim: Claim, rtol: float, budget: Budget) -> tuple[Claim, BoxEvidence, None]:
    """Return the claim with its bound or its best rate, and evidence for it; or raise `NoProof`."""
    from pde.proofs.box.riccati import BoxSearch  # A check of a saved certificate loads no search.

    try:
        form = form_for(system, claim)
        own = BoxSearch(form, budget)
        if not claim.kind.is_gain and claim.decay_rate != sympy.oo:
            found = own.first(claim)
        else:
            # A system that is not stable would keep the bisections busy in every window.
            unforced = {pair: c for pair, c in form.rates.items() if pair[1].plain not in form.inputs}
            plain = attrs.evolve(form, rates=unforced, readout={}, inputs={}, outputs={})
            BoxSearch(plain, budget).first(Claim(Kind.EXPONENTIAL))
            found = {Kind.HINF: own.gain, Kind.H2: own.energy}.get(claim.kind, own.fastest)(claim, rtol)
    except Unproved as error:
        raise NoProof(str(error)) from None
    return found.claim, BoxEvidence(system, *found), None
