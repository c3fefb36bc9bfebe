"""Rank decisions that no choice of units can upset.

Every entry carries the sum of the magnitudes it was formed from, and is zero only if it has cancelled
against those. Scaling a row or a column scales both alike.
"""

from collections.abc import Callable, Iterable
from typing import Any

ROUNDING = 1e-11

# Any hashable key. None stands for no column.
Column = Any


class CancellationRow:
    """A sparse row: for each column its value, and the magnitude of what was added up to give it."""

    def __init__(self) -> None:
        self.values: dict[Column, complex] = {}
        self.sizes: dict[Column, float] = {}

    def add(self, column: Column, value: complex, size: float | None = None) -> None:
        self.values[column] = self.values.get(column, 0) + value
        self.sizes[column] = self.sizes.get(column, 0) + (abs(value) if size is None else size)

    def nonzero(self, column: Column) -> bool:
        return abs(self.values.get(column, 0)) > ROUNDING * self.sizes.get(column, 0)

    def least_cancelled(self, columns: Iterable[Column]) -> Column:
        """Return the best pivot among `columns`, or None if the row is zero there."""
        candidates = [column for column in columns if self.nonzero(column)]
        return max(candidates, key=lambda column: abs(self.values[column]) / self.sizes[column], default=None)

    def eliminate(self, pivot: Column, other: "CancellationRow") -> None:
        if self.nonzero(pivot):
            factor = self.values[pivot] / other.values[pivot]
            for column, value in other.values.items():
                self.add(column, -factor * value, abs(factor) * other.sizes[column])
        if pivot in self.values:
            self.values[pivot] = 0


def reduce_rows(
    rows: dict[int, CancellationRow], choose: Callable[[CancellationRow], Column]
) -> dict[int, Column]:
    """Eliminate in place, with the pivots that `choose` finds. Return them; the other rows stay in `rows`."""
    pivots = {}
    for index in list(rows):
        pivot = choose(rows[index])
        if pivot is not None:
            pivots[index] = pivot
            used = rows.pop(index)
            for row in rows.values():
                row.eliminate(pivot, used)
    return pivots
