"""Partial integral operators and their algebra."""

from importlib import import_module
from types import ModuleType

from opvar.accuracy import PrecisionWarning
from opvar.building import block, block_diag, identity, zero
from opvar.errors import ExpressionError, FileFormatError, OpvarError
from opvar.explain import explain_adjoint, explain_composition
from opvar.expressions import s, x
from opvar.inner_products import inner
from opvar.operators import Opvar
from opvar.storage import load, save
from opvar.tensors.operators import TensorOpvar, tensor

__all__ = [
    "ExpressionError",
    "FileFormatError",
    "Opvar",
    "OpvarError",
    "PrecisionWarning",
    "TensorOpvar",
    "block",
    "block_diag",
    "explain_adjoint",
    "explain_composition",
    "identity",
    "inner",
    "load",
    "s",
    "save",
    "tensor",
    "x",
    "zero",
]


def __getattr__(name: str) -> ModuleType:
    """Import ``opvar.lpi`` and ``opvar.strategies`` on first use, as each rests on an extra."""
    if name in ("lpi", "strategies"):
        return import_module(f"opvar.{name}")
    raise AttributeError(f"module 'opvar' has no attribute {name!r}")
