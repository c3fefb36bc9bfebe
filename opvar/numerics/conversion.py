"""Coefficients from the Legendre to the Chebyshev basis and back.

Either matrix is, up to diagonal factors, the entrywise product of a Toeplitz and a positive definite Hankel
matrix. At high degree the Hankel factor has low numerical rank, so a few FFTs apply the product (Townsend,
Webb and Olver, "Fast polynomial transforms based on Toeplitz and Hankel matrices").
"""

import math
from functools import lru_cache

import numpy as np
import scipy.fft
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view

# Up to the first size the whole conversion is one cached matrix, and up to the second the product is.
_SMALL_SIZE, _DENSE_SIZE = 128, 1100
# The matrix is formed this many rows at a time, if there is more than one column for so many coefficients.
_ROWS_AT_ONCE, _SIZE_PER_COLUMN = 256, 100
# The Cholesky steps end at a pivot that is rounding. The rank grows like the logarithm of the size.
_LEAST_PIVOT, _MAX_RANK = 4e-15, 96
# sqrt(y) Gamma(y + 1/4) / Gamma(y + 3/4) in powers of 1/y². From y = 32 on, the next term is below rounding.
_RATIO_SERIES, _EXACT_RATIOS = (1, -1 / 64, 21 / 8192, -671 / 524288, 180323 / 134217728), 32


def legendre_to_chebyshev(coefficients: np.ndarray) -> np.ndarray:
    """Return the Chebyshev coefficients of the Legendre series along axis 0.

    >>> legendre_to_chebyshev(np.array([0.0, 0.0, 1.0])).round(12)
    array([0.25, 0.  , 0.75])
    """
    columns = _columns(coefficients)
    converted = _product(columns, to_legendre=False)
    converted[1:] *= 2
    return converted.reshape(np.shape(coefficients))


def chebyshev_to_legendre(coefficients: np.ndarray) -> np.ndarray:
    """Return the Legendre coefficients of the Chebyshev series along axis 0."""
    columns = _columns(coefficients)
    if len(columns) <= _SMALL_SIZE:
        return (chebyshev_in_legendre(len(columns)) @ columns).reshape(np.shape(coefficients))
    return _to_legendre(columns).reshape(np.shape(coefficients))


def chebyshev_in_legendre(size: int) -> np.ndarray:
    """Return the matrix of `chebyshev_to_legendre`."""
    return _conversion_matrix(max(size, _SMALL_SIZE))[:size, :size]


@lru_cache(maxsize=4)
def _conversion_matrix(size: int) -> np.ndarray:
    k = np.arange(size)
    matrix = np.diag(_diagonal(size))
    matrix[:-2, 2:] -= np.pi * (k[:-2, None] + 0.5) * _entrywise(size - 2, to_legendre=True) * k[2:]
    return matrix


def _diagonal(size: int) -> np.ndarray:
    return np.append(1, 0.5 / gamma_ratios(2 * size)[2::2])


def _to_legendre(columns: np.ndarray) -> np.ndarray:
    k = np.arange(len(columns))[:, None]
    converted = _diagonal(len(columns))[:, None] * columns
    if len(columns) > 2:
        converted[:-2] -= np.pi * (k[:-2] + 0.5) * _product((k * columns)[2:], to_legendre=True)
    return converted


def legendre_moments(chebyshev_moments: np.ndarray) -> np.ndarray:
    """Return the integrals of a function against P_k from those against T_k, along axis 0."""
    columns = 2 * _columns(chebyshev_moments)
    columns[0] /= 2
    return _product(columns, to_legendre=False, transposed=True).reshape(np.shape(chebyshev_moments))


