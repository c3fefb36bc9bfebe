"""Rank decisions that no choice of units can upset.

An entry is zero only if it has cancelled against the magnitudes it was formed from. Scaling a row or a column
scales both alike. To follow those magnitudes through an elimination, each entry carries its first-order
change under a random relative perturbation of the data: a worst-case bound would double with each step.
"""

import cmath
from collections.abc import Callable, Iterable
from typing import Any

# Five digits above the precision of a float, for the rounding in coefficients and quadrature.
ROUNDING = 1e-11

# Any hashable key. None stands for no column.
Column = Any


class CancellationRow:
    """A sparse row: for each column its value, and the magnitude that the value's rounding is relative to."""

    def __init__(self) -> None:
        self.values: dict[Column, complex] = {}
        self.sizes: dict[Column, float] = {}
        self._changes: dict[Column, complex] = {}

    def add(self, column: Column, value: complex, size: float | None = None) -> None:
        size = abs(value) if size is None else size
        # Any direction will do that differs from one entry to the next.
        self._add(column, value, size, cmath.rect(size, hash((size, len(self.values))) % 1009))

    def _add(self, column: Column, value: complex, size: float, change: complex) -> None:
        self.values[column] = self.values.get(column, 0) + value
        self._changes[column] = change = self._changes.get(column, 0) + change
        self.sizes[column] = max(self.sizes.get(column, 0), size, abs(change))

    def nonzero(self, column: Column) -> bool:
        return abs(self.values.get(column, 0)) > ROUNDING * self.sizes.get(column, 0)

    def least_cancelled(self, columns: Iterable[Column]) -> Column:
        """Return the best pivot among `columns`, or None if the row is zero there."""
        candidates = [column for column in columns if self.nonzero(column)]
        return max(candidates, key=lambda column: abs(self.values[column]) / self.sizes[column], default=None)

    def eliminate(self, pivot: Column, other: "CancellationRow") -> None:
        if self.nonzero(pivot):
            factor = -self.values[pivot] / other.values[pivot]
            change = -(self._changes[pivot] + factor * other._changes[pivot]) / other.values[pivot]
            for column in filter(other.nonzero, other.values):
                value = other.values[column]
                term = factor * value
                self._add(column, term, abs(term), factor * other._changes[column] + change * value)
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
