"""The multiplier R0, which an operator's inverse must undo at every x."""

from __future__ import annotations

import numpy as np

from opvar.expressions import x
from opvar.expressions.features import bump_points
from opvar.kernels.base import Kernel
from opvar.kernels.chebyshev import ChebyshevKernel
from opvar.kernels.closed_form import ClosedFormKernel
from opvar.kernels.fractions import SingularError
from opvar.kernels.interpolate import UnresolvedError, interpolate
from opvar.numerics import EPS
from opvar.rules import Blocks


def require_invertible_form(blocks: Blocks) -> None:
    if blocks.range != blocks.source:
        raise SingularError(
            f"only a square operator has an inverse; this one maps {blocks.source} to {blocks.range}"
        )
    if blocks.range.functions and blocks.R0.is_zero:
        raise SingularError(
            "the operator is compact (its multiplier R0 is zero), so it has no bounded inverse",
            "add a multiple of the identity, or differentiate an equation of the first kind with diff()",
        )


def _test_points(multiplier: Kernel) -> np.ndarray:
    """Return ascending points that show every dip of the multiplier."""
    domain = multiplier.domain
    if not multiplier.variables:
        return np.array(domain.floats[:1])
    if isinstance(multiplier, ClosedFormKernel):
        count, bumps = 0, [p for entry in multiplier.matrix for p in bump_points(entry, x, *domain.floats)]
    else:
        count, bumps = 4 * len(ChebyshevKernel.convert(multiplier).coefficients), []
    return np.union1d(domain.from_reference(np.cos(np.linspace(np.pi, 0, max(count, 257)))), bumps)


def condition(multiplier: Kernel) -> float:
    """Return how much inverting R0 magnifies rounding, or refuse if it is singular somewhere."""
    domain = multiplier.domain
    points = _test_points(multiplier)
    sizes = np.abs(multiplier(points)).max(axis=0)
    # Rows and columns are scaled, so that the components' units do not matter.
    rows = sizes.max(axis=1, keepdims=True).clip(min=1e-300)
    scales = rows * (sizes / rows).max(axis=0).clip(min=1e-8)

    def smallest(x: np.ndarray) -> np.ndarray:
        return np.linalg.svd(np.nan_to_num(multiplier(x) / scales), compute_uv=False)[..., -1]

    values = smallest(points)
    k = int(values.argmin())
    least, place = values[k], points[k]
    if len(points) > 1 and least < 0.1:
        from scipy import optimize  # It is slow to import, and seldom needed.

        bounds = points[max(k - 1, 0)] - place, points[min(k + 1, len(points) - 1)] - place
        options = {"xatol": EPS * domain.length}
        found = optimize.minimize_scalar(lambda h: smallest(points[k] + h), bounds=bounds, options=options)
        least, place = min((least, place), (found.fun, place + found.x))
    if least < (1e-9 if len(points) > 1 else 1e-14):
        where = f"at x = {place:.6g}" if values.max() > 1e-9 else "for every x"
        raise SingularError(f"the multiplier R0 is singular {where}, so the operator has no bounded inverse")
    return float(1 / least)


def reciprocal(multiplier: ChebyshevKernel) -> ChebyshevKernel:
    """Return ``R0(x)**-1``."""
    if not multiplier.shape[0]:
        return multiplier
    level = 50 * EPS * condition(multiplier)
    varies = bool(multiplier.variables), False
    try:
        series = interpolate(
            lambda x, s: np.linalg.inv(multiplier(x))[:, None], multiplier.domain, varies, level=level
        )
    except UnresolvedError as error:
        raise SingularError(
            f"the multiplier R0 is so nearly singular that, for its inverse, {error}"
        ) from None
    return ChebyshevKernel(series, multiplier.domain)
