"""Real bilinear forms on ``R^n × L2[0, 1]^m`` with rational polynomial kernels."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from flint import fmpq

from opvar.checker.polynomials import (
    diagonal,
    hilbert,
    mirrored,
    product,
    reflected,
    sheared,
    square_bound,
    trimmed,
)
from opvar.checker.rationals import Rationals


class Form(NamedTuple):
    """The form of the operator that maps ``(z, v)`` to the pair ::

        P z + ∫ Q1(s) v(s) ds
        Q2(x) z + R(x) v(x) + ∫ (sign(x - s) S(x, s) + W(x, s)) v(s) ds

    So ``R1 = W + S`` and ``R2 = W - S``, and all but R and S has finite rank.
    """

    P: Rationals
    Q1: Rationals
    Q2: Rationals
    R: Rationals
    S: Rationals
    W: Rationals

    @property
    def finite(self) -> int:
        return self.P.shape[2]

    @property
    def functions(self) -> int:
        return self.R.shape[2]

    @property
    def transposed(self) -> Form:
        P, Q1, Q2, R, S, W = self
        return Form(
            mirrored(P), mirrored(Q2), mirrored(Q1), R.transpose(0, 1, 3, 2), -mirrored(S), mirrored(W)
        )

    def map(self, rule: Callable[[Rationals], Rationals]) -> Form:
        return Form(*map(rule, self))

    def plus(self, other: Form) -> Form:
        return Form(*(own + more for own, more in zip(self, other, strict=True)))

    def times(self, factor: Any) -> Form:
        return self.map(lambda block: block * factor)

    def symmetrized(self) -> Form:
        return self.plus(self.transposed).times(fmpq(1, 2)).map(trimmed)

    def on_both_sides(self, on_rows: Callable[[Form], Form]) -> Form:
        """Change the variables of a symmetric form, given what the change does to the rows."""
        return on_rows(on_rows(self).transposed).map(trimmed)

    def restricted(self, finite: np.ndarray, functions: np.ndarray) -> Form:
        """Keep the components that the two masks choose, and put zero for the others."""
        masks = (finite,) * 2 + (functions,) * 4
        return self.on_both_sides(lambda F: Form(*(b[:, :, m] for b, m in zip(F, masks, strict=True))))

    def congruent(self, g: Rationals) -> Form:
        """Return the form in w, where ``v(x) = g(x) w(x)``."""
        factor = g.transpose(0, 1, 3, 2)
        return self.on_both_sides(lambda F: Form(F.P, F.Q1, *(product(factor, block) for block in F[2:])))

    def reflected(self) -> Form:
        """Return the form in ``v(1 - x)``."""
        return self._replace(S=-self.S).map(reflected)

    def images(self, count: int) -> tuple[Rationals, Rationals]:
        """Apply the operator to ``v = x^k`` for ``k < count``; the second index of each array is k.

        Return the finite part, and the function. ``∫ sign(x - s) s^n ds = (2 x^(n + 1) - 1)/(n + 1)``.
        """
        Q1, R, S, upper = self.Q1, self.R, self.S, self.W - self.S
        # by_total[i + j, j] is the coefficient of x^i s^j, which takes x^k to x^(i + j + k + 1)/(j + k + 1).
        by_total = sheared(S).along(1, hilbert(count, S.shape[1])) * 2
        local = Rationals.joined([Rationals.zeros(1, *by_total.shape[1:]), by_total], 0)
        local += R.rearranged(lambda array: array.repeat(count, 1))
        function = sheared(local) + upper.along(1, hilbert(count, upper.shape[1]))
        return Q1.along(1, hilbert(count, Q1.shape[1])), function

    def entry_bounds(self) -> Rationals:
        """Return B with ``|F(a, b)| <= Σ B[r, c] |a_r| |b_c|``. The finite components come first."""
        P, Q1, Q2, R, S, W = (square_bound(block)[None, None] for block in self)
        return block_matrix(P, Q1, Q2, R + S + W)

    def plus_diagonal(self, entries: Rationals) -> Form:
        """Add ``Σ entries[r] |v_r|²``."""
        P, R = (
            part.rearranged(np.diag)[None, None] for part in (entries[: self.finite], entries[self.finite :])
        )
        return self._replace(P=self.P + P, R=self.R + R)

    @property
    def jump(self) -> Rationals:
        """The kernel's jump across the diagonal."""
        return diagonal(self.S) * 2


def block_matrix(P: Rationals, Q1: Rationals, Q2: Rationals, W: Rationals) -> Rationals:
    """Lay four blocks out as a matrix: the finite components, then the functions degree by degree."""
    rows, columns = max(Q2.shape[0], W.shape[0]), max(Q1.shape[1], W.shape[1])

    def flat(block: Rationals, i: int, j: int) -> Rationals:
        r, c = block.shape[2:]
        return block.padded((i, j, r, c)).transpose(0, 2, 1, 3).reshape(i * r, j * c)

    top = Rationals.joined([flat(P, 1, 1), flat(Q1, 1, columns)], 1)
    return Rationals.joined([top, Rationals.joined([flat(Q2, rows, 1), flat(W, rows, columns)], 1)], 0)


def finite_rank_form(matrix: Rationals, finite: int, functions: int) -> Form:
    """Return the form whose blocks P, Q1, Q2 and W are laid out in the matrix as by `block_matrix`."""

    def block(part: Rationals, r: int, c: int) -> Rationals:
        if not part.numerators.size:
            return Rationals.zeros(1, 1, r, c)
        return part.reshape(part.shape[0] // r, r, part.shape[1] // c, c).transpose(0, 2, 1, 3)

    n, m = finite, functions
    nothing = Rationals.zeros(1, 1, m, m)
    P, Q1, Q2 = block(matrix[:n, :n], n, n), block(matrix[:n, n:], n, m), block(matrix[n:, :n], m, n)
    return Form(P, Q1, Q2, nothing, nothing, block(matrix[n:, n:], m, m))
