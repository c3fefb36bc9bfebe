"""Matrices for a plant with its four kinds of signal, by the Legendre tau method.

The state is the Legendre moments of what the PIE differentiates in time. So a gain on the state is an
integral operator with a polynomial kernel, and nothing has to be inverted to write the law.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np
import scipy.linalg

from opvar import Opvar
from opvar.numerics.riccati import h2_norm, hinf_norm
from opvar.rules import NAMES
from pde.errors import UnsupportedError
from pde.pie import Pie
from pde.pie_parts import Component
from pde.proofs.search.sections import flat, legendre_blocks, series_of

# A singular value of the equilibrated T below this is zero, or belongs to a mode too fast to matter.
_ALGEBRAIC = 1e-11
# The equations that fix v count as singular past this condition number.
_SINGULAR = 1e13


class StateSpace(NamedTuple):
    """``q' = A q + B y``, ``f = C q + D y``."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray

    @classmethod
    def static(cls, gain: np.ndarray) -> StateSpace:
        return cls.split(gain, 0)

    @classmethod
    def split(cls, matrix: np.ndarray, order: int) -> StateSpace:
        """Return the model whose `joined` is this matrix."""
        (A, B), (C, D) = (np.split(rows, [order], axis=1) for rows in np.split(matrix, [order]))
        return cls(A, B, C, D)

    @property
    def joined(self) -> np.ndarray:
        return np.block([[self.A, self.B], [self.C, self.D]])

    def response(self, points: np.ndarray) -> np.ndarray:
        """Return the transfer function at the points, along the first axis."""
        shifted = points[:, None, None] * np.eye(len(self.A)) - self.A
        return self.C @ np.linalg.solve(shifted, self.B[None]) + self.D

    def norm(self, h2: bool) -> float:
        """Return the H-infinity norm, or the H2 norm without D."""
        return h2_norm(self.A, self.B, self.C) if h2 else hinf_norm(*self, rtol=1e-5)


@attrs.frozen(eq=False, slots=False)
class GeneralizedPlant:
    """``x' = A x + B1 w + B2 f``, ``z = C1 x + D11 w + D12 f``, ``y = C2 x + D21 w + D22 f``.

    A law takes y to f, and is to keep the effect of w on z small.
    """

    A: np.ndarray
    B1: np.ndarray
    B2: np.ndarray
    C1: np.ndarray
    C2: np.ndarray
    D11: np.ndarray
    D12: np.ndarray
    D21: np.ndarray
    D22: np.ndarray

    def dual(self) -> GeneralizedPlant:
        """Return the adjoint plant, for which an observer is a state feedback."""
        parts = self.A, self.C1, self.C2, self.B1, self.B2, self.D11, self.D21, self.D12, self.D22
        return GeneralizedPlant(*(part.conj().T for part in parts))

    def closed(self, law: StateSpace) -> StateSpace:
        """Return the loop from w to z. The law's states come after the plant's."""
        size, order = len(self.A), len(law.A)
        free = np.hstack([self.C2, np.zeros((len(self.C2), order)), self.D21])
        own = np.hstack([np.zeros((len(law.C), size)), law.C, np.zeros((len(law.C), self.B1.shape[1]))])
        f = np.linalg.solve(np.eye(len(law.D)) - law.D @ self.D22, own + law.D @ free)
        rows = [
            np.hstack([self.A, np.zeros((size, order)), self.B1]) + self.B2 @ f,
            np.hstack([np.zeros((order, size)), law.A, np.zeros((order, self.B1.shape[1]))])
            + law.B @ (free + self.D22 @ f),
            np.hstack([self.C1, np.zeros((len(self.C1), order)), self.D11]) + self.D12 @ f,
        ]
        return StateSpace.split(np.vstack(rows), size + order)

    def restricted(self, controls: np.ndarray, readings: np.ndarray) -> GeneralizedPlant:
        """Return the plant with only those controls and readings for which the masks are true."""
        B2, D12, D22 = (matrix[:, controls] for matrix in (self.B2, self.D12, self.D22))
        return attrs.evolve(
            self, B2=B2, D12=D12, C2=self.C2[readings], D21=self.D21[readings], D22=D22[readings]
        )

    def with_costs(self, of_controls: np.ndarray, of_state: float) -> GeneralizedPlant:
        """Return the plant with each control, and the state, as further outputs with these weights."""
        (size, inputs), states = self.B1.shape, len(self.A) * bool(of_state)
        C1 = np.vstack([self.C1, np.zeros((len(of_controls), size)), of_state * np.eye(states, size)])
        D11 = np.vstack([self.D11, np.zeros((len(of_controls) + states, inputs))])
        D12 = np.vstack([self.D12, np.diag(of_controls), np.zeros((states, len(of_controls)))])
        return attrs.evolve(self, C1=C1, D11=D11, D12=D12)

    @property
    def whole(self) -> StateSpace:
        """The plant from (w, f) to (z, y)."""
        feedthrough = np.block([[self.D11, self.D12], [self.D21, self.D22]])
        return StateSpace(self.A, np.hstack([self.B1, self.B2]), np.vstack([self.C1, self.C2]), feedthrough)

    @cached_property
    def poles(self) -> np.ndarray:
        return np.linalg.eigvals(self.A)


