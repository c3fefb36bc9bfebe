"""Collocation on a graded mesh, in integral form, for solutions with any powers at their ends.

The unknown is the highest derivative v, with ``u = I^order v + free functions``: the constant and, above
order 1, ``x^(order - 1)`` for Riemann-Liouville or x otherwise. No derivative is ever taken numerically.
"""

import math
from functools import cached_property, lru_cache

import attrs
import numpy as np
from scipy.special import gamma, rgamma

from galerkin.methods.fractional.mesh import Cell, GradedMesh
from galerkin.spacetime.box import AxisDerivative, BoxAxis
from galerkin.spacetime.data import AxisPoints, sample
from galerkin.spacetime.kronecker import GreenMatrix
from galerkin.spacetime.posedness import phase
from galerkin.spacetime.quadrature import tanh_sinh
from opvar.numerics.chebyshev import analysis_at, chebyshev_table
from opvar.numerics.gauss import gauss_nodes

# The kernel of an integral costs its quadrature about this many degrees.
_KERNEL_DEGREE = 8
# Data is read at least this many spacings of floats from a jump.
_INSET = 8


@lru_cache(maxsize=256)
def unit_nodes(count: int, radau: bool) -> np.ndarray:
    """Return the Gauss nodes in (0, 1), or the Radau nodes, whose last is 1 and which damp stiff modes."""
    return (gauss_nodes(count, right=radau) + 1) / 2


def to_series(nodes: np.ndarray) -> np.ndarray:
    """Return the matrix from values at shares of a cell to Chebyshev coefficients."""
    return analysis_at(2 * nodes - 1)


@lru_cache(maxsize=64)
def _increments(count: int, radau: bool, pole: float) -> np.ndarray:
    """Return ``l_k(e y_q) - l_k(e)`` as [e, q, k], for e a node or 1 and y_q the points of the rule.

    l_k is the polynomial over ``s**pole`` that is 1 at node k and 0 at the others.
    """
    nodes = unit_nodes(count, radau)
    ends = np.append(nodes, 1.0)[:, None]
    inside, at_end = (
        chebyshev_table(2 * places - 1, count) / places[..., None] ** pole
        for places in (ends * tanh_sinh(count + _KERNEL_DEGREE)[0], ends)
    )
    return (inside - at_end) @ (to_series(nodes) * nodes**pole)


@attrs.frozen(eq=False, slots=False)
class CollocationGrid:
    """The nodes of a mesh, for an equation of the given order whose solution is like ``x**-pole`` at most.

    Distances are sums of positive parts, so that the smallest are as exact as the largest.
    """

    mesh: GradedMesh
    order: float
    pole: float = 0.0

    @property
    def radau(self) -> bool:
        return self.order <= 1

    @cached_property
    def owner(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.mesh)), [cell.nodes for cell in self.mesh])

    @cached_property
    def widths(self) -> np.ndarray:
        return np.array([cell.width for cell in self.mesh])

    @cached_property
    def masses(self) -> np.ndarray:
        """The size of each node's column in an integral."""
        return np.concatenate([cell.width * self.shares(cell) ** self._pole(cell) for cell in self.mesh])

    @cached_property
    def progress(self) -> np.ndarray:
        """Each node's share of the way from the last break in the data, or from the start, to the next."""
        return np.concatenate([cell.mapped(self.shares(cell)) ** cell.power for cell in self.mesh])

    @cached_property
    def near(self) -> np.ndarray:
        origins, lengths = np.array([(cell.origin, cell.length) for cell in self.mesh])[self.owner].T
        return origins + lengths * self.progress

    @cached_property
    def far(self) -> np.ndarray:
        ahead = np.concatenate([cell.between(self.shares(cell), 1 - self.shares(cell)) for cell in self.mesh])
        return ahead + np.append(np.cumsum(self.widths[:0:-1])[::-1], 0.0)[self.owner]

    def shares(self, cell: Cell) -> np.ndarray:
        return unit_nodes(cell.nodes, self.radau)

    def integral(self, order: float) -> np.ndarray:
        """Return the map from values at the nodes to their integral of an order, at the nodes and at 1."""
        size = len(self.owner)
        if order == 0:
            return np.eye(size + 1, size)
        matrix = np.zeros((size + 1, size))
        owner = np.append(self.owner, len(self.mesh))
        behind = np.concatenate([*(cell.between(0.0, self.shares(cell)) for cell in self.mesh), [0.0]])
        for k, cell in enumerate(self.mesh):
            first, last = np.searchsorted(owner, [k, k + 1])
            gaps = np.append(0.0, np.cumsum(self.widths[k + 1 :]))[owner[last:] - k - 1] + behind[last:]
            matrix[first:last, first:last] = self._within(cell, order)
            matrix[last:, first:last] = self._beyond(cell, order, gaps)
        return matrix * rgamma(order)

    def _pole(self, cell: Cell) -> float:
        """At a singular point the integrand is a polynomial over this power of s.

        That admits forcing that is infinite there, and keeps the first nodes, which stand for a very short
        distance, from weighing on the rest.
        """
        if self.order <= 0:
            return 0 if cell.lower or cell.origin else self.pole * cell.power
        most = min(cell.power - 1, cell.power * self.order, cell.nodes / 3)
        return 0 if cell.lower else math.floor(most + 1e-9)

    # The kernel is infinite, or nearly so, at the upper limit. The value there is integrated exactly, and
    # what is left is bounded.

    def _within(self, cell: Cell, order: float) -> np.ndarray:
        unit, rest, weights = tanh_sinh(cell.nodes + _KERNEL_DEGREE)
        ends = self.shares(cell)[:, None]
        kernel = cell.between(ends * unit, ends * rest) ** (order - 1) * cell.slope(ends * unit)
        increments = _increments(cell.nodes, self.radau, self._pole(cell))[:-1]
        varying = ((kernel * ends * weights)[:, None, :] @ increments)[:, 0]
        return varying + np.diag(cell.between(0.0, ends[:, 0]) ** order / order)

    def _beyond(self, cell: Cell, order: float, gaps: np.ndarray) -> np.ndarray:
        unit, rest, weights = tanh_sinh(cell.nodes + _KERNEL_DEGREE)
        kernel = (gaps[:, None] + cell.between(unit, rest)) ** (order - 1) * (cell.slope(unit) * weights)
        with np.errstate(divide="ignore"):
            whole = -((gaps + cell.width) ** order) * np.expm1(-order * np.log1p(cell.width / gaps)) / order
        shares, pole = self.shares(cell), self._pole(cell)
        at_end = to_series(shares).sum(axis=0) * shares**pole
        return kernel @ _increments(cell.nodes, self.radau, pole)[-1] + np.outer(whole, at_end)


