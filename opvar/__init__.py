"""Partial integral operators and their algebra."""

from opvar.building import block, block_diag, identity, zero
from opvar.errors import OpvarError
from opvar.expressions import s, x
from opvar.operators import Opvar

__all__ = ["Opvar", "OpvarError", "block", "block_diag", "identity", "s", "x", "zero"]
