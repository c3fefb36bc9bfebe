"""Checks of the arguments that solve and the operator and analysis functions share."""

import math
from typing import Any

import sympy

from galerkin.errors import GalerkinError
from opvar import Opvar
from opvar.support.arguments import is_real, is_whole


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    """Return the value as an int, or say what the argument must be."""
    if not is_whole(value, least, most):
        raise GalerkinError(f"{name} must be a whole number from {least} to {most}, not {value!r}.")
    return int(value)


def positive_number(name: str, value: Any, *, infinite: bool = False) -> float:
    """Return `value` as a float, or say that the argument `name` must be a positive number."""
    is_symbolic_real = isinstance(value, sympy.Expr) and value.is_number and value.is_extended_real
    if is_real(value) or is_symbolic_real:
        number = float(value)
        if number > 0 and (infinite or number < math.inf):
            return number
    raise GalerkinError(f"{name} must be a positive{'' if infinite else ', finite'} number, not {value!r}")


def numeric_operator(operator: Any, caller: str) -> Opvar:
    """Return an Opvar with floating-point kernels, or say what the function ``caller`` takes."""
    if not isinstance(operator, Opvar):
        raise GalerkinError(
            f"{caller} takes an Opvar, not a {type(operator).__name__}. "
            "The operators of a system are those of system.to_pie(), such as T and A."
        )
    return operator.numeric()
