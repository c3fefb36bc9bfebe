"""Systems as JSON data, and saved files."""

from typing import Any

import attrs

from opvar.support.files import JsonFormat
from pde.language.source import SOURCE_FILE, arguments_from_data, source_data
from pde.system import System


def system_data(system: System) -> dict[str, Any]:
    """Return a system as JSON data, for a file that holds one. A callable is refused with its name."""
    return source_data(system._source)


def system_from_data(data: Any) -> System:
    """Return the system that `system_data` wrote, or raise a PdeError."""
    return System(**arguments_from_data(data))


SYSTEM_FILE: JsonFormat[Any] = attrs.evolve(SOURCE_FILE, decode=system_from_data)
