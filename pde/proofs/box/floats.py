"""Floats in place of the checker's rationals, so that the search can take the same lower bound."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from opvar.checker.rationals import Rationals


class Floats(np.ndarray):
    """Floats with the methods of `Rationals` that the lower bound uses."""

    @classmethod
    def of(cls, exact: Rationals) -> Floats:
        small = exact.denominator < 2**900
        return (exact.numerators.astype(float) / exact.denominator if small else exact.floats()).view(cls)

    @classmethod
    def joined(cls, parts: Sequence[np.ndarray], axis: int) -> Floats:
        return np.concatenate(parts, axis).view(cls)

    @classmethod
    def rounded(cls, values: np.ndarray, bits: int) -> Floats:
        return values.view(cls)

    @property
    def nonzero(self) -> np.ndarray:  # type: ignore[override]
        return self.floats() != 0

    def floats(self) -> np.ndarray:
        return self.view(np.ndarray)

    def along(self, axis: int, table: Floats) -> Floats:
        return np.moveaxis(np.tensordot(table.floats(), self.floats(), (1, axis)), 0, axis).view(Floats)

    def scattered(self, mask: np.ndarray) -> Floats:
        array = np.zeros((len(mask), *self.shape[1:]))
        array[mask] = self
        return array.view(Floats)

    def __add__(self, other: Any) -> Floats:
        total = np.zeros(np.maximum(self.shape, other.shape))
        for part in (self, other):
            total[tuple(map(slice, part.shape))] += part
        return total.view(Floats)

    def __mul__(self, other: Any) -> Floats:
        return np.multiply(self, other if isinstance(other, np.ndarray) else float(other)).view(Floats)
