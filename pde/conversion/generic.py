"""Numbers in place of formulas, for decisions that hold for almost every value of the symbols."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from sympy import Expr, Symbol

from opvar.expressions import vectorize
from pde.errors import UnsupportedError

# A growth rate that is special to no system.
RATE = 1.3719


def generic_value(expr: Expr, given: Mapping[Symbol, Any] | None = None) -> Any:
    """Evaluate `expr` at the `given` values or arrays, with a fixed number for each other symbol."""
    if expr.is_Rational:
        try:
            return expr.p / expr.q
        except OverflowError:
            raise UnsupportedError(f"the number {expr.evalf(3)} is too large for a float; rescale") from None
    values = {symbol: 0.6 + zlib.crc32(symbol.name.encode()) / 2**32 for symbol in expr.free_symbols}
    values.update(given or {})
    return np.asarray(vectorize(expr, list(values))(*values.values()))[()]
