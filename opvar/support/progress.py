"""The sign of life of a long computation: a line on stderr, which appears after two seconds.

Wrap a public function in `progress`, as a decorator or a ``with`` block. Code at any depth inside it may call
`report`. A background thread draws the line, so it also shows while one long library call runs.
"""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import attrs

LONG_RUN_SECONDS = 2.0
_REDRAW_SECONDS = 0.25


@attrs.define(eq=False)
class _Activity:
    label: str
    kept: bool
    started: float = attrs.field(factory=time.monotonic)
    share: float | None = None
    note: str = ""
    bar: Any = None

    def draw(self) -> None:
        from tqdm import tqdm  # slow to import, and most runs are short

        minutes, seconds = divmod(int(time.monotonic() - self.started), 60)
        gauge = "" if self.share is None else " {percentage:3.0f}%|{bar}|"
        layout = f"{self.label}{gauge} {{desc}} [{minutes:02}:{seconds:02}]"
        if self.bar is None:
            self.bar = tqdm(total=1.0, bar_format=layout, leave=self.kept, file=sys.stderr)
        self.bar.bar_format, self.bar.n = layout, min(max(self.share or 0.0, 0.0), 1.0)
        self.bar.set_description_str(self.note)


_current: ContextVar[_Activity | None] = ContextVar("activity", default=None)
_lock = threading.RLock()
_watched: set[_Activity] = set()
_watcher: threading.Thread | None = None


@contextmanager
def progress(label: str, show: bool | None = None) -> Iterator[None]:
    """Show `label` and the time elapsed: on long runs for None, from the start for True, never for False.

    Only the outermost block shows. The line is closed on any exit, Ctrl-C included.
    """
    if _current.get() is not None:
        yield
        return
    activity = _Activity(label, kept=bool(show))
    token = _current.set(activity)
    try:
        if show:
            activity.draw()
        if show is not False:
            _watch(activity)
        yield
    finally:
        _current.reset(token)
        with _lock:
            _watched.discard(activity)
            if activity.bar is not None:
                activity.draw()
                activity.bar.close()


def report(share: float | None = None, note: str | None = None) -> None:
    """Say which `share` of the present pass is done, from 0 to 1, or what it is, as in "degree 64"."""
    if (activity := _current.get()) is not None:
        activity.share = activity.share if share is None else share
        activity.note = activity.note if note is None else note


def _watch(activity: _Activity) -> None:
    global _watcher
    with _lock:
        _watched.add(activity)
        if _watcher is None or not _watcher.is_alive():
            _watcher = threading.Thread(target=_redraw, name="opvar progress", daemon=True)
            with suppress(RuntimeError):  # A platform without threads shows no progress.
                _watcher.start()


def _redraw() -> None:
    global _watcher
    while True:
        time.sleep(_REDRAW_SECONDS)
        with _lock:
            if not _watched:
                _watcher = None
                return
            for activity in _watched:
                if activity.kept or time.monotonic() - activity.started > LONG_RUN_SECONDS:
                    activity.draw()
