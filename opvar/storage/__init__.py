"""Operators in versioned JSON files. Loading runs no code."""

from __future__ import annotations

import os
from typing import Any

from opvar.errors import OpvarError
from opvar.operators import Opvar
from opvar.storage.decoding import decode
from opvar.storage.encoding import encode
from opvar.support.files import JsonFormat


def _operator(content: dict[str, Any]) -> Opvar:
    return Opvar._from_blocks(decode(content))


OPERATOR_FILE = JsonFormat("opvar operator", 1, _operator, "an operator", "opvar.save")


def save(operator: Opvar, path: str | os.PathLike[str]) -> None:
    """Write the operator to a JSON file, atomically. Exact stays exact, and floats keep every bit."""
    if not isinstance(operator, Opvar):
        raise OpvarError(f"save takes an Opvar and then a path, not a {type(operator).__name__}")
    OPERATOR_FILE.save(encode(operator._blocks), path)


def load(path: str | os.PathLike[str]) -> Opvar:
    """Read an operator that ``save`` wrote."""
    return OPERATOR_FILE.load(path)