class Ports(NamedTuple):
    """A PIE, and the names of its disturbances, controls, regulated outputs and readings.

    Those of f or y that are among the `ends` take part only in direct gains.
    """

    pie: Pie
    w: Sequence[str]
    f: Sequence[str]
    z: Sequence[str]
    y: Sequence[str]
    ends: Sequence[str] = ()


@attrs.frozen(eq=False)
class Coordinates:
    """The coordinates of some signals: one for a number, and `count` orthonormal ones for a function."""

    entries: tuple[Component, ...]
    count: int

    @classmethod
    def named(cls, entries: Sequence[Component], names: Sequence[str], count: int) -> Coordinates:
        return cls(tuple(entry for entry in entries if entry.name in names), count)

    def of(self, entry: Component) -> np.ndarray:
        """Return the mask of an entry's coordinates."""
        return self.owners == self.entries.index(entry)

    @property
    def owners(self) -> np.ndarray:
        """The index of the entry that each coordinate belongs to."""
        return np.repeat(np.arange(len(self.entries)), self._sizes)

    @property
    def degrees(self) -> np.ndarray:
        return np.array([degree for size in self._sizes for degree in range(size)], int)

    @property
    def names(self) -> np.ndarray:
        return np.array([entry.name for entry in self.entries], str)[self.owners]

    @property
    def lengths(self) -> np.ndarray:
        """The length of each coordinate's piece, or 1."""
        return np.array([length_of(entry) for entry in self.entries])[self.owners]

    @property
    def _sizes(self) -> np.ndarray:
        return np.array([self.count if entry.piece else 1 for entry in self.entries], int)


def length_of(entry: Component) -> float:
    return float(entry.piece[1] - entry.piece[0]) if entry.piece else 1.0


