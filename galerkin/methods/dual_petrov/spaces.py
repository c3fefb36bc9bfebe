"""Bases of the trial functions, zero at the inflow ends, and of the test functions, zero at the others."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from galerkin.methods.dual_petrov.quadrature import Quadrature
from opvar.numerics.bases import BasisName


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
