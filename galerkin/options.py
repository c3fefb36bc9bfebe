"""The options of solve() that every method receives, checked once."""

from collections.abc import Mapping
from typing import Any

import attrs

from galerkin.arguments import positive_number
from galerkin.errors import GalerkinError
from galerkin.signals import Signal
from opvar.support.arguments import is_whole

MAX_DEGREE = 2_000_000


def _tolerance(value: Any) -> float:
    tol = positive_number("tol", value)
    if tol >= 1:
        raise GalerkinError(f"tol is relative to the solution's size and must be below 1, not {value!r}")
    return tol


def _degree(value: Any) -> int | None:
    if value is None:
        return None
    if not is_whole(value, 1, MAX_DEGREE):
        raise GalerkinError(f"degree must be None or a whole number from 1 to {MAX_DEGREE}, not {value!r}")
    return int(value)


def _end_time(value: Any) -> float | None:
    return None if value is None else positive_number("t_end", value, infinite=True)


def _step(value: Any) -> float | None:
    return None if value is None else positive_number("dt", value)


@attrs.frozen
class Options:
    """`t_end` is None for a steady problem; `signals` are the inputs as read, one for each declared."""

    t_end: float | None = attrs.field(default=None, converter=_end_time)
    tol: float = attrs.field(default=1e-10, converter=_tolerance)
    degree: int | None = attrs.field(default=None, converter=_degree)
    integrator: str | None = None
    dt: float | None = attrs.field(default=None, converter=_step)
    signals: Mapping[str, Signal] = attrs.field(factory=dict)


def refuse_stepping(options: Options, cause: str = "this system is steady, as it has no t") -> None:
    """Refuse the options that concern steps in time, where no steps are taken."""
    if given := [name for name in ("integrator", "dt") if getattr(options, name) is not None]:
        raise GalerkinError(f"{cause}; leave out {' and '.join(given)}")
