"""Collocation on a graded mesh, in integral form, for solutions with any powers at their ends.

The unknown is the highest derivative v, with ``u = I^order v + free functions``: the constant and, above
order 1, ``x^(order - 1)`` for Riemann-Liouville or x otherwise. No derivative is ever taken numerically.
"""

from functools import cached_property

import attrs
import numpy as np
from scipy.special import gamma, rgamma

from galerkin.methods.fractional.integrals import Grid, to_series
from galerkin.methods.fractional.mesh import Mesh
from galerkin.spacetime.box import Axis, Derivative
from galerkin.spacetime.data import Points, sample
from galerkin.spacetime.green import Green
from galerkin.spacetime.posedness import phase

# Insulated ends leave L singular, so a multiple of u is added; an odd one, lest it meet an eigenvalue.
_SHIFT = 1.2345


@attrs.frozen(eq=False, slots=False)
class GradedLine:
    """A `Line` whose coordinates are the values at the nodes of a mesh."""

    axis: Axis
    mesh: Mesh
    exponent: float = 0.0

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.mesh, self.axis.order)

    @cached_property
    def points(self) -> Points:
        """The nodes, kept just inside their piece, so that data is taken on the right side of a jump."""
        axis, grid = self.axis, self.grid
        margin = 8 * np.spacing(max(map(abs, axis.interval))) / axis.length
        starts = np.array([cell.origin + margin if cell.origin else 0.0 for cell in self.mesh])[grid.owner]
        ends = np.array([cell.origin + cell.length - margin for cell in self.mesh])[grid.owner]
        near = np.clip(grid.near, starts, ends)
        keeps_far = (near == grid.near) | (ends > 1 - 2 * margin) & (near == ends) & (grid.far > 0)
        return Points(axis, near * axis.length, np.where(keeps_far, grid.far, 1 - near) * axis.length)

    def rule(self, variables: int) -> tuple[Points, None, np.ndarray | None]:
        return self.points, None, None if self.green.scaled else self.green.matrix

    @cached_property
    def shift(self) -> complex:
        if all(condition.fixed_end is not None for condition in self.axis.conditions):
            return 0.0
        return _SHIFT * phase(self.axis) * np.abs(self._coefficient(self.axis.derivatives[0])).mean()

    @cached_property
    def green(self) -> Green:
        matrix = self._solution[:, : len(self.grid.owner)]
        if self.grid.radau:
            return Green(matrix, tuple(cell.nodes for cell in self.mesh))
        # The scaled form keeps the digits of tiny cells, but below order 2 not of data at the start.
        is_started = any(0 in c.ends and c.data != 0 for c in self.axis.conditions)
        return Green(matrix, scaled=len(self.mesh) > 1 and (self.axis.order == 2 or not is_started))

    @property
    def responses(self) -> np.ndarray:
        return self._solution[:, len(self.grid.owner) :]

    @cached_property
    def cells(self) -> np.ndarray:
        terms = [len(shares) for shares, _ in self._interpolation]
        return np.array([[*attrs.astuple(cell)[:5], n] for cell, n in zip(self.mesh, terms, strict=True)])

    @cached_property
    def mix(self) -> np.ndarray:
        count = len(self.grid.owner) + len(self.axis.conditions)
        blocks = [np.zeros((1, count))]
        for shares, columns in self._interpolation:
            blocks.append(np.zeros((len(shares), count)))
            blocks[-1][:, columns] = to_series(np.array(shares))
        return np.vstack(blocks)

    @cached_property
    def _interpolation(self) -> list[tuple[list[float], list[int]]]:
        """Each cell's nodes and their columns; an end with a given value is one more node of its cell."""
        grid = self.grid
        cells = [([*grid.shares(c)], [*np.flatnonzero(grid.owner == k)]) for k, c in enumerate(self.mesh)]
        for column, condition in enumerate(self.axis.conditions, len(grid.owner)):
            if condition.fixed_end is not None:
                end = condition.fixed_end ^ self.axis.start
                cells[-end][0].append(float(end))
                cells[-end][1].append(column)
        return cells

    def _coefficient(self, derivative: Derivative) -> np.ndarray:
        return self.axis.scale(derivative.order) * sample(derivative.coefficient, [self.points])

    @cached_property
    def _solution(self) -> np.ndarray:
        """The values of u for a unit forcing at each node, and then for a unit datum of each condition."""
        order, size = self.axis.order, len(self.grid.owner)
        lowered = {m: self._lowered(m) for m in {0.0, *(d.order for d in self.axis.derivatives)}}
        values = lowered[0.0][:size]
        equations = sum(
            self._coefficient(d)[:, None] * lowered[d.order][:size] for d in self.axis.derivatives
        )
        equations = equations + self.shift * values
        # In terms of v times its node's mass, no entry is large.
        masses = self.grid.masses
        rows = masses / np.abs(self._coefficient(self.axis.derivatives[0]))
        if order <= 1:
            # Transposed, the pivots stay within their cells, and the zeros above them stay exact.
            green = _over(values[:, :size], equations[:, :size], rows, masses)
            return np.column_stack([green, 1 - green @ equations[:, size]])
        system = np.vstack([equations, self._conditions(lowered[0.0][size])])
        return _over(values, system, np.append(rows, [1.0, 1.0]), np.append(masses, [1.0, 1.0]))

    @property
    def _free_power(self) -> float:
        return self.axis.order - 1 if self.axis.derivatives[0].kind.startswith("rl") else 1.0

    def _lowered(self, order: float) -> np.ndarray:
        """Return the map from v and the free functions' weights to ``D^order u`` at the nodes and at 1."""
        near = np.append(self.grid.near, 1.0)
        columns = [self.grid.integral(self.axis.order - order), np.full(len(near), float(order == 0))]
        if self.axis.order > 1:
            power = self._free_power
            is_caputo = any(d.order == order > 1 and d.kind == "caputo" for d in self.axis.derivatives)
            weight = (
                0.0 if is_caputo or order == self.axis.order else gamma(power + 1) * rgamma(power + 1 - order)
            )
            columns.append(weight * near ** (power - order) if weight else 0 * near)
        return np.column_stack(columns)

    def _conditions(self, upper_value: np.ndarray) -> np.ndarray:
        lower_value, lower_slope = np.eye(len(upper_value))[-2:]
        values = np.array([condition.values for condition in self.axis.conditions])
        slopes = np.array([condition.slopes for condition in self.axis.conditions]) / self.axis.length
        rows = values @ [lower_value, upper_value]
        return rows + slopes @ [lower_slope, self._lowered(1.0)[-1]] if slopes.any() else rows


def _over(values: np.ndarray, system: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return ``values @ inv(system)``, with the system's rows multiplied and its columns divided first."""
    return np.linalg.solve((rows[:, None] * system / columns).T, (values / columns).T).T * rows
