"""Systems of equations as written on paper, their partial integral equations, and proofs about them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pde.connection import connect
from pde.conversion.explain import explain_conversion
from pde.errors import EquationError, IllPosedError, PdeError, UnsupportedError
from pde.pie import Pie
from pde.system import System

if TYPE_CHECKING:
    from pde.designs.synthesis import h2_controller, h2_observer, hinf_controller, hinf_observer, lqr
    from pde.loading import load, verify
    from pde.proofs.analysis import h2_norm, hinf_gain, stability
    from pde.proofs.maps import stability_map
    from pde.proofs.margins import stability_margin

__all__ = [
    "EquationError",
    "IllPosedError",
    "PdeError",
    "Pie",
    "System",
    "UnsupportedError",
    "connect",
    "explain_conversion",
    "h2_controller",
    "h2_norm",
    "h2_observer",
    "hinf_controller",
    "hinf_gain",
    "hinf_observer",
    "load",
    "lqr",
    "stability",
    "stability_map",
    "stability_margin",
    "verify",
]

# The proofs load when first used, so that a script that only simulates does not wait for them.
_PROOFS = {
    "h2_norm": "proofs.analysis",
    "h2_controller": "designs.synthesis",
    "h2_observer": "designs.synthesis",
    "hinf_controller": "designs.synthesis",
    "hinf_gain": "proofs.analysis",
    "hinf_observer": "designs.synthesis",
    "load": "loading",
    "lqr": "designs.synthesis",
    "stability": "proofs.analysis",
    "stability_map": "proofs.maps",
    "stability_margin": "proofs.margins",
    "verify": "loading",
}


def __getattr__(name: str) -> Any:
    if name not in _PROOFS:
        raise AttributeError(f"module 'pde' has no attribute {name!r}")
    return getattr(import_module(f"pde.{_PROOFS[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_PROOFS})
