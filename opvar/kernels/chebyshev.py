"""The floating-point engine: tensor Chebyshev series, trimmed after each operation."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np
import sympy
from numpy.polynomial import chebyshev

from opvar.errors import OpvarError
from opvar.kernels import grid, volterra
from opvar.kernels.base import Kernel, Placement, Product, Shape, variables_of
from opvar.kernels.formulas import to_formula
from opvar.kernels.polynomial import PolynomialKernel
from opvar.kernels.resolve import resolve_formula, resolve_polynomial
from opvar.kernels.series import evaluate_on_grid, evaluate_series, placed_sum, transform, trim
from opvar.numerics import EPS
from opvar.numerics.chebyshev import analysis, chebyshev_points, chebyshev_table
from opvar.scalars import require_values, to_number
from opvar.spaces import Interval

# The number of coefficients, in x and in s together, up to which an exact polynomial keeps them all.
_NOT_WORTH_TRIMMING = 8


def _frozen(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind == "c" and not array.imag.any():
        array = array.real
    array = np.ascontiguousarray(array)
    array.flags.writeable = False
    return array


@attrs.frozen(eq=False, repr=False, slots=False)
class ChebyshevKernel(Kernel):
    """``coefficients[i, j, row, column]`` multiplies ``T_i(x) T_j(s)``, with the domain mapped to [-1, 1]."""

    rank = 2

    coefficients: np.ndarray = attrs.field(converter=_frozen)
    domain: Interval
    _factored: volterra.Factored | None = None
    """A more accurate form of the same kernel, if it is a product of Volterra kernels."""

    @property
    def shape(self) -> Shape:  # type: ignore[override]
        return self.coefficients.shape[2:]

    @classmethod
    def zeros(cls, shape: Shape, domain: Interval) -> Self:
        return cls(np.zeros((1, 1, *shape)), domain)

    @classmethod
    def from_coefficients(cls, given: Any, domain: Interval) -> Self:
        """Copy and check an array ``[i, j]`` or ``[i, j, row, column]``."""
        array = np.array(given)
        if array.dtype.kind not in "iufc" or array.ndim not in (2, 4) or 0 in array.shape[:2]:
            raise OpvarError("coefficients must be an array of numbers [i, j] or [i, j, row, column]")
        if not np.isfinite(array).all():
            raise OpvarError("NaN and infinity are not allowed")
        array = array.astype(complex if array.dtype.kind == "c" else float)
        return cls(trim(array if array.ndim == 4 else array[..., None, None], 0.0), domain)

    @classmethod
    def convert(cls, kernel: Kernel, side: int = 0) -> Self:
        if isinstance(kernel, cls):
            return kernel
        require_values(kernel.parameters | kernel.domain.parameters)
        if kernel.is_zero:
            return cls.zeros(kernel.shape, kernel.domain)
        if isinstance(kernel, PolynomialKernel):
            coefficients = resolve_polynomial(kernel, side)
            if sum(coefficients.shape[:2]) <= _NOT_WORTH_TRIMMING:
                return cls(coefficients, kernel.domain)
            return cls(trim(coefficients, EPS / 16 * np.abs(coefficients).max(axis=(0, 1))), kernel.domain)
        parts = [
            Placement(i, j, cls(resolve_formula(entry, kernel.domain, side), kernel.domain))
            for (i, j), entry in kernel.to_sympy().todok().items()
        ]
        return cls.assemble(kernel.shape, kernel.domain, parts)

    @classmethod
    def assemble(cls, shape: Shape, domain: Interval, parts: Sequence[Placement]) -> Self:
        return cls(placed_sum(shape, [(i, j, kernel.coefficients) for i, j, kernel in parts]), domain)

    @classmethod
    def sum_products(cls, sums: Sequence[tuple[Shape, Sequence[Product]]], domain: Interval) -> list[Self]:
        repeated = [cls._repeated_volterra(products, domain) for _, products in sums]
        totals = grid.sum_products(
            [() if done else p for (_, p), done in zip(sums, repeated, strict=True)], domain.length
        )
        return [
            done
            or (
                cls.zeros(shape, domain)
                if total is None
                else cls(total, domain, volterra.Factored(0, total) if _is_volterra(products) else None)
            )
            for (shape, products), done, total in zip(sums, repeated, totals, strict=True)
        ]

    @classmethod
    def _repeated_volterra(cls, products: Sequence[Product], domain: Interval) -> Self | None:
        if not _is_volterra(products) or not any(kernel._factored for kernel in products[0][:2]):
            return None
        left, right = (
            kernel._factored or volterra.Factored(0, kernel.coefficients) for kernel in products[0][:2]
        )
        with np.errstate(over="ignore", invalid="ignore"):
            product = volterra.product(left, right)
            if product is None:
                return None
            product = product.scale(domain.length / (2 if products[0].limits == ("s", "x") else -2))
            series = product.expand()
        # An overflow trims to nothing. The general way then reports it.
        return cls(series, domain, product) if series.any() and np.isfinite(series).all() else None

    @cached_property
    def is_zero(self) -> bool:
        return not np.count_nonzero(self.coefficients)

    @cached_property
    def magnitude(self) -> np.ndarray:
        """The largest coefficient of each entry, which sets the level of its rounding errors."""
        return np.abs(self.coefficients).max(axis=(0, 1))

    @property
    def variables(self) -> frozenset[sympy.Symbol]:
        return variables_of(self.coefficients.shape[0] > 1, self.coefficients.shape[1] > 1)

    def _with(self, coefficients: np.ndarray, noise: np.ndarray | float = 0.0) -> Self:
        return type(self)(trim(_finite(coefficients), noise), self.domain)

    def __add__(self, other: Self) -> Self:
        if self.is_zero or other.is_zero:
            return other if self.is_zero else self
        total = placed_sum(self.shape, [(0, 0, self.coefficients), (0, 0, other.coefficients)])
        return self._with(total, 2 * EPS * np.minimum(self.magnitude, other.magnitude))

    def __neg__(self) -> Self:
        return self.scale(-1)

    def _equals(self, other: Any) -> bool:
        return not placed_sum(self.shape, [(0, 0, self.coefficients), (0, 0, -other.coefficients)]).any()

    def scale(self, factor: complex) -> Self:
        if self.is_zero or factor == 0:
            return self.zeros(self.shape, self.domain)
        with np.errstate(over="ignore", invalid="ignore"):
            factored = self._factored and self._factored.scale(factor)
            return type(self)(_finite(self.coefficients * factor), self.domain, factored)

    @property
    def H(self) -> Self:
        return type(self)(self.coefficients.conj().swapaxes(2, 3), self.domain)

    def swap(self) -> Self:
        return type(self)(self.coefficients.swapaxes(0, 1), self.domain)

    def diagonal(self) -> Self:
        nx, ns = self.coefficients.shape[:2]
        i, j = np.arange(nx)[:, None], np.arange(ns)
        series = np.zeros((nx + ns - 1, *self.shape), self.coefficients.dtype)
        for degrees in (i + j, abs(i - j)):  # 2 T_i T_j = T_{i+j} + T_{|i-j|}
            np.add.at(series, degrees, self.coefficients / 2)
        return self._with(series[:, None], self._summation_noise)

    @property
    def _summation_noise(self) -> np.ndarray:
        return 4 * EPS * np.abs(self.coefficients).sum(axis=(0, 1))

    def diff(self) -> Self:
        if self.is_zero:
            return self
        return self._with(chebyshev.chebder(self.coefficients, scl=2 / self.domain.length))

    def at(self, point: sympy.Expr) -> Self:
        if self.coefficients.shape[0] == 1:
            return self
        a, b = self.domain.lower, self.domain.upper
        reference = np.asarray(to_number((2 * point - a - b) / (b - a)))
        row = np.tensordot(chebyshev_table(reference, len(self.coefficients)), self.coefficients, 1)
        return self._with(row[None], self._summation_noise / 4)

    def take(self, rows: Sequence[int], columns: Sequence[int]) -> Self:
        return self._with(self.coefficients[:, :, list(rows)][:, :, :, list(columns)])

    def restricted(self, domain: Interval) -> Self:
        """Return the same function as a series on a part of the interval."""
        sizes = self.coefficients.shape[:2]
        points = (self.domain.to_reference(domain.from_reference(chebyshev_points(n))) for n in sizes)
        series = transform(*map(analysis, sizes), evaluate_on_grid(self.coefficients, *points))  # type: ignore[call-arg]
        return type(self)(trim(series, EPS * self.magnitude), domain)

    def _evaluate(self, x: np.ndarray, s: np.ndarray) -> np.ndarray:
        return evaluate_series(self.coefficients, self.domain.to_reference(x), self.domain.to_reference(s))

    def to_sympy(self) -> sympy.Matrix:
        """Return monomials where they are accurate (low degree, near the origin), else the series itself."""
        return sympy.Matrix(
            *self.shape,
            lambda i, j: to_formula(self.take([int(i)], [int(j)]).coefficients[..., 0, 0], self.domain),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.coefficients, self.domain)

    def __repr__(self) -> str:
        degrees = tuple(n - 1 for n in self.coefficients.shape[:2])
        return f"<ChebyshevKernel of shape {self.shape} and degrees {degrees} on {self.domain}>"


def _finite(coefficients: np.ndarray) -> np.ndarray:
    if not np.isfinite(coefficients).all():
        raise OpvarError("the result is too large for floating point; rescale the problem")
    return coefficients


def _is_volterra(products: Sequence[Product]) -> bool:
    return len(products) == 1 and products[0].limits in (("s", "x"), ("x", "s"))
