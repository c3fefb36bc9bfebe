"""The exceptions and the warning of the solvers."""

from typing import Any


class GalerkinError(ValueError):
    """An argument is wrong, or the question asked has no answer."""


class MethodError(GalerkinError):
    """The chosen method does not fit the system."""


class SolveError(GalerkinError):
    """A solve had to stop. `time` says when, and `solution` holds what was computed until then, if any."""

    def __init__(self, message: str, solution: Any = None, time: float | None = None) -> None:
        super().__init__(message)
        self.solution = solution
        self.time = time


class AccuracyWarning(UserWarning):
    """A result is less accurate than was asked for."""
