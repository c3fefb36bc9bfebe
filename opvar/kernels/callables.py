"""The user's callables, whatever their style, as functions from arrays to arrays."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from opvar.errors import OpvarError


class ArrayFunction:
    """Evaluates a callable at arrays that broadcast, to shape ``(..., *shape)``.

    The callable may return a number, a nested list or an array, with the points' axes first or last.
    One that takes only single numbers, such as ``math.exp``, is called point by point.
    """

    def __init__(self, function: Callable[..., Any], probe: tuple[float, ...]) -> None:
        self._function = function
        try:
            self.shape = self._at_point(*probe).shape
        except (TypeError, ZeroDivisionError, OverflowError, ValueError) as error:
            count = f"{len(probe)} argument{'s' * (len(probe) != 1)}"
            raise OpvarError(f"the callable must take {count} and return numbers, but: {error}") from error
        self._layout = self._find_layout(probe)

    def _at_point(self, *point: float) -> np.ndarray:
        with np.errstate(all="ignore"):
            return _numbers(self._function(*map(np.float64, point)))

    def _find_layout(self, probe: tuple[float, ...]) -> Callable[..., np.ndarray]:
        """Take the first way of reading a vectorised call that agrees with single calls."""
        # Seven or eleven points, so that their axis is not mistaken for one of the result's.
        points = [np.full(11 if 7 in self.shape else 7, p) for p in probe]
        expected = self._at_point(*probe)
        for layout in (self._points_first, self._points_last):
            try:
                with np.errstate(all="ignore"):
                    if np.allclose(layout(*points), expected, rtol=1e-9, atol=0, equal_nan=True):
                        return layout
            except (TypeError, ValueError, IndexError):
                continue
        return self._one_by_one

    def _points_first(self, *points: np.ndarray) -> np.ndarray:
        values = _numbers(self._function(*points))
        if values.shape != points[0].shape + self.shape:
            raise ValueError("not vectorised in this way")
        return values

    def _points_last(self, *points: np.ndarray) -> np.ndarray:
        def spread(value: Any, depth: int) -> np.ndarray:
            if depth:
                return np.stack([spread(item, depth - 1) for item in value], axis=1)
            return np.broadcast_to(_numbers(value), points[0].shape)

        result = self._function(*points)
        # One number for many points may be a constant, but also a max() or a norm() over them.
        if not self.shape or (isinstance(result, np.ndarray) and result.shape == self.shape):
            raise ValueError("not vectorised in this way")
        return spread(result, len(self.shape))

    def _one_by_one(self, *points: np.ndarray) -> np.ndarray:
        def value(point: tuple[float, ...]) -> np.ndarray:
            try:
                return self._at_point(*point)
            except (ValueError, ZeroDivisionError, OverflowError):
                return np.full(self.shape, np.nan)

        return np.array([value(point) for point in zip(*points, strict=True)]).reshape(-1, *self.shape)

    def __call__(self, *points: np.ndarray) -> np.ndarray:
        arrays = np.broadcast_arrays(*points)
        return self._layout(*(array.flatten() for array in arrays)).reshape(arrays[0].shape + self.shape)


def _numbers(value: Any) -> np.ndarray:
    if value is None:
        raise TypeError("it returned None")
    array = np.asarray(value)
    return array.astype(complex if array.dtype.kind in "cO" else float)
