"""The exceptions and the warning of the solvers."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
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


_expected: ContextVar[bool] = ContextVar("inaccuracy expected", default=False)


@contextmanager
def inaccuracy_expected() -> Iterator[None]:
    """Leave out the AccuracyWarnings of this block. Unlike a filter of warnings, it holds for one thread."""
    token = _expected.set(True)
    try:
        yield
    finally:
        _expected.reset(token)


def warn_inaccurate(message: str, stacklevel: int = 1) -> None:
    """Give an AccuracyWarning, unless one is expected. `stacklevel` counts from the caller."""
    if not _expected.get():
        warnings.warn(message, AccuracyWarning, stacklevel=stacklevel + 1)
