"""Checks of the arguments that the operator and analysis functions share."""

import numbers
from typing import Any

from galerkin.errors import GalerkinError
from opvar import Opvar


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    """Return the value as an int, or say what the argument must be."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise GalerkinError(f"{name} must be a whole number from {least} to {most}, not {value!r}.")
    return int(value)


def numeric_operator(operator: Any, caller: str) -> Opvar:
    """Return an Opvar with floating-point kernels, or say what the function ``caller`` takes."""
    if not isinstance(operator, Opvar):
        raise GalerkinError(
            f"{caller} takes an Opvar, not a {type(operator).__name__}. "
            "The operators of a system are those of system.to_pie(), such as T and A."
        )
    return operator.numeric()
