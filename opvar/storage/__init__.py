"""Operators in versioned JSON files. Loading runs no code."""

from __future__ import annotations

import hashlib
import json
import os
from typing import Any

from opvar.atomic import replacing
from opvar.errors import FileFormatError, OpvarError
from opvar.operators import Opvar
from opvar.storage.decoding import decode
from opvar.storage.encoding import encode

FORMAT = "opvar operator"
VERSION = 1
MAX_BYTES = 500_000_000


def save(operator: Opvar, path: str | os.PathLike[str]) -> None:
    """Write the operator to a JSON file, atomically. Exact stays exact, and floats keep every bit."""
    if not isinstance(operator, Opvar):
        raise OpvarError(f"save takes an Opvar and then a path, not a {type(operator).__name__}")
    content = {"format": FORMAT, "version": VERSION, **encode(operator._blocks)}
    content["checksum"] = _checksum(content)
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    data = ("{\n" + ",\n".join(lines) + "\n}\n").encode()
    try:
        _read(data)
    except OpvarError as error:
        raise OpvarError(f"cannot save this operator, as it could not be loaded again: {error}") from None
    with replacing(path) as file:
        file.write(data)


def load(path: str | os.PathLike[str]) -> Opvar:
    """Read an operator that ``save`` wrote."""
    with open(os.fspath(path), "rb") as file:
        data = file.read(MAX_BYTES + 1)
    try:
        return _read(data)
    except OpvarError as error:
        raise FileFormatError(f"{os.fspath(path)}: {error}") from None


def _read(data: bytes) -> Opvar:
    content = _content(data)
    version = content.get("version")
    if type(version) is not int or version < 1:
        raise FileFormatError("the file is damaged: it has no valid version number")
    if version > VERSION:
        raise FileFormatError(
            f"the file has format version {version}, newer than this release's {VERSION}; upgrade opvar"
        )
    if "checksum" in content and content.pop("checksum") != _checksum(content):
        raise FileFormatError(
            'the file is damaged: its checksum is wrong (after editing it on purpose, remove "checksum")'
        )
    try:
        return Opvar._from_blocks(decode(content))
    except OpvarError as error:
        raise FileFormatError(f"the file is damaged: {error}") from None


def _content(data: bytes) -> dict[str, Any]:
    if len(data) > MAX_BYTES:
        raise FileFormatError(f"the file is larger than the limit of {MAX_BYTES:,} bytes")
    try:
        content = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise FileFormatError(f"the file is damaged or foreign: it is not valid JSON ({error})") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise FileFormatError("this is not an operator file; such files are written by opvar.save")
    return content


def _checksum(content: dict[str, Any]) -> str:
    try:
        return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
    except RecursionError:
        raise FileFormatError("the file is damaged: it is nested too deeply") from None
