"""Whether a solve of a given size fits in memory."""

import math
import os
from collections.abc import Sequence
from pathlib import Path

from galerkin.errors import GalerkinError
from galerkin.methods.fractional.assembly import kept_faces
from galerkin.methods.fractional.problem import Problem

# Three complex copies of the unknowns are alive at once.
_BYTES_PER_UNKNOWN = 48


def check_memory(problem: Problem, sizes: Sequence[int]) -> None:
    """Refuse, before anything is allocated, a size that will not fit."""
    count = math.prod(size + len(kept_faces(problem, j)) for j, size in enumerate(sizes))
    needed, available = _BYTES_PER_UNKNOWN * (count + 4 * sum(size**2 for size in sizes)), _memory()
    if needed > available:
        raise GalerkinError(
            f"Degree {max(sizes)} in {len(sizes)} variable(s) makes {count:.3g} unknowns and needs about "
            f"{needed / 1e9:,.1f} GB of memory, but only {available / 1e9:.1f} GB can be had. Lower degree."
        )


def _memory() -> float:
    """Return three quarters of the memory of the machine, or of its container."""
    try:
        total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        total = 8e9
    try:
        return 0.75 * min(total, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return 0.75 * total
