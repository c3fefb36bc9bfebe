"""Exact matrices of polynomials on [0, 1]: ``[i, j, row, column]`` is the coefficient of ``x^i s^j``."""

from functools import lru_cache
from math import comb

import numpy as np
from flint import fmpq, fmpz, fmpz_poly

from opvar.checker.rationals import Rationals
from opvar.checker.verdicts import NotPosed
from opvar.numerics.exact import to_fmpq


def trimmed(kernel: Rationals) -> Rationals:
    """Drop the highest powers while their coefficients are zero."""
    i, j = np.nonzero(kernel.nonzero.any(axis=(2, 3)))
    return kernel[: i.max(initial=0) + 1, : j.max(initial=0) + 1]


def mirrored(kernel: Rationals) -> Rationals:
    """Return ``K(s, x)'``."""
    return kernel.transpose(1, 0, 3, 2)


def derivative(kernel: Rationals) -> Rationals:
    """Return ``∂K/∂x``."""
    if kernel.shape[0] == 1:
        return Rationals.zeros(*kernel.shape)
    return kernel[1:] * Rationals.of(range(1, kernel.shape[0])).reshape(-1, 1, 1, 1)


def at_one(kernel: Rationals) -> Rationals:
    """Return ``K(1, s)``."""
    return kernel.rearranged(lambda array: array.sum(axis=0, keepdims=True))


def values_at(multiplier: Rationals, points: np.ndarray) -> Rationals:
    """Return ``R(x)`` at floats, as ``[point, row, column]``."""
    powers = [[to_fmpq(p) ** i for i in range(multiplier.shape[0])] for p in points]
    return Rationals.of(powers) @ multiplier[:, 0]


def sheared(kernel: Rationals) -> Rationals:
    """Move the entries at ``[i, j]`` to ``[i + j, j]``."""
    rows, columns = kernel.shape[:2]
    array = np.zeros((rows + columns - 1, *kernel.shape[1:]), object)
    for j in range(columns):
        array[j : j + rows, j] = kernel.numerators[:, j]
    return Rationals(array, kernel.denominator)


def diagonal(kernel: Rationals) -> Rationals:
    """Return ``K(x, x)``."""
    rows, columns = kernel.shape[:2]
    array = np.zeros((rows + columns - 1, 1, *kernel.shape[2:]), object)
    for j in range(columns):
        array[j : j + rows, 0] += kernel.numerators[:, j]
    return Rationals(array, kernel.denominator)


def product(factor: Rationals, kernel: Rationals) -> Rationals:
    """Return ``factor(x) K(x, s)``, a product of matrices."""
    parts = [kernel.along(2, factor[i, 0]) for i in range(factor.shape[0])]
    common = factor.denominator * kernel.denominator
    array = np.zeros((len(parts) + kernel.shape[0] - 1, *parts[0].shape[1:]), object)
    for i, part in enumerate(parts):
        array[i : i + kernel.shape[0]] += part.over(common)
    return Rationals(array, common)


def times_powers(kernel: Rationals, powers: np.ndarray) -> Rationals:
    """Multiply each entry by its own power of x. A negative power must divide the entry."""
    count = kernel.shape[0]
    array = np.zeros((count + max(powers.max(initial=0), 0), *kernel.shape[1:]), object)
    for power in np.unique(powers):
        rows, columns = np.broadcast_to(powers == power, kernel.shape[2:]).nonzero()
        entries, lost = kernel[:, :, rows, columns], max(-power, 0)
        if not entries[:lost].is_zero:
            raise NotPosed("its multiplier vanishes at an end faster than its other terms")
        array[max(power, 0) : max(count + power, 0), :, rows, columns] = entries.numerators[lost:]
    return Rationals(array, kernel.denominator)


def reflected(kernel: Rationals) -> Rationals:
    """Return ``K(1 - x, 1 - s)``."""
    return kernel.along(0, _reflection(kernel.shape[0])).along(1, _reflection(kernel.shape[1]))


def sup_bound(kernel: Rationals, power: int = 0) -> Rationals:
    """Bound each entry of ``(x (1 - x))^power |K(x)|`` by the sum of its Chebyshev coefficients' sizes."""
    factor = (fmpz_poly([0, 1, -1]) ** power).coeffs()
    count = kernel.shape[0]
    columns = Rationals(np.array(factor, object)).reshape(-1, 1).rearranged(lambda a: a.repeat(count, 1))
    coefficients = to_chebyshev(count + 2 * power) @ (sheared(columns) @ kernel[:, 0])
    return coefficients.rearranged(lambda array: np.abs(array).sum(axis=0))


def square_bound(kernel: Rationals) -> Rationals:
    """Bound each entry of ``|K(x, s)|`` on the square, in the same way."""
    series = kernel.along(0, to_chebyshev(kernel.shape[0])).along(1, to_chebyshev(kernel.shape[1]))
    return series.rearranged(lambda array: np.abs(array).sum(axis=(0, 1)))


@lru_cache(maxsize=64)
def hilbert(rows: int, columns: int) -> Rationals:
    """Return the table of ``∫ x^i x^j dx``."""
    reciprocals = Rationals.of([fmpq(1, k) for k in range(1, rows + columns)])
    return reciprocals[np.add.outer(range(rows), range(columns))]


@lru_cache(maxsize=64)
def jacobi(count: int, weight: int) -> Rationals:
    """Return, as rows, the orthogonal polynomials of the weight ``x^a``: ``∫ x^a P_n² = 1/(2n + a + 1)``."""
    rows = [
        [(-1) ** (n + k) * comb(n, k) * comb(n + k + weight, n) for k in range(count)] for n in range(count)
    ]
    return Rationals(np.array(rows, object).reshape(count, count))


@lru_cache(maxsize=64)
def chebyshev(count: int) -> Rationals:
    """Return, as columns, the coefficients of ``T_n(2x - 1)``."""
    array = np.zeros((count, count), object)
    for n in range(count):
        array[: n + 1, n] = fmpz_poly.chebyshev_t(n)(fmpz_poly([-1, 2])).coeffs()
    return Rationals(array)


@lru_cache(maxsize=64)
def to_chebyshev(count: int) -> Rationals:
    """``x^k = 4^-k (C(2k, k) + 2 Σ_{n>0} C(2k, k + n) T_n(2x - 1))``."""
    array = np.zeros((count, count), object)
    for k in range(count):
        array[: k + 1, k] = [c << 2 * (count - k) for c in _binomials(2 * k)[k:]]
    array[1:] *= 2
    return Rationals(array, 4**count)


def _reflection(count: int) -> Rationals:
    return Rationals.of([[(-1) ** i * comb(k, i) for k in range(count)] for i in range(count)])


def _binomials(n: int) -> list[fmpz]:
    return list((fmpz_poly([1, 1]) ** n).coeffs())
