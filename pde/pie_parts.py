"""The plain data of a PIE: its four affine maps, and what the entries of their vectors stand for."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import attrs
from sympy import Expr

from opvar.errors import OpvarError
from opvar.operators import Opvar
from opvar.scalars import is_scalar
from opvar.spaces import Space
from opvar.tensors.operators import TensorOpvar
from pde.errors import EquationError


@attrs.frozen
class Component:
    """One entry of a vector in R^n x L2^m. Vectors list their finite entries first.

    ``piece`` is None for a finite entry. For a function it is the part ``(lower, upper)`` of the
    domain on which the entry holds ``name``, stretched over the whole domain: its Chebyshev
    coefficients on the domain are those of ``name`` on the piece. The piece is the whole domain
    unless the system has interior points, such as ``u(0.3, t)`` or ``where(x < 0.5, ...)``. Then each
    function has one entry for each piece, adjacent and from left to right.

    ``order`` is the number of x-derivatives by which an entry of the fundamental state lies
    above the state it stands for. On a box, ``axes`` names the space variables that the entry depends on.
    """

    name: str
    piece: tuple[Expr, Expr] | None = None
    order: int = 0
    axes: tuple[str, ...] = ()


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
    """What the entries of v, u, w and y stand for.

    ``vectors`` lists the components of each vector by name. ``meanings()`` returns the states that the
    conversion added, in terms of the typed ones.
    """

    fundamental: tuple[Component, ...]
    states: tuple[Component, ...]
    inputs: tuple[Component, ...]
    outputs: tuple[Component, ...]
    vectors: Mapping[str, tuple[str, ...]] = attrs.field(factory=dict, eq=False)
    meanings: Callable[[], Mapping[str, Expr]] = attrs.field(default=dict, eq=False, repr=False)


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


# The range and the source of each operator.
_MAPS = {"T": "vv", "A": "vv", "B": "vw", "Tw": "vw", "C": "yv", "D": "yw"}


def checked_operators(given: Mapping[str, Any]) -> dict[str, Opvar]:
    """Return the six operators of a PIE as Opvars on one interval, whose spaces fit together."""
    given = {name: value for name, value in given.items() if value is not None}
    if missing := {"T", "A"} - given.keys():
        raise EquationError(f"{min(missing)} is missing", "a PIE needs both T and A")
    domains = {name: value.domain for name, value in given.items() if isinstance(value, Opvar)}
    if len(set(domains.values())) > 1:
        listed = ", ".join(f"{name} on {domain}" for name, domain in domains.items())
        raise EquationError(f"the operators have different intervals: {listed}", "give them one domain")
    domain = next(iter(domains.values()), None)
    spaces: dict[str, tuple[Space, str]] = {}
    parts = {}
    # Numbers come last, as their meaning depends on the spaces of the others.
    for name in sorted(given, key=lambda name: (name not in domains, is_scalar(given[name]))):
        known = [spaces[letter][0] if letter in spaces else None for letter in _MAPS[name]]
        parts[name] = _operator(name, given[name], domain, *known)
        for letter, space in zip(_MAPS[name], (parts[name].range, parts[name].source), strict=True):
            wanted, origin = spaces.setdefault(letter, (space, name))
            if space != wanted:
                raise EquationError(
                    f"{name} maps {parts[name].source} to {parts[name].range}, but by {origin}, {letter} "
                    f"lies in {wanted}",
                    "an Opvar takes the sizes that its blocks do not show as range= and source=",
                )
    for name in _MAPS.keys() - parts.keys():
        rows, columns = (spaces[letter][0] if letter in spaces else 0 for letter in _MAPS[name])
        parts[name] = Opvar(domain=domain, range=rows, source=columns)
    return parts


def _operator(name: str, value: Any, domain: Any, rows: Space | None, columns: Space | None) -> Opvar:
    """Read a number as a multiple of the identity in T and A, and else as a matrix on finite vectors."""
    if isinstance(value, Opvar):
        return value
    if isinstance(value, TensorOpvar):
        raise EquationError(
            f"{name} acts on a box, but a PIE from operators has one space variable",
            "type the equations as a System",
        )
    try:
        if is_scalar(value) and rows and columns and (value == 0 or _MAPS[name] == "vv"):
            zero = Opvar(domain=domain, range=rows, source=columns)
            return zero if value == 0 else zero + value
        if not any(space and space.functions for space in (rows, columns)):
            return Opvar(P=value, domain=domain)
    except OpvarError as error:
        raise EquationError(f"{name} cannot be read: {error.cause}", error.remedy) from None
    block = {"vw": "Q2=...", "yv": "Q1=..."}.get(_MAPS[name], "R0=...")
    raise EquationError(
        f"{name} must be an Opvar, since it acts on or gives functions", f"write Opvar({block})"
    )
