"""Quadrature rules, and bases: trial functions vanish at the inflow ends, test functions at the others."""

from typing import NamedTuple

import attrs
import numpy as np
import scipy.sparse

from opvar.numerics.bases import BasisName, basis_named
from opvar.numerics.gauss import gauss_nodes


@attrs.frozen(eq=False)
class Quadrature:
    """Rising nodes and their weights, with the orthogonal polynomials up to the degree that they interpolate.

    Attributes:
        values, slopes: ``p_k`` and its derivative at the nodes, as ``[node, k]``.
        analysis: the inverse of ``values``.
    """

    nodes: np.ndarray
    weights: np.ndarray
    values: np.ndarray
    slopes: np.ndarray
    analysis: np.ndarray

    def derivative(self) -> np.ndarray:
        """Return the matrix from values at the nodes to the slopes of their interpolant there."""
        # The leading coefficients of the Lagrange polynomials are the barycentric weights.
        leading = self.analysis[-1]
        gaps = self.nodes[:, None] - self.nodes
        np.fill_diagonal(gaps, np.inf)
        matrix = leading / leading[:, None] / gaps
        np.fill_diagonal(matrix, -matrix.sum(axis=1))
        return matrix


def quadrature(weight: BasisName, degree: int, left: bool, right: bool) -> Quadrature:
    """Return the rule of ``degree + 1`` nodes, among them the left and the right end if asked for.

    >>> quadrature("legendre", 2, True, True).weights.round(6)
    array([0.333333, 1.333333, 0.333333])
    """
    power = 0.0 if weight == "legendre" else -0.5
    nodes = gauss_nodes(degree + 1, left, right, power)
    values, slopes = _polynomials(weight, nodes)
    k = np.arange(degree + 1)
    norms = 2 / (2 * k + 1) if weight == "legendre" else np.where(k, np.pi / 2, np.pi)
    if left and right:  # Lobatto's rule is not exact for the square of the last polynomial
        norms[-1] = 2 / degree if weight == "legendre" else np.pi
    weights = 1 / (values**2 @ (1 / norms))
    return Quadrature(nodes, weights, values, slopes, values.T * weights / norms[:, None])


def _polynomials(weight: BasisName, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    basis, count = basis_named(weight), len(nodes)
    (up, down), (rise, fall) = (rule(np.arange(count)) for rule in (basis.times_x, basis.antiderivative))
    values, slopes = np.zeros((2, count, count))
    values[0] = 1
    for k in range(count - 1):
        values[k + 1] = (nodes * values[k] - down[k] * values[k - 1]) / up[k]
        slopes[k + 1] = (values[k] - fall[k] * slopes[k - 1]) / rise[k]
    return values.T, slopes.T


class Inflow(NamedTuple):
    """Whether the flow enters at each end. The four values are the cases of (2.8) in Shen and Wang."""

    left: bool
    right: bool

    @property
    def case(self) -> str:
        """The paper's name for it."""
        return ("iv", "ii", "iii", "i")[self.left + 2 * self.right]


def compact_basis(
    weight: BasisName, left: bool, right: bool, count: int, degree: int
) -> scipy.sparse.csc_array:
    """Return the coefficients ``[k, function]`` of ``count`` polynomials that vanish at the chosen ends.

    They are sums of two Legendre polynomials, or ``T_k`` times ``1 + x``, ``1 - x`` or both: those choices
    make the matrices banded.
    """
    stencils = {(False, False): {0: 1.0}}
    if weight == "legendre":
        stencils |= {(True, False): {0: 1, 1: 1}, (False, True): {0: 1, 1: -1}, (True, True): {0: 1, 2: -1}}
    else:
        stencils |= {
            (True, False): {-1: 0.5, 0: 1, 1: 0.5},
            (False, True): {-1: -0.5, 0: 1, 1: -0.5},
            (True, True): {-2: -0.25, 0: 0.5, 2: -0.25},
        }
    stencil, k = stencils[left, right], np.arange(count)
    rows = np.abs(np.add.outer(list(stencil), k)).ravel()
    entries = np.repeat(np.array(list(stencil.values()), float), count)
    return scipy.sparse.csc_array((entries, (rows, np.tile(k, len(stencil)))), shape=(degree + 1, count))


def cardinal_basis(rule: Quadrature, derivative: np.ndarray, left: int, right: int) -> np.ndarray:
    """Return the values ``[node, function]`` of the polynomials that are 1 at one inner node, 0 at the rest.

    They are the rule's Lagrange polynomials times ``(1 + x)**left * (1 - x)**right``, up to a factor.
    A power of -1 takes away the zero at that end.
    """
    inner = np.abs(rule.nodes) < 1
    factors = (1 + rule.nodes[inner]) ** left * (1 - rule.nodes[inner]) ** right
    values = np.eye(len(inner))[:, inner]
    if left < 0:
        values[0] = derivative[0, inner] * 2.0**right / factors
    if right < 0:
        values[-1] = -derivative[-1, inner] * 2.0**left / factors
    return values


def lifting(inflow: Inflow, degree: int) -> np.ndarray:
    """Return the coefficients ``[k, end]`` of the lines that carry the boundary values."""
    lines = np.zeros((degree + 1, sum(inflow)))
    lines[:2] = [[0.5, 0.5], [-0.5, 0.5]] if all(inflow) else [[1.0], [0.0]]
    return lines