def _columns(series: np.ndarray) -> np.ndarray:
    return np.asarray(series).reshape(len(series), np.size(series) // len(series))


def gamma_ratios(count: int) -> np.ndarray:
    """Return Gamma(z + 1/2) / (Gamma(z + 1) sqrt(pi)) for z = 0, 1/2, 1, ..."""
    n = np.arange((count + 1) // 2)
    y = n + 0.25
    whole = np.polynomial.polynomial.polyval(y**-2, _RATIO_SERIES) / np.sqrt(np.pi * y)
    whole[:_EXACT_RATIOS] = [math.comb(2 * k, k) / 4**k for k in range(min(len(n), _EXACT_RATIOS))]
    # The ratios at z and at z + 1/2 multiply to 1 / (pi (z + 1/2)).
    return np.column_stack([whole, 1 / (np.pi * (n + 0.5) * whole)]).ravel()[:count]


def _symbols(size: int, to_legendre: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the Toeplitz factor's entries by k - j, and the Hankel factor's by k + j."""
    ratios, m = gamma_ratios(2 * size + 1), np.arange(2 * size)
    toeplitz, hankel = (ratios[:-1] / (m + 2), ratios[1:] / (m + 3)) if to_legendre else (ratios, ratios)
    return np.where(m[:size] % 2, 0.0, toeplitz[:size]), hankel[: 2 * size - 1]


def _entrywise(size: int, to_legendre: bool) -> np.ndarray:
    toeplitz, hankel = _symbols(size, to_legendre)
    return np.triu(scipy.linalg.toeplitz(toeplitz)) * scipy.linalg.hankel(hankel[:size], hankel[size - 1 :])


_dense = lru_cache(maxsize=12)(_entrywise)


def _product(columns: np.ndarray, *, to_legendre: bool, transposed: bool = False) -> np.ndarray:
    size = len(columns)
    if size <= _DENSE_SIZE:
        # The matrices are nested, so a few sizes serve all.
        matrix = _dense(min(_DENSE_SIZE, max(64, 1 << size.bit_length())), to_legendre)[:size, :size]
        return (matrix.T if transposed else matrix) @ columns
    if np.iscomplexobj(columns):
        parts = np.ascontiguousarray(columns, complex).view(float)
        return _product(parts, to_legendre=to_legendre, transposed=transposed).copy().view(complex)
    toeplitz, hankel = _symbols(size, to_legendre)
    if columns.shape[1] > size / _SIZE_PER_COLUMN:
        return _by_rows(toeplitz, hankel, columns, transposed)
    length = scipy.fft.next_fast_len(2 * size, real=True)
    spectrum = scipy.fft.rfft(toeplitz, length)
    spectrum = spectrum if transposed else spectrum.conj()
    total = np.zeros(columns.T.shape)
    for factor in _hankel_factors(hankel, size):
        transformed = scipy.fft.rfft(factor * columns.T, length)
        total += factor * scipy.fft.irfft(spectrum * transformed, length)[:, :size]
    return total.T


def _by_rows(toeplitz: np.ndarray, hankel: np.ndarray, columns: np.ndarray, transposed: bool) -> np.ndarray:
    """Form the matrix a few rows at a time: with many columns to share the cost, that beats the FFTs."""
    size, total = len(columns), np.zeros(columns.shape)
    first = sliding_window_view(np.pad(toeplitz, (size - 1, 0)), size)[::-1]
    second = sliding_window_view(hankel, size)
    for start in range(0, size, _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        part = first[rows, start:] * second[rows, start:]
        if transposed:
            total[start:] += part.T @ columns[rows]
        else:
            total[rows] = part @ columns[start:]
    return total


def _hankel_factors(hankel: np.ndarray, size: int) -> np.ndarray:
    """Return rows whose outer products sum to the Hankel matrix, by Cholesky steps with relative pivots."""
    diagonal = hankel[::2]
    left = diagonal.copy()
    factors = np.empty((_MAX_RANK, size))
    for rank in range(len(factors)):
        pivot = np.argmax(left / diagonal)
        if left[pivot] < _LEAST_PIVOT * diagonal[pivot]:
            return factors[:rank]
        column = hankel[pivot : pivot + size] - factors[:rank, pivot] @ factors[:rank]
        factors[rank] = column / np.sqrt(left[pivot])
        left -= factors[rank] ** 2
    return factors
