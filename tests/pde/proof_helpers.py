"""Systems with known thresholds, and a search that no eigenvalue warns off."""

import pde
from opvar.support.budget import Budget, OverBudget
from pde.proofs.claims import Claim, Kind, NoProof
from pde.proofs.realizations import Subject
from pde.proofs.search.driver import Search

MEAN = "integral(u(s, t), s, 0, 1)"
ZERO_ENDS = "u(0, t) = 0; u(1, t) = 0"
MIXED_ENDS = "u(0, t) = 0; u_x(1, t) = 0"
HEAT = f"u_t = u_xx + lam*u; {ZERO_ENDS}"
DELAY = "z_t(t) = -z(t - lam)"
DAMPER = "u_tt = u_xx; u(0, t) = 0; u_x(1, t) = -lam*u_t(1, t)"


def system(text, lam=None, domain=(0, 1), y=None, **more):
    parameters = {"lam": lam} if "lam" in text else {}
    ports = {"inputs": ["w"], "outputs": {"y": y}} if y else {}
    return pde.System(text, domain, parameters={**parameters, **more}, **ports)


def unscreened(system, dual=False, budget=0.12):
    """Return the certificate that the search finds with the eigenvalue screen off, or None."""
    try:
        return Search(Subject(system, Claim(Kind.EXPONENTIAL, dual)), Budget(budget), screen=False).prove()
    except (NoProof, OverBudget):
        return None
