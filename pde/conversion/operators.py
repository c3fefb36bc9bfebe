"""Opvars whose rows and columns are named, built from their few entries that are not zero."""

import itertools
import math
from collections.abc import Hashable, Iterable, Sequence
from functools import lru_cache, reduce
from operator import add
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from opvar.expressions import s, vectorize, x
from opvar.expressions.callables import Call
from opvar.expressions.features import PROBE_FRACTIONS
from opvar.expressions.numeric import constant_value
from opvar.expressions.trees import holds
from opvar.kernels.polynomial import PolynomialKernel
from opvar.kernels.ring import NotPolynomialError
from opvar.operators import Opvar
from opvar.rules import NAME_BY_PARTS, NAMES, shapes
from opvar.scalars import to_exact
from opvar.spaces import Space, to_interval
from pde.conversion.rows import Interval, Probe, Term

# A sum this far below its summands has too much rounding for a series to converge.
_CANCELLED = 1 / 16
# A product is multiplied out only if that gives at most this many summands, as each takes a series.
_MOST_SUMMANDS = 16


class Axis:
    """The rows or columns of an operator: finite ones, then functions."""

    def __init__(self, finite: Iterable[Any], functions: Iterable[Any]) -> None:
        parts = list(finite), list(functions)
        self.keys = [*parts[0], *parts[1]]
        self.space = Space(*map(len, parts))
        self.place = {key: (kind, index) for kind, part in enumerate(parts) for index, key in enumerate(part)}

    @classmethod
    def of_probes(cls, probes: Sequence[Probe]) -> "Axis":
        parts: tuple[list[Probe], list[Probe]] = [], []
        for probe in probes:
            parts[probe[2] is not None and probe[2] == x].append(probe)
        return cls(*parts)

    def indices(self, keys: Iterable[Hashable]) -> list[int]:
        return [kind * self.space.finite + index for kind, index in map(self.place.__getitem__, keys)]


class Table:
    """An operator under construction."""

    def __init__(self, rows: Axis, columns: Axis, domain: Interval) -> None:
        self.rows, self.columns, self.domain = rows, columns, domain
        self.blocks: dict[str, dict[tuple[int, int], Expr]] = {name: {} for name in NAMES}

    def add(self, row: Hashable, column: Hashable, value: Expr, limits: Interval | None = None) -> None:
        """Add `value` times a column to a row, under an integral if there are `limits`."""
        (row_kind, i), (column_kind, j) = self.rows.place[row], self.columns.place[column]
        names = [NAME_BY_PARTS[row_kind][column_kind]]
        if limits and row_kind:
            names = ["R1"] * (limits[0] != x) + ["R2"] * (limits[1] != x)
        value = _exact(value)
        for entries in map(self.blocks.__getitem__, names):
            entries[i, j] = entries[i, j] + value if (i, j) in entries else value

    def operator(self) -> Opvar:
        """Return it with exact kernels if they are polynomials, so that rounding cannot disturb a rank."""
        sizes = dict(zip(NAMES, shapes(self.rows.space, self.columns.space), strict=True))
        interval = to_interval(self.domain)
        spaces: dict[str, Any] = {"domain": interval, "range": self.rows.space, "source": self.columns.space}
        try:
            kernels: dict[str, Any] = {
                name: PolynomialKernel.from_entries(sizes[name], interval, entries)
                for name, entries in self.blocks.items()
                if entries
            }
        except NotPolynomialError:
            layers: dict[int, dict[str, Any]] = {}
            for name, entries in self.blocks.items():
                for place, entry in entries.items():
                    for index, part in enumerate(_without_cancellation(entry, self.domain)):
                        tables = layers.setdefault(index, {})
                        tables.setdefault(name, np.full(sizes[name], sympy.S.Zero, dtype=object))[place] = (
                            part
                        )
            return reduce(add, (Opvar(**tables, **spaces) for tables in layers.values()))
        return Opvar(**kernels, **spaces)


def _exact(value: Expr) -> Expr:
    """Put fractions in place of floats, and of constants that need NumPy, such as a callable at an end."""
    if value.is_Rational or not holds(value, (sympy.Float, Call, sympy.Integral)):
        return value
    constants = [node for node in value.atoms(Call, sympy.Integral) if not node.free_symbols]
    return to_exact(value.xreplace({node: sympy.S.One * constant_value(node).item() for node in constants}))


def _without_cancellation(entry: Expr, domain: Interval) -> tuple[Expr, ...]:
    """Return the summands of an entry apart if they cancel, as in the tail of ``1 - tanh(x)^2``.

    Each has a short series, while their sum in floats is mostly rounding, and has none.
    """
    if len(entry.free_symbols) != 1 or not entry.free_symbols <= {x, s} or not entry.has(sympy.Function):
        return (entry,)
    (variable,) = entry.free_symbols
    if not all(end.is_number for end in domain) or len(parts := _summands(entry)) == 1:
        return (entry,)
    lower, upper = map(float, domain)
    values = np.array(
        [vectorize(part, [variable])(lower + (upper - lower) * PROBE_FRACTIONS) for part in parts]
    )
    return parts if abs(values.sum(axis=0)).max() < _CANCELLED * abs(values).max() else (entry,)


def _summands(expr: Expr) -> tuple[Expr, ...]:
    """Multiply out the sums that hold a function, and leave polynomials and arguments as they are."""
    if not expr.has(sympy.Function):
        return (expr,)
    if expr.is_Add:
        return tuple(part for summand in expr.args for part in _summands(summand))
    factors = (
        expr.args
        if expr.is_Mul
        else [expr.base] * expr.exp.p
        if expr.is_Pow and expr.exp in (2, 3, 4)
        else ()
    )
    groups = [_summands(factor) for factor in factors]
    if not 1 < math.prod(map(len, groups)) <= _MOST_SUMMANDS:
        return (expr,)
    return tuple(sympy.Mul(*choice) for choice in itertools.product(*groups))


@lru_cache(maxsize=128)
def zero_operator(rows: Space, columns: Space, domain: Interval) -> Opvar:
    """Return zero with exact kernels."""
    return Opvar(domain=to_interval(domain), range=rows, source=columns)


def on_probes(rows: Sequence[Sequence[Term]], finite: int, probes: Axis, domain: Interval) -> Opvar:
    """Return the operator that gives the sum of each row's terms from the values of their probes."""
    table = Table(Axis(range(finite), range(finite, len(rows))), probes, domain)
    for index, terms in enumerate(rows):
        for term in terms:
            table.add(index, term.probe, term.coefficient, term.limits)
    return table.operator()
