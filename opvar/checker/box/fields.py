"""Derivatives, traces and integrals of functions on the unit box, and sums and products of them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import attrs
import sympy
from flint import fmpq
from sympy import Expr, Symbol

from opvar.checker.formulas import may_jump
from opvar.checker.verdicts import NotPosed
from opvar.expressions.enclosure import EnclosureError, enclose

Key = TypeVar("Key")
# Conditions on two faces can refer to each other at the corner.
_MAX_SUBSTITUTIONS = 8


class AxisStep(NamedTuple):
    """A derivative along an axis: everywhere, at the `end` 0 or 1, or integrated against ``x^power``."""

    axis: Symbol
    order: int = 0
    end: int | None = None
    power: int | None = None

    @property
    def local(self) -> bool:
        return self.end is None and self.power is None


class Field(NamedTuple):
    """The `dt`-th time derivative of a variable or its test function, with a step for each of its axes."""

    name: str
    steps: tuple[AxisStep, ...] = ()
    dt: int = 0
    is_test: bool = False

    @property
    def axes(self) -> tuple[Symbol, ...]:
        """Those that it still depends on."""
        return tuple(step.axis for step in self.steps if step.local)

    @property
    def order(self) -> int:
        return sum(step.order for step in self.steps)

    @property
    def plain(self) -> Field:
        """The variable itself."""
        return self._replace(steps=tuple(AxisStep(step.axis) for step in self.steps))

    def with_step(self, axis: Symbol, **changes: Any) -> Field:
        return self._replace(steps=tuple(s._replace(**changes) if s.axis == axis else s for s in self.steps))

    def raised(self, axis: Symbol, by: int = 1) -> Field:
        """Return it with more derivatives along an axis."""
        return self.with_step(axis, order=by + sum(step.order for step in self.steps if step.axis == axis))

    def __str__(self) -> str:
        suffix = "".join(step.axis.name * step.order for step in self.steps) + "t" * self.dt
        faces = [f"the {('lower', 'upper')[s.end]} end of {s.axis}" for s in self.steps if s.end is not None]
        return self.name + f"_{suffix}" * bool(suffix) + f" at {' and '.join(faces)}" * bool(faces)


Sum = dict[Field, Expr]
"""``Σ c f``."""

Terms = dict[tuple[Field, Field], Expr]
"""``Σ ∫ c f g`` over the unit box. A field is constant along the axes that it lacks."""


def collected(pairs: Iterable[tuple[Key, Expr]]) -> dict[Key, Expr]:
    """Add up like terms, and leave out those that cancel."""
    sums: dict[Key, Expr] = {}
    for key, value in pairs:
        sums[key] = sums.get(key, sympy.S.Zero) + value
    return {key: value for key, value in sums.items() if not _cancels(value)}


def _cancels(value: Expr) -> bool:
    if value.is_Rational:
        return bool(value == 0)
    # One point shows that nearly any sum is not zero, far faster than expanding it.
    point = {axis: fmpq(3 + k, 7 + 4 * k) for k, axis in enumerate(sorted(value.free_symbols, key=str))}
    with suppress(EnclosureError):
        if not enclose(value, point).contains(0):
            return False
    expanded = sympy.expand(value)
    divides = expanded.is_Add and any(sympy.denom(term).free_symbols for term in expanded.args)
    return bool((sympy.cancel(expanded) if divides else expanded) == 0)


def combined(*parts: tuple[Any, Mapping[Key, Expr]]) -> dict[Key, Expr]:
    """Return ``Σ factor part``."""
    return collected((key, factor * value) for factor, part in parts for key, value in part.items())


def product(left: Sum, right: Sum) -> Terms:
    return {(f, g): a * b for f, a in left.items() for g, b in right.items()}


def symmetrized(terms: Terms) -> Terms:
    """Return the same quadratic form with each pair of fields once."""
    return collected(((f, g) if repr(f) <= repr(g) else (g, f), c) for (f, g), c in terms.items())


def derivative(coefficient: Expr, axis: Symbol) -> Expr:
    if coefficient.has(axis) and may_jump(coefficient):
        raise NotPosed(
            f"integration by parts needs the derivative of a coefficient that may jump along {axis}"
        )
    return coefficient.diff(axis)


def differentiated(total: Sum, axis: Symbol) -> Sum:
    own = [(f, derivative(c, axis)) for f, c in total.items()]
    return collected([*own, *((f.raised(axis), c) for f, c in total.items() if axis in f.axes)])


def restricted(total: Sum, axis: Symbol, end: int) -> Sum:
    return collected(
        (f.with_step(axis, end=end) if axis in f.axes else f, c.subs(axis, end)) for f, c in total.items()
    )


def after_steps(total: Sum, steps: Iterable[AxisStep]) -> Sum:
    """Take the derivatives and the traces of a sum."""
    for step in steps:
        for _ in range(step.order):
            total = differentiated(total, step.axis)
        total = total if step.end is None else restricted(total, step.axis, step.end)
    return total


def by_parts(f: Field, g: Field, c: Expr, axis: Symbol) -> Iterator[tuple[tuple[Field, Field], Expr]]:
    """Yield ``∫ c f g`` with one derivative along the axis taken off g: ``[c f G] - ∫ (c f)' G``."""
    G = g.raised(axis, -1)
    yield from product(differentiated({f: -c}, axis), {G: sympy.S.One}).items()
    for end, sign in ((0, -1), (1, 1)):
        yield from product(
            restricted({f: sign * c}, axis, end), {G.with_step(axis, end=end): sympy.S.One}
        ).items()


@attrs.frozen(eq=False)
class Conditions:
    """Boundary conditions, each solved for one trace. They may be differentiated in t and along the face."""

    values: Mapping[Field, Sum] = attrs.field(factory=dict)

    def reduced(self, total: Sum, depth: int = _MAX_SUBSTITUTIONS) -> Sum:
        """Put the value of each trace that has one in its place."""
        parts, changed = [], False
        for field, c in total.items():
            value = self._value(field) if depth else None
            parts.append((c, {field: sympy.S.One} if value is None else value))
            changed |= value is not None
        return self.reduced(combined(*parts), depth - 1) if changed else total

    def reduced_terms(self, terms: Terms) -> Terms:
        sides = {f: self.reduced({f: sympy.S.One}) for pair in terms for f in pair}
        return combined(*((c, product(sides[f], sides[g])) for (f, g), c in terms.items()))

    def _value(self, field: Field) -> Sum | None:
        for step in field.steps if all(step.power is None for step in field.steps) else ():
            trace = field.plain._replace(dt=0).with_step(step.axis, order=step.order, end=step.end)
            if step.end is not None and trace in self.values:
                later = {f._replace(dt=f.dt + field.dt): c for f, c in self.values[trace].items()}
                return after_steps(later, (other for other in field.steps if other is not step))
        return None
