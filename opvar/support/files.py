"""Saved files: atomic writing, and the versioned JSON envelope that every text format shares."""

from __future__ import annotations

import hashlib
import json
import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, Generic, TypeVar

import attrs

from opvar.errors import ExplainedError, FileFormatError

Value = TypeVar("Value")

_LINE_WIDTH = 60  # A shorter list is easier to read on one line.


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file that takes the place of ``path`` once the block has ended without an error."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        if error.filename == str(draft):  # The user knows nothing of the draft.
            raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
        raise
    finally:
        draft.unlink(missing_ok=True)


@attrs.frozen
class JsonFormat(Generic[Value]):
    """A JSON object with the keys "format", "version" and "checksum" beside its own.

    `decode` builds the value from the object, of any version up to `version`, and raises one of our errors
    if it cannot. `noun` and `writer` are for messages, as in "an operator" and "opvar.save".
    """

    name: str
    version: int
    decode: Callable[[dict[str, Any]], Value]
    noun: str
    writer: str
    max_bytes: int = 500_000_000

    def save(self, body: dict[str, Any], path: str | os.PathLike[str]) -> None:
        """Write the file atomically, unless it could not be loaded again."""
        content = {"format": self.name, "version": self.version, **body}
        content["checksum"] = _checksum(content)
        data = (_laid_out(content) + "\n").encode()
        try:
            self._read(data)
        except FileFormatError as error:
            raise FileFormatError(
                f"cannot save {self.noun} that could not be loaded again: {error}"
            ) from None
        with replacing(path) as file:
            file.write(data)

    def load(self, path: str | os.PathLike[str], *others: JsonFormat[Any]) -> Value:
        """Read a file of this format or one of the others, or raise a FileFormatError that names it."""
        with open(os.fspath(path), "rb") as file:
            data = file.read(max(each.max_bytes for each in (self, *others)) + 1)
        try:
            return self._read(data, *others)
        except FileFormatError as error:
            raise FileFormatError(f"{os.fspath(path)}: {error.cause}", error.remedy) from None

    def _read(self, data: bytes, *others: JsonFormat[Any]) -> Value:
        formats = (self, *others)
        _require_size(data, max(each.max_bytes for each in formats))
        try:
            content = json.loads(data)
        except (ValueError, RecursionError) as error:
            raise FileFormatError(f"the file is damaged or foreign: it is not valid JSON ({error})") from None
        for each in formats:
            if isinstance(content, dict) and content.get("format") == each.name:
                _require_size(data, each.max_bytes)
                return each._decoded(content)
        nouns = " or ".join(dict.fromkeys(each.noun for each in formats))
        writers = " or ".join(dict.fromkeys(each.writer for each in formats))
        raise FileFormatError(f"this is not {nouns} file", f"such files are written by {writers}")

    def _decoded(self, content: dict[str, Any]) -> Value:
        version = content.get("version")
        if type(version) is not int or version < 1:
            raise FileFormatError("the file is damaged: it has no valid version number")
        if version > self.version:
            raise FileFormatError(
                f"the file has format version {version}, newer than this release's {self.version}",
                "upgrade opvar",
            )
        if "checksum" in content and content.pop("checksum") != _checksum(content):
            raise FileFormatError(
                'the file is damaged: its checksum is wrong (after editing it on purpose, remove "checksum")'
            )
        try:
            return self.decode(content)
        except ExplainedError as error:
            raise FileFormatError(f"the file is damaged: {error.cause}", error.remedy) from None


def _require_size(data: bytes, most: int) -> None:
    if len(data) > most:
        raise FileFormatError(f"the file is larger than the limit of {most:,} bytes")


def _laid_out(value: Any, indent: str = "") -> str:
    """Return JSON with a line for each key, and for each string of a list of strings such as equations."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines = (f"{inner}{json.dumps(key)}: {_laid_out(item, inner)}" for key, item in value.items())
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    flat = json.dumps(value)
    if isinstance(value, list) and len(flat) > _LINE_WIDTH and all(isinstance(item, str) for item in value):
        return "[\n" + ",\n".join(inner + json.dumps(item) for item in value) + f"\n{indent}]"
    return flat


def _checksum(content: dict[str, Any]) -> str:
    try:
        return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
    except RecursionError:
        raise FileFormatError("the file is damaged: it is nested too deeply") from None


def checked(value: Any, kind: type, what: str) -> Any:
    """Return a value read from JSON if it has this very type, so that true is no integer."""
    if type(value) is not kind:
        raise FileFormatError(f"{what} is missing or is not a {kind.__name__}")
    return value


def field(data: Any, key: str, kind: type, default: Any = None) -> Any:
    """Return an entry of a JSON object, which must have this type."""
    return checked(checked(data, dict, f'what holds "{key}"').get(key, default), kind, f'"{key}"')
