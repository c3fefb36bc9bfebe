"""Checks on the options of the proofs."""

import math
from typing import Any

from opvar.lpi import solvers
from opvar.lpi.errors import LpiError
from opvar.support.arguments import is_real
from pde.errors import PdeError


def positive(name: str, value: Any, below: float = math.inf) -> float:
    if not is_real(value) or not 0 < float(value) < below:
        wanted = "a positive number" + f" below {below:g}" * (below < math.inf)
        raise PdeError(f"{name} must be {wanted}, not {value!r}")
    return float(value)


def check_work(budget: Any, solver: Any) -> None:
    """Refuse a bad budget or a missing solver before any work, and whatever the system."""
    positive("budget", budget)
    try:
        solvers.chosen(solver)
    except LpiError as error:
        raise PdeError(str(error)) from None
