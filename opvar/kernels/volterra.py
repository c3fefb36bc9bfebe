"""Repeated Volterra products, with the power of ``x - s`` that they build up kept apart.

Twenty integrations shrink a kernel 1e5 times more than they shrink its rounding errors. Written as
``(x - s)**order`` times a cofactor, the kernel has no errors that fail to vanish on the diagonal with it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from opvar.kernels.series import transform, trim
from opvar.numerics import EPS
from opvar.numerics.chebyshev import analysis, chebyshev_points, chebyshev_table, synthesis
from opvar.numerics.gauss import jacobi_rule

MAX_WORK = 5_000_000


class Factored(NamedTuple):
    """``(x - s)**order`` times a series ``[i, j, row, column]``, on [-1, 1]²."""

    order: int
    cofactor: np.ndarray

    def scale(self, factor: complex) -> Factored:
        return Factored(self.order, self.cofactor * factor)

    def expand(self) -> np.ndarray:
        """Return the series of the whole."""
        nx, ns = self.cofactor.shape[:2]
        size = max(nx, ns) + self.order
        values = transform(synthesis(size)[:, :nx], synthesis(size)[:, :ns], self.cofactor)
        values *= (
            np.subtract.outer(chebyshev_points(size), chebyshev_points(size))[..., None, None] ** self.order
        )
        series = transform(analysis(size)[: nx + self.order], analysis(size)[: ns + self.order], values)
        return trim(series, 2 * EPS * np.abs(series).max(axis=(0, 1)))


def product(left: Factored, right: Factored) -> Factored | None:
    """Return ``∫_s^x left(x, θ) right(θ, s) dθ``, or None if this way to it would take long."""
    (left_x, left_s, rows, inner), (right_x, right_s, _, columns) = left.cofactor.shape, right.cofactor.shape
    degree, order = left_s + right_x - 2, left.order + right.order + 1
    nx, ns, count = left_x + degree, right_s + degree, degree // 2 + 1
    if nx * ns * count * (degree + columns) * inner * max(rows, columns) > MAX_WORK or order > 200:
        return None
    # With θ = s + (x - s)(1 + τ)/2, the powers become the weight of a Gauss-Jacobi rule in τ.
    tau, weights = jacobi_rule(count, right.order, left.order)
    weights = weights / weights.sum() * special.beta(left.order + 1, right.order + 1)
    x, s = chebyshev_points(nx)[:, None, None], chebyshev_points(ns)[None, :, None]
    basis = chebyshev_table(s + (x - s) * (1 + tau) / 2, max(left_s, right_x))
    at_x = np.tensordot(synthesis(nx)[:, :left_x], left.cofactor, 1)
    at_s = np.tensordot(synthesis(ns)[:, :right_s], right.cofactor, (1, 1))
    lefts = (basis[..., :left_s] @ at_x.reshape(nx, 1, left_s, -1)).reshape(nx, ns, count, rows, inner)
    rights = (basis[..., :right_x] @ at_s.reshape(ns, right_x, -1)).reshape(nx, ns, count, inner, columns)
    values = np.einsum("xsqik,xsqkj->xsij", lefts * weights[:, None, None], rights)
    scale = np.abs(left.cofactor).max(axis=(0, 1)) @ np.abs(right.cofactor).max(axis=(0, 1)) * weights.sum()
    return Factored(order, trim(transform(analysis(nx), analysis(ns), values), 4 * EPS * scale))
