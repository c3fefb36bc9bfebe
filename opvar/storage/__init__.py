"""Operators in versioned JSON files. Loading runs no code."""

from __future__ import annotations

import os
from typing import Any

from opvar.building import zero
from opvar.errors import FileFormatError, OpvarError
from opvar.operators import Opvar
from opvar.storage.decoding import decode
from opvar.storage.encoding import encode
from opvar.support.files import JsonFormat
from opvar.tensors.operators import TensorOpvar


def operator_data(operator: Opvar) -> dict[str, Any]:
    """Return the operator as JSON data, for use inside another file."""
    return encode(operator._blocks)


def operator_from_data(content: Any) -> Opvar:
    """Read what `operator_data` returned. Anything else raises `FileFormatError`."""
    if not isinstance(content, dict):
        raise FileFormatError("an operator must be a JSON object")
    try:
        return Opvar._from_blocks(decode(content))
    except OpvarError as error:
        raise FileFormatError(error.cause, error.remedy) from None


def _tensor_operator(content: dict[str, Any]) -> TensorOpvar:
    try:
        box = {axis: operator_from_data(own).domain for axis, own in content["axes"]}
        entries = {
            (i, j): [list(map(operator_from_data, p)) for p in products]
            for i, j, products in content["entries"]
        }
        operator = TensorOpvar.from_entries(box, content["range"], content["source"], entries)
        return operator if content["exact"] else operator.numeric()
    except OpvarError:
        raise
    except (KeyError, TypeError, ValueError):
        raise FileFormatError(
            '"axes", "range", "source", "exact" or "entries" is missing or malformed'
        ) from None


def _tensor_content(operator: TensorOpvar) -> dict[str, Any]:
    return {
        # The zero operator on no components carries an interval, with any parameters in its ends.
        "axes": [[axis, encode(zero(0, domain=ends)._blocks)] for axis, ends in operator.domain.items()],
        "range": list(map(list, operator.range)),
        "source": list(map(list, operator.source)),
        "exact": operator.exact,
        "entries": [
            [i, j, [[encode(factor._blocks) for factor in product] for product in products]]
            for (i, j), products in operator.entries.items()
        ],
    }


OPERATOR_FILE = JsonFormat("opvar operator", 1, operator_from_data, "an operator", "opvar.save")
TENSOR_FILE = JsonFormat("opvar tensor operator", 1, _tensor_operator, "an operator", "opvar.save")


def save(operator: Opvar | TensorOpvar, path: str | os.PathLike[str]) -> None:
    """Write the operator to a JSON file, atomically. Exact stays exact, and floats keep every bit."""
    if isinstance(operator, Opvar):
        OPERATOR_FILE.save(encode(operator._blocks), path)
    elif isinstance(operator, TensorOpvar):
        TENSOR_FILE.save(_tensor_content(operator), path)
    else:
        raise OpvarError(f"save takes an Opvar and then a path, not a {type(operator).__name__}")


def load(path: str | os.PathLike[str]) -> Any:
    """Read the Opvar or TensorOpvar that ``save`` wrote."""
    return OPERATOR_FILE.load(path, TENSOR_FILE)
