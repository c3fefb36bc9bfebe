"""Least-squares balancing (Ward): scales that make a problem independent of its units."""

import numpy as np
from numpy.typing import ArrayLike

# Scales that the entries leave free, such as a common factor of rows against columns, stay near 1.
_RIDGE = 1e-9
_REWEIGHTINGS = 12


def balancing_logs(
    places: np.ndarray,
    sizes: np.ndarray,
    count: int,
    powers: ArrayLike = 1.0,
    *,
    weak_couplings: bool = False,
) -> np.ndarray:
    """Return `count` logs that bring each ``sizes[k] * 2^Σ_j powers[k, j] logs[places[k, j]]`` near 1.

    With `weak_couplings`, entries that stay tiny pull less on the fit.

    >>> logs = balancing_logs(np.array([[0, 1], [0, 2]]), np.array([8.0, 0.5]), 3)
    >>> (logs[0] + logs[1:]).round(6)
    array([-3.,  1.])
    """
    rows = np.repeat(np.arange(len(places)), places.shape[1])
    entries = np.broadcast_to(np.asarray(powers, float), places.shape)
    pairs = (places[:, :, None] * count + places[:, None, :]).ravel()
    wanted, weights = -np.log2(sizes), np.ones(len(sizes))
    for _ in range(_REWEIGHTINGS if weak_couplings else 1):
        weighted = weights[:, None] * entries
        normal = np.bincount(pairs, (weighted[:, :, None] * entries[:, None, :]).ravel(), count * count)
        right = np.bincount(places.ravel(), weighted.ravel() * wanted[rows], count)
        logs = np.linalg.solve(normal.reshape(count, count) + _RIDGE * np.eye(count), right)
        weights = 1 / np.maximum(wanted - (entries * logs[places]).sum(axis=1), 1) ** 1.5
    return logs
