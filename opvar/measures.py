"""The trace and the Hilbert-Schmidt inner product, where they exist."""

from __future__ import annotations

from typing import Any

import numpy as np
import sympy

from opvar import engines, operands, rules
from opvar.comparison import without_rounding
from opvar.errors import OpvarError
from opvar.kernels.base import Product
from opvar.rules import Blocks


def trace(blocks: Blocks) -> Any:
    """Return ``tr P + ∫ tr R1(x, x) dx``. Smooth triangles that meet without a jump make it exist."""
    operands.require_square(blocks, "a trace")
    blocks = _compact(blocks, "trace")
    if not without_rounding((blocks.R1 - blocks.R2).diagonal(), blocks).is_zero:
        raise OpvarError(
            "the operator has no trace: its kernel jumps on the diagonal (R1(x, x) is not R2(x, x)), so its "
            "singular values fall only like 1/k"
        )
    return _diagonal_sum(blocks)


def hilbert_schmidt_product(left: Blocks, right: Blocks) -> Any:
    """Return ``tr(left* right)``."""
    if (left.range, left.source) != (right.range, right.source):
        raise OpvarError("an inner product of operators needs two of the same shape")
    left, right = (_compact(blocks, "Hilbert-Schmidt norm") for blocks in (left, right))
    return _diagonal_sum(rules.compose(*engines.unify([rules.adjoint(left), right])))


def _compact(blocks: Blocks, quantity: str) -> Blocks:
    multiplier = without_rounding(blocks.R0, blocks)
    if not multiplier.is_zero:
        raise OpvarError(
            f"the operator has no {quantity}: its multiplier R0 is not zero, so it is not compact"
        )
    return blocks._replace(R0=multiplier)


def _diagonal_sum(blocks: Blocks) -> Any:
    engine, domain, m = type(blocks.P), blocks.P.domain, blocks.range.functions
    unit = engine.convert(engines.identity_blocks(m, domain).R0)
    (integral,) = engine.sum_products(
        [((m, m), [Product(unit, blocks.R1.diagonal(), ("a", "b"))] * (m > 0))], domain
    )
    if engines.is_exact(blocks):
        return sympy.trace(blocks.P.to_sympy()) + sympy.trace(integral.to_sympy())
    return (np.trace(blocks.P()) + np.trace(integral())).item()
