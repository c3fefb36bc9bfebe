"""Sizes of operators in floating point, measured only where each kernel is used."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.fft

from opvar import engines, rules
from opvar.errors import OpvarError
from opvar.kernels.chebyshev import ChebyshevKernel
from opvar.kernels.series import LONG_SERIES, evaluate_on_grid, sample_series
from opvar.rules import SIDES, Blocks


def component_sizes(blocks: Blocks) -> np.ndarray:
    """Return a bound on the norm from each component to each other one, from the kernels' largest values."""
    P, Q1, Q2, R0, R1, R2 = (largest_values(kernel, side) for kernel, side in zip(blocks, SIDES, strict=True))
    length = blocks.P.domain.length
    return np.block([[P, Q1 * length**0.5], [Q2 * length**0.5, R0 + np.maximum(R1, R2) * length]])


def largest_values(kernel: ChebyshevKernel, side: int) -> np.ndarray:
    if not kernel.variables:
        return kernel.magnitude
    if min(kernel.coefficients.shape[:2]) > LONG_SERIES:
        # A long series has its last terms at rounding, so as many points as terms show its size.
        count = scipy.fft.next_fast_len(max(kernel.coefficients.shape[:2]) + LONG_SERIES)
        sizes = np.abs(sample_series(kernel.coefficients, (count, count)))
        used = np.tri(count, k=0 if side else count, dtype=bool)[:: side or 1, :: side or 1, None, None]
        return sizes.max(axis=(0, 1), where=used, initial=0)
    points = np.cos(np.linspace(0, np.pi, 2 * max(kernel.coefficients.shape[:2]) + 1))
    x, s = (points if side or n > 1 else points[:1] for n in kernel.coefficients.shape[:2])
    return np.abs(evaluate_on_grid(kernel.coefficients, x, s))[side * (x[:, None] - s) >= 0].max(axis=0)


def without_rounding(kernel: Any, blocks: Blocks) -> Any:
    """Return zero for a kernel on the diagonal that is only rounding beside R1 and R2, else the kernel."""
    if kernel.is_zero or engines.is_exact(blocks):
        return kernel
    # Each row is judged alone, as the components may have different units.
    sizes = np.maximum(blocks.R1.magnitude, blocks.R2.magnitude).max(axis=1, keepdims=True)
    level = 1e-13 * max(1, max(blocks.R1.coefficients.shape[:2] + blocks.R2.coefficients.shape[:2]) / 4)
    return kernel.scale(0) if (kernel.magnitude <= level * sizes).all() else kernel


def are_close(first: Blocks, second: Blocks, rtol: float, atol: float) -> bool:
    """Operators of different shapes or on different intervals are not close."""
    if not (rtol >= 0 and atol >= 0):
        raise OpvarError(f"rtol and atol must be numbers from 0, not {rtol} and {atol}")
    if (first.range, first.source, first.P.domain) != (second.range, second.source, second.P.domain):
        return False
    if engines.is_exact(first) and engines.is_exact(second) and first == second:
        return True
    first, second = engines.convert(first, ChebyshevKernel), engines.convert(second, ChebyshevKernel)
    difference = rules.add(first, second.map(lambda kernel: -kernel))
    gap, *sizes = (component_sizes(blocks).max(initial=0) for blocks in (difference, first, second))
    return bool(gap <= atol + rtol * max(sizes))
