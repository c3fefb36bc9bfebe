"""Numbers in place of formulas, for decisions that hold for almost every value of the symbols."""

import math
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Symbol

from opvar.expressions import s, vectorize, x
from pde.conversion.rows import LinearSystem
from pde.errors import UnsupportedError

# A growth rate that is special to no system.
RATE = 1.3719


def generic_value(expr: Expr, given: Mapping[Symbol, Any] | None = None) -> Any:
    """Evaluate `expr` at the `given` values or arrays, with a fixed number for each other symbol."""
    if expr.is_Rational:
        try:
            return expr.p / expr.q
        except OverflowError:
            raise UnsupportedError(
                f"the number {expr.evalf(3)} is too large for a float", "rescale"
            ) from None
    values = {symbol: 0.6 + zlib.crc32(symbol.name.encode()) / 2**32 for symbol in expr.free_symbols}
    values.update(given or {})
    return np.asarray(vectorize(expr, list(values))(*values.values()))[()]


def size_ratio(system: LinearSystem, first: str, second: str) -> Expr:
    """Return the power of ten by which `first` outweighs `second` if each row's terms are of like size."""
    names = {name: index for index, name in enumerate(system.states)}
    rows = [*system.interior, *system.pointwise]
    a, b = map(generic_value, system.domain)
    inside = {x: a + 0.41 * (b - a), s: a + 0.67 * (b - a)}
    equations, logarithms = [], []
    for index, row in enumerate(rows):
        for term in (term for term in row.terms if term.name in names):
            size = abs(generic_value(term.coefficient, inside) * (b - a) ** (bool(term.limits) - term.dx))
            if 0 < size < math.inf:
                # Unknown: the logarithm of each state's size, of each row's, and of the typical rate.
                equation = np.zeros(len(names) + len(rows) + 1)
                equation[[names[term.name], len(names) + index, -1]] = 1, -1, term.dt
                equations.append(equation)
                logarithms.append(-math.log10(size))
    sizes = np.linalg.lstsq(np.array(equations), np.array(logarithms))[0]
    return sympy.Integer(10) ** round(sizes[names[first]] - sizes[names[second]])
