"""The steps of an expression, each twice: in floats for the search, and exactly for the checker."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import cached_property, partial, reduce
from typing import NamedTuple

import attrs
import numpy as np

from opvar.building import zero
from opvar.checker.enclosed import Enclosed, to_enclosed
from opvar.checker.operators import split
from opvar.errors import OpvarError
from opvar.lpi.affine import Affine
from opvar.lpi.errors import LpiError
from opvar.operators import Opvar
from opvar.spaces import Space

NUMBER = Space(1, 0)


@attrs.frozen(eq=False, slots=False)
class Constant:
    """A known operator."""

    operator: Opvar | Enclosed
    floats: Affine

    @classmethod
    def of(cls, operator: Opvar | Enclosed) -> Constant:
        if isinstance(operator, Opvar):
            return cls(operator, Affine.of(operator))
        whole = split(operator.polynomial).to_opvar()
        return cls(attrs.evolve(operator, polynomial=whole), Affine.of(whole))

    @cached_property
    def exact(self) -> Enclosed:
        return to_enclosed(self.operator)


class Operation(NamedTuple):
    """`exactly` raises `OpvarError` where it cannot keep the bounds on a formula's remainder."""

    in_floats: Callable[..., Affine]
    exactly: Callable[..., Enclosed]


def on_one_interval(parts: Sequence[Enclosed]) -> list[Enclosed]:
    """Move scalars and matrices to the interval of the operators beside them."""
    operators = [part.polynomial for part in parts]
    tied = [F for part, F in zip(parts, operators, strict=True) if part.terms or F.R0.shape != (0, 0)]
    domain = (tied or operators)[0].domain

    def moved(part: Enclosed) -> Enclosed:
        own = part.polynomial
        if (own.domain.lower, own.domain.upper) == (domain.lower, domain.upper):
            return part
        if any(own is F for F in tied):
            raise OpvarError("the intervals agree only in floating point")
        matrix = Opvar(P=attrs.evolve(own.P, domain=domain), domain=domain)
        return attrs.evolve(part, polynomial=matrix)

    return list(map(moved, parts))


def _polynomial(part: Enclosed) -> Opvar:
    if part.terms:
        raise OpvarError("the remainder of a formula has no bound in a trace or a scalar factor")
    return part.polynomial


def _times(scaled: Enclosed, factor: Enclosed) -> Enclosed:
    number, shape = _polynomial(factor).P, scaled.polynomial
    if number.is_zero:
        return 0 * scaled
    P, R0 = (
        attrs.evolve(number, shape=(n, n), entries={(k, k): number.entries[0, 0] for k in range(n)})  # type: ignore[misc,attr-defined]
        for n in shape.range
    )
    return attrs.evolve(factor, polynomial=Opvar(P=P, R0=R0, domain=shape.domain)) @ scaled


def _trace_in_floats(part: Affine) -> Affine:
    if not part.blocks.R0.is_zero:
        raise LpiError("an operator with a multiplier has no trace; make the variable with multiplier=False")
    return part.trace()


def _trace(part: Enclosed) -> Enclosed:
    F = _polynomial(part)
    entries = [F[k, k] for k in range(F.range.finite)]
    if size := F.range.functions:
        integrals = Opvar(Q1=np.eye(size, dtype=int), domain=F.domain) @ Opvar(Q2=(F.R1 + F.R2).diagonal())
        entries += [integrals[k, k] / 2 for k in range(size)]
    return attrs.evolve(part, polynomial=reduce(operator.add, entries, zero(NUMBER, domain=F.domain)))


ADD = Operation(operator.add, operator.add)
NEGATE = Operation(operator.neg, operator.neg)
TIMES = Operation(Affine.times, _times)
COMPOSE = Operation(operator.matmul, operator.matmul)
ADJOINT = Operation(operator.attrgetter("H"), operator.attrgetter("H"))
TRACE = Operation(_trace_in_floats, _trace)


def selecting(rows: Sequence[Sequence[int]], columns: Sequence[Sequence[int]]) -> Operation:
    """Return the step that takes some finite components and some functions."""
    return Operation(partial(Affine.take, rows=rows, columns=columns), partial(_selected, rows, columns))


def _selected(rows: Sequence[Sequence[int]], columns: Sequence[Sequence[int]], part: Enclosed) -> Enclosed:
    pairs = (rows, part.polynomial.range), (columns, part.polynomial.source)
    return part[tuple([*finite, *(space.finite + k for k in own)] for (finite, own), space in pairs)]


def joining(
    places: Sequence[tuple[int, int]], ranges: Sequence[Space], sources: Sequence[Space]
) -> Operation:
    """Return the step that puts its parts at these places of a block operator."""
    return Operation(*(partial(rule, places, ranges, sources) for rule in (_joined_in_floats, _joined)))  # type: ignore[arg-type]


def _joined_in_floats(
    places: Sequence[tuple[int, int]], ranges: Sequence[Space], sources: Sequence[Space], *cells: Affine
) -> Affine:
    return Affine.joined(dict(zip(places, cells, strict=True)), ranges, sources)


def _joined(
    places: Sequence[tuple[int, int]], ranges: Sequence[Space], sources: Sequence[Space], *cells: Enclosed
) -> Enclosed:
    domain = cells[0].polynomial.domain
    table = [[Enclosed(zero(down, across, domain=domain)) for across in sources] for down in ranges]
    for (i, j), cell in zip(places, cells, strict=True):
        table[i][j] = cell
    return Enclosed.block(table)
