"""Products of exact polynomial kernels, and their integrals between limits."""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING

import sympy

from opvar.kernels.base import Limits, Product
from opvar.kernels.fractions import Entries
from opvar.kernels.ring import THETA, Poly, Ring, S, X, join, ring_of

if TYPE_CHECKING:
    from opvar.kernels.polynomial import PolynomialKernel


def evaluate_product(
    product: Product, antiderivatives: dict[tuple[int, int], PolynomialKernel]
) -> PolynomialKernel:
    """Return the product, not yet in lowest terms. Two integrals of one pair share their antiderivative."""
    left, right, limits = product
    if limits is None:
        return _times(left, right)
    key = id(left), id(right)
    if key not in antiderivatives:
        integrand = _times(left.renamed(X, THETA), right.renamed(THETA, S))
        antiderivatives[key] = integrand.mapped(lambda poly: poly.integral(THETA))
    return _between(antiderivatives[key], limits)


def _times(left: PolynomialKernel, right: PolynomialKernel) -> PolynomialKernel:
    ring = join(left.ring, right.ring)
    left, right = left.over(ring), right.over(ring)
    rows: dict[int, list[tuple[int, Poly]]] = {}
    for (k, j), poly in right.entries.items():
        rows.setdefault(k, []).append((j, poly))
    entries: Entries = {}
    for (i, k), p in left.entries.items():
        for j, q in rows.get(k, ()):
            entries[i, j] = entries[i, j] + p * q if (i, j) in entries else p * q
    shape = left.shape[0], right.shape[1]
    return type(left)(shape, left.domain, ring, entries, left.denominator * right.denominator)


def _between(antiderivative: PolynomialKernel, limits: Limits) -> PolynomialKernel:
    domain = antiderivative.domain
    ring, values = _limit_values(antiderivative.ring, domain.lower, domain.upper)
    lower, upper = values[limits[0]], values[limits[1]]
    return antiderivative.over(ring).mapped(lambda p: ring.put(p, THETA, upper) - ring.put(p, THETA, lower))


@lru_cache(maxsize=256)
def _limit_values(ring: Ring, lower: sympy.Expr, upper: sympy.Expr) -> tuple[Ring, dict[str, Poly]]:
    ring = join(ring, ring_of([lower, upper], divide=False))
    ends = {"a": ring.fraction(lower)[0], "b": ring.fraction(upper)[0]}
    return ring, {"x": ring.generators[X], "s": ring.generators[S], **ends}
