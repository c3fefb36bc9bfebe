"""A linear system on a box as plain data: states, each with an equation and its conditions on the faces."""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import attrs
import sympy
from sympy import Expr, Symbol

from opvar.expressions import t, to_text
from opvar.expressions.tokens import quote

Axes = tuple[Symbol, ...]
Ends = tuple[Expr, Expr]


def primed(axis: Symbol) -> Symbol:
    """Return the variable of integration along an axis. No typed name can equal it."""
    return Symbol(f"{axis.name}'")


class Along(NamedTuple):
    """A derivative along one axis: at the fixed point `at`, under an integral between `limits`, or local.

    A limit is a constant or the axis itself, and the variable of integration is ``primed(axis)``.
    """

    axis: Symbol
    order: int = 0
    at: Expr | None = None
    limits: Ends | None = None

    @property
    def local(self) -> bool:
        return self.at is None and self.limits is None


@attrs.frozen(cache_hash=True)
class BoxTerm:
    """`coefficient` times a state or input, with an `Along` for each of its axes, taken `lag` ago.

    With a `window` the lag is ``primed(t)``, and the term is integrated over that range of lags.
    """

    coefficient: Expr
    name: str
    along: tuple[Along, ...] = ()
    dt: int = 0
    lag: Expr = sympy.S.Zero
    window: Ends | None = None

    @property
    def local(self) -> bool:
        """Whether it is taken here and now."""
        return self.lag == 0 and all(each.local for each in self.along)

    @property
    def space_order(self) -> int:
        return sum(each.order for each in self.along)

    def on(self, axis: Symbol) -> Along | None:
        """Return what it does along an axis, or None if the variable does not depend on that."""
        return next((each for each in self.along if each.axis == axis), None)

    def order(self, axis: Symbol) -> int:
        return sum(each.order for each in self.along if each.axis == axis)

    def times(self, factor: Expr) -> "BoxTerm":
        return attrs.evolve(self, coefficient=self.coefficient * factor)

    def __str__(self) -> str:
        suffix = "".join(each.axis.name * each.order for each in self.along) + "t" * self.dt
        places = [primed(a.axis) if a.limits else a.axis if a.at is None else a.at for a in self.along]
        shown = ", ".join(map(to_text, [*places, *[t - self.lag] * (self.lag != 0)]))
        return self.name + f"_{suffix}" * bool(suffix) + f"({shown})" * (not self.local)


@attrs.frozen
class BoxRow:
    """``sum(terms) + known`` as a function of `axes`: zero for an equation, the value for an output."""

    text: str = attrs.field(eq=False)
    axes: Axes
    terms: tuple[BoxTerm, ...]
    known: Expr = sympy.S.Zero

    @property
    def time_order(self) -> int:
        return max((term.dt for term in self.terms), default=0)

    def with_terms(self, terms: Iterable[BoxTerm]) -> "BoxRow":
        """Return the row with these terms, like ones added up."""
        sums: dict[BoxTerm, Expr] = {}
        for term in terms:
            key = attrs.evolve(term, coefficient=sympy.S.One)
            sums[key] = sums.get(key, sympy.S.Zero) + term.coefficient
        kept = (attrs.evolve(key, coefficient=value) for key, value in sums.items() if value != 0)
        return attrs.evolve(self, terms=tuple(kept))

    def __str__(self) -> str:
        return quote(self.text)


@attrs.frozen
class BoxCondition:
    """A row that takes up one of a state's constants along `axis`.

    `ends` holds 0 if it speaks of the lower face, and 1 if of the upper; a periodic one holds both.
    """

    row: BoxRow
    state: str
    axis: Symbol
    ends: tuple[int, ...]


@attrs.frozen(eq=False)
class BoxSystem:
    """Each state and input depends on some of the axes of `space`, in their order, and on t unless `steady`.

    Attributes:
        equations: the row that governs each state; it has the state's axes.
        velocities: typed states that are a multiple of another's time derivative, as v in ``u_t = v``.
            They are written out in all rows, and are not among `states`.
        initial: by state and order of the time derivative.
    """

    space: Mapping[Symbol, Ends]
    steady: bool
    states: Mapping[str, Axes]
    inputs: Mapping[str, Axes]
    equations: Mapping[str, BoxRow]
    conditions: tuple[BoxCondition, ...]
    outputs: Mapping[str, BoxRow]
    velocities: Mapping[str, BoxRow]
    initial: Mapping[tuple[str, int], Expr]
    history: Mapping[str, Expr]

    @property
    def rows(self) -> list[BoxRow]:
        """The equations and the conditions."""
        return [*self.equations.values(), *(condition.row for condition in self.conditions)]

    @property
    def readouts(self) -> dict[str, BoxRow]:
        """The velocities and the outputs."""
        return {**self.velocities, **self.outputs}

    def order(self, state: str, axis: Symbol) -> int:
        """Return the highest derivative of a state along an axis in the equations, fixed points aside."""
        terms = (term for row in self.equations.values() for term in row.terms if term.name == state)
        steps = (each for term in terms for each in term.along if each.axis == axis and each.at is None)
        return max((each.order for each in steps), default=0)

    def time_order(self, state: str) -> int:
        return max((term.dt for row in self.rows for term in row.terms if term.name == state), default=0)

    def conditions_of(self, state: str, axis: Symbol) -> list[BoxCondition]:
        return [each for each in self.conditions if each.state == state and each.axis == axis]

    def face(self, axis: Symbol, ends: Iterable[int]) -> str:
        """Return words such as ``the face x = 0``."""
        places = [f"{axis} = {to_text(self.space[axis][end])}" for end in ends]
        return f"the face{'s' * (len(places) > 1)} {' and '.join(places)}"

    def mapped(self, rule: Callable[[BoxRow], BoxRow]) -> "BoxSystem":
        """Return the system with `rule` applied to every row."""
        return attrs.evolve(
            self,
            equations={name: rule(row) for name, row in self.equations.items()},
            conditions=tuple(attrs.evolve(each, row=rule(each.row)) for each in self.conditions),
            outputs={name: rule(row) for name, row in self.outputs.items()},
            velocities={name: rule(row) for name, row in self.velocities.items()},
        )


def plain_term(name: str, axes: Axes, coefficient: Expr = sympy.S.One, dt: int = 0) -> BoxTerm:
    """Return a variable itself, or its time derivative, as a term."""
    return BoxTerm(coefficient, name, tuple(map(Along, axes)), dt)
