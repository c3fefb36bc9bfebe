"""A floating-point series as a SymPy formula."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
import sympy
from numpy.polynomial import Chebyshev

from opvar.expressions import s, x
from opvar.numerics import EPS
from opvar.spaces import Interval

MAX_SHORT_TERMS = 25
# Monomials are used where they lose no more than this factor to cancellation.
_MOST_CANCELLATION = 1e4


def to_formula(series: np.ndarray, domain: Interval) -> sympy.Expr:
    """Return a series ``[i, j]`` in monomials where they are accurate, and else in Chebyshev polynomials."""
    a, b = domain.floats
    noise = 4 * EPS * np.abs(series).max()
    if _suits_monomials(series, domain):
        left, right = (_monomial_matrix(n, a, b) for n in series.shape)
        level = np.outer(np.abs(left).sum(1), np.abs(right).sum(1)) * noise
        terms = np.ndenumerate(left @ series @ right.T)
        return sympy.Add(*(_float(c, level[i, j]) * x**i * s**j for (i, j), c in terms))
    in_x, in_s = (
        [sympy.chebyshevt(k, (2 * v - a - b) / (b - a), evaluate=False) if k else 1 for k in range(n)]
        for v, n in zip((x, s), series.shape, strict=True)
    )
    return sympy.Add(*(_float(c, noise / 8) * in_x[i] * in_s[j] for (i, j), c in np.ndenumerate(series)))


def short_formula(series: np.ndarray, domain: Interval) -> sympy.Expr | None:
    """Return a series ``[i, j]`` in monomials, if they are few and accurate."""
    return (
        to_formula(series, domain)
        if series.size <= MAX_SHORT_TERMS and _suits_monomials(series, domain)
        else None
    )


def _suits_monomials(series: np.ndarray, domain: Interval) -> bool:
    a, b = domain.floats
    growth = (4 * max(abs(a), abs(b)) + 2 * abs(a + b)) / (b - a)
    return (sum(series.shape) - 2) * math.log(growth) <= math.log(_MOST_CANCELLATION)


@lru_cache(maxsize=64)
def _monomial_matrix(size: int, a: float, b: float) -> np.ndarray:
    columns = [Chebyshev.basis(k, (a, b)).convert(kind=np.polynomial.Polynomial).coef for k in range(size)]
    return np.array([np.pad(column, (0, size - len(column))) for column in columns]).T


def _float(number: complex, noise: float) -> sympy.Expr:
    real, imaginary = (
        sympy.Float(float(p)) if abs(p) > noise else sympy.S.Zero for p in (number.real, number.imag)
    )
    return real + sympy.I * imaginary
