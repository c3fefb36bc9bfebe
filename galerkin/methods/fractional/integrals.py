"""The nodes of a mesh, and the matrices of fractional integration on them."""

import math
from functools import cached_property, lru_cache

import attrs
import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.special import rgamma, roots_jacobi, roots_legendre

from galerkin.methods.fractional.mesh import Cell, Mesh
from galerkin.spacetime.quadrature import tanh_sinh


@lru_cache(maxsize=256)
def unit_nodes(count: int, radau: bool) -> np.ndarray:
    """Return the Gauss nodes in (0, 1), or the Radau nodes, whose last is 1 and which damp stiff modes."""
    if not radau:
        return (roots_legendre(count)[0] + 1) / 2
    return np.append((roots_jacobi(count - 1, 1, 0)[0] + 1) / 2 if count > 1 else [], 1.0)


def to_series(nodes: np.ndarray) -> np.ndarray:
    """Return the matrix from values at shares of a cell to Chebyshev coefficients."""
    return np.linalg.inv(chebvander(2 * nodes - 1, len(nodes) - 1))


@lru_cache(maxsize=64)
def _increments(count: int, radau: bool, pole: int) -> np.ndarray:
    """Return ``l_k(e y_q) - l_k(e)`` as [e, q, k], for e a node or 1 and y_q the points of the rule.

    l_k is the polynomial over ``s**pole`` that is 1 at node k and 0 at the others.
    """
    nodes = unit_nodes(count, radau)
    ends = np.append(nodes, 1.0)[:, None]
    inside, at_end = (
        chebvander(2 * places - 1, count - 1) / places[..., None] ** pole
        for places in (ends * tanh_sinh(count + 8)[0], ends)
    )
    return (inside - at_end) @ (to_series(nodes) * nodes**pole)


@attrs.frozen(eq=False, slots=False)
class Grid:
    """The nodes of a mesh, for an equation of the given order.

    Distances are sums of positive parts, so that the smallest are as exact as the largest.
    """

    mesh: Mesh
    order: float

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

    def _pole(self, cell: Cell) -> int:
        """At a singular point the integrand is a polynomial over this power of s.

        That admits forcing that is infinite there, and keeps the first nodes, which stand for a very short
        distance, from weighing on the rest.
        """
        most = min(cell.power - 1, cell.power * self.order, cell.nodes / 3)
        return 0 if cell.lower else math.floor(most + 1e-9)

    # The kernel is infinite, or nearly so, at the upper limit. The value there is integrated exactly, and
    # what is left is bounded.

    def _within(self, cell: Cell, order: float) -> np.ndarray:
        unit, rest, weights = tanh_sinh(cell.nodes + 8)
        ends = self.shares(cell)[:, None]
        kernel = cell.between(ends * unit, ends * rest) ** (order - 1) * cell.slope(ends * unit)
        increments = _increments(cell.nodes, self.radau, self._pole(cell))[:-1]
        varying = ((kernel * ends * weights)[:, None, :] @ increments)[:, 0]
        return varying + np.diag(cell.between(0.0, ends[:, 0]) ** order / order)

    def _beyond(self, cell: Cell, order: float, gaps: np.ndarray) -> np.ndarray:
        unit, rest, weights = tanh_sinh(cell.nodes + 8)
        kernel = (gaps[:, None] + cell.between(unit, rest)) ** (order - 1) * (cell.slope(unit) * weights)
        with np.errstate(divide="ignore"):
            whole = -((gaps + cell.width) ** order) * np.expm1(-order * np.log1p(cell.width / gaps)) / order
        shares, pole = self.shares(cell), self._pole(cell)
        at_end = to_series(shares).sum(axis=0) * shares**pole
        return kernel @ _increments(cell.nodes, self.radau, pole)[-1] + np.outer(whole, at_end)
