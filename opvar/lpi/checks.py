"""The check of a certificate, which takes nothing from the solver but candidate numbers."""

from collections.abc import Sequence

import attrs
import numpy as np

from opvar.kernels.series import EPS
from opvar.lpi.affine import Affine
from opvar.lpi.gram import Cone
from opvar.lpi.polynomials import gauss, largest_norm, on_triangle, triangle_rule
from opvar.lpi.series import padded_sum, values_at


@attrs.frozen
class Check:
    """A scaled and reduced inequality, as ``Z* M Z + R + (margin + residual) I`` with ``‖R‖ <= residual``.

    It is proved if the margin that is left is positive.
    """

    residual: float
    margin: float


def checked(F: Affine, cone: Cone, grams: Sequence[np.ndarray], margin: float, rounding: float) -> Check:
    """Compare an operator with the positive one that the Gram matrices give, and charge the difference."""
    coordinates = cone.map([_nearest_positive(matrix) for matrix in grams]) + margin * cone.identity
    residual = _distance(F, cone, coordinates) + rounding + 64 * EPS * float(sum(map(np.trace, grams)))
    return Check(residual, margin - residual)


def _nearest_positive(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    root = vectors * np.sqrt(np.maximum(values, 0))
    return root @ root.T


def _distance(F: Affine, cone: Cone, coordinates: np.ndarray) -> float:
    """Bound the norm of the difference: its multiplier at its largest, and its kernels in L2."""
    P, _, Q2, R0, R1, _ = (stack.coefficients[0] for stack in F.blocks)
    given = cone.blocks(coordinates)
    column = padded_sum([Q2[:, 0], -given.Q2])
    points, weights = gauss(len(column))
    coupling = weights @ (np.tensordot(values_at(points, len(column)), column, 1) ** 2).sum(axis=(1, 2))
    x, s, weights = triangle_rule(max(sum(R1.shape[:2]), 2 * cone.degree) + 1)
    in_s = np.tensordot(values_at(x[:, 0], len(R1)), R1, 1).reshape(len(x), R1.shape[1], -1)
    kernel = values_at(s, R1.shape[1]) @ in_s
    kernel -= np.tensordot(on_triangle(x, s, 2 * cone.degree - 1), given.R1, 1).reshape(kernel.shape)
    on_functions = largest_norm(padded_sum([R0[:, 0], -given.R0]))
    on_functions += np.sqrt(2 * (weights * (kernel**2).sum(axis=2)).sum())
    return float(max(np.linalg.norm(P[0, 0] - given.P), on_functions) + np.sqrt(coupling))
