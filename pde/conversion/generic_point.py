"""Numbers in place of formulas, for decisions that hold for almost every value of the symbols."""

import math
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Symbol

from opvar.expressions import s, vectorize, x
from opvar.numerics.balancing import balancing_logs
from pde.conversion.rows import LinearSystem
from pde.errors import UnsupportedError

# A growth rate that is special to no system.
RATE = 1.3719
# So are these shares of the domain, for x and for s.
INSIDE = 0.41, 0.67


def generic_value(expr: Expr, given: Mapping[Symbol, Any] | None = None) -> Any:
    """Evaluate `expr` at the `given` values or arrays, with a fixed number for each other symbol."""
    if expr.is_Rational:
        try:
            return expr.p / expr.q
        except OverflowError:
            raise UnsupportedError(
                f"the number {expr.evalf(3)} is too large for a float", "rescale"
            ) from None
    # The value lies near 1, and depends on the name alone, so that it is the same in every run.
    values = {symbol: 0.6 + zlib.crc32(symbol.name.encode()) / 2**32 for symbol in expr.free_symbols}
    values.update(given or {})
    return np.asarray(vectorize(expr, list(values))(*values.values()))[()]


def size_ratio(system: LinearSystem, first: str, second: str) -> Expr:
    """Return the power of ten by which `first` outweighs `second` if each row's terms are of like size."""
    names = {name: index for index, name in enumerate(system.states)}
    rows = [*system.interior, *system.pointwise]
    a, b = map(generic_value, system.domain)
    inside = {x: a + INSIDE[0] * (b - a), s: a + INSIDE[1] * (b - a)}
    places, sizes, powers = [], [], []
    for index, row in enumerate(rows):
        for term in (term for term in row.terms if term.name in names):
            size = abs(generic_value(term.coefficient, inside) * (b - a) ** (bool(term.limits) - term.dx))
            if 0 < size < math.inf:
                # Unknown: the size of each state, the scale of each row, and the typical rate.
                places.append((names[term.name], len(names) + index, len(names) + len(rows)))
                powers.append((1, 1, term.dt))
                sizes.append(size)
    logs = balancing_logs(np.array(places), np.array(sizes), len(names) + len(rows) + 1, powers)
    return sympy.Integer(10) ** round((logs[names[first]] - logs[names[second]]) * math.log10(2))
