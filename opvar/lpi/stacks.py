"""A kernel with one more axis, for the decision variables. The rules of the algebra work on it unchanged."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.polynomial import chebyshev

from opvar.kernels.base import Placement, Product, Shape
from opvar.kernels.series import EPS, along
from opvar.lpi import series
from opvar.lpi.errors import OverBudget

MAX_VALUES = 60_000_000
_NOISE = 8 * EPS


@attrs.frozen(eq=False, slots=False)
class Stack:
    """``Σ y_k coefficients[k, i, j] T_i(x) T_j(s)`` on [0, 1], with ``y_0 = 1``. Missing k are zero."""

    coefficients: np.ndarray

    rank = 3
    domain = None

    @classmethod
    def zeros(cls, shape: Shape, domain: Any = None) -> Stack:
        return cls(np.zeros((1, 1, 1, *shape)))

    @classmethod
    def cleaned(cls, coefficients: np.ndarray, sizes: np.ndarray) -> Stack:
        """Zero what is only the rounding of terms of the given sizes, so that cancellation is exact."""
        significant = np.abs(coefficients) > _NOISE * sizes
        used = significant.any(axis=(3, 4)).nonzero()
        if not used[0].size:
            return cls.zeros(coefficients.shape[3:])
        kept = tuple(slice(indices.max() + 1) for indices in used)
        return cls(coefficients[kept] * significant[kept])

    @classmethod
    def assemble(cls, shape: Shape, domain: Any, parts: Sequence[Placement]) -> Stack:
        arrays = [np.zeros((1, 1, 1, *shape)), *(part.kernel.coefficients for part in parts)]
        total = np.zeros(np.max([array.shape for array in arrays], axis=0), np.result_type(*arrays))
        for row, column, kernel in parts:
            count, nx, ns, rows, columns = kernel.coefficients.shape
            total[:count, :nx, :ns, row : row + rows, column : column + columns] += kernel.coefficients
        return cls(total)

    @classmethod
    def sum_products(cls, sums: Sequence[tuple[Shape, Sequence[Product]]], domain: Any) -> list[Stack]:
        return [cls._sum(products) if products else cls.zeros(shape) for shape, products in sums]

    @classmethod
    def _sum(cls, products: Sequence[Product]) -> Stack:
        total = sizes = np.zeros((1, 1, 1, 1, 1))
        for left, right, limits in products:
            _require_room(left.coefficients.shape, right.coefficients.shape)
            part = series.product(left.coefficients, right.coefficients, limits)
            total = series.padded_sum([total, part])
            sizes = series.padded_sum([sizes, left.magnitude @ right.magnitude])
        return cls.cleaned(total, sizes / 4)

    @property
    def shape(self) -> Shape:
        return self.coefficients.shape[3:]

    @cached_property
    def is_zero(self) -> bool:
        return not self.coefficients.any()

    @cached_property
    def magnitude(self) -> np.ndarray:
        """The largest coefficient of each entry, for each variable."""
        return np.abs(self.coefficients).max(axis=(1, 2), keepdims=True)

    def __add__(self, other: Stack) -> Stack:
        if self.is_zero or other.is_zero:
            return other if self.is_zero else self
        total = series.padded_sum([self.coefficients, other.coefficients])
        return self.cleaned(total, series.padded_sum([self.magnitude, other.magnitude]))

    def __neg__(self) -> Stack:
        return Stack(-self.coefficients)

    def __sub__(self, other: Stack) -> Stack:
        return self + -other

    @property
    def H(self) -> Stack:
        return Stack(self.coefficients.conj().swapaxes(3, 4))

    def swap(self) -> Stack:
        return Stack(self.coefficients.swapaxes(1, 2))

    def diagonal(self) -> Stack:
        return self.cleaned(series.diagonal(self.coefficients), self.magnitude)

    def diff(self) -> Stack:
        return Stack(chebyshev.chebder(self.coefficients, scl=2, axis=1))

    def at(self, point: float) -> Stack:
        row = series.values_at(np.array([point]), self.coefficients.shape[1])
        return self.cleaned(along(row, self.coefficients, 1), self.magnitude)

    def take(self, rows: Sequence[int], columns: Sequence[int]) -> Stack:
        return Stack(self.coefficients[..., list(rows), :][..., list(columns)])

    def combined(self, weights: np.ndarray) -> np.ndarray:
        """Return the coefficients at each column of values ``weights[variable, column]``."""
        return np.tensordot(weights[: len(self.coefficients)], self.coefficients, (0, 0))


def _require_room(left: Sequence[int], right: Sequence[int]) -> None:
    inner = left[2] + right[1]
    values = max(left[0], right[0]) * (left[1] + inner) * (right[2] + inner) * left[3] * right[4]
    if values > 4 * MAX_VALUES:
        raise OverBudget(f"a product of operators would hold more than {MAX_VALUES:,} numbers")
