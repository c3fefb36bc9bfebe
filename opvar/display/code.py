"""An exact operator as the call that rebuilds it."""

from __future__ import annotations

from typing import Any

import sympy

from opvar import engines
from opvar.display.printers import CodePrinter
from opvar.kernels.base import KEEP_EXACT, Kernel
from opvar.kernels.closed_form import ClosedFormKernel
from opvar.rules import NAMES, PARTS, Blocks


def to_code(blocks: Blocks) -> str:
    shown = {name: kernel for name, kernel in zip(NAMES, blocks, strict=True) if not kernel.is_zero}
    arguments = [f"{name}={_kernel(kernel)}" for name, kernel in shown.items()]
    if blocks.P.domain != (0, 1):
        arguments.append(f"domain=({', '.join(map(_value, blocks.P.domain))})")
    for axis, (label, space) in enumerate((("range", blocks.range), ("source", blocks.source))):
        evident = {getattr(PARTS, name)[axis] for name in shown}
        if not shown or any(size and part not in evident for part, size in enumerate(space)):
            arguments.append(f"{label}={tuple(space)}")
    if isinstance(blocks.P, ClosedFormKernel) or KEEP_EXACT in engines.marks(blocks):
        arguments.append("exact=True")
    return f"Opvar({', '.join(arguments)})"


def _kernel(kernel: Kernel) -> str:
    rows = [[_value(entry) for entry in row] for row in kernel.to_sympy().tolist()]
    return (
        rows[0][0] if kernel.shape == (1, 1) else f"[{', '.join('[' + ', '.join(row) + ']' for row in rows)}]"
    )


def _value(value: Any) -> str:
    plain = isinstance(value, int | float | sympy.Integer)
    return str(value) if plain else repr(CodePrinter().doprint(value))
