"""How a floating-point operator was made, so that a proof can be about what the user wrote.

``G @ G + 1e-20 * G`` rounds to ``G @ G``, and the series of ``exp(x)`` is not ``exp(x)``. The checker repeats
the recorded steps exactly instead of reading the floats.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import sympy

from opvar.kernels.base import Kernel

# Longer histories are dropped, so that a loop over operators does not keep all of them in memory.
MAX_STEPS = 256

Step = TypeVar("Step", bound=Callable[..., Any])


class Origin(NamedTuple):
    """The name of a function or method, and its arguments, with origins in place of operators."""

    name: str
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]
    steps: int


class _Opaque(Exception):
    """An argument is a callable or a series, and has no exact meaning to record."""


def recorded(step: Step) -> Step:
    """Make a constructor, or a function that returns an operator, note the origin of a result in floats."""

    @wraps(step)
    def recording(*arguments: Any, **keywords: Any) -> Any:
        result = step(*arguments, **keywords)
        made, given = (arguments[0], arguments[1:]) if result is None else (result, arguments)
        if hasattr(made, "_origin") and not made.exact and not any(made is operand for operand in given):
            object.__setattr__(made, "_origin", _origin(step.__name__, given, keywords))
        return result

    return cast(Step, recording)


def origin_of(operator: Any) -> Origin | None:
    """Return how a floating-point operator was made, if that is known."""
    return cast(Origin | None, operator._origin)


def _origin(name: str, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Origin | None:
    steps = 1

    def kept(value: Any) -> Any:
        nonlocal steps
        if hasattr(value, "_origin"):
            steps += value._origin.steps if value._origin else 1
            return value._origin or value
        if isinstance(value, Mapping):
            return {key: kept(entry) for key, entry in value.items()}
        if type(value) in (list, tuple):
            return type(value)(map(kept, value))
        if isinstance(value, np.ndarray | sympy.MatrixBase) or hasattr(value, "toarray"):
            if getattr(value, "dtype", None) == np.dtype(object):
                return kept(value.tolist())
            return value.toarray() if hasattr(value, "toarray") else value.copy()
        if isinstance(value, Kernel) or (callable(value) and not isinstance(value, sympy.Basic)):
            raise _Opaque
        return value

    try:
        origin = Origin(name, kept(arguments), kept(keywords), steps)
    except _Opaque:
        return None
    return origin._replace(steps=steps) if steps <= MAX_STEPS else None
