"""Changes of an inequality ``F ⪰ 0`` into one that implies it, and can hold with a coercive margin.

Each step returns the new operator, and the kernels that must vanish for the change to be valid.
"""

from __future__ import annotations

import attrs
import numpy as np
import scipy.linalg
import sympy

from opvar import rules
from opvar.lpi.affine import Affine
from opvar.lpi.faces import NEGLIGIBLE, echelon
from opvar.lpi.kernels import AffineKernel
from opvar.lpi.polynomials import basis_operator
from opvar.lpi.scaling import scaled
from opvar.spaces import Space

Changed = tuple[Affine, list[AffineKernel]]


@attrs.frozen(eq=False)
class Integrate:
    """Where the multiplier vanishes in some directions, write ``v = w'`` there and integrate by parts.

    The new unknowns are w in L2 and, as two independent numbers, its values at the ends.
    """

    directions: np.ndarray

    def __call__(self, F: Affine) -> Changed:
        basis, chosen = echelon(self.directions)
        change = np.eye(len(basis))
        change[:, chosen] = basis
        if (change != np.eye(len(basis))).any():
            turn = Affine.from_arrays(F.range, F.range, P=np.eye(F.range.finite), R0=change)
            F = turn.H @ F @ turn
        return integrated_by_parts(F, chosen.tolist())


def integrated_by_parts(F: Affine, chosen: list[int]) -> Changed:
    half, first = _by_parts(F, chosen)
    whole, second = _by_parts(half.H, chosen)
    return whole, [first, second]


def _by_parts(F: Affine, chosen: list[int]) -> tuple[Affine, AffineKernel]:
    """Turn ``∫ w' F v`` into ``[w F v] - ∫ w (F v)'`` for some rows. Return their multiplier too."""
    columns = [range(count) for count in F.source]
    others = [k for k in range(F.range.functions) if k not in chosen]
    rows = F.take(([], chosen), columns).blocks
    parts = [
        F.take((range(F.range.finite), others), columns),
        -Affine(rules.evaluate(rows, sympy.S.Zero, "R2")),
        Affine(rules.evaluate(rows, sympy.S.One, "R1")),
        -Affine(rules.differentiate(rows)),
    ]
    cells = {(i, 0): part for i, part in enumerate(parts)}
    return Affine.joined(cells, [part.range for part in parts], [F.source]), rows.R0


@attrs.frozen(eq=False)
class Drop:
    """Leave out functions whose rows vanish."""

    functions: list[int]

    def __call__(self, F: Affine) -> Changed:
        finite, functions = map(range, F.range)
        kept = finite, [k for k in functions if k not in self.functions]
        return F.take(kept, kept), list(F.take(([], self.functions), (finite, functions)).blocks)


@attrs.frozen(eq=False)
class Deflate:
    """Where ``F n = 0`` for polynomials n, only the complement of n matters.

    A finite coordinate is dropped for each n that has one. For the others ``weight n n*`` is added. The step
    is `implied` if the earlier equalities already give ``F n = 0``.
    """

    directions: np.ndarray
    count: int
    weight: float
    implied: bool = False

    def split(self, finite: int) -> tuple[list[int], np.ndarray]:
        """Return the finite coordinates that are kept, and the vectors that have none."""
        basis = scipy.linalg.orth(self.directions)
        rank, pivots, pure = 0, np.zeros(0, int), basis
        if finite:
            left, sizes, right = np.linalg.svd(basis[:finite])
            rank = int((sizes > np.sqrt(NEGLIGIBLE)).sum())
            pivots, pure = echelon(left[:, :rank])[1] if rank else pivots, basis @ right[rank:].T
        return [k for k in range(finite) if k not in pivots], pure

    def __call__(self, F: Affine) -> Changed:
        finite, pure = self.split(F.range.finite)
        image = F @ self._vectors(echelon(scipy.linalg.orth(self.directions))[0], F.range)
        fill = self._vectors(pure, F.range)
        filled = F + (fill @ fill.H).mapped(lambda array: self.weight * array)
        kept = finite, range(F.range.functions)
        return filled.take(kept, kept), list(image.blocks)

    def _vectors(self, columns: np.ndarray, space: Space) -> Affine:
        matrix = Affine.from_arrays(Space(len(columns), 0), Space(columns.shape[1], 0), P=columns)
        return basis_operator(space, self.count) @ matrix


@attrs.frozen(eq=False)
class Rescale:
    """Multiply the rows and the columns by the same positive factors."""

    factors: np.ndarray

    @classmethod
    def to_unit_diagonal(cls, F: Affine) -> Rescale:
        """Return the step for a coercive operator without variables."""
        P, R0 = (np.diagonal(kernel.coefficients[0, 0, 0]) for kernel in (F.blocks.P, F.blocks.R0))
        return cls(np.exp2(np.round(-np.log2(np.concatenate([P, R0])) / 2)))

    def __call__(self, F: Affine) -> Changed:
        return scaled(F, self.factors, self.factors), []


Step = Integrate | Drop | Deflate | Rescale
