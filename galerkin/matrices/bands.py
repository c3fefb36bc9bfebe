"""Banded operators on coefficients, computed for many columns at once.

A band is an array ``[..., offset, column]`` whose middle row is the diagonal: the entry at offset d of column
k is the coefficient of ``p_(k+d)`` in the image of ``p_k``.
"""

from functools import lru_cache

import attrs
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from opvar.numerics.bases import BASES, Pair, basis_named
from opvar.numerics.chebyshev import of_products
from opvar.numerics.conversion import (
    chebyshev_in_legendre,
    chebyshev_to_legendre,
    gamma_ratios,
    legendre_moments,
)

# Clenshaw's recurrence makes a pass over the band for each term. Up to so many terms it beats a convolution
# in the Chebyshev basis, and Adams's formula in the Legendre basis.
_SHORT_SERIES, _SHORT_LEGENDRE_SERIES = 12, 40
_CACHED_COLUMNS = 1024
# A dense matrix product does about this many operations in the time of one of that recurrence.
_DENSE_SPEED = 10
_MOST_DENSE_COLUMNS = 6000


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

    With J the antiderivative that the basis's recurrence gives, ``bands`` stacks the identity and the powers
    J, J^2, ... ``functionals`` holds the value at -1 of those powers and of the products J T_0, J T_1, ...,
    and then the integrals against T_0, T_1, ...
    """

    bands: np.ndarray
    functionals: np.ndarray


def elementary(basis: str, start: int, stop: int, counts: tuple[int, int, int]) -> Elementary:
    """Return columns start to stop, for the given counts of powers, products and integrals."""
    if start == 0 and stop <= _CACHED_COLUMNS and max(counts) <= _SHORT_SERIES:
        whole = _cached(basis, 1 << max(6, (stop - 1).bit_length()), counts)
        return Elementary(whole.bands[..., :stop], whole.functionals[:, :stop])
    return _elementary(basis, np.arange(start, stop), counts)


@lru_cache(maxsize=64)
def _cached(basis: str, size: int, counts: tuple[int, int, int]) -> Elementary:
    return _elementary(basis, np.arange(size), counts)


def _elementary(name: str, columns: np.ndarray, counts: tuple[int, int, int]) -> Elementary:
    powers, products, integrals = counts
    rows = np.maximum(band_rows(columns, powers), 0)
    antiderivative, repeated = basis_named(name).antiderivative(rows), [_identity(powers, len(columns))]
    while len(repeated) <= powers:
        repeated.append(step(repeated[-1], antiderivative))
    bands = np.array(repeated)
    at_left = np.einsum("jdk,dk->jk", bands[1:], 1.0 - 2 * (rows % 2))
    if name == "legendre":
        # Orthogonality makes these vanish; rounding would leave a dense row of noise.
        at_left[columns > np.arange(powers)[:, None]] = 0
    functionals = at_left, _products_at_left(name, products, columns), moments(name, integrals, columns)
    return Elementary(bands, np.concatenate(functionals))


def _identity(reach: int, width: int) -> np.ndarray:
    return np.repeat(np.eye(2 * reach + 1, 1, -reach), width, axis=1)


def moments(basis: str, count: int, columns: np.ndarray) -> np.ndarray:
    """Return the integrals of ``T_j p_k`` over [-1, 1] as ``[j, k]``, for consecutive columns k."""
    if basis == "chebyshev":
        return of_products(BASES[basis].integrals, count, columns[0], columns[-1] + 1)
    result = np.zeros((count, len(columns)))
    known = chebyshev_in_legendre(count)[columns[0] : columns[-1] + 1]
    result[:, : len(known)] = known.T / (columns[: len(known)] + 0.5)
    return result


def _products_at_left(basis: str, count: int, columns: np.ndarray) -> np.ndarray:
    """Return the values of ``J T_j p_k`` at -1."""
    if basis == "legendre":  # J P_m vanishes there, except for J P_0 = x
        return -moments(basis, count, columns) / 2
    return of_products(
        lambda m: np.add(*BASES[basis].antiderivative(m)) * (2 * (m % 2) - 1),
        count,
        columns[0],
        columns[-1] + 1,
    )


def combine(multipliers: np.ndarray, bands: np.ndarray, basis: str, columns: np.ndarray) -> np.ndarray:
    """Return the bands ``sum_ij multipliers[i, entry, j] T_i(x) bands[j]``."""
    if len(multipliers) <= (_SHORT_LEGENDRE_SERIES if basis == "legendre" else _SHORT_SERIES):
        return _by_clenshaw(multipliers, bands, basis, columns)
    if basis == "legendre":
        return _by_linearization(multipliers, bands, columns)
    offsets = bands.shape[1]
    series = np.repeat(multipliers[..., None], offsets, axis=3)
    shifts = np.tile(np.arange(offsets), len(bands))
    return _by_convolution(
        series.reshape(*series.shape[:2], -1), shifts, bands.reshape(len(shifts), -1), columns
    )


def _by_clenshaw(multipliers: np.ndarray, bands: np.ndarray, basis: str, columns: np.ndarray) -> np.ndarray:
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


def _by_convolution(
    series: np.ndarray, shifts: np.ndarray, weights: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """Return the Chebyshev bands of ``T_k ↦ sum_n series[:, entry, n] weights[n, k] T_(k + offset n)``.

    The offsets are the `shifts` less half the largest. With ``T_-m = T_m``, multiplying by a series is a
    convolution over all whole numbers, so one matrix product serves all columns.
    """
    degree, entries, count = len(series) - 1, *series.shape[1:]
    two_sided = np.concatenate([series[:0:-1] / 2, series[:1], series[1:] / 2]).transpose(1, 2, 0)
    toeplitz = np.zeros((entries, count, 2 * degree + shifts.max() + 1), series.dtype)
    for n, shift in enumerate(shifts):
        toeplitz[:, n, shift : shift + 2 * degree + 1] = two_sided[:, n]
    bands = toeplitz.transpose(0, 2, 1) @ weights
    reach = bands.shape[1] // 2
    for place, k in enumerate(columns[columns < reach]):
        first = reach - k  # the offset of row 0
        bands[:, first + 1 : 2 * first + 1, place] += bands[:, :first, place][:, ::-1]
        bands[:, :first, place] = 0
    return bands


def _by_linearization(multipliers: np.ndarray, bands: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Do what `combine` does in the Legendre basis, with an explicit band for each long multiplier."""
    degree, inner, width = len(multipliers) - 1, bands.shape[1], len(columns)
    long = multipliers[_SHORT_SERIES:].any(axis=0)
    result = widened(
        _by_clenshaw(multipliers[:_SHORT_SERIES] * ~long, bands, "legendre", columns), degree + inner // 2
    )
    multiplication = _LegendreProducts(degree, columns[0] - inner // 2, width + inner - 1)
    series = chebyshev_to_legendre(multipliers[:, long])
    for (entry, j), own in zip(np.argwhere(long), series.T, strict=True):
        band = multiplication.band(own[: np.flatnonzero(own)[-1] + 1])
        first = degree - len(band) // 2
        for shift in np.flatnonzero(bands[j].any(axis=1)):
            rows = slice(first + shift, first + shift + len(band))
            result[entry, rows] += band[:, shift : shift + width] * bands[j, shift]
    return result


class _LegendreProducts:
    """Multiplication by Legendre series up to a degree, on `width` columns from `start`, by Adams's formula.

    With ``A(n) = binomial(n, n/2) / 2^n``, ``d = l - k`` and ``σ = l + k``, the mean of ``P_l P_m P_k`` is
    ``A(m - d) A(m + d)`` times ``A(σ - m) / ((σ + m + 1) A(σ + m))``. So the sum over m is a matrix product.
    A is zero for odd and for negative n, which leaves one product for even and one for odd m, d and σ.
    """

    def __init__(self, degree: int, start: int, width: int) -> None:
        self.half, self.columns = degree // 2 + 1, np.arange(start, start + width)
        m = np.arange(self.half)[:, None]
        sums = np.arange(start - self.half, start + width + self.half)
        table = np.append(gamma_ratios(2 * (start + width + 2 * self.half + 2))[::2], 0.0)

        def A(halves: np.ndarray) -> np.ndarray:
            return table[np.maximum(halves, -1)]

        self.factors = []
        for odd in (0, 1):
            total = np.maximum(sums + m + odd, 0)
            self.factors.append((A(m.T - m) * A(m.T + m + odd), A(sums - m) / ((2 * total + 1) * A(total))))

    def band(self, series: np.ndarray) -> np.ndarray:
        degree, width = len(series) - 1, len(self.columns)
        band = np.empty((2 * degree + 1, width), series.dtype)
        for odd, (by_difference, by_sum) in enumerate(self.factors):
            own = series[odd::2]
            means = (by_difference[: len(own), : len(own)] * own) @ by_sum[: len(own)]
            d = np.arange(-degree, degree + 1)[(degree + odd) % 2 :: 2]
            band[degree + d] = sliding_window_view(means, width, axis=1)[abs(d) // 2, self.half + d // 2]
        return band * (2 * band_rows(self.columns, degree) + 1)


def product_bands(kernel: np.ndarray, basis: str, columns: np.ndarray) -> np.ndarray:
    """Return the bands ``sum_ij kernel[i, entry, j] T_i(x) J T_j``, for consecutive columns."""
    count = kernel.shape[2]
    if basis == "chebyshev":
        # J T_m = T_(m+1) / (2(m + 1)) - T_(m-1) / (2(m - 1)) for all whole m, without the term in T_0.
        two_sided = np.concatenate([kernel[..., :0:-1] / 2, kernel[..., :1], kernel[..., 1:] / 2], axis=2)
        spread = np.pad(two_sided, ((0, 0), (0, 0), (2, 2)))
        rows = band_rows(columns, count)
        weights = np.divide(0.5, rows, out=np.zeros(rows.shape), where=rows != 0)
        return _by_convolution(spread[..., :-2] - spread[..., 2:], np.arange(len(rows)), weights, columns)
    if columns[0] == 0 and is_dense(kernel, len(columns)):
        return _from_chebyshev_bands(kernel, columns)
    rows = np.maximum(band_rows(columns, count), 0)
    times_x, identity = BASES[basis].times_x(rows), _identity(count, len(columns))
    multiplied = [identity, step(identity, times_x)]
    while len(multiplied) < count:
        multiplied.append(2 * step(multiplied[-1], times_x) - multiplied[-2])
    bands = step(np.array(multiplied[:count]), BASES[basis].antiderivative(rows))
    return _by_clenshaw(kernel, bands, basis, columns)


def is_dense(kernel: np.ndarray, width: int) -> bool:
    """Tell whether the Legendre `product_bands` of so many columns are found sooner by a change of basis."""
    degree, count = len(kernel), kernel.shape[2]
    return count > _SHORT_SERIES and width**2 < min(
        _DENSE_SPEED * degree * (degree + count) * count, _MOST_DENSE_COLUMNS**2
    )


def _from_chebyshev_bands(kernel: np.ndarray, columns: np.ndarray) -> np.ndarray:
    bands = product_bands(kernel, "chebyshev", columns)
    width, count, reach = len(columns), kernel.shape[2], bands.shape[1] // 2
    # The antiderivatives of the two bases differ by a constant.
    constants = _products_at_left("chebyshev", count, columns) + moments("chebyshev", count, columns) / 2
    for entry, band in enumerate(bands):
        matrix = np.zeros((width + 2 * reach, width), band.dtype)
        diagonals = band_rows(columns, reach) + reach, columns
        matrix[diagonals] = band
        matrix[reach : reach + len(kernel)] -= kernel[:, entry] @ constants
        matrix[reach:] = chebyshev_to_legendre(legendre_moments(matrix[reach:].T).T)
        band[...] = matrix[diagonals]
    return bands


def widened(band: np.ndarray, reach: int) -> np.ndarray:
    """Return the band with zero diagonals added up to the reach."""
    extra = reach - band.shape[-2] // 2
    return np.pad(band, ((0, 0), (extra, extra), (0, 0))) if extra else band
