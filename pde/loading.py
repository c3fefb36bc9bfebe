"""Open the files of this package: systems, certificates and designs."""

import os
from typing import Any

from opvar.errors import FileFormatError
from pde.designs.files import DESIGN_FILE, SavedDesign
from pde.designs.results import proved_design
from pde.proofs.files import CERTIFICATE_FILE
from pde.proofs.results import Result
from pde.proofs.verification import VERIFY_BUDGET, verified
from pde.system import SYSTEM_FILE, System


def load(path: str | os.PathLike[str]) -> Any:
    """Return a saved System, proof or design. A proof or a design is checked again, as by `verify`."""
    saved = SYSTEM_FILE.load(path, CERTIFICATE_FILE, DESIGN_FILE)
    return saved if isinstance(saved, System) else _checked(saved, VERIFY_BUDGET)


def verify(path: str | os.PathLike[str], *, budget: float = VERIFY_BUDGET) -> Result:
    """Check a saved proof or design from its equations onward, with no search and no solver.

    The result is like the one that was saved, and is not certified if the check fails.
    """
    saved = CERTIFICATE_FILE.load(path, DESIGN_FILE, SYSTEM_FILE)
    if isinstance(saved, System):
        raise FileFormatError(f"{os.fspath(path)} holds a system and no proof", "open it with pde.load")
    return _checked(saved, budget)


def _checked(saved: Any, budget: float) -> Result:
    if isinstance(saved, SavedDesign):
        return proved_design(saved.record, verified(saved.stability, budget), verified(saved.bound, budget))
    return verified(saved, budget)
