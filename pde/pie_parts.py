"""The plain data of a PIE: its four affine maps, and what the entries of their vectors stand for."""

from __future__ import annotations

import attrs
from sympy import Expr

from opvar.operators import Opvar


@attrs.frozen
class Component:
    """One entry of a vector in R^n x L2^m. Vectors list their finite entries first.

    ``piece`` is None for a finite entry. For a function it is the part ``(lower, upper)`` of the
    domain on which the entry holds ``name``, stretched over the whole domain: its Chebyshev
    coefficients on the domain are those of ``name`` on the piece. The piece is the whole domain
    unless the system has interior points, such as ``u(0.3, t)`` or ``where(x < 0.5, ...)``. Then each
    function has one entry for each piece, adjacent and from left to right.

    ``order`` is the number of x-derivatives by which an entry of the fundamental state lies
    above the state it stands for.
    """

    name: str
    piece: tuple[Expr, Expr] | None = None
    order: int = 0


@attrs.frozen
class AffineMap:
    """The map ``state(v) + inputs(w) + data(h(t)) + known + sum(g * part(v, w, h) for g, part in varying)``.

    ``known`` has one expression in x and t for each row, finite rows first. Each ``g`` is a scalar
    expression in t, or in x and t, and then its part has zero finite rows. A part is an
    ``AffineMap`` with the same rows, and no ``known`` or ``varying`` of its own.
    """

    state: Opvar
    inputs: Opvar
    data: Opvar
    known: tuple[Expr, ...] = ()
    varying: tuple[tuple[Expr, AffineMap], ...] = ()


@attrs.frozen
class Lag:
    """A delay left to the solver: the input ``name`` at t is the output ``name`` at ``t - delay``.

    Before time 0 that output is ``history``, an expression in t (and the system's own x).
    """

    name: str
    delay: Expr
    history: Expr


@attrs.frozen
class Layout:
    """What the entries of a PIE's vectors stand for."""

    fundamental: tuple[Component, ...]
    states: tuple[Component, ...]
    inputs: tuple[Component, ...]
    outputs: tuple[Component, ...]


@attrs.frozen(repr=False)
class PieParts:
    """The fields of a `Pie` that state its equations."""

    left: AffineMap
    right: AffineMap
    output: AffineMap
    primary: AffineMap
    h: tuple[Expr, ...]
    layout: Layout
    steady: bool
