"""How much memory a computation may take."""

import os
from pathlib import Path

# The share that is left to a computation, and the bytes that are assumed where the system does not tell.
_SHARE, _USUAL_BYTES = 0.75, 8e9


def available_memory() -> float:
    """Return three quarters of the bytes of the machine, or of its container."""
    try:
        total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        total = _USUAL_BYTES
    try:
        return _SHARE * min(total, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return _SHARE * total
