"""Gauss, Radau and Lobatto rules of the Legendre or the Chebyshev weight on [-1, 1]."""

import attrs
import numpy as np
import scipy.special

from opvar.numerics.bases import BasisName, basis_named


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
    inner = scipy.special.roots_jacobi(degree + 1 - left - right, power + right, power + left)[0]
    nodes = np.concatenate([[-1.0] * left, inner, [1.0] * right])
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
