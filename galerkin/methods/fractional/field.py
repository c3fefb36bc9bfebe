"""A field on a box: a tensor of coefficients with a basis for each variable."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import attrs
import numpy as np

from galerkin.errors import GalerkinError
from galerkin.fields import Field
from opvar.numerics.chebyshev import chebyshev_table

_CHUNK = 1 << 22


def basis_values(cells: np.ndarray, exponent: float, mix: np.ndarray, near: np.ndarray) -> np.ndarray:
    """Return ``[point, function]`` at distances from the start of an axis of length 1.

    A cell ``(origin, length, power, lower, upper, terms)`` covers ``origin + length * s**power`` for s from
    lower to upper, with that many Chebyshev polynomials in s, times ``near**exponent``. The rows of `mix`
    are the coefficients of the constant 1 and then of each cell's polynomials.
    """
    origin, length, power, lower, upper, terms = cells.T
    starts = 1 + np.concatenate([[0], np.cumsum(terms)]).astype(int)
    owner = np.searchsorted((origin + length * upper**power)[:-1], near)
    values = np.empty((len(near), mix.shape[1]), mix.dtype)
    for k in np.unique(owner):
        inside = owner == k
        mapped = (np.maximum(near[inside] - origin[k], 0) / length[k]) ** (1 / power[k])
        local = 2 * (mapped - lower[k]) / (upper[k] - lower[k]) - 1
        values[inside] = chebyshev_table(local, int(terms[k])) @ mix[starts[k] : starts[k + 1]]
    # At a pole itself, the value is that at the least distance that floats hold.
    return values * np.maximum(near[:, None], 1e-300 if exponent < 0 else 0.0) ** exponent + mix[0]


@attrs.frozen(eq=False, repr=False, kw_only=True)
class TensorField(Field):
    """`cells`, `exponents` and `mixes` give each axis's basis, as in `basis_values`.

    `starts` is 1 for an axis whose distances count from its upper end.
    """

    cells: tuple[np.ndarray, ...]
    exponents: tuple[float, ...]
    mixes: tuple[np.ndarray, ...]
    starts: tuple[int, ...]
    coefficients: np.ndarray = attrs.field()

    @coefficients.validator
    def _check_shapes(self, _: Any, coefficients: np.ndarray) -> None:
        parts = zip(
            self.cells, self.mixes, coefficients.shape, self.exponents, self.starts, self.ranges, strict=True
        )
        for cells, mix, count, exponent, start, _range in parts:
            if (
                cells.shape[1:] != (6,)
                or not (len(cells) and (cells[:, [1, 2, 5]] > 0).all() and (cells[:, 3] < cells[:, 4]).all())
                or mix.shape != (1 + cells[:, 5].sum(), count)
                or not -1 < exponent <= 1
                or start not in (0, 1)
            ):
                raise GalerkinError("The bases of a field on a box do not fit its coefficients.")

    def on_grid(self, distances: Sequence[np.ndarray]) -> np.ndarray:
        """Return the values on the tensor grid of the given shares of each axis, counted from its start."""
        values = self.coefficients
        for j, near in enumerate(distances):
            values = values.reshape(self.coefficients.shape[j], -1).T @ self._basis(j, near).T
        return values.reshape([len(near) for near in distances])

    def _basis(self, j: int, near: np.ndarray) -> np.ndarray:
        return basis_values(self.cells[j], self.exponents[j], self.mixes[j], near)

    def _evaluate(self, *points: np.ndarray) -> np.ndarray:
        rank = max(array.ndim for array in points)
        arrays = [_without_repeats(array[(None,) * (rank - array.ndim)]) for array in points]
        values, waiting = self.coefficients, list(range(len(arrays)))
        spans: list[int] = []
        for group, dims in _groups(arrays, self.coefficients.shape):
            shared = np.broadcast_arrays(*(arrays[j] for j in group))
            front = [waiting.index(j) for j in group]
            values = self._contracted(np.moveaxis(values, front, range(len(group))), group, shared)
            waiting = [j for j in waiting if j not in group]
            spans += dims
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
        return values.reshape([shape[dim] for dim in spans]).transpose(np.argsort(spans)).reshape(shape)

    def _contracted(self, values: np.ndarray, group: list[int], places: Sequence[np.ndarray]) -> np.ndarray:
        """Replace the leading axes by a last one of points, whose coordinates vary together."""
        sizes, rest = values.shape[: len(group)], values.shape[len(group) :]
        distances = []
        for j, place in zip(group, places, strict=True):
            (lower, upper), flat = self.ranges[j], place.ravel()
            distances.append((upper - flat if self.starts[j] else flat - lower) / (upper - lower))
        # Half of the axes go into one matrix product, which then does nearly all the work.
        half = (len(group) + 1) // 2
        matrix = values.reshape(math.prod(sizes[:half]), -1)
        step = max(1, _CHUNK // max(matrix.shape))
        chunks = []
        for start in range(0, len(distances[0]), step):
            bases = [self._basis(j, d[start : start + step]) for j, d in zip(group, distances, strict=True)]
            partial = reduce(_row_products, bases[:half]) @ matrix
            if bases[half:]:
                others = reduce(_row_products, bases[half:])
                partial = (others[:, None, :] @ partial.reshape(*others.shape, -1))[:, 0]
            chunks.append(partial)
        return np.concatenate(chunks).T.reshape(*rest, -1)

    def _samples(self, variable: str) -> np.ndarray:
        j = self.variables.index(variable)
        shares = [np.linspace(0, 1, 201)]
        for origin, length, power, lower, upper, terms in self.cells[j]:
            shares.append(origin + length * np.linspace(lower, upper, 2 * int(terms)) ** power)
        near = np.unique(np.concatenate(shares).round(5))
        return np.interp(1 - near[::-1] if self.starts[j] else near, (0, 1), self.ranges[j])


def _row_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


def _without_repeats(array: np.ndarray) -> np.ndarray:
    """Undo a meshgrid: keep one slice along each dimension in which the values do not change."""
    for dim in range(array.ndim):
        first = array.take([0], dim)
        if (array == first).all():
            array = first
    return array


def _groups(arrays: list[np.ndarray], sizes: tuple[int, ...]) -> list[tuple[list[int], list[int]]]:
    """Group the arguments that share a dimension; those that shrink the tensor most come first."""
    groups: list[tuple[set[int], set[int]]] = []
    for j, array in enumerate(arrays):
        members, dims = {j}, {dim for dim in range(array.ndim) if array.shape[dim] > 1}
        for other in [group for group in groups if group[1] & dims]:
            groups.remove(other)
            members, dims = members | other[0], dims | other[1]
        groups.append((members, dims))

    def growth(group: tuple[set[int], set[int]]) -> float:
        count = math.prod(np.broadcast_shapes(*(arrays[j].shape for j in group[0])))
        return count / math.prod(sizes[j] for j in group[0])

    return [(sorted(members), sorted(dims)) for members, dims in sorted(groups, key=growth)]