# Insulated ends leave L singular, so a multiple of u is added; an irregular one, to avoid eigenvalues.
_SHIFT = 1.2345


@attrs.frozen(eq=False, slots=False)
class GradedBasis:
    """An `AxisBasis` whose coordinates are the values at the nodes of a mesh, times ``x**pole``."""

    axis: BoxAxis
    mesh: GradedMesh
    pole: float = 0.0
    exponent: float = 0.0

    @cached_property
    def grid(self) -> CollocationGrid:
        return CollocationGrid(self.mesh, self.axis.order, self.pole)

    @cached_property
    def points(self) -> AxisPoints:
        """The nodes, kept just inside their piece, so that data is taken on the right side of a jump."""
        axis, grid = self.axis, self.grid
        margin = _INSET * np.spacing(max(map(abs, axis.interval))) / axis.length
        starts = np.array([cell.origin + margin if cell.origin else 0.0 for cell in self.mesh])[grid.owner]
        ends = np.array([cell.origin + cell.length - margin for cell in self.mesh])[grid.owner]
        near = np.clip(grid.near, starts, ends)
        keeps_far = (near == grid.near) | (ends > 1 - 2 * margin) & (near == ends) & (grid.far > 0)
        return AxisPoints(axis, near * axis.length, np.where(keeps_far, grid.far, 1 - near) * axis.length)

    def rule(self, variables: int) -> tuple[AxisPoints, None, np.ndarray | None]:
        return self.points, None, None if self.green.scaled else self.green.matrix

    @cached_property
    def shift(self) -> complex:
        if all(condition.fixed_end is not None for condition in self.axis.conditions):
            return 0.0
        return _SHIFT * phase(self.axis) * np.abs(self._coefficient(self.axis.derivatives[0])).mean()

    @cached_property
    def green(self) -> GreenMatrix:
        matrix = self._solution[:, : len(self.grid.owner)]
        if self.grid.radau:
            return GreenMatrix(matrix, tuple(cell.nodes for cell in self.mesh))
        # The scaled form keeps the digits of tiny cells, but below order 2 not of data at the start.
        is_started = any(0 in c.ends and c.data != 0 for c in self.axis.conditions)
        return GreenMatrix(matrix, scaled=len(self.mesh) > 1 and (self.axis.order == 2 or not is_started))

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

    def _coefficient(self, derivative: AxisDerivative) -> np.ndarray:
        return self.axis.scale(derivative.order) * sample(derivative.coefficient, [self.points])

    @cached_property
    def _solution(self) -> np.ndarray:
        """The values of u for a unit forcing at each node, and then for a unit datum of each condition."""
        order, size = self.axis.order, len(self.grid.owner)
        if order <= 0:
            return self._inverse_of_integrals()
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

    def _inverse_of_integrals(self) -> np.ndarray:
        """Without a derivative the unknown is u itself, and there is no condition."""
        grid = self.grid
        equations = sum(
            self._coefficient(d)[:, None] * grid.integral(-d.order)[:-1] for d in self.axis.derivatives
        )
        weights = grid.near**self.pole
        rows = 1 / np.abs(equations / weights).max(axis=1)
        return _over(np.diag(weights), np.asarray(equations), rows, weights)

    @property
    def _free_power(self) -> float:
        return self.axis.order - 1 if self.axis.derivatives[0].is_riemann_liouville else 1.0

    def _lowered(self, order: float) -> np.ndarray:
        """Return the map from v and the free functions' weights to ``D^order u`` at the nodes and at 1."""
        near = np.append(self.grid.near, 1.0)
        # A derivative acts on u less its value at the start, and an integral on all of u.
        constant = near**-order * rgamma(1 - order) if order <= 0 else 0 * near
        columns = [self.grid.integral(self.axis.order - order), constant]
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
