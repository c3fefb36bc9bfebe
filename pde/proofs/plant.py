"""The operators of a PIE that the inequalities are written in."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property

import attrs
import numpy as np

import opvar
from opvar import Opvar
from opvar.lpi.affine import Affine
from pde.errors import EquationError
from pde.pie import Component, Pie

Names = str | Iterable[str] | None


@attrs.frozen(eq=False, slots=False)
class Plant:
    """``d/dt (T v + Tw w) = A v + B w``, ``y = C v + D w``, with the norms of w and y those of the spaces."""

    T: Opvar
    A: Opvar
    Tw: Opvar
    B: Opvar
    C: Opvar
    D: Opvar

    @classmethod
    def of(cls, pie: Pie, inputs: Sequence[str] = (), outputs: Sequence[str] = ()) -> Plant:
        into = selector(pie, pie.layout.inputs, inputs, -0.5).H
        out = selector(pie, pie.layout.outputs, outputs, 0.5)
        T, A, Tw, B, C, D = (op.numeric() for op in (pie.T, pie.A, pie.Tw, pie.B, pie.C, pie.D))
        return cls(T, A, Tw @ into, B @ into, out @ C, out @ D @ into)

    @cached_property
    def joined(self) -> tuple[Opvar, Opvar, Opvar, Opvar]:
        """Return ``[T Tw]``, ``[A B]``, ``[C D]`` and ``[0 I]``, which act on the pair (v, w)."""
        domain, v, w = self.T.domain, self.T.source, self.B.source
        last = opvar.zero(w, v, domain=domain), opvar.identity(w, domain=domain)
        pairs = (self.T, self.Tw), (self.A, self.B), (self.C, self.D), last
        T, A, C, inputs = (opvar.block([pair]) for pair in pairs)
        return T, A, C, inputs

    def without_input_rates(self, among: Opvar | None = None, lag: float = 0.0) -> Plant:
        """Give a state to each input under the time derivative, or to each that `among` selects.

        The state follows its input with the time constant `lag`, and so equals it by default.
        """
        moving = self.Tw if among is None else self.Tw @ among.H @ among
        columns = np.flatnonzero(Affine.of(moving).magnitudes(1)[0].any(axis=0)).tolist()
        if not columns:
            return self
        pick = opvar.identity(self.B.source, domain=self.T.domain)[columns, :]
        own, rest = pick @ pick.H, 1 - pick.H @ pick
        T = opvar.block([[self.T, self.Tw @ pick.H], [0, lag * own]])
        A = opvar.block([[self.A, self.B @ pick.H], [0, -own]])
        Tw, B = opvar.block([[self.Tw @ rest], [0 * pick]]), opvar.block([[self.B @ rest], [pick]])
        return Plant(T, A, Tw, B, opvar.block([[self.C, self.D @ pick.H]]), self.D @ rest)

    def without_definitions(self) -> Plant:
        """Eliminate the functions that an equation gives outright, as ``f = K u`` does."""
        T, A, Tw = (Affine.of(operator).magnitudes(1)[0] for operator in (self.T, self.A, self.Tw))
        for k in range(self.T.range.finite, len(T)):
            pivot = self.A[k, k]
            constant = pivot.R1.is_zero and pivot.R2.is_zero and not pivot.R0.variables
            if A[k, k] and constant and not (T[k].any() or T[:, k].any() or Tw[k].any()):
                rest = [j for j in range(len(T)) if j != k]
                v, w = (row / -pivot.R0().item() for row in (self.A[k, rest], self.B[k, :]))
                into, out = self.A[rest, k], self.C[:, k]
                A_and_B = self.A[rest, rest] + into @ v, self.Tw[rest, :], self.B[rest, :] + into @ w
                reduced = Plant(self.T[rest, rest], *A_and_B, self.C[:, rest] + out @ v, self.D + out @ w)
                return reduced.without_definitions()
        return self

    def dual(self) -> Plant:
        """Return the plant whose transfer function is the adjoint."""
        own = self.without_input_rates()
        return Plant(own.T.H, own.A.H, 0 * own.C.H, own.C.H, own.B.H, own.D.H)


def is_zero(operator: Opvar) -> bool:
    return all(kernel.is_zero for kernel in operator._blocks)


def selector(pie: Pie, entries: Sequence[Component], names: Sequence[str], power: float = 0) -> Opvar:
    """Return the rows of the identity for some names, each piece weighted by a power of its length."""
    domain, finite = pie.T.domain, sum(entry.piece is None for entry in entries)
    shares = [float(e.piece[1] - e.piece[0]) / domain.length for e in entries if e.piece]
    weights = opvar.identity((finite, len(shares)), domain=domain).numeric()
    if shares:
        weights = np.diag([1.0] * finite + [share**power for share in shares]) @ weights
    return weights[[k for k, entry in enumerate(entries) if entry.name in names], :]


def chosen(names: Names, known: Iterable[str], kind: str) -> list[str]:
    """Read an option that names some inputs or outputs; None means all."""
    known = list(dict.fromkeys(known))
    if names is None:
        return known
    wanted = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    for name in wanted:
        if not isinstance(name, str) or name not in known:
            raise EquationError(
                f"the system has no {kind} {name!r}; its {kind}s: {', '.join(known) or 'none'}"
            )
    return [name for name in known if name in wanted]
