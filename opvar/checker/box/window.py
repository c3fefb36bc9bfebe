"""The low Legendre coefficients of all fields, as linear functions of one vector z of unknowns.

``∫ P_k f' = f(1) - (-1)^k f(0) - ∫ P_k' f``, so those of a derivative follow from those of the function and
of its traces. z holds the coefficients of the variables, and of the traces that no condition gives.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import sympy
from sympy import Symbol

from opvar.checker.box.fields import Conditions, Field
from opvar.checker.polynomials import chebyshev, hilbert, jacobi
from opvar.checker.rationals import Rationals
from opvar.checker.verdicts import Unresolved
from opvar.numerics.exact import to_fmpq

Numbers = Callable[[Rationals], Any]
"""Gives the array to compute with. The check keeps the rationals; a search may pass floats that act alike."""


def exactly(array: Rationals) -> Rationals:
    return array


class Window:
    """The coefficients of the degrees below `sizes`. Arrays have an index for each axis, and one for z."""

    def __init__(
        self, sizes: dict[Symbol, int], fields: Iterable[Field], conditions: Conditions, numbers: Numbers
    ) -> None:
        self.sizes, self.conditions, self.numbers = sizes, conditions, numbers
        self.count = 0
        self._sources: dict[Field, list[tuple[Field, int, Rationals]] | int] = {}
        self._known: dict[Field, Any] = {}
        for field in fields:
            self._add(field)

    def shape(self, field: Field) -> tuple[int, ...]:
        """Each derivative along an axis adds a coefficient, so that it holds all of the function's."""
        orders = {step.axis: step.order for step in field.steps if step.local}
        return tuple(size + orders[axis] if axis in orders else 1 for axis, size in self.sizes.items())

    def _add(self, field: Field) -> None:
        """Note the fields that give this one's coefficients, or else where its own are in z."""
        if field in self._sources:
            return
        if (sources := self._sources_of(field)) is None:
            self._sources[field], self.count = self.count, self.count + math.prod(self.shape(field))
            return
        self._sources[field] = sources
        for source, _, _ in sources:
            self._add(source)

    def _sources_of(self, field: Field) -> list[tuple[Field, int, Rationals]] | None:
        value = self.conditions.reduced({field: sympy.S.One})
        # A condition is used only if it is simple. Leaving one out only widens the set of z.
        local = {step for step in field.steps if step.local}
        alike = all(f.order <= field.order and local >= {s for s in f.steps if s.local} for f in value)
        if field not in value and alike and all(c.is_Rational for c in value.values()):
            return [(f, 0, Rationals.identity(self.shape(f)[0]) * to_fmpq(c)) for f, c in value.items()]
        for step in field.steps:
            place, size = list(self.sizes).index(step.axis), self.sizes[step.axis] + step.order
            if step.power is not None:
                if step.power >= size:
                    raise Unresolved("the kernel of an integral has a higher degree than the window")
                row = hilbert(step.power + 1, size)[-1:] @ jacobi(size, 0).transpose()
                return [(field.with_step(step.axis, power=None), place, row)]
            if step.local and step.order:
                lower, k = field.raised(step.axis, -1), np.arange(size)[:, None]
                inside = -(2 * k + 1) * _slope_moments(size)
                parts = lower, lower.with_step(step.axis, end=1), lower.with_step(step.axis, end=0)
                tables = inside[:, :-1], 2 * k + 1, -((-1) ** k) * (2 * k + 1)
                return [
                    (part, place, Rationals(t.astype(object))) for part, t in zip(parts, tables, strict=True)
                ]
        return None

    def coefficients(self, field: Field) -> Any:
        if field not in self._known:
            shape, sources = self.shape(field), self._sources[field]
            if isinstance(sources, int):
                own = np.eye(math.prod(shape), self.count, sources, dtype=object)
                self._known[field] = self.numbers(Rationals(own.reshape(*shape, self.count)))
            else:
                parts = (
                    self.coefficients(f).along(place, self.numbers(table)) for f, place, table in sources
                )
                self._known[field] = sum(parts, self.numbers(Rationals.zeros(*shape, self.count)))
        return self._known[field]

    def norms(self, shape: Sequence[int]) -> Rationals:
        """Return ``∫ P²`` for the products P of Legendre polynomials, with a last index of size 1."""
        odd: Any = math.prod(np.ix_(*(2 * np.arange(size, dtype=object) + 1 for size in shape)))
        common = math.lcm(*odd.flat)
        return Rationals(common // odd[..., None], common)

    def gram(self, series: Rationals, left: Sequence[int], right: Sequence[int]) -> Any:
        """Return the matrix of ``∫ c P Q`` for two shapes of Legendre polynomials and a Chebyshev series."""
        array = self.numbers(series)
        for axis, sizes in enumerate(zip(left, right, series.shape, strict=True)):
            array = array.along(axis, self.numbers(_triple_products(*sizes)))
        array = array.reshape(*(size for pair in zip(left, right, strict=True) for size in pair))
        order = [*range(0, 2 * len(left), 2), *range(1, 2 * len(left), 2)]
        return array.transpose(*order).reshape(math.prod(left), math.prod(right))

    def moments(self, series: Rationals, field: Field, shape: Sequence[int]) -> Any:
        """Return ``∫ c P f`` for the polynomials P of a shape, as rows. The window must hold ``c P``."""
        own, coefficients = self.shape(field), self.coefficients(field)
        for axis, size, count, terms in zip(self.sizes, own, shape, series.shape, strict=True):
            if axis in field.axes and not 0 < count <= size - terms + 1:
                raise Unresolved("a coefficient has a higher degree than the window")
        if series.numerators.size == 1 and tuple(shape) == own:
            return (coefficients * self.numbers(self.norms(own) * series.fractions()[0])).reshape(
                -1, self.count
            )
        return self.gram(series, shape, own) @ coefficients.reshape(-1, self.count)


def _slope_moments(size: int) -> np.ndarray:
    """Return ``∫ P_k' P_l`` as ``[k, l]``: 2 where ``k - l`` is positive and odd, and else 0."""
    gaps = np.subtract.outer(range(size), range(size))
    return 2 * ((gaps > 0) & (gaps % 2 == 1))


@lru_cache(maxsize=256)
def _triple_products(left: int, right: int, terms: int) -> Rationals:
    """Return ``∫ P_k P_l T_m`` as a matrix ``[(k, l), m]``."""
    powers = (hilbert(left + right - 1, terms) @ chebyshev(terms))[np.add.outer(range(left), range(right))]
    table = powers.along(0, jacobi(left, 0)).along(1, jacobi(right, 0))
    return table.reshape(left * right, terms).in_lowest_terms()


def tables_of_test(basis: Sequence[Rationals], field: Field, axes: Sequence[Symbol]) -> Iterator[Rationals]:
    """Yield, for each axis, the Legendre coefficients of a test field, given those of the test functions."""
    steps = {step.axis: step for step in field.steps}
    for axis, rows in zip(axes, basis, strict=True):
        if step := steps.get(axis):
            k = np.arange(rows.shape[1])[:, None]
            for _ in range(step.order):
                rows = rows @ Rationals((_slope_moments(len(k)) * (2 * k.T + 1)).astype(object))
            if step.end is not None:
                rows = rows @ Rationals(((2 * step.end - 1) ** k).astype(object))
        yield rows
