"""A system after reading: its unknowns, and its equations sorted by their role."""

from collections.abc import Callable, Iterable, Mapping

import attrs
import sympy

from opvar.expressions import t
from pde.equation import Equation, naming

Interval = tuple[sympy.Expr, sympy.Expr]
Variables = tuple[sympy.Symbol, ...]


@attrs.frozen
class Model:
    """`interior` equations hold at every point; `pointwise` ones are boundary conditions and ODEs.

    `space` has the ends of each space variable, and `intervals` those of the states that live on a part of
    the domain. Every state, input and output is a scalar; `vectors` lists those that are the components of
    a vector, as in ``{"z": ("z[0]", "z[1]")}``.
    """

    states: Mapping[str, Variables]
    inputs: Mapping[str, Variables] = attrs.field(factory=dict)
    interior: tuple[Equation, ...] = ()
    pointwise: tuple[Equation, ...] = ()
    initial: Mapping[tuple[str, int], sympy.Expr] = attrs.field(factory=dict)
    history: Mapping[str, sympy.Expr] = attrs.field(factory=dict)
    outputs: Mapping[str, sympy.Expr] = attrs.field(factory=dict)
    space: Mapping[sympy.Symbol, Interval] = attrs.field(factory=dict)
    intervals: Mapping[str, Interval] = attrs.field(factory=dict)
    vectors: Mapping[str, tuple[str, ...]] = attrs.field(factory=dict)

    @property
    def steady(self) -> bool:
        """Whether time is absent."""
        return not any(t in variables for variables in self.states.values())

    def components(self, names: str | Iterable[str]) -> list[str]:
        """Return the names, with each vector replaced by its components."""
        listed = [names] if isinstance(names, str) else names
        return [component for name in listed for component in self.vectors.get(name, (name,))]

    def formulas(self) -> list[sympy.Expr]:
        """Return both sides of each equation, and the outputs."""
        sides = (side for each in self.interior + self.pointwise for side in (each.lhs, each.rhs))
        return [*sides, *self.outputs.values()]

    def mapped(self, rule: Callable[[sympy.Expr], sympy.Expr]) -> "Model":
        """Return the model with `rule` applied to each of its expressions."""

        def under(text: str, expr: sympy.Expr) -> sympy.Expr:
            with naming(text):
                return rule(expr)

        def equations(group: tuple[Equation, ...]) -> tuple[Equation, ...]:
            return tuple(Equation(e.text, under(e.text, e.lhs), under(e.text, e.rhs)) for e in group)

        return attrs.evolve(
            self,
            interior=equations(self.interior),
            pointwise=equations(self.pointwise),
            initial={key: under(f"the initial data of {key[0]}", expr) for key, expr in self.initial.items()},
            history={name: under(f"the history of {name}", expr) for name, expr in self.history.items()},
            outputs={name: under(f"output {name}", expr) for name, expr in self.outputs.items()},
        )


def vector_of(component: str) -> str:
    """Return z for ``z[0]``, and the name of a scalar as it is."""
    return component.partition("[")[0]
