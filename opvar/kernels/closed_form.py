"""The closed-form engine: any formula, integrated by SymPy. Slow, and meant for teaching."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Self

import attrs
import numpy as np
import sympy

from opvar.errors import OpvarError
from opvar.expressions import s, vectorize, x
from opvar.generic import derivative, renamed
from opvar.kernels.base import Kernel, Placement, Product, Shape
from opvar.kernels.chebyshev import ChebyshevKernel
from opvar.kernels.integration import THETA, definite_integral
from opvar.kernels.tidying import tidy
from opvar.scalars import conjugate, parameters_of, require_values, vanishes
from opvar.spaces import Interval


def _immutable(matrix: sympy.MatrixBase) -> sympy.ImmutableMatrix:
    return sympy.ImmutableMatrix(matrix)


@attrs.frozen(eq=False, repr=False, slots=False)
class ClosedFormKernel(Kernel):
    """A SymPy matrix in x and s."""

    rank = 1

    matrix: sympy.ImmutableMatrix = attrs.field(converter=_immutable)
    domain: Interval
    marks: frozenset[str] = frozenset()
    """See ``Kernel.marks``."""

    @property
    def shape(self) -> Shape:  # type: ignore[override]
        return self.matrix.shape

    @classmethod
    def zeros(cls, shape: Shape, domain: Interval) -> Self:
        return cls(sympy.zeros(*shape), domain)

    @classmethod
    def convert(cls, kernel: Kernel, side: int = 0) -> Self:
        return kernel if isinstance(kernel, cls) else cls(kernel.to_sympy(), kernel.domain, kernel.marks)

    @classmethod
    def assemble(cls, shape: Shape, domain: Interval, parts: Sequence[Placement]) -> Self:
        matrix = sympy.zeros(*shape)
        for row, column, kernel in parts:
            for (i, j), entry in kernel.matrix.todok().items():
                matrix[row + i, column + j] = entry
        return cls(matrix, domain, frozenset().union(*(part.kernel.marks for part in parts)))

    @classmethod
    def sum_products(cls, sums: Sequence[tuple[Shape, Sequence[Product]]], domain: Interval) -> list[Self]:
        return [
            sum((cls._product(p, domain) for p in terms), cls.zeros(shape, domain)) for shape, terms in sums
        ]

    @classmethod
    def _product(cls, product: Product, domain: Interval) -> Self:
        left, right, limits = product
        if limits is None:
            matrix = (left.matrix * right.matrix).applyfunc(tidy)
        else:
            integrand = renamed(left.matrix, {s: THETA}) * renamed(right.matrix, {x: THETA})
            matrix = integrand.applyfunc(lambda entry: definite_integral(entry, limits, domain))
        return cls(matrix, domain, left.marks | right.marks)

    @cached_property
    def is_zero(self) -> bool:
        return all(map(vanishes, self.matrix))

    @property
    def variables(self) -> frozenset[sympy.Symbol]:
        return frozenset(self.matrix.free_symbols & {x, s})

    @property
    def parameters(self) -> frozenset[sympy.Symbol]:
        return parameters_of(self.matrix)

    def _mapped(self, function: Callable[[sympy.Expr], sympy.Expr]) -> Self:
        return attrs.evolve(self, matrix=self.matrix.applyfunc(function))

    def __add__(self, other: Self) -> Self:
        matrix = (self.matrix + other.matrix).applyfunc(tidy)
        return type(self)(matrix, self.domain, self.marks | other.marks)

    def is_identical(self, other: Self) -> bool:
        return bool(self.matrix == other.matrix)

    def __neg__(self) -> Self:
        return self._mapped(lambda entry: -entry)

    def scale(self, factor: sympy.Expr) -> Self:
        return self._mapped(lambda entry: factor * entry)

    @property
    def H(self) -> Self:
        names = self.marks | {p.name for p in self.parameters}
        return type(self)(self.matrix.T.applyfunc(conjugate), self.domain, names)

    def marked(self, names: frozenset[str]) -> Self:
        return attrs.evolve(self, marks=self.marks | names)

    def swap(self) -> Self:
        return self._mapped(lambda entry: renamed(entry, {x: s, s: x}))

    def diagonal(self) -> Self:
        return self._mapped(lambda entry: _value_at(entry, s, x))

    def diff(self) -> Self:
        result = self._mapped(lambda entry: tidy(derivative(entry, x)))
        if self.matrix.has(sympy.Piecewise, sympy.floor, sympy.ceiling, sympy.Mod) or result.matrix.has(
            sympy.DiracDelta
        ):
            raise OpvarError(
                "cannot differentiate a kernel that is given in pieces", "split the interval there"
            )
        return result

    def at(self, point: sympy.Expr) -> Self:
        return self._mapped(lambda entry: _value_at(entry, x, point))

    def take(self, rows: Sequence[int], columns: Sequence[int]) -> Self:
        return attrs.evolve(self, matrix=self.matrix.extract(list(rows), list(columns)))

    def to_sympy(self) -> sympy.Matrix:
        return sympy.Matrix(self.matrix)

    @property
    def coefficients(self) -> np.ndarray:  # type: ignore[override]
        """The Chebyshev coefficients ``[i, j, row, column]`` on the whole square."""
        return ChebyshevKernel.convert(self).coefficients

    def _evaluate(self, at_x: np.ndarray, at_s: np.ndarray) -> np.ndarray:
        require_values(self.parameters)
        shape = np.broadcast_shapes(at_x.shape, at_s.shape)
        entries = [np.broadcast_to(vectorize(entry, (x, s))(at_x, at_s), shape) for entry in self.matrix]
        return np.moveaxis(np.array(entries), 0, -1).reshape(shape + self.shape)


def _value_at(entry: sympy.Expr, variable: sympy.Symbol, point: sympy.Expr) -> sympy.Expr:
    value = renamed(entry, {variable: point})
    if value.has(sympy.nan):
        value = sympy.limit(entry, variable, point)
    if value.has(sympy.nan, sympy.zoo, sympy.oo, -sympy.oo, sympy.Limit):
        raise OpvarError(f"the kernel {entry} is singular at {variable} = {point}")
    return tidy(value)
