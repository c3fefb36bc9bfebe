"""Systems as JSON data, and saved files."""

import os
from typing import Any

from opvar.errors import FileFormatError
from pde.errors import PdeError
from pde.language.source import SYSTEM_FORMAT, source_data, source_from_data
from pde.system import System


def system_data(system: System) -> dict[str, Any]:
    """Return a system as JSON data, for a file that holds one. A callable is refused with its name."""
    return source_data(system._source)


def system_from_data(data: Any) -> System:
    """Return the system that `system_data` wrote, or raise a PdeError."""
    return System._of(source_from_data(data))


def load_system(path: str | os.PathLike[str]) -> System:
    """Return the system that `System.save` wrote, or raise a FileFormatError."""
    source = SYSTEM_FORMAT.load(path)
    try:
        return System._of(source)
    except PdeError as error:
        raise FileFormatError(f"{os.fspath(path)}: {error.cause}", error.remedy) from None
