"""From exact polynomials to floating point. Rounding comes last, so monomials never cancel."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, Protocol

import flint
import numpy as np
import sympy

from opvar.errors import OpvarError
from opvar.kernels.ring import Poly, Ring, S, X, ring_of
from opvar.kernels.series import evaluate_series
from opvar.numerics.exact import to_fmpq
from opvar.spaces import Interval

MAX_EXACT_VALUES = 200_000
# Up to this total degree a Chebyshev series loses nothing to cancellation that matters.
_SAFE_DEGREE = 8


class Polynomials(Protocol):
    """A matrix of exact polynomials over one denominator."""

    @property
    def shape(self) -> tuple[int, int]: ...
    @property
    def domain(self) -> Interval: ...
    @property
    def ring(self) -> Ring: ...
    @property
    def entries(self) -> dict[tuple[int, int], Poly]: ...
    @property
    def denominator(self) -> Poly: ...
    @property
    def degrees(self) -> tuple[int, ...]: ...
    @property
    def coefficients(self) -> np.ndarray: ...


def chebyshev_coefficients(kernel: Polynomials) -> np.ndarray:
    """Return the coefficients ``[i, j, row, column]`` of ``T_i(x) T_j(s)`` on the kernel's domain."""
    sizes = kernel.degrees[X] + 1, kernel.degrees[S] + 1
    digits = _digits(kernel)
    left, right = (
        _monomials_in_chebyshev(n, kernel.domain.lower, kernel.domain.upper, digits) for n in sizes
    )
    left = left.transpose()
    parts = _rational_parts(kernel)
    result = np.zeros(
        sizes + kernel.shape, dtype=complex if any(unit == 1j for _, unit, _ in parts) else float
    )
    for (row, column), unit, poly in parts:
        if poly.is_constant():
            result[0, 0, row, column] += unit * _round(poly.leading_coefficient())
            continue
        series = [_round(c) for c in (left * _monomials(poly, sizes) * right).entries()]
        result[:, :, row, column] += unit * np.array(series).reshape(sizes)
    return result


def evaluate_accurately(kernel: Polynomials, x: np.ndarray, s: np.ndarray) -> np.ndarray:
    """Sum the Chebyshev series, and redo in rationals the values lost to cancellation."""
    reference = kernel.domain.to_reference
    values = evaluate_series(kernel.coefficients, reference(x), reference(s))
    if kernel.degrees[X] + kernel.degrees[S] <= _SAFE_DEGREE:
        return values
    doubtful = np.abs(values) < 1e-3 * np.abs(kernel.coefficients).sum(axis=(0, 1))
    if doubtful.sum() > MAX_EXACT_VALUES and not doubtful.all(axis=tuple(range(values.ndim - 2))).any():
        return values  # They are accurate beside the largest value, and rationals would take long.
    values[doubtful] = 0
    x, s = np.broadcast_arrays(x, s)
    rest = [flint.fmpq(0)] * (len(kernel.degrees) - 2)
    for index, unit, poly in _rational_parts(kernel):
        for point in map(tuple, np.argwhere(doubtful[(..., *index)])):
            arguments = (to_fmpq(float(v[point])) for v in (x, s))
            values[point + index] += unit * _round(poly(*arguments, *rest))
    return values


def evaluate_on_grid_exactly(kernel: Polynomials, x: np.ndarray, s: np.ndarray) -> np.ndarray:
    """Return the correctly rounded values ``[x, s, row, column]`` at all pairs of points."""
    sizes = kernel.degrees[X] + 1, kernel.degrees[S] + 1
    (left, left_scale), (right, right_scale) = (
        flint.fmpq_mat([[to_fmpq(float(p)) ** k for k in range(n)] for p in points]).numer_denom()
        for points, n in zip((x, s), sizes, strict=True)
    )
    values = np.zeros((len(x), len(s), *kernel.shape), kernel.coefficients.dtype)
    for (row, column), unit, poly in _rational_parts(kernel):
        middle, scale = _monomials(poly, sizes).numer_denom()
        denominator = int(left_scale * scale * right_scale)
        entries = [int(n) / denominator for n in (left * middle * right.transpose()).entries()]
        values[:, :, row, column] += unit * np.reshape(entries, (len(x), len(s)))
    return values


