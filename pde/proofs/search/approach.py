"""Move a certified number toward the edge that an estimate suggests."""

from collections.abc import Callable
from typing import TypeVar

Found = TypeVar("Found")
_MOST_FAILURES = 8


def approach(
    certify: Callable[[float], Found | None], start: float, proof: Found, edge: float, tolerance: float
) -> tuple[float, Found, float]:
    """Return the certified value nearest the edge, its proof, and the nearest value that was not certified.

    The first try is just inside the edge, which is mostly all it takes. Failures cost the whole budget, so
    the retreat is geometric, and a gap that remains is narrowed only to a quarter of its size.
    """
    good, bad, gap, failures = start, edge, tolerance, 0
    while abs(bad - good) > max(1.01 * tolerance, abs(edge - good) / 4) and failures < _MOST_FAILURES:
        step = min(gap, abs(bad - good) / 2)
        trial = bad - step if bad > good else bad + step
        if found := certify(trial):
            good, proof = trial, found
        else:
            bad, gap, failures = trial, 8 * gap, failures + 1
    return good, proof, bad
