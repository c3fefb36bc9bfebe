"""Exact conversions between floats and the fractions of SymPy and of FLINT."""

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
