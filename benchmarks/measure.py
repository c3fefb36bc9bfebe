"""Timing and tables shared by the benchmarks."""

import math
import time
import tracemalloc
from collections.abc import Callable, Iterable, Sequence


def best_time(
    job: Callable[[], object],
    *,
    repeats: int = 5,
    budget: float = 5.0,
    before: Callable[[], object] | None = None,
) -> float:
    """Return the shortest of up to `repeats` runs in seconds; stop early once `budget` seconds are spent.

    `before` runs, untimed, ahead of each run: the place to empty caches.
    """
    best, deadline = math.inf, time.perf_counter() + budget
    for _ in range(repeats):
        if before:
            before()
        start = time.perf_counter()
        job()
        end = time.perf_counter()
        best = min(best, end - start)
        if end > deadline:
            break
    return best


def in_turns(timers: Sequence[Callable[[], float]], rounds: int) -> list[float]:
    """Return the least time that each timer reports. They take turns, as a machine's speed drifts."""
    times = [[timer() for timer in timers] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]


def peak_megabytes(job: Callable[[], object]) -> float:
    """Return the most memory that a job has allocated at one time."""
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def report(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, with floats to three digits."""
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("|", " | ".join(cells), "|", flush=True)
