"""The Chebyshev and the Legendre basis on [-1, 1], described by their recurrences."""

from collections.abc import Callable
from typing import Literal

import attrs
import numpy as np

from opvar.numerics.chebyshev import integrals
from opvar.numerics.conversion import chebyshev_to_legendre, legendre_to_chebyshev

BasisName = Literal["chebyshev", "legendre"]
Pair = tuple[np.ndarray, np.ndarray]


@attrs.frozen
class Basis:
    """Orthogonal polynomials with ``p_k(1) = 1`` and ``p_k(-1) = (-1)**k``.

    Attributes:
        times_x: for an array of k, ``(up, down)`` with ``x p_k = up p_(k+1) + down p_(k-1)``.
        antiderivative: likewise for an antiderivative of ``p_k``.
        integrals: for an array of k, the integrals of ``p_k`` over [-1, 1].
        from_chebyshev, to_chebyshev: convert coefficients along axis 0.
    """

    times_x: Callable[[np.ndarray], Pair]
    antiderivative: Callable[[np.ndarray], Pair]
    integrals: Callable[[np.ndarray], np.ndarray]
    from_chebyshev: Callable[[np.ndarray], np.ndarray]
    to_chebyshev: Callable[[np.ndarray], np.ndarray]


def _chebyshev_times_x(k: np.ndarray) -> Pair:
    return np.where(k == 0, 1.0, 0.5), np.where(k == 0, 0.0, 0.5)


def _chebyshev_antiderivative(k: np.ndarray) -> Pair:
    return np.where(k == 0, 1.0, 0.5 / (k + 1)), np.where(k < 2, 0.0, -0.5 / np.maximum(k - 1, 1))


def _legendre_times_x(k: np.ndarray) -> Pair:
    return (k + 1) / (2 * k + 1), k / (2 * k + 1)


def _legendre_antiderivative(k: np.ndarray) -> Pair:
    return 1 / (2 * k + 1), np.where(k == 0, 0.0, -1 / (2 * k + 1))


def _legendre_integrals(k: np.ndarray) -> np.ndarray:
    return np.where(k == 0, 2.0, 0.0)


BASES = {
    "chebyshev": Basis(_chebyshev_times_x, _chebyshev_antiderivative, integrals, np.asarray, np.asarray),
    "legendre": Basis(
        _legendre_times_x,
        _legendre_antiderivative,
        _legendre_integrals,
        chebyshev_to_legendre,
        legendre_to_chebyshev,
    ),
}


def basis_named(name: str) -> Basis:
    """Return the basis of this name."""
    return BASES[name]


def legendre_norms(degree: int, length: float = 2.0) -> np.ndarray:
    """Return the L2 norms of P_0, ..., P_degree on an interval of the given length."""
    return np.sqrt(length / (2 * np.arange(degree + 1) + 1))


def orthonormal(coefficients: np.ndarray, length: float = 2.0, basis: BasisName = "chebyshev") -> np.ndarray:
    """Return coordinates, along axis 0, whose Euclidean inner product is that of L2."""
    legendre = coefficients if basis == "legendre" else chebyshev_to_legendre(coefficients)
    return (legendre.T * legendre_norms(len(legendre) - 1, length)).T


def resized(coefficients: np.ndarray, degree: int) -> np.ndarray:
    """Return the series along axis 0 cut or padded to the given degree."""
    result = np.zeros((degree + 1, *coefficients.shape[1:]), coefficients.dtype)
    result[: len(coefficients)] = coefficients[: degree + 1]
    return result
