"""The floating-point engine: tensor Chebyshev series, trimmed after each operation."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, Self

import attrs
import numpy as np
import sympy
from numpy.polynomial import chebyshev

from opvar.errors import OpvarError
from opvar.expressions import s, x
from opvar.expressions.callables import Call
from opvar.kernels import grid, volterra
from opvar.kernels.base import Kernel, Placement, Product, Shape, variables_of
from opvar.kernels.formulas import short_formula, to_formula
from opvar.kernels.polynomial import PolynomialKernel
from opvar.kernels.resolve import resolve_formula, resolve_polynomial
from opvar.kernels.series import evaluate_on_grid, evaluate_series, interpolate_samples, placed_sum, trim
from opvar.numerics import EPS
from opvar.numerics.chebyshev import chebyshev_points, chebyshev_table
from opvar.scalars import conjugate, require_values, to_expression, to_number
from opvar.spaces import Interval

# The number of coefficients, in x and in s together, up to which an exact polynomial keeps them all.
_NOT_WORTH_TRIMMING = 8
# A formula with more operations than this is no clearer than the kernel's name.
_LONGEST_FORMULA = 80

Formulas = dict[tuple[int, int], sympy.Expr]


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
    formulas: Formulas = attrs.field(factory=dict, kw_only=True)
    """What was typed for some entries, to print. It follows sums, multiples and adjoints, but no product."""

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
    def of_formula(
        cls, formula: sympy.Expr, domain: Interval, side: int, known: dict[sympy.Expr, np.ndarray]
    ) -> Self:
        """Resolve one entry. `known` collects series that may serve again, as on the other triangle."""
        known[formula] = series = resolve_formula(formula, domain, side, known.get(formula))
        return cls(series, domain, formulas={} if formula.is_number else {(0, 0): formula})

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
            Placement(i, j, cls.of_formula(entry, kernel.domain, side, {}))
            for (i, j), entry in kernel.to_sympy().todok().items()
        ]
        return cls.assemble(kernel.shape, kernel.domain, parts)

    @classmethod
    def assemble(cls, shape: Shape, domain: Interval, parts: Sequence[Placement]) -> Self:
        series = placed_sum(shape, [(i, j, kernel.coefficients) for i, j, kernel in parts])
        formulas = {(i + k, j + n): f for i, j, kernel in parts for (k, n), f in kernel.formulas.items()}
        return cls(series, domain, formulas=formulas)

    @classmethod
    def sum_products(cls, sums: Sequence[tuple[Shape, Sequence[Product]]], domain: Interval) -> list[Self]:
        repeated = [cls._repeated_volterra(products, domain) for _, products in sums]
        remaining = [() if done else p for (_, p), done in zip(sums, repeated, strict=True)]
        totals = grid.sum_products(remaining, domain.length)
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

    def _with(self, coefficients: np.ndarray, noise: np.ndarray | float, formulas: Formulas) -> Self:
        return type(self)(trim(_finite(coefficients), noise), self.domain, formulas=formulas)

    def _mapped_formulas(self, function: Callable[[sympy.Expr], sympy.Expr]) -> Formulas:
        return {index: function(formula) for index, formula in self.formulas.items()}

    def entry_formula(self, row: int, column: int) -> sympy.Expr | None:
        """Return an entry as it was typed, or as a short polynomial; None if it is neither."""
        if (row, column) in self.formulas:
            return self.formulas[row, column]
        return short_formula(trim(self.coefficients[:, :, [row]][..., [column]], 0.0)[..., 0, 0], self.domain)

    def __add__(self, other: Self) -> Self:
        if self.is_zero or other.is_zero:
            return other if self.is_zero else self
        total = placed_sum(self.shape, [(0, 0, self.coefficients), (0, 0, other.coefficients)])
        formulas = {}
        for index in self.formulas.keys() | other.formulas.keys():
            first, second = self.entry_formula(*index), other.entry_formula(*index)
            if (
                first is not None
                and second is not None
                and _size(formula := first + second) <= _LONGEST_FORMULA
            ):
                formulas[index] = formula
        return self._with(total, 2 * EPS * np.minimum(self.magnitude, other.magnitude), formulas)

    def is_identical(self, other: Self) -> bool:
        return self is other or np.array_equal(self.coefficients, other.coefficients)

    def __neg__(self) -> Self:
        return self.scale(-1)

    def _equals(self, other: Any) -> bool:
        return not placed_sum(self.shape, [(0, 0, self.coefficients), (0, 0, -other.coefficients)]).any()

    def scale(self, factor: complex) -> Self:
        if self.is_zero or factor == 0:
            return self.zeros(self.shape, self.domain)
        with np.errstate(over="ignore", invalid="ignore"):
            factored = self._factored and self._factored.scale(factor)
            series = _finite(self.coefficients * factor)
        formulas = self._mapped_formulas(lambda formula: _short_number(factor) * formula)
        return type(self)(series, self.domain, factored, formulas=formulas)

    @property
    def H(self) -> Self:
        formulas = {(j, i): conjugate(f) for (i, j), f in self.formulas.items() if not f.has(Call)}
        return type(self)(self.coefficients.conj().swapaxes(2, 3), self.domain, formulas=formulas)

    def swap(self) -> Self:
        formulas = self._mapped_formulas(lambda formula: formula.xreplace({x: s, s: x}))
        return type(self)(self.coefficients.swapaxes(0, 1), self.domain, formulas=formulas)

    def diagonal(self) -> Self:
        nx, ns = self.coefficients.shape[:2]
        i, j = np.arange(nx)[:, None], np.arange(ns)
        series = np.zeros((nx + ns - 1, *self.shape), self.coefficients.dtype)
        for degrees in (i + j, abs(i - j)):  # 2 T_i T_j = T_{i+j} + T_{|i-j|}
            np.add.at(series, degrees, self.coefficients / 2)
        return self._with(series[:, None], self._summation_noise, {})

    @property
    def _summation_noise(self) -> np.ndarray:
        return 4 * EPS * np.abs(self.coefficients).sum(axis=(0, 1))

    def diff(self) -> Self:
        if self.is_zero:
            return self
        return self._with(chebyshev.chebder(self.coefficients, scl=2 / self.domain.length), 0.0, {})

    def at(self, point: sympy.Expr) -> Self:
        if self.coefficients.shape[0] == 1:
            return self
        a, b = self.domain.lower, self.domain.upper
        reference = np.asarray(to_number((2 * point - a - b) / (b - a)))
        row = np.tensordot(chebyshev_table(reference, len(self.coefficients)), self.coefficients, 1)
        return self._with(row[None], self._summation_noise / 4, {})

    def take(self, rows: Sequence[int], columns: Sequence[int]) -> Self:
        pairs = itertools.product(enumerate(rows), enumerate(columns)) if self.formulas else ()
        formulas = {(i, j): self.formulas[k, n] for (i, k), (j, n) in pairs if (k, n) in self.formulas}
        return self._with(self.coefficients[:, :, list(rows)][:, :, :, list(columns)], 0.0, formulas)

    def restricted(self, domain: Interval) -> Self:
        """Return the same function as a series on a part of the interval."""
        sizes = self.coefficients.shape[:2]
        points = (self.domain.to_reference(domain.from_reference(chebyshev_points(n))) for n in sizes)
        series = interpolate_samples(evaluate_on_grid(self.coefficients, *points))
        return type(self)(trim(series, EPS * self.magnitude), domain, formulas=self.formulas)

    def _evaluate(self, x: np.ndarray, s: np.ndarray) -> np.ndarray:
        return evaluate_series(self.coefficients, self.domain.to_reference(x), self.domain.to_reference(s))

    def to_sympy(self) -> sympy.Matrix:
        """Return monomials where they are accurate (low degree, near the origin), else the series itself."""
        return sympy.Matrix(
            *self.shape,
            lambda i, j: to_formula(self.take([int(i)], [int(j)]).coefficients[..., 0, 0], self.domain),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        formulas = {index: formula for index, formula in self.formulas.items() if not formula.has(Call)}
        return partial(type(self), formulas=formulas), (self.coefficients, self.domain)

    def __repr__(self) -> str:
        degrees = tuple(n - 1 for n in self.coefficients.shape[:2])
        return f"<ChebyshevKernel of shape {self.shape} and degrees {degrees} on {self.domain}>"


def _size(formula: sympy.Expr) -> int:
    return sum(not node.is_Atom for node in sympy.preorder_traversal(formula))


def _short_number(number: complex) -> sympy.Expr:
    """Return a number as SymPy's, with whole parts as integers."""
    parts = (int(p) if float(p).is_integer() and abs(p) < 1e6 else p for p in (number.real, number.imag))
    real, imaginary = map(to_expression, parts)
    return real + sympy.I * imaginary


def _finite(coefficients: np.ndarray) -> np.ndarray:
    if not np.isfinite(coefficients).all():
        raise OpvarError("the result is too large for floating point", "rescale the problem")
    return coefficients


def _is_volterra(products: Sequence[Product]) -> bool:
    return len(products) == 1 and products[0].limits in (("s", "x"), ("x", "s"))
