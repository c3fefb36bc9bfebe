"""Terms as text in the equation language, and systems made of an old one and such text."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import attrs
import sympy
from sympy import Expr
from sympy.printing.precedence import PRECEDENCE

from opvar.expressions import s, t, to_text, vectorize, x
from opvar.expressions.callables import Call
from opvar.expressions.syntax import Node
from opvar.expressions.text import _Printer as TextPrinter
from pde.conversion.problem import ZERO, Term
from pde.language.declarations import declare
from pde.language.statements import Statement, read_formula, read_statements
from pde.system import System
from pde.terms import derivative_name


class _DecimalPrinter(TextPrinter):
    """Shows a fraction as the decimal that it is, where it is one. Text reads decimals back exactly."""

    def _print_Rational(self, number: sympy.Rational) -> str:
        text = repr(float(number))
        return text if number.q > 1 and sympy.Rational(text) == number else super()._print_Rational(number)

    def _print_Mul(self, product: sympy.Mul) -> str:
        factor, rest = product.as_coeff_Mul(rational=True)
        if factor.q == 1:
            return super()._print_Mul(product)
        return f"{self._print(factor)}*{self.parenthesize(rest, PRECEDENCE['Mul'], strict=True)}"


class Writer:
    """Writes for one plant: in its space variable, and with names that it does not use."""

    def __init__(self, plant: System) -> None:
        self.plant, declared = plant, plant._declarations
        self.variable = next(iter(declared.ends), "x")
        self.taken = {self.variable, *plant.states, *plant.inputs, *declared.parameters, *declared.outputs}
        self.callables: dict[str, Callable[..., Any]] = {}

    def fresh(self, wish: str) -> str:
        numbered = (f"{wish}{number if number > 1 else ''}" for number in range(1, len(self.taken) + 2))
        name = next(name for name in numbered if name not in self.taken)
        self.taken.add(name)
        return name

    def signal(self, name: str, distributed: bool, time: str = "t") -> str:
        return f"{name}({self.variable}, {time})" if distributed else f"{name}({time})"

    def formula(self, expr: Expr) -> str:
        """What has no text, as it holds a callable or a quadrature, becomes a callable parameter."""
        if expr.has(Call, sympy.Integral):
            variables = [variable for variable in (x, s, t) if variable in expr.free_symbols]
            if not variables:
                return to_text(sympy.Float(complex(vectorize(expr, [x])(0.0)).real))
            name = self.fresh("coefficient")
            self.callables[name] = vectorize(expr, variables)
            return f"{name}({', '.join(map(self.formula, variables))})"
        return _DecimalPrinter().doprint(expr.xreplace({x: sympy.Symbol(self.variable)}))

    def term(self, term: Term) -> str:
        name = derivative_name(term.name, term.dx, term.dt, self.variable)
        point = [self.formula(part) for part in (term.at, t - term.lag) if part is not None]
        text = f"{name}({', '.join(point)})"
        if term.coefficient in (1, -1):
            text = "-" * (term.coefficient == -1) + text
        else:
            factor = self.formula(term.coefficient)
            text = f"({factor})*{text}" if term.coefficient.is_Add else f"{factor}*{text}"
        limits = term.limits or term.window
        return f"integral({text}, s, {', '.join(map(self.formula, limits))})" if limits else text

    def total(self, terms: Iterable[Term], known: Expr = ZERO) -> str:
        parts = [*map(self.term, terms), *([self.formula(known)] if known != 0 else [])]
        return " + ".join(parts).replace("+ -", "- ") or "0"

    def system(
        self, equations: Sequence[str], domain: Any, inputs: Sequence[str], outputs: Mapping[str, str]
    ) -> System:
        """Return a system of these equations alone."""
        ends = domain and {self.variable: tuple(map(self.formula, domain))}
        return System(list(equations), ends, parameters=self.callables, inputs=inputs, outputs=outputs)

    def extended(
        self,
        equations: Sequence[str],
        *,
        solved: Sequence[str] = (),
        measured: Sequence[tuple[str, bool]] = (),
        outputs: Mapping[str, str] | None = None,
        domain: Any = None,
    ) -> System:
        """Return the plant with more equations; `solved` inputs and `measured` outputs become states."""
        old = self.plant._declarations
        more = declare(
            domain and {self.variable: tuple(map(self.formula, domain))}, self.callables, None, outputs, None
        )
        definitions = [
            Statement(f"output {name}", read_formula(self.signal(name, distributed), name), old.outputs[name])
            for name, distributed in measured
        ]
        at_rest: dict[str, Node] = {name: read_formula(0, name) for name in solved}
        declarations = attrs.evolve(
            old,
            ends=old.ends or more.ends,
            parameters={**old.parameters, **more.parameters},
            inputs=tuple(name for name in old.inputs if name not in solved),
            outputs={
                name: tree
                for name, tree in {**old.outputs, **more.outputs}.items()
                if name not in dict(measured)
            },
            history={**at_rest, **old.history},
        )
        system = object.__new__(System)
        system._build(
            (*self.plant._template.statements, *definitions, *read_statements(equations)), declarations
        )
        return system
