"""Conversions between floats and the fractions of SymPy and of FLINT."""

import math
from typing import Any

import sympy
from flint import fmpq


def to_fmpq(number: Any) -> fmpq:
    """Return a SymPy fraction, or a float at its binary value, as a fraction of FLINT.

    >>> to_fmpq(sympy.Rational(1, 10)), to_fmpq(0.1)
    (1/10, 3602879701896397/36028797018963968)
    """
    if isinstance(number, sympy.Rational):
        return fmpq(int(number.p), int(number.q))
    return fmpq(*number.as_integer_ratio())


def from_fmpq(number: fmpq) -> sympy.Rational:
    """Return a fraction of FLINT as one of SymPy."""
    return sympy.Rational(int(number.p), int(number.q))


def short_decimal(number: Any, digits: int) -> sympy.Rational:
    """Round a real number to so many significant digits, and return that decimal exactly.

    >>> short_decimal(math.pi, 3)
    157/50
    """
    return sympy.Rational(f"{float(number):.{digits - 1}e}")


def float_above(number: fmpq) -> float:
    """Return the least float that is not below a fraction.

    >>> 1 / 3, float_above(fmpq(1, 3))
    (0.3333333333333333, 0.33333333333333337)
    """
    nearest = int(number.p) / int(number.q)
    return nearest if to_fmpq(nearest) >= number else math.nextafter(nearest, math.inf)
