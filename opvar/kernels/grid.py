"""Sums of products of Chebyshev kernels, as matrix products on one grid that is exact for them.

Values are held as ``[x, row, s, column]``, so that a kernel is one matrix without a copy. With ``W`` the matrix
that integrates from the left end, ``∫_a^x K(x, θ) L(θ, s) dθ`` is then ``(W ∘ K) @ L``.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from opvar.errors import OpvarError
from opvar.kernels.base import Product
from opvar.kernels.series import EPS, analysis, integration, plateau, synthesis, trim

if TYPE_CHECKING:
    from opvar.kernels.chebyshev import ChebyshevKernel

MAX_GRID_VALUES = 40_000_000


def sizes_of(product: Product) -> tuple[int, int, int]:
    """Return how many coefficients the product has in x and in s, and its integrand in θ."""
    left_x, left_s = product.left.coefficients.shape[:2]
    right_x, right_s = product.right.coefficients.shape[:2]
    if product.limits is None:
        return left_x + right_x - 1, left_s + right_s - 1, 1
    inner = left_s + right_x - 1
    return left_x + inner * ("x" in product.limits), right_s + inner * ("s" in product.limits), inner


class Grid:
    """The nodes for some products, and each factor's values there, found once."""

    def __init__(self, products: Sequence[Product], length: float) -> None:
        self.size = max(2, *(max(sizes_of(product)) for product in products))
        width = max(max(*p.left.shape, *p.right.shape) for p in products)
        if (
            self.size**2 * min(width**2, max(p.left.shape[0] * p.right.shape[1] for p in products))
            > MAX_GRID_VALUES
        ):
            raise OpvarError(
                f"the product would have degree {self.size - 1} with blocks of size {width}, which is past the "
                f"limit of {MAX_GRID_VALUES:,} values; use smoother kernels or a shorter interval"
            )
        self.length = length
        self._values: dict[int, np.ndarray] = {}

    def total(self, products: Sequence[Product]) -> np.ndarray:
        """Return the trimmed coefficients of a sum of products."""
        values, scale = 0.0, 0.0
        for left, right, limits in products:
            if limits is None:
                values = values + _pointwise(self.values(left), self.values(right))
                scale = scale + left.magnitude @ right.magnitude
            else:
                values = values + self._integral(self.values(left), self.values(right), limits)
                scale = scale + (left.magnitude @ right.magnitude) * (self.length / 2)
        nx, ns, _ = map(max, zip(*map(sizes_of, products), strict=True))
        coefficients = self._coefficients(np.asarray(values), nx, ns)
        if not np.isfinite(coefficients).all():
            raise OpvarError("the product is too large for floating point; rescale the problem")
        return trim(
            coefficients, plateau(coefficients, 2 * EPS * scale) if self.size > 100 else 2 * EPS * scale
        )

    def values(self, kernel: ChebyshevKernel) -> np.ndarray:
        """Return values at the nodes, with an axis of length 1 for a variable that is absent."""
        if id(kernel) not in self._values:
            nx, ns, rows, columns = kernel.coefficients.shape
            values = kernel.coefficients.transpose(0, 2, 1, 3)
            if ns > 1:
                values = _along_s(synthesis(self.size)[:, :ns], values)
            if nx > 1:
                values = (synthesis(self.size)[:, :nx] @ values.reshape(nx, -1)).reshape(
                    self.size, rows, -1, columns
                )
            self._values[id(kernel)] = values
        return self._values[id(kernel)]

    def _coefficients(self, values: np.ndarray, nx: int, ns: int) -> np.ndarray:
        _, rows, _, columns = values.shape
        if values.shape[0] > 1:
            values = (analysis(self.size)[:nx] @ values.reshape(self.size, -1)).reshape(nx, rows, -1, columns)
        if values.shape[2] > 1:
            values = _along_s(analysis(self.size)[:ns], values)
        return values.transpose(0, 2, 1, 3)

    def _integral(self, left: np.ndarray, right: np.ndarray, limits: tuple[str, str]) -> np.ndarray:
        partial, whole = (weights * (self.length / 2) for weights in integration(self.size))
        match limits:
            case ("a", "b"):
                return self._contract(left * whole[:, None], right)
            case ("a", "x"):
                return self._contract(left * partial[:, None, :, None], right)
            case ("x", "b"):
                return self._contract(left * partial[::-1, None, ::-1, None], right)
            case ("a", "s"):
                return self._contract(left, right * partial.T[:, None, :, None])
            case ("s", "b"):
                return self._contract(left, right * partial.T[::-1, None, ::-1, None])
        # Between x and s: the difference of two integrals from the middle, which cancel less than those from an end.
        partial = partial - whole / 2
        to_x = self._contract(left * partial[:, None, :, None], right)
        to_s = self._contract(left, right * partial.T[:, None, :, None])
        return to_x - to_s if limits == ("s", "x") else to_s - to_x

    def _contract(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Sum over θ and the inner matrix index."""
        if left.shape[2] == 1:
            right = right.sum(axis=0, keepdims=True)
        elif right.shape[0] == 1:
            left = left.sum(axis=2, keepdims=True)
        inner = left.shape[2] * left.shape[3]
        product = left.reshape(-1, inner) @ right.reshape(inner, -1)
        return product.reshape(left.shape[:2] + right.shape[2:])


def _along_s(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    if values.shape[3] == 1:
        return (values.reshape(-1, values.shape[2]) @ matrix.T).reshape(*values.shape[:2], -1, 1)
    return matrix @ values


def _pointwise(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    if left.shape[3] == 1:
        return left * right
    if left.shape[2] == 1:
        product = left[:, :, 0] @ right.reshape(*right.shape[:2], -1)
        return product.reshape(product.shape[:2] + right.shape[2:])
    return (left.transpose(0, 2, 1, 3) @ right.transpose(0, 2, 1, 3)).transpose(0, 2, 1, 3)
