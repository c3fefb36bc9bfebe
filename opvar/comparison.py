"""Sizes of operators in floating point, measured only where each kernel is used."""

from __future__ import annotations

import numpy as np

from opvar import engines, rules
from opvar.errors import OpvarError
from opvar.kernels.chebyshev import ChebyshevKernel
from opvar.kernels.series import evaluate_on_grid
from opvar.rules import PARTS, SIDES, Blocks


def largest_values(blocks: Blocks) -> Blocks:
    """Return the largest entry of each block, weighted so that it bounds the block's norm on any interval."""
    length = blocks.P.domain.length
    weights = Blocks(*(length ** (sum(parts) / 2) for parts in PARTS))._replace(R0=1.0)
    return Blocks(
        *(w * _largest(kernel, side) for kernel, side, w in zip(blocks, SIDES, weights, strict=True))
    )


def _largest(kernel: ChebyshevKernel, side: int) -> float:
    if kernel.is_zero:
        return 0.0
    points = np.cos(np.linspace(0, np.pi, 2 * max(kernel.coefficients.shape[:2]) + 1))
    x, s = (points if side or n > 1 else points[:1] for n in kernel.coefficients.shape[:2])
    values = np.abs(evaluate_on_grid(kernel.coefficients, x, s))
    return float(values[side * (x[:, None] - s) >= 0].max())


def are_close(first: Blocks, second: Blocks, rtol: float, atol: float) -> bool:
    """Operators of different shapes or on different intervals are not close."""
    if not (rtol >= 0 and atol >= 0):
        raise OpvarError(f"rtol and atol must be numbers from 0, not {rtol} and {atol}")
    if (first.range, first.source, first.P.domain) != (second.range, second.source, second.P.domain):
        return False
    if engines.is_exact(first) and engines.is_exact(second) and first == second:
        return True
    first, second = engines.convert(first, ChebyshevKernel), engines.convert(second, ChebyshevKernel)
    difference = max(largest_values(rules.add(first, second.map(lambda kernel: -kernel))))
    return bool(difference <= atol + rtol * max(*largest_values(first), *largest_values(second)))