def _monomials(poly: Poly, sizes: tuple[int, int]) -> Any:
    matrix = flint.fmpq_mat(*sizes)
    for powers, coefficient in poly.terms():
        matrix[int(powers[X]), int(powers[S])] = coefficient
    return matrix


def _digits(kernel: Polynomials) -> int:
    """Digits for irrational constants: enough for what the monomials cancel far from the origin."""
    offset = max(map(abs, kernel.domain.floats)) / kernel.domain.length
    return 60 + (kernel.degrees[X] + kernel.degrees[S]) * len(str(int(8 * offset)))


def _rational_parts(kernel: Polynomials) -> list[tuple[tuple[int, int], complex, Poly]]:
    """Split the entries into real and imaginary parts, with close rationals in place of the constants."""
    if not kernel.ring.constants and kernel.denominator.is_one():
        return [(index, 1, poly) for index, poly in kernel.entries.items()]
    ring = ring_of([sympy.I])
    unit = ring.generators[3]
    if kernel.ring is ring and kernel.denominator.is_one():
        halves = ((index, divmod(poly, unit)) for index, poly in kernel.entries.items())
        return [(i, u, part) for i, (im, re) in halves for u, part in ((1, re), (1j, im)) if part]
    used = zip(kernel.ring.constants, kernel.degrees[3:], strict=True)
    pairs = [_approximate(c if degree else sympy.S.Zero, _digits(kernel)) for c, degree in used]
    images = [*ring.generators[:3], *(real + imaginary * unit for real, imaginary in pairs)]
    bottom = ring.reduce(kernel.denominator.compose(*images, ctx=ring.context))
    mirror = ring.flip_imaginary_unit(bottom)
    reciprocal = mirror / ring.reduce(bottom * mirror)
    parts: list[tuple[tuple[int, int], complex, Poly]] = []
    for index, poly in kernel.entries.items():
        imaginary, real = divmod(ring.reduce(poly.compose(*images, ctx=ring.context) * reciprocal), unit)
        parts += [(index, 1, real), (index, 1j, imaginary)]
    return [part for part in parts if part[2]]


@lru_cache(maxsize=256)
def _approximate(constant: sympy.Expr, digits: int) -> tuple[Any, Any]:
    parts = constant.as_real_imag() if constant.is_Rational else constant.evalf(digits).as_real_imag()
    if not all(part.is_Number and part.is_finite for part in parts):
        raise OpvarError(f"the constant {constant} has no numerical value")
    real, imaginary = (to_fmpq(sympy.Rational(part)) for part in parts)
    return real, imaginary


@lru_cache(maxsize=256)
def _monomials_in_chebyshev(size: int, lower: sympy.Expr, upper: sympy.Expr, digits: int) -> Any:
    """Row k holds the Chebyshev coefficients of ``x**k`` on the interval."""
    a, b = _approximate(lower, digits)[0], _approximate(upper, digits)[0]
    middle, quarter = (a + b) / 2, (b - a) / 4
    # x T_j = middle T_j + quarter (T_{j+1} + T_{|j-1|})
    rows = [[flint.fmpq(1)] + [flint.fmpq(0)] * (size - 1)]
    for k in range(1, size):
        row = [middle * c for c in rows[-1]]
        for j, c in enumerate(rows[-1][:k]):
            row[j + 1] += quarter * c
            row[abs(j - 1)] += quarter * c
        rows.append(row)
    return flint.fmpq_mat(rows)


def _round(number: Any) -> float:
    try:
        return int(number.p) / int(number.q)
    except OverflowError:
        raise OpvarError("the kernel is too large for floating point", "rescale the problem") from None
