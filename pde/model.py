"""A system after reading: its unknowns, and its equations sorted by their role."""

from collections.abc import Callable, Mapping

import attrs
import sympy

from pde.equation import Equation, naming


@attrs.frozen
class Model:
    """`interior` equations hold at every point; `pointwise` ones are boundary conditions and ODEs."""

    states: Mapping[str, tuple[sympy.Symbol, ...]]
    inputs: Mapping[str, tuple[sympy.Symbol, ...]]
    interior: tuple[Equation, ...]
    pointwise: tuple[Equation, ...]
    initial: Mapping[tuple[str, int], sympy.Expr]
    history: Mapping[str, sympy.Expr]
    outputs: Mapping[str, sympy.Expr]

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
