"""Kernels that are affine in the decision variables. The rules of the algebra work on them unchanged.

They are Chebyshev series on [0, 1], multiplied and integrated coefficient by coefficient. Work on a grid
would leave the same absolute error in every coefficient, and the derivatives in a reduction would amplify it.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import attrs
import numpy as np
from numpy.polynomial import chebyshev

from opvar.kernels.base import Limits, Placement, Product, Shape
from opvar.kernels.series import along
from opvar.lpi.errors import TooLarge
from opvar.numerics import EPS

# Floats in one array: about half a gigabyte.
MAX_VALUES = 60_000_000
# A sum this small beside its terms is rounding.
_NOISE = 8 * EPS
_SWAPPED = {"a": "a", "b": "b", "x": "s", "s": "x"}


@attrs.frozen(eq=False, slots=False)
class AffineKernel:
    """``Σ y_k coefficients[k, i, j] T_i(x) T_j(s)`` on [0, 1], with ``y_0 = 1``. Missing k are zero."""

    coefficients: np.ndarray

    rank = 3
    domain = None

    @classmethod
    def zeros(cls, shape: Shape, domain: Any = None) -> AffineKernel:
        return cls(np.zeros((1, 1, 1, *shape)))

    @classmethod
    def cleaned(cls, coefficients: np.ndarray, sizes: np.ndarray) -> AffineKernel:
        """Zero what is only the rounding of terms of the given sizes, so that cancellation is exact."""
        significant = np.abs(coefficients) > _NOISE * sizes
        used = significant.any(axis=(3, 4)).nonzero()
        if not used[0].size:
            return cls.zeros(coefficients.shape[3:])
        kept = tuple(slice(indices.max() + 1) for indices in used)
        return cls(coefficients[kept] * significant[kept])

    @classmethod
    def assemble(cls, shape: Shape, domain: Any, parts: Sequence[Placement]) -> AffineKernel:
        arrays = [np.zeros((1, 1, 1, *shape)), *(part.kernel.coefficients for part in parts)]
        total = np.zeros(np.max([array.shape for array in arrays], axis=0), np.result_type(*arrays))
        for row, column, kernel in parts:
            count, nx, ns, rows, columns = kernel.coefficients.shape
            total[:count, :nx, :ns, row : row + rows, column : column + columns] += kernel.coefficients
        return cls(total)

    @classmethod
    def sum_products(cls, sums: Sequence[tuple[Shape, Sequence[Product]]], domain: Any) -> list[AffineKernel]:
        return [cls._sum(products) if products else cls.zeros(shape) for shape, products in sums]

    @classmethod
    def _sum(cls, products: Sequence[Product]) -> AffineKernel:
        total = sizes = np.zeros((1, 1, 1, 1, 1))
        for left, right, limits in products:
            if product_size(left, right) > 4 * MAX_VALUES:
                raise TooLarge(f"a product of operators would hold more than {MAX_VALUES:,} numbers")
            part = _product(left.coefficients, right.coefficients, limits)
            total = padded_sum([total, part])
            sizes = padded_sum([sizes, left.magnitude @ right.magnitude])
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

    def is_identical(self, other: AffineKernel) -> bool:
        return other is self

    def __add__(self, other: AffineKernel) -> AffineKernel:
        if self.is_zero or other.is_zero:
            return other if self.is_zero else self
        total = padded_sum([self.coefficients, other.coefficients])
        return self.cleaned(total, padded_sum([self.magnitude, other.magnitude]))

    def __neg__(self) -> AffineKernel:
        return AffineKernel(-self.coefficients)

    def __sub__(self, other: AffineKernel) -> AffineKernel:
        return self + -other

    @property
    def H(self) -> AffineKernel:
        return AffineKernel(self.coefficients.conj().swapaxes(3, 4))

    def swap(self) -> AffineKernel:
        return AffineKernel(self.coefficients.swapaxes(1, 2))

    def diagonal(self) -> AffineKernel:
        return self.cleaned(on_diagonal(self.coefficients), self.magnitude)

    def diff(self) -> AffineKernel:
        return AffineKernel(chebyshev.chebder(self.coefficients, scl=2, axis=1))

    def at(self, point: float) -> AffineKernel:
        row = values_at(np.array([float(point)]), self.coefficients.shape[1])
        return self.cleaned(along(row, self.coefficients, 1), self.magnitude)

    def take(self, rows: Sequence[int], columns: Sequence[int]) -> AffineKernel:
        return AffineKernel(self.coefficients[..., list(rows), :][..., list(columns)])

    def combined(self, weights: np.ndarray) -> np.ndarray:
        """Return the coefficients at each column of values ``weights[variable, column]``."""
        return np.tensordot(weights[: len(self.coefficients)], self.coefficients, (0, 0))


def product_size(first: AffineKernel, second: AffineKernel) -> int:
    """Bound the number of coefficients in a product."""
    left, right = first.coefficients.shape, second.coefficients.shape
    inner = left[2] + right[1]
    return max(left[0], right[0]) * (left[1] + inner) * (right[2] + inner) * left[3] * right[4]


def padded_sum(arrays: list[np.ndarray]) -> np.ndarray:
    """Add arrays that differ in their numbers of variables and their degrees."""
    total = np.zeros(np.max([array.shape for array in arrays], axis=0), np.result_type(*arrays))
    for array in arrays:
        total[tuple(map(slice, array.shape))] += array
    return total


def values_at(points: np.ndarray, size: int) -> np.ndarray:
    """Return ``T_j(points)`` for ``j < size``, along a new last axis."""
    return chebyshev.chebvander(2 * np.asarray(points) - 1, size - 1).reshape(*np.shape(points), size)


def on_diagonal(array: np.ndarray) -> np.ndarray:
    """Return ``K(x, x)``."""
    if array.shape[1] < array.shape[2]:
        array = array.swapaxes(1, 2)
    size = array.shape[1]
    return padded_sum([along(_shift(j, size), array[:, :, j : j + 1], 1) for j in range(array.shape[2])])


def integral_weights(size: int) -> np.ndarray:
    """Return the integral of each ``T_j``."""
    return _antiderivative(0, size).sum(axis=0)


def _product(left: np.ndarray, right: np.ndarray, limits: Limits | None) -> np.ndarray:
    """Return ``left(x, s) right(x, s)``, or ``∫ left(x, θ) right(θ, s) dθ``; one factor is constant."""
    if len(left) > 1 or (len(right) == 1 and left.shape[2] > right.shape[1]):
        mirrored = limits and (_SWAPPED[limits[0]], _SWAPPED[limits[1]])
        return _mirror(_fixed_times(_mirror(right)[0], _mirror(left), mirrored))
    return _fixed_times(left[0], right, limits)


def _mirror(array: np.ndarray) -> np.ndarray:
    return array.transpose(0, 2, 1, 4, 3)


def _fixed_times(fixed: np.ndarray, array: np.ndarray, limits: Limits | None) -> np.ndarray:
    if limits is None:
        columns = range(fixed.shape[1])
        parts = (_applied(_multiplication(fixed[:, k], array.shape[1]), array) for k in columns)
        return padded_sum([along(_shift(k, array.shape[2]), part, 2) for k, part in enumerate(parts)])
    upper = _integral_up_to(limits[1], fixed, array)
    return upper if limits[0] == "a" else padded_sum([upper, -_integral_up_to(limits[0], fixed, array)])


def _integral_up_to(end: str, fixed: np.ndarray, array: np.ndarray) -> np.ndarray:
    primitives = [_antiderivative(k, array.shape[1]) for k in range(fixed.shape[1])]
    if end == "b":
        weights = np.array([primitive.sum(axis=0) for primitive in primitives])
        return _applied(along(weights.T, fixed, 1), array)
    if end == "x":
        matrices = [along(p.T, _multiplication(fixed[:, k], len(p)), 1) for k, p in enumerate(primitives)]
        return _applied(padded_sum(matrices), array)
    size = len(primitives[-1]) + array.shape[2] - 1
    inner = np.zeros((len(array), len(primitives), size, *array.shape[3:]), array.dtype)
    for k, primitive in enumerate(primitives):
        part = on_diagonal(along(primitive, array, 1))[:, :, 0]
        inner[:, k, : part.shape[1]] = part
    return _applied(fixed, inner)


def _applied(matrix: np.ndarray, array: np.ndarray) -> np.ndarray:
    """Contract ``matrix[p, i, row, c]`` with the degree in x and the row of the array."""
    return np.tensordot(array, matrix, ((1, 3), (1, 3))).transpose(0, 3, 1, 4, 2)


def _multiplication(series: np.ndarray, size: int) -> np.ndarray:
    """Return the matrix that multiplies a series of `size` terms by ``series[i, row, column]``."""
    matrix = np.zeros((len(series) + size - 1, size, *series.shape[1:]), series.dtype)
    i, j = np.ogrid[: len(series), :size]
    for degrees in (i + j, abs(i - j)):  # 2 T_i T_j = T_{i+j} + T_{|i-j|}
        np.add.at(matrix, (degrees.astype(int), j), series[:, None] / 2)
    return matrix


def _shift(degree: int, size: int) -> np.ndarray:
    """Return the matrix that multiplies by ``T_degree``."""
    matrix, j = np.zeros((degree + size, size)), np.arange(size)
    matrix[degree + j, j] = 0.5
    matrix[abs(degree - j), j] += 0.5
    return matrix


@lru_cache(maxsize=256)
def _antiderivative(degree: int, size: int) -> np.ndarray:
    """Return the matrix that multiplies by ``T_degree`` and integrates from 0."""
    return chebyshev.chebint(_shift(degree, size), lbnd=-1, scl=0.5)
