"""The exceptions and the warning of the solvers."""

import math
import warnings
from typing import Any

from opvar.errors import ExplainedError


class GalerkinError(ExplainedError):
    """An argument is wrong, or the question asked has no answer."""


class MethodError(GalerkinError):
    """The method does not fit the system. The cause may be several sentences, so the remedy is one too."""

    def __str__(self) -> str:
        remedy = self.remedy[:1].upper() + self.remedy[1:]
        return f"{self.cause}. {remedy.rstrip('.')}." if remedy else self.cause


class SolveError(GalerkinError):
    """A solve had to stop. `time` says when, and `solution` holds what was computed until then, if any."""

    def __init__(
        self, message: str, solution: Any = None, time: float | None = None, *, remedy: str = ""
    ) -> None:
        super().__init__(message, remedy)
        self.solution = solution
        self.time = time


class AccuracyWarning(UserWarning):
    """A result is less accurate than was asked for."""


def warn_of_miss(tol: float, error: float, degree: Any, cause: str, *, stacklevel: int) -> None:
    """Say that a solve misses `tol`, at `degree` unless that is None. `stacklevel` counts from the caller."""
    size = f"about {error:.1e}" if math.isfinite(error) else "of any size"
    place = "" if degree is None else f" at degree {degree}"
    message = f"tol = {tol:g} is not met: the error is {size}{place}. {cause}"
    warnings.warn(message, AccuracyWarning, stacklevel=stacklevel + 1)