@attrs.frozen(eq=False)
class Descriptor:
    """``d/dt (T v + Tw u) = A v + B u`` and ``(z, y) = C v + D u``, for the inputs ``u = (w, f)``."""

    T: np.ndarray
    A: np.ndarray
    Tw: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    w: Coordinates
    f: Coordinates
    z: Coordinates
    y: Coordinates
    # For each row and column of T, the entry of the fundamental state that it belongs to.
    owners: np.ndarray

    @classmethod
    def of(cls, ports: Ports, count: int) -> Descriptor:
        pie, layout = ports.pie, ports.pie.layout
        ins, outs = Coordinates(layout.inputs, count), Coordinates(layout.outputs, count)
        into = np.diag(ins.lengths**-0.5)[:, _places(ins, ports.w, ports.f)]
        out = np.diag(outs.lengths**0.5)[_places(outs, ports.z, ports.y)]
        T, A, Tw, B, C, D = (moment_matrix(op, count) for op in (pie.T, pie.A, pie.Tw, pie.B, pie.C, pie.D))
        w, f = (Coordinates.named(layout.inputs, names, count) for names in (ports.w, ports.f))
        z, y = (Coordinates.named(layout.outputs, names, count) for names in (ports.z, ports.y))
        owners = Coordinates(layout.fundamental, count).owners
        return cls(T, A, Tw @ into, B @ into, out @ C, out @ D @ into, w, f, z, y, owners)

    def with_feedback(self, gain: np.ndarray) -> Descriptor:
        """Return the descriptor with ``f + gain y`` in the place of f."""
        if not gain.any():
            return self
        whole = np.zeros(self.D.T.shape, gain.dtype)
        whole[len(self.w.owners) :, len(self.z.owners) :] = gain
        passed = np.linalg.inv(np.eye(len(whole)) - whole @ self.D)
        fed = passed @ whole @ self.C
        T, A, C = (
            left + right @ fed for left, right in ((self.T, self.Tw), (self.A, self.B), (self.C, self.D))
        )
        return attrs.evolve(self, T=T, A=A, C=C, Tw=self.Tw @ passed, B=self.B @ passed, D=self.D @ passed)

    def plant(self) -> GeneralizedPlant:
        """Return the state equation, without the rows that are algebraic."""
        rows, columns = self._scales()
        T, A = (rows * matrix * columns for matrix in (self.T, self.A))
        Tw, B, C = rows * self.Tw, rows * self.B, self.C * columns
        left, sizes, _ = np.linalg.svd(T)
        null = left[:, sizes <= _ALGEBRAIC * sizes.max(initial=0)].conj().T
        kept = np.sort(scipy.linalg.qr(null, pivoting=True)[2][len(null) :]) if len(null) else slice(None)
        # The state is x = (T v + Tw u)[kept], and null (A v + B u) = null Tw u'.
        null = null / np.abs(null @ A).max(axis=1, initial=np.finfo(float).tiny)[:, None]
        fixing = np.vstack([T[kept], null @ A])
        if np.linalg.cond(fixing) > _SINGULAR:
            raise UnsupportedError(
                "a design needs equations that give each algebraic state in terms of the others",
                "solve the constraints for some of the states",
            )
        of_state, of_rows = np.split(np.linalg.inv(fixing), [len(T) - len(null)], axis=1)
        # The part of v in u' goes into the state, as x - jump u. In an output it is left out.
        jump = A[kept] @ of_rows @ null @ Tw
        of_input = of_state @ (jump - Tw[kept]) - of_rows @ null @ B
        rates, scales = scipy.linalg.matrix_balance(A[kept] @ of_state, permute=False, separate=True)
        inputs, outputs = [len(self.w.owners)], [len(self.z.owners)]
        B1, B2 = np.split((A[kept] @ of_input + B[kept]) / scales[0][:, None], inputs, axis=1)
        C1, C2 = np.split(C @ of_state * scales[0], outputs)
        feedthrough = (np.split(part, inputs, axis=1) for part in np.split(C @ of_input + self.D, outputs))
        return GeneralizedPlant(rates, B1, B2, C1, C2, *(block for pair in feedthrough for block in pair))

    def _scales(self) -> tuple[np.ndarray, np.ndarray]:
        """Return factors that give each entry's rows and columns of T the size 1, whatever the units."""
        starts = np.flatnonzero(np.diff(self.owners, prepend=-1))
        sizes = np.maximum.reduceat(np.maximum.reduceat(np.abs(self.T), starts), starts, axis=1)
        rows = 1 / np.where(sizes.any(axis=1), sizes.max(axis=1), 1)
        columns = 1 / np.where(sizes.any(axis=0), (rows[:, None] * sizes).max(axis=0), 1)
        return rows[self.owners, None], columns[self.owners]


def _places(moments: Coordinates, *groups: Sequence[str]) -> np.ndarray:
    return np.concatenate([np.flatnonzero(np.isin(moments.names, list(names))) for names in groups])


def moment_matrix(operator: Opvar, count: int) -> np.ndarray:
    """Return the operator on `count` Legendre polynomials of mean square 1, function by function."""
    (a, b), series = operator.domain.floats, series_of(operator.numeric())
    # On [0, 1], the blocks that integrate gain the length as a factor.
    stretched = [
        block * (b - a if name in ("Q1", "R1", "R2") else 1)
        for name, block in zip(NAMES, series, strict=True)
    ]
    P, Q1, Q2, R = (flat(block.transpose(2, 3, 0, 1)) for block in legendre_blocks(stretched, count, count))
    return np.block([[P, Q1], [Q2, R]])
