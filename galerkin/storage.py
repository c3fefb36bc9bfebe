"""Solutions as files: an uncompressed NumPy archive of a JSON header and pools of numbers."""

import io
import json
import math
import os
import zipfile
from collections.abc import Callable
from importlib import import_module
from typing import Any, TypeVar

import attrs
import numpy as np

from galerkin.errors import GalerkinError
from galerkin.fields import FIELD_TYPES, Field
from galerkin.methods import METHODS
from opvar.errors import FileFormatError
from opvar.support.files import replacing

_Built = TypeVar("_Built")

FORMAT, VERSION = "opvar-solution", 1
MOST_BYTES = 1 << 32
MOST_HEADER_BYTES = 1 << 26
MOST_NESTING = 16

# Each array's entries lie in the pool for its kind of number, in the order in which the header lists them.
_POOLS = {"real": "<f8", "complex": "<c16", "integer": "<i8", "boolean": "|b1"}
_POOL_OF_KIND = {"f": "real", "c": "complex", "i": "integer", "u": "integer", "b": "boolean"}


def write(attributes: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Write a solution's attributes to exactly this path. A file there stays until the new one is whole."""
    arrays: dict[str, list[np.ndarray]] = {name: [np.empty(0, dtype)] for name, dtype in _POOLS.items()}
    content = _encode(attributes, arrays)
    header = json.dumps({"format": FORMAT, "version": VERSION, "solution": content}).encode()
    size = sum(array.nbytes for pool in arrays.values() for array in pool) + len(header)
    if len(header) > MOST_HEADER_BYTES or size > MOST_BYTES - (1 << 16):
        raise GalerkinError(f"This solution takes {size:,} bytes, too much for a file. Save fewer fields.")
    pools: dict[str, Any] = {name: np.concatenate(pool) for name, pool in arrays.items()}
    with replacing(path) as file:
        np.savez(file, header=np.frombuffer(header, np.uint8), **pools)


def read(path: str | os.PathLike[str], build: Callable[..., _Built]) -> _Built:
    """Return ``build(**attributes)`` for the attributes in a file, or raise `FileFormatError`."""
    with open(path, "rb") as file:
        try:
            return build(**_read(file))
        except FileFormatError as error:
            raise FileFormatError(f"{os.fspath(path)} {error}") from None
        except Exception as error:
            # Whatever a wrong byte makes the archive reader or a field's checks raise, the cause is the same.
            raise FileFormatError(f"{os.fspath(path)} is damaged ({error}). Save it again.") from error


def _read(file: io.BufferedReader) -> dict[str, Any]:
    foreign = FileFormatError("is not a file written by Solution.save.")
    if file.read(2) != b"PK":
        raise foreign
    if file.seek(0, os.SEEK_END) > MOST_BYTES:
        raise FileFormatError(f"is larger than the limit of {MOST_BYTES:,} bytes.")
    with zipfile.ZipFile(file) as archive:
        if "header.npy" not in archive.namelist():
            raise foreign
        header = json.loads(_member(archive, "header", "|u1", MOST_HEADER_BYTES).tobytes())
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise foreign
        _check_version(header.get("version"))
        pools = {name: _member(archive, name, dtype, MOST_BYTES) for name, dtype in _POOLS.items()}
    attributes = _decode(header["solution"], pools)
    if any(len(pool) for pool in pools.values()):
        raise ValueError("it holds more numbers than its header lists")
    return attributes


def _check_version(version: Any) -> None:
    if type(version) is not int or version < 1:
        raise ValueError("it has no format version")
    if version > VERSION:
        raise FileFormatError(
            f"has format version {version}, and this release reads up to version {VERSION}. Upgrade opvar."
        )


def _member(archive: zipfile.ZipFile, name: str, dtype: str, most: int) -> np.ndarray:
    """Read a vector from the archive, taking no more memory than it fills in the file."""
    entry = archive.getinfo(f"{name}.npy")
    if entry.compress_type != zipfile.ZIP_STORED:
        raise FileFormatError("is compressed, and so was not written by Solution.save.")
    if max(entry.file_size, entry.compress_size) > most:
        raise FileFormatError(f"has a part larger than the limit of {most:,} bytes.")
    data = archive.read(entry)
    start = 10 + int.from_bytes(data[8:10], "little")
    vector = np.frombuffer(data, dtype, offset=start)
    if not data.startswith(b"\x93NUMPY\x01") or f"'{dtype}'".encode() not in data[:start]:
        raise ValueError(f"its part {name!r} is not a vector of type {dtype}")
    return vector


def _encode(value: Any, arrays: dict[str, list[np.ndarray]]) -> Any:
    match value.item() if isinstance(value, np.generic) else value:
        case float() as number if not math.isfinite(number):
            return {"float": repr(number)}
        case (None | int() | float() | str()) as plain:
            return plain
        case complex() as number:
            return {"complex": _encode((number.real, number.imag), arrays)}
        case tuple() | list():
            return [_encode(item, arrays) for item in value]
        case dict():
            return {"mapping": [[str(key), _encode(item, arrays)] for key, item in value.items()]}
        case Field():
            return {"field": [type(value).__name__, _encode(attrs.asdict(value, recurse=False), arrays)]}
        case np.ndarray() if value.dtype.kind in _POOL_OF_KIND:
            pool = _POOL_OF_KIND[value.dtype.kind]
            arrays[pool].append(value.astype(_POOLS[pool], copy=False).ravel())
            return {"array": [pool, list(value.shape)]}
    raise GalerkinError(f"A solution that holds a {type(value).__name__} cannot be saved.")


def _decode(value: Any, pools: dict[str, np.ndarray], depth: int = 0) -> Any:
    if depth > MOST_NESTING:
        raise ValueError(f"its header is nested deeper than {MOST_NESTING}")
    match value:
        case None | int() | float() | str():
            return value
        case list():
            return tuple(_decode(item, pools, depth + 1) for item in value)
        case {"float": str(text)}:
            return float(text)
        case {"complex": [_, _] as parts}:
            return complex(*_decode(parts, pools, depth + 1))
        case {"mapping": list(pairs)}:
            return {str(key): _decode(item, pools, depth + 1) for key, item in pairs}
        case {"field": [str(kind), attributes]}:
            return _field_type(kind)(**_decode(attributes, pools, depth + 1))
        case {"array": [str(pool), list(shape)]} if all(
            type(n) is int and 0 <= n < MOST_BYTES for n in shape
        ):
            count = math.prod(shape[:64])
            array, pools[pool] = pools[pool][:count], pools[pool][count:]
            return array.reshape(shape)
    raise ValueError("its header has an entry of no known kind")


def _field_type(kind: str) -> type[Field]:
    if kind not in FIELD_TYPES:
        # A method registers its own kind of field when it is first imported.
        for method in METHODS.values():
            import_module(method.package)
    if kind not in FIELD_TYPES:
        raise FileFormatError(f"holds a field of the unknown kind {kind!r:.60}. A newer opvar may read it.")
    return FIELD_TYPES[kind]
