"""Sums of products of Chebyshev kernels, as matrix products on one grid that is exact for them.

Values are held as ``[x, row, s, column]``, so that a kernel is one matrix without a copy. With ``W`` the
matrix that integrates from the left end, ``∫_a^x K(x, θ) L(θ, s) dθ`` is then ``(W ∘ K) @ L``.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from opvar.errors import OpvarError
from opvar.kernels.base import Product
from opvar.kernels.series import LONG_SERIES, placed_sum, plateau, trim
from opvar.numerics import EPS
from opvar.numerics.chebyshev import analysis, inner_products, integration, synthesis

MAX_GRID_SIZE = 4200
MAX_GRID_VALUES = 40_000_000


def sum_products(sums: Sequence[Sequence[Product]], length: float) -> list[np.ndarray | None]:
    """Return the trimmed coefficients of each sum, or None for an empty one.

    The factors are anything with ``coefficients``, their ``magnitude`` and a ``shape``.
    """
    on_grid = sums
    lengths = _lengths(on_grid)
    if max(map(max, lengths)) > LONG_SERIES:
        on_grid = [[product for product in products if not _is_direct(product)] for products in sums]
        lengths = _lengths(on_grid)
    grid = Grid(max(2, *map(max, lengths)), length)
    with np.errstate(over="ignore", invalid="ignore"):
        return [
            _sum(grid, products, own, *sizes[:2]) if products else None
            for products, own, sizes in zip(sums, on_grid, lengths, strict=True)
        ]


def _lengths(sums: Sequence[Sequence[Product]]) -> list[list[int]]:
    return [[max(axis) for axis in zip(*map(_sizes, products), strict=True)] or [1, 1] for products in sums]


def _is_direct(product: Product) -> bool:
    """Tell whether the product needs no grid: it is over the whole interval, or has a constant factor."""
    if product.limits is not None:
        return product.limits == ("a", "b")
    return (1, 1) in (product.left.coefficients.shape[:2], product.right.coefficients.shape[:2])


def _directly(product: Product, length: float) -> np.ndarray:
    left, right = product.left.coefficients, product.right.coefficients
    if product.limits is None:
        return left * right if left.shape[3] == 1 else left @ right
    weighted = np.tensordot(inner_products(left.shape[1], len(right)) * (length / 2), right, 1)
    return np.tensordot(left, weighted, ((1, 3), (0, 2))).transpose(0, 2, 1, 3)


def _sizes(product: Product) -> tuple[int, int, int]:
    """Return how many coefficients the product has in x and in s, and its integrand in θ."""
    left, right, limits = product.left.coefficients.shape, product.right.coefficients.shape, product.limits
    if limits is None:
        return left[0] + right[0] - 1, left[1] + right[1] - 1, 1
    inner = left[1] + right[0] - 1
    return left[0] + inner * ("x" in limits), right[1] + inner * ("s" in limits), inner


def _sum(grid: Grid, products: Sequence[Product], on_grid: Sequence[Product], nx: int, ns: int) -> np.ndarray:
    rows, columns = products[0].left.shape[0], products[0].right.shape[1]
    if min(grid.size**2, 4 * nx * ns) * rows * columns > MAX_GRID_VALUES or grid.size > MAX_GRID_SIZE:
        raise OpvarError(
            f"the product would have degree {grid.size - 1} in {rows}×{columns} entries, which is past "
            "the limit of size",
            "use smoother kernels or a shorter interval",
        )
    parts = [grid.total(on_grid, nx, ns)] if on_grid else []
    if len(on_grid) < len(products):
        parts += [_directly(product, grid.length) for product in products if _is_direct(product)]
    coefficients = (
        parts[0] if len(parts) == 1 else placed_sum((rows, columns), [(0, 0, part) for part in parts])
    )
    if np.count_nonzero(np.isfinite(coefficients)) < coefficients.size:
        raise OpvarError("the product is too large for floating point", "rescale the problem")
    scales = [0.0, 0.0]  # of the plain products, and of the integrands
    for left, right, limits in products:
        scales[limits is not None] += left.magnitude.dot(right.magnitude)
    noise = np.asarray(2 * EPS * scales[0] + EPS * grid.length * scales[1])
    return trim(
        coefficients, plateau(coefficients, noise) if max(coefficients.shape[:2]) > LONG_SERIES else noise
    )


@lru_cache(maxsize=8)
def _weights(size: int, length: float) -> dict[tuple[str, str], tuple[Any, Any]]:
    """For each pair of limits, the weights to put on the left factor and those to put on the right one.

    An integral between x and s is the difference of two from the middle, so that little cancels.
    """
    partial, whole = (weights * (length / 2) for weights in integration(size))
    from_a, to_b, from_middle = (
        partial[:, None, :, None],
        partial[::-1, None, ::-1, None],
        (partial - whole / 2)[:, None, :, None],
    )
    return {
        ("a", "b"): (whole[:, None], None),
        ("a", "x"): (from_a, None),
        ("x", "b"): (to_b, None),
        ("a", "s"): (None, from_a.swapaxes(0, 2).copy()),
        ("s", "b"): (None, to_b.swapaxes(0, 2).copy()),
        ("s", "x"): (from_middle, np.ascontiguousarray(-from_middle.swapaxes(0, 2))),
        ("x", "s"): (-from_middle, from_middle.swapaxes(0, 2).copy()),
    }


class Grid:
    """Chebyshev nodes in x and in s, and each factor's values there, found once."""

    def __init__(self, size: int, length: float) -> None:
        self.size, self.length = size, length
        # By the factors' identity: comparing kernels would cost as much as transforming them.
        self._known: dict[int, np.ndarray] = {}

    def total(self, products: Sequence[Product], nx: int, ns: int) -> np.ndarray:
        """Return the first coefficients of a sum of products."""
        values = reduce(_accumulate, self._terms(products))
        _, rows, _, columns = values.shape
        to_series = analysis(self.size)
        if values.shape[0] > 1:
            values = to_series[:nx].dot(values.reshape(self.size, -1)).reshape(nx, rows, -1, columns)
        if values.shape[2] > 1:
            values = _along_s(to_series[:ns], values)
        return np.ascontiguousarray(values.transpose(0, 2, 1, 3))

    def _terms(self, products: Sequence[Product]) -> Iterator[np.ndarray]:
        # Integrals that leave the same factor unweighted share one matrix product.
        lefts: dict[int, np.ndarray] = {}
        rights: dict[int, np.ndarray] = {}
        for product in products:
            left, right = self._values(product.left), self._values(product.right)
            if product.limits is None:
                yield _pointwise(left, right)
                continue
            on_left, on_right = _weights(self.size, self.length)[product.limits]
            if on_left is not None:
                lefts[id(product.right)] = _accumulate(left * on_left, lefts.get(id(product.right)))
            if on_right is not None:
                rights[id(product.left)] = _accumulate(right * on_right, rights.get(id(product.left)))
        yield from (_contract(left, self._known[key]) for key, left in lefts.items())
        yield from (_contract(self._known[key], right) for key, right in rights.items())

    def _values(self, kernel: Any) -> np.ndarray:
        """Return values at the nodes, with an axis of length 1 for a variable that is absent."""
        if id(kernel) not in self._known:
            nx, ns, rows, columns = kernel.coefficients.shape
            values, to_values = kernel.coefficients.transpose(0, 2, 1, 3), synthesis(self.size)
            if ns > 1:
                values = _along_s(to_values[:, :ns], values)
            if nx > 1:
                values = to_values[:, :nx].dot(values.reshape(nx, -1)).reshape(self.size, rows, -1, columns)
            self._known[id(kernel)] = values
        return self._known[id(kernel)]


def _accumulate(total: np.ndarray, term: np.ndarray | None) -> np.ndarray:
    """Add, in place if the term fits."""
    if term is None:
        return total
    if total.shape != term.shape or total.dtype != term.dtype:
        return total + term
    total += term
    return total


def _contract(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Sum over θ and the inner matrix index."""
    if left.shape[2] == 1:
        right = right.sum(axis=0, keepdims=True)
    elif right.shape[0] == 1:
        left = left.sum(axis=2, keepdims=True)
    inner = left.shape[2] * left.shape[3]
    return left.reshape(-1, inner).dot(right.reshape(inner, -1)).reshape(left.shape[:2] + right.shape[2:])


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
