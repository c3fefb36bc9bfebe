"""Telling eigenvalues from artefacts by comparing two discretizations, and putting them in order."""

import bisect
from collections.abc import Iterator

import numpy as np

from galerkin.errors import warn_inaccurate

# Rounding splits a defective eigenvalue by a root of the machine precision: this covers blocks of size three.
DEFECTIVE_SPLIT = 1e-4


def movements(fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
    """Return the distance from each fine value to the nearest coarse one."""
    return np.abs(fine[:, None] - coarse).min(axis=1, initial=np.inf)


def warn_unsettled(change: np.ndarray, values: np.ndarray, stacklevel: int) -> None:
    """Warn that the singular values had this `change` between the last two discretizations."""
    warn_inaccurate(
        f"The singular values still changed by {change.max() / values[0]:.0e} of the norm at the largest "
        "degree. They are lower bounds.",
        stacklevel + 1,
    )


def cluster_of(values: np.ndarray, index: int, radius: float) -> np.ndarray:
    """Return the indices of the values that are linked to one of them by steps within the radius."""
    members = np.array([index])
    while len(linked := np.flatnonzero(movements(values, values[members]) <= radius)) > len(members):
        members = linked
    return members


def defective_mean(fine: np.ndarray, coarse: np.ndarray, floor: float = 0.0) -> tuple[complex, float] | None:
    """Return the mean of a cluster and its movement, if its members are apart by rounding alone.

    They then move about as far as they are apart, while their mean is as accurate as a simple eigenvalue.
    Values within ``floor`` of their mean count as equal in any case.
    """
    mean = fine.mean()
    spread = np.abs(fine - mean).max()
    if not 1 < len(fine) <= len(coarse) or spread > 30 * movements(fine, coarse).max() + floor:
        return None
    partners = coarse[np.argsort(np.abs(coarse - mean))[: len(fine)]]
    return mean, abs(mean - partners.mean())


def ranked(values: np.ndarray, scores: np.ndarray, errors: np.ndarray) -> Iterator[int]:
    """Yield indices by falling score. Scores that differ by less than their errors tie.

    Ties go to the lowest frequency, then to the largest real part, then to the positive imaginary part.
    """
    keys = np.array([scores, -np.abs(values.imag), values.real, values.imag])
    lowest, highest = (keys - errors).tolist(), (keys + errors).tolist()
    waiting = np.argsort(-(scores + errors), kind="stable").tolist()
    while waiting:
        # Only those that could reach the least score of the first can tie with the best.
        tied = waiting[: bisect.bisect(waiting, -lowest[0][waiting[0]], key=lambda i: -highest[0][i])]
        for low, high in zip(lowest, highest, strict=True):
            bar = max(low[i] for i in tied)
            tied = [i for i in tied if high[i] >= bar]
            if len(tied) == 1:
                break
        best = max(tied, key=scores.__getitem__)
        waiting.remove(best)
        yield best
