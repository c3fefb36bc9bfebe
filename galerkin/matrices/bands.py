"""Banded operators on coefficients, computed for many columns at once.

A band is an array ``[..., offset, column]`` whose middle row is the diagonal: the entry at offset d of column
k is the coefficient of ``p_(k+d)`` in the image of ``p_k``.
"""

from functools import lru_cache

import attrs
import numpy as np

from opvar.numerics.bases import Pair, basis_named


def band_rows(columns: np.ndarray, reach: int) -> np.ndarray:
    """Return the row of each entry of a band that extends ``reach`` to either side."""
    return columns + np.arange(-reach, reach + 1)[:, None]


def step(band: np.ndarray, rule: Pair) -> np.ndarray:
    """Apply a two-term rule of the basis, whose factors have the band's shape."""
    up, down = rule
    result = np.zeros_like(band)
    np.multiply(up[:-1], band[..., :-1, :], out=result[..., 1:, :])
    result[..., :-1, :] += down[1:] * band[..., 1:, :]
    return result


@attrs.frozen(eq=False)
class Elementary:
    """The banded operators and the functionals that every Opvar is a combination of.

    With J the antiderivative that the basis's recurrence gives, ``bands`` stacks the identity, the powers
    J, J^2, ..., and the products J T_0, J T_1, ... ``functionals`` holds the value at -1 of each but the
    identity, and then the integrals against T_0, T_1, ...
    """

    bands: np.ndarray
    functionals: np.ndarray


def elementary(basis: str, start: int, stop: int, counts: tuple[int, int, int]) -> Elementary:
    """Return columns start to stop, for the given counts of powers, products and integrals."""
    if start == 0 and stop <= 1024 and max(counts) <= 8:
        whole = _cached(basis, 1 << max(6, (stop - 1).bit_length()), counts)
        return Elementary(whole.bands[..., :stop], whole.functionals[:, :stop])
    return _elementary(basis, np.arange(start, stop), counts)


@lru_cache(maxsize=64)
def _cached(basis: str, size: int, counts: tuple[int, int, int]) -> Elementary:
    return _elementary(basis, np.arange(size), counts)


def _elementary(name: str, columns: np.ndarray, counts: tuple[int, int, int]) -> Elementary:
    powers, products, integrals = counts
    basis, reach, wide = basis_named(name), max(powers, products), max(counts)
    rows = np.maximum(band_rows(columns, wide), 0)
    times_x, antiderivative = basis.times_x(rows), basis.antiderivative(rows)
    identity = np.zeros(rows.shape)
    identity[wide] = 1
    repeated, multiplied = [identity], [identity, step(identity, times_x)]
    while len(repeated) <= powers:
        repeated.append(step(repeated[-1], antiderivative))
    while len(multiplied) < max(products, integrals):
        multiplied.append(2 * step(multiplied[-1], times_x) - multiplied[-2])
    stacked = np.array(multiplied)
    bands = np.concatenate([repeated, step(stacked[:products], antiderivative)])
    at_left = np.einsum("jdk,dk->jk", bands[1:], 1.0 - 2 * (rows % 2))
    if name == "legendre":
        # Orthogonality makes these vanish; rounding would leave a dense row of noise.
        at_left[columns > np.r_[:powers, :products][:, None]] = 0
    moments = np.einsum("jdk,dk->jk", stacked[:integrals], basis.integrals(rows))
    return Elementary(bands[:, wide - reach : wide + reach + 1], np.concatenate([at_left, moments]))


def combine(multipliers: np.ndarray, bands: np.ndarray, basis: str, columns: np.ndarray) -> np.ndarray:
    """Return the bands ``sum_ij multipliers[i, entry, j] T_i(x) bands[j]``, by Clenshaw's recurrence in i."""
    degree, inner = len(multipliers) - 1, bands.shape[1]
    flat, shape = bands.reshape(len(bands), -1), (multipliers.shape[1], *bands.shape[1:])
    if degree == 0:
        return (multipliers[0] @ flat).reshape(shape)
    up, down = basis_named(basis).times_x(np.maximum(band_rows(columns, degree + inner // 2), 0))
    up, down = 2 * up, 2 * down
    current, previous = np.zeros((2, shape[0], *up.shape), multipliers.dtype)
    for i in range(degree, -1, -1):
        # The band widens by one a step, and only that part needs the work.
        live = slice(i, len(up) - i)
        stepped = step(current[:, live], (up[live], down[live]))
        previous[:, live] = (stepped if i else stepped / 2) - previous[:, live]
        previous[:, degree : degree + inner] += (multipliers[i] @ flat).reshape(shape)
        current, previous = previous, current
    return current
