"""The progress bars of long runs."""

import sys
from typing import Any

_LONG_RUN_SECONDS = 2.0


def new_bar(progress: bool | None, **options: Any) -> Any:
    """Return a tqdm bar: shown and kept if `progress`, hidden if False, and for None shown on long runs."""
    from tqdm import tqdm

    delay = 0 if progress else _LONG_RUN_SECONDS
    return tqdm(delay=delay, leave=bool(progress), disable=progress is False, file=sys.stderr, **options)
