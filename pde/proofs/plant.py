"""The exact operators that the inequalities are written in."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np
import sympy

import opvar
from opvar import Opvar
from opvar.checker.enclosed import Enclosed
from opvar.kernels.polynomial import PolynomialKernel
from opvar.rules import NAMES
from opvar.spaces import Space
from pde.errors import UnsupportedError


@attrs.frozen(eq=False)
class Plant:
    """``d/dt T ξ = A ξ``, ``y = C ξ`` and ``w = W ξ`` on [0, 1], where ξ holds the state v and the inputs w.

    ``T = weight U``. The weight is the identity, except for a factor that vanishes at an end, as on a disc.
    `algebraic` projects on the rows without a time derivative. ``|w|² = <w, input_norm w>``, and y likewise.
    Operators with formulas are `Enclosed`; a search puts matrices in their place.
    """

    T: Any
    A: Any
    C: Any
    W: Any
    U: Any
    weight: Any
    algebraic: Any
    input_norm: Any
    output_norm: Any

    @classmethod
    def of(cls, T: Any, A: Any) -> Plant:
        """Return the plant without inputs and outputs."""
        space, source = T.range, T.source
        none, empty = opvar.zero(0, source), opvar.zero(0)
        algebraic = diagonal([int(idle) for idle in zero_rows(T)], space)
        return cls(T, A, none, none, T, opvar.identity(space), algebraic, empty, empty)

    @property
    def operators(self) -> tuple[Any, ...]:
        return attrs.astuple(self, recurse=False)

    @property
    def space(self) -> Space:
        """That of the rows, on which P acts."""
        return self.T.range

    @property
    def source(self) -> Space:
        return self.T.source

    @property
    def is_weighted(self) -> bool:
        return bool(self.weight != 1)

    def map(self, rule: Callable[[Any], Any]) -> Plant:
        """Apply a rule to each operator, and only once to one that fills two places."""
        images = {id(operator): operator for operator in self.operators}
        images = {key: rule(operator) for key, operator in images.items()}
        return Plant(*(images[id(operator)] for operator in self.operators))

    def after(self, change: Opvar) -> Plant:
        """Return the plant in η, where ``ξ = change η``."""
        return attrs.evolve(self, **{name: getattr(self, name) @ change for name in "TACWU"})

    def unforced(self) -> Plant:
        """Return the plant with the inputs at zero."""
        states = np.flatnonzero(zero_rows(self.W.H)).tolist()
        own = self.after(opvar.identity(self.source)[:, states]) if sum(self.W.range) else self
        return attrs.evolve(own, W=opvar.zero(0, own.source), input_norm=opvar.zero(0))

    def dual(self) -> Plant:
        """Return the plant whose transfer function is the adjoint, or refuse inputs under d/dt."""
        own, inputs = self.unforced(), self.W.H
        if not zero_rows(self.T @ inputs).all():
            raise UnsupportedError("the adjoint system needs inputs that are not differentiated in time")
        state, W = projections(own.space, self.C.range)
        plant = Plant.of(own.T.H @ state, own.A.H @ state + own.C.H @ W)
        C = (self.A @ inputs).H @ state + (self.C @ inputs).H @ W
        norms = (norm.inverse() if sum(norm.range) else norm for norm in (self.output_norm, self.input_norm))
        return attrs.evolve(plant, C=C, W=W, **dict(zip(("input_norm", "output_norm"), norms, strict=True)))

    def definition(self) -> tuple[int, int] | None:
        """Return an algebraic row that gives a function outright, as ``f = K u`` does, and its column."""
        if not all(isinstance(operator, Opvar) for operator in self.operators):
            return None
        A, states = self.A, zero_rows(self.W.H)[self.source.finite :]
        idle = zero_rows(self.T)[self.space.finite :]
        for (row, column), pivot in sorted(A.R0.entries.items()):
            outright = (row, column) not in A.R1.entries and (row, column) not in A.R2.entries
            if idle[row] and states[column] and outright and pivot.is_constant():
                return self.space.finite + row, self.source.finite + column
        return None

    def eliminated(self, row: int, column: int) -> Plant:
        """Solve an algebraic row for a function, and leave both out."""
        rows = [k for k in range(sum(self.space)) if k != row]
        columns = [k for k in range(sum(self.source)) if k != column]
        identity, pivot = opvar.identity(self.source), self.A[row, column].R0.to_sympy()[0]
        own = self.after(identity[:, columns] - identity[:, column] @ self.A[row, columns] / pivot)
        square = {name: getattr(own, name)[rows, rows] for name in ("weight", "algebraic")}
        return attrs.evolve(own, T=own.T[rows, :], A=own.A[rows, :], U=own.U[rows, :], **square)


def polynomial_part(operator: Any) -> Opvar:
    return operator.polynomial if isinstance(operator, Enclosed) else operator


def zero_rows(operator: Any) -> np.ndarray:
    """Tell for each row whether it is exactly zero, whatever the terms that are only bounded."""
    own = polynomial_part(operator)
    idle = np.ones(sum(own.range), bool)
    for part in (own, *(term.left for term in getattr(operator, "terms", ()))):
        for name in NAMES:
            offset, kernel = part.range.finite * (name not in ("P", "Q1")), getattr(part, name)
            rows = [i for i, _ in kernel.entries] if part.exact else kernel.coefficients.nonzero()[2]
            idle[offset + np.array(rows, int)] = False
    return idle


def projections(first: Space, second: Space) -> tuple[Opvar, Opvar]:
    """Return the two operators that take a pair of vectors apart."""
    return (
        opvar.block([[opvar.identity(first), opvar.zero(first, second)]]),
        opvar.block([[opvar.zero(second, first), opvar.identity(second)]]),
    )


def diagonal(entries: Sequence[Any], space: Space) -> Opvar:
    """Return the diagonal operator with these entries, the finite ones first."""
    if len(set(entries)) == 1 and sympy.S(entries[0]).is_number:
        return entries[0] * opvar.identity(space)
    parts = {"P": entries[: space.finite], "R0": entries[space.finite :]}
    given: dict[str, Any] = {name: sympy.diag(*part) for name, part in parts.items() if len(part)}
    return Opvar(**given, range=space, source=space)


def is_polynomial(operator: Opvar) -> bool:
    return all(isinstance(getattr(operator, name), PolynomialKernel) for name in NAMES)
