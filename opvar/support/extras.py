"""Optional dependencies, imported when first needed."""

from importlib import import_module
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra of opvar provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}, from opvar's extra '{extra}'. Install it with "
            f'pip install "opvar[{extra}]", or in a clone with pip install ".[{extra}]"'
        ) from error
