"""Keeping floating-point kernels small on their unused triangles, where large values would cost digits."""

from __future__ import annotations

import warnings
from contextlib import suppress

import numpy as np

from opvar.comparison import largest_values
from opvar.kernels.chebyshev import ChebyshevKernel
from opvar.kernels.interpolate import UnresolvedError
from opvar.kernels.triangle import GOOD_GROWTH, growth, tapered_series
from opvar.numerics import EPS
from opvar.rules import SIDES, Blocks

_ROUNDING = 200 * EPS
# With so few terms in x and s together, a polynomial cannot grow much across the diagonal.
_SHORT = 12


class PrecisionWarning(UserWarning):
    """A floating-point operator has fewer than ten correct digits."""


def limit_growth_off_triangle(blocks: Blocks) -> Blocks:
    """Taper a product's kernels where they have grown across the diagonal, so that it does not compound."""
    kernels = {name: getattr(blocks, name) for name in ("R1", "R2")}
    if all(sum(kernel.coefficients.shape[:2]) <= _SHORT for kernel in kernels.values()):
        return blocks
    sizes = {name: growth(kernel.coefficients, getattr(SIDES, name)) for name, kernel in kernels.items()}
    multiplier = blocks.R0.magnitude.max(initial=0) / blocks.R0.domain.length
    reference = max(multiplier, *(inside for inside, _ in sizes.values()))
    for name, (inside, anywhere) in sizes.items():
        if anywhere > 2 * GOOD_GROWTH * reference or inside < _ROUNDING * anywhere:
            kernels[name] = _limited(kernels[name], name, inside, anywhere, reference)
    return blocks._replace(**kernels)


def _limited(
    kernel: ChebyshevKernel, name: str, inside: float, anywhere: float, size: float
) -> ChebyshevKernel:
    rounding = _ROUNDING * anywhere
    if inside < rounding and largest_values(kernel, getattr(SIDES, name)).max() < rounding:
        return kernel.scale(0)  # On its own triangle it is nothing but rounding.
    if anywhere <= 2 * GOOD_GROWTH * size:
        return kernel
    if (error := 4 * EPS * anywhere / max(size, rounding)) > 1e-10:
        warnings.warn(
            f"{name} of this product is accurate only to about {error:.0e} of the operator's size, as the "
            "kernels change very fast across the diagonal; use exact=True or a shorter interval",
            PrecisionWarning,
            stacklevel=6,
        )
    with suppress(UnresolvedError), np.errstate(under="ignore"):
        return ChebyshevKernel(tapered_series(kernel.coefficients, getattr(SIDES, name), size), kernel.domain)
    return kernel
