"""The exact engine: sparse matrices of polynomials over one constant denominator."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache, reduce
from typing import Any, Self

import attrs
import numpy as np
import sympy

from opvar.kernels.base import Kernel, Limits, Placement, Product, Shape, variables_of
from opvar.kernels.fractions import (
    Entries,
    Terms,
    common_multiple,
    from_terms,
    invert,
    lowest_terms,
    to_terms,
)
from opvar.kernels.ring import (
    RATIONALS,
    THETA,
    NotPolynomialError,
    Poly,
    Ring,
    S,
    X,
    join,
    ring_of,
    ring_with,
)
from opvar.kernels.rounding import chebyshev_coefficients, evaluate_accurately
from opvar.scalars import conjugate, parameters_of, require_values
from opvar.spaces import Interval


@attrs.frozen(eq=False, repr=False, slots=False)
class PolynomialKernel(Kernel):
    """``entries / denominator``. Zero entries are left out, and the denominator is free of x and s."""

    rank = 0

    shape: Shape
    domain: Interval
    ring: Ring
    entries: Entries
    denominator: Poly

    @classmethod
    def zeros(cls, shape: Shape, domain: Interval) -> Self:
        return cls(shape, domain, RATIONALS, {}, RATIONALS.one)

    @classmethod
    def from_entries(
        cls, shape: Shape, domain: Interval, entries: Mapping[tuple[int, int], sympy.Expr]
    ) -> Self:
        """Convert exact expressions, or raise ``NotPolynomialError``."""
        ring = ring_of(entries.values())
        fractions = {index: ring.fraction(entry) for index, entry in entries.items()}
        common = common_multiple([bottom for _, bottom in fractions.values()], ring)
        tops = {index: top if q == common else top * (common / q) for index, (top, q) in fractions.items()}
        return cls.reduced(shape, domain, ring, tops, common)

    @classmethod
    def reduced(cls, shape: Shape, domain: Interval, ring: Ring, entries: Entries, denominator: Poly) -> Self:
        """Return the kernel in lowest terms, with a real denominator."""
        if not denominator.is_one():
            entries, denominator = lowest_terms(ring, entries, denominator)
        elif ring.relations:
            entries = {index: ring.reduce(poly) for index, poly in entries.items()}
        entries = {index: poly for index, poly in entries.items() if poly}
        return cls(shape, domain, ring, entries, denominator) if entries else cls.zeros(shape, domain)

    @classmethod
    def assemble(cls, shape: Shape, domain: Interval, parts: Sequence[Placement]) -> Self:
        """Parts that overlap are added."""
        parts = [part for part in parts if part.kernel.entries]
        ring = reduce(join, (part.kernel.ring for part in parts), RATIONALS)
        kernels = [part.kernel.over(ring) for part in parts]
        common = common_multiple([kernel.denominator for kernel in kernels], ring)
        entries: Entries = {}
        for (row, column, _), kernel in zip(parts, kernels, strict=True):
            factor = None if kernel.denominator == common else common / kernel.denominator
            for (i, j), poly in kernel.entries.items():
                index, poly = (row + i, column + j), poly if factor is None else poly * factor
                entries[index] = entries[index] + poly if index in entries else poly
        return cls.reduced(shape, domain, ring, entries, common)

    @classmethod
    def sum_products(cls, sums: Sequence[tuple[Shape, Sequence[Product]]], domain: Interval) -> list[Self]:
        cache: dict[tuple[int, int], PolynomialKernel] = {}

        def total(shape: Shape, products: Sequence[Product]) -> Any:
            terms = [_evaluate_product(product, cache) for product in products]
            if len(terms) > 1:
                return cls.assemble(shape, domain, [Placement(0, 0, term) for term in terms])
            return terms[0]._tidied() if terms else cls.zeros(shape, domain)

        return [total(*each) for each in sums]

    def over(self, ring: Ring) -> Self:
        """Return the same kernel in a larger ring."""
        if ring is self.ring:
            return self
        entries = {index: ring.lift(poly, self.ring) for index, poly in self.entries.items()}
        return type(self)(self.shape, self.domain, ring, entries, ring.lift(self.denominator, self.ring))

    def mapped(self, function: Callable[[Poly], Poly]) -> Self:
        if not self.entries:
            return self
        entries = {index: image for index, poly in self.entries.items() if (image := function(poly))}
        return type(self)(self.shape, self.domain, self.ring, entries, self.denominator)

    def _tidied(self) -> Self:
        return self.reduced(self.shape, self.domain, self.ring, self.entries, self.denominator)

    def renamed(self, new_x: int, new_s: int) -> Self:
        return self.mapped(lambda poly: poly if poly.is_constant() else self.ring.rename(poly, new_x, new_s))

    @property
    def is_zero(self) -> bool:
        return not self.entries or (not self.ring.independent and self._vanishes)

    @cached_property
    def _vanishes(self) -> bool:
        return all(map(self.ring.vanishes, self.entries.values()))

    @cached_property
    def degrees(self) -> tuple[int, ...]:
        """The highest power of each generator."""
        polys = [self.denominator, *self.entries.values()]
        return tuple(int(max(column)) for column in zip(*(poly.degrees() for poly in polys), strict=True))

    @property
    def variables(self) -> frozenset[sympy.Symbol]:
        return variables_of(self.degrees[X] > 0, self.degrees[S] > 0)

    @property
    def parameters(self) -> frozenset[sympy.Symbol]:
        if not self.ring.parameters:
            return frozenset()
        return parameters_of(
            c for c, degree in zip(self.ring.constants, self.degrees[3:], strict=True) if degree
        )

    def __add__(self, other: Self) -> Self:
        if not (self.entries and other.entries):
            return self if self.entries else other
        return self.assemble(self.shape, self.domain, [Placement(0, 0, self), Placement(0, 0, other)])

    def is_identical(self, other: Self) -> bool:
        return self.ring is other.ring and (self.entries, self.denominator) == (
            other.entries,
            other.denominator,
        )

    def __neg__(self) -> Self:
        return self.mapped(lambda poly: -poly)

    def scale(self, factor: sympy.Expr) -> Self:
        if not self.entries:
            return self
        ring = join(self.ring, ring_of([factor]))
        kernel, (top, bottom) = self.over(ring), ring.fraction(factor)
        entries = {index: top * poly for index, poly in kernel.entries.items()}
        return self.reduced(self.shape, self.domain, ring, entries, bottom * kernel.denominator)

    @property
    def H(self) -> Self:
        shape = self.shape[1], self.shape[0]
        if any(c != sympy.I and (c.has(sympy.I) or c.is_real is False) for c in self.ring.constants):
            conjugates = {(j, i): conjugate(entry) for (i, j), entry in self.expressions().items()}
            kernel = self.from_entries(shape, self.domain, conjugates)
        else:
            entries = {(j, i): self.ring.flip_imaginary_unit(poly) for (i, j), poly in self.entries.items()}
            kernel = type(self)(shape, self.domain, self.ring, entries, self.denominator)
        return kernel.marked(self.ring.marks | {p.name for p in self.parameters})

    def marked(self, names: frozenset[str]) -> Self:
        return self.over(join(self.ring, ring_with(frozenset(), names))) if names else self

    @property
    def marks(self) -> frozenset[str]:  # type: ignore[override]
        return self.ring.marks

    def swap(self) -> Self:
        return self.renamed(S, X)

    def diagonal(self) -> Self:
        return self.renamed(X, X)

    def diff(self) -> Self:
        return self.mapped(lambda poly: poly.derivative(X))

    def at(self, point: sympy.Expr) -> Self:
        if not self.entries:
            return self
        ring = join(self.ring, ring_of([point], divide=False))
        value, _ = ring.fraction(point)
        return self.over(ring).mapped(lambda poly: ring.put(poly, X, value))._tidied()

    def take(self, rows: Sequence[int], columns: Sequence[int]) -> Self:
        if not self.entries:
            return self.zeros((len(rows), len(columns)), self.domain)
        entries = {
            (i, j): self.entries[row, column]
            for i, row in enumerate(rows)
            for j, column in enumerate(columns)
            if (row, column) in self.entries
        }
        return self.reduced((len(rows), len(columns)), self.domain, self.ring, entries, self.denominator)

    def inverse(self) -> Self:
        """Return the inverse matrix at each point, or raise ``NotPolynomialError``."""
        entries, determinant = invert(self.ring, self.entries, self.shape[0])
        entries = {index: poly * self.denominator for index, poly in entries.items()}
        kernel = self.reduced(self.shape, self.domain, self.ring, entries, determinant)
        if max(kernel.denominator.degrees()[:2]) > 0:
            raise NotPolynomialError("the inverse is not a polynomial")
        return kernel

    def expressions(self) -> dict[tuple[int, int], sympy.Expr]:
        """Return the entries that are not zero, each in its own lowest terms."""
        convert = self.ring.expression
        if self.denominator.is_one():
            return {index: convert(poly) for index, poly in self.entries.items()}
        factors = {index: poly.gcd(self.denominator) for index, poly in self.entries.items()}
        return {i: convert(self.entries[i] / f) / convert(self.denominator / f) for i, f in factors.items()}

    def to_sympy(self) -> sympy.Matrix:
        matrix = sympy.zeros(*self.shape)
        for index, entry in self.expressions().items():
            matrix[index] = entry
        return matrix

    @cached_property
    def coefficients(self) -> np.ndarray:  # type: ignore[override]
        """The Chebyshev coefficients ``[i, j, row, column]``, found exactly and then rounded."""
        require_values(self.parameters | self.domain.parameters)
        coefficients = chebyshev_coefficients(self)
        coefficients.flags.writeable = False
        return coefficients

    def _evaluate(self, x: np.ndarray, s: np.ndarray) -> np.ndarray:
        return evaluate_accurately(self, x, s)

    def __reduce__(self) -> tuple[Any, ...]:
        entries = {index: to_terms(poly) for index, poly in self.entries.items()}
        return from_plain_terms, (
            self.shape,
            self.domain,
            self.ring,
            entries,
            to_terms(self.denominator),
        )


def _evaluate_product(
    product: Product, antiderivatives: dict[tuple[int, int], PolynomialKernel]
) -> PolynomialKernel:
    """Return the product, not yet in lowest terms. Two integrals of one pair share their antiderivative."""
    left, right, limits = product
    if limits is None:
        return _times(left, right)
    key = id(left), id(right)
    if key not in antiderivatives:
        integrand = _times(left.renamed(X, THETA), right.renamed(THETA, S))
        antiderivatives[key] = integrand.mapped(lambda poly: poly.integral(THETA))
    return _between(antiderivatives[key], limits)


def _times(left: PolynomialKernel, right: PolynomialKernel) -> PolynomialKernel:
    ring = join(left.ring, right.ring)
    left, right = left.over(ring), right.over(ring)
    rows: dict[int, list[tuple[int, Poly]]] = {}
    for (k, j), poly in right.entries.items():
        rows.setdefault(k, []).append((j, poly))
    entries: Entries = {}
    for (i, k), p in left.entries.items():
        for j, q in rows.get(k, ()):
            entries[i, j] = entries[i, j] + p * q if (i, j) in entries else p * q
    shape = left.shape[0], right.shape[1]
    return type(left)(shape, left.domain, ring, entries, left.denominator * right.denominator)


def _between(antiderivative: PolynomialKernel, limits: Limits) -> PolynomialKernel:
    domain = antiderivative.domain
    ring, values = _limit_values(antiderivative.ring, domain.lower, domain.upper)
    lower, upper = values[limits[0]], values[limits[1]]
    return antiderivative.over(ring).mapped(lambda p: ring.put(p, THETA, upper) - ring.put(p, THETA, lower))


@lru_cache(maxsize=256)
def _limit_values(ring: Ring, lower: sympy.Expr, upper: sympy.Expr) -> tuple[Ring, dict[str, Poly]]:
    ring = join(ring, ring_of([lower, upper], divide=False))
    ends = {"a": ring.fraction(lower)[0], "b": ring.fraction(upper)[0]}
    return ring, {"x": ring.generators[X], "s": ring.generators[S], **ends}


def from_plain_terms(
    shape: Shape, domain: Interval, ring: Ring, entries: Mapping[tuple[int, int], Terms], denominator: Terms
) -> PolynomialKernel:
    polys = {index: from_terms(terms, ring) for index, terms in entries.items()}
    return PolynomialKernel.reduced(shape, domain, ring, polys, from_terms(denominator, ring))
