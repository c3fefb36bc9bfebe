"""Quadratic Lyapunov and storage functionals, ``V = <T v, Q v>``, so that ``V' = 2 Re <A v, Q v>``."""

from __future__ import annotations

import attrs
import numpy as np

import opvar
from opvar import Opvar
from opvar.lpi import Expression, Program, Solution
from opvar.lpi.affine import Affine
from pde.proofs.results import Certificate


@attrs.frozen(eq=False)
class Storage:
    """`value` and `rate` are the operators of V and V'. `unknown` is P if ``Q = P T``, and else Q."""

    unknown: Expression
    value: Expression
    rate: Expression
    T: Opvar
    A: Opvar
    bounded: bool

    @classmethod
    def on_state(cls, program: Program, T: Opvar, A: Opvar) -> Storage:
        """Return ``V = <T v, P T v>``, which is bounded by the norm of the state."""
        P = program.operator(T.range, self_adjoint=True)
        half = T.H @ P @ A
        if algebraic := np.flatnonzero(~Affine.of(T).magnitudes(1)[0].any(axis=1)).tolist():
            # These rows of A v vanish on every solution, so any multiple of them may be added.
            rows = A[algebraic, :]
            half = half + program.operator(T.source, rows.range) @ rows
        return cls(P, T.H @ P @ T, half + half.H, T, A, True)

    @classmethod
    def general(cls, program: Program, T: Opvar, A: Opvar) -> Storage:
        """Return V with a free Q, which may also weigh derivatives of the state."""
        Q = program.operator(T.range, T.source)
        value, half = T.H @ Q, Q.H @ A
        program.require(value == value.H)
        return cls(Q, value, half + half.H, T, A, False)

    @property
    def kernel(self) -> Expression:
        """The operator that must be positive for V to be."""
        return self.unknown if self.bounded else self.value

    def certificate(self, solution: Solution) -> Certificate:
        functional = "<T v, P T v>" if self.bounded else "<T v, P v>"
        residual, margin = solution.residual or 0.0, solution.margin or 0.0
        return Certificate(
            solution[self.unknown], functional, self.T, self.A, residual, margin, solution.degree
        )


def weighted_square(program: Program, operator: Opvar) -> Expression:
    """Return ``operator* W operator`` for a new positive diagonal W: a norm in no particular units."""
    rows = [operator[k, :] for k in range(operator.shape[0])]
    weights = [program.scalar() for _ in rows]
    program.require(*(weight > 0 for weight in weights))
    total = program.constant(opvar.zero(operator.source, domain=operator.domain))
    return sum(
        (weight * (program.constant(row).H @ row) for weight, row in zip(weights, rows, strict=True)), total
    )
