"""A floating-point series as a SymPy formula."""

from __future__ import annotations

import numpy as np
import sympy
from numpy.polynomial import Chebyshev

from opvar.expressions import s, x
from opvar.numerics import EPS
from opvar.spaces import Interval


def to_formula(series: np.ndarray, domain: Interval) -> sympy.Expr:
    a, b = domain.floats
    noise = 4 * EPS * np.abs(series).max()
    if ((4 * max(abs(a), abs(b)) + 2 * abs(a + b)) / (b - a)) ** (sum(series.shape) - 2) <= 1e4:
        left, right = (_monomial_matrix(n, domain) for n in series.shape)
        monomials, level = (
            left @ series @ right.T,
            np.outer(np.abs(left).sum(1), np.abs(right).sum(1)) * noise,
        )
        return sympy.Add(*(_float(c, level[i, j]) * x**i * s**j for (i, j), c in np.ndenumerate(monomials)))
    in_x, in_s = (
        [sympy.chebyshevt(k, (2 * v - a - b) / (b - a), evaluate=False) if k else 1 for k in range(n)]
        for v, n in zip((x, s), series.shape, strict=True)
    )
    return sympy.Add(*(_float(c, noise / 8) * in_x[i] * in_s[j] for (i, j), c in np.ndenumerate(series)))


def _monomial_matrix(size: int, domain: Interval) -> np.ndarray:
    columns = [
        Chebyshev.basis(k, domain.floats).convert(kind=np.polynomial.Polynomial).coef for k in range(size)
    ]
    return np.array([np.pad(column, (0, size - len(column))) for column in columns]).T


def _float(number: complex, noise: float) -> sympy.Expr:
    real, imaginary = (
        sympy.Float(float(p)) if abs(p) > noise else sympy.S.Zero for p in (number.real, number.imag)
    )
    return real + sympy.I * imaginary
