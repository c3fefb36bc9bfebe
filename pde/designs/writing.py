"""Rows of terms as text in the equation language, and systems made of such text."""

import itertools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import attrs
import sympy
from sympy import Expr

from opvar.expressions import s, t, to_text, vectorize, x
from opvar.expressions.callables import Call
from opvar.expressions.text import decimal_formula
from pde.connection import extended, names_in, space_name
from pde.conversion.rows import ONE, ZERO, Interval, LinearSystem, Role, Row, Term
from pde.designs.explicit import evolving_states
from pde.system import System
from pde.terms import derivative_name


class Writer:
    """Writes for one plant: in its space variable, and with names that it does not use."""

    def __init__(self, plant: System) -> None:
        self.plant, self.variable = plant, space_name(plant)
        self.taken = {self.variable, *names_in(plant)}
        self.vectors = dict(plant.model.vectors)
        self.callables: dict[str, Callable[..., Any]] = {}
        self.intervals: dict[str, Interval] = {}

    def fresh(self, wish: str) -> str:
        numbered = (f"{wish}{number if number > 1 else ''}" for number in itertools.count(1))
        name = next(name for name in numbered if name not in self.taken)
        self.taken.add(name)
        return name

    def renamed(self, names: Iterable[str], suffix: str) -> dict[str, str]:
        """Return a fresh name for each, such as ``z_hat[0]`` for ``z[0]``."""
        new: dict[str, str] = {}
        for name, components in self._grouped(names).items():
            fresh = self.fresh(name + suffix)
            if name in self.vectors:
                self.vectors[fresh] = tuple(f"{fresh}[{k}]" for k in range(len(components)))
            new |= dict(zip(components, self.vectors.get(fresh, (fresh,)), strict=True))
        return new

    def state_names(self, rows: LinearSystem) -> dict[str, str]:
        """Return a name that can be typed for each state, also for those that a rewriting added."""
        names = {}
        for name, state in rows.states.items():
            wish = (
                re.sub(r"\W|_", "", state.parent or "") + "_past"
                if state.kind is Role.DELAY
                else re.sub(r"\W|_", "", name)
            )
            names[name] = name if name in self.plant.states else self.fresh(wish)
        # A vector stays one only if all of its components are still states.
        components = {part for parts in self.vectors.values() for part in parts}
        for name in filter(components.__contains__, self._grouped(names.values())):
            names[name] = self.fresh(re.sub(r"\W", "", name))
        return names

    def _grouped(self, names: Iterable[str]) -> dict[str, tuple[str, ...]]:
        """Return the names by their vector, where all of its components are among them."""
        listed = list(names)
        whole = {
            part: name for name, parts in self.vectors.items() if set(parts) <= set(listed) for part in parts
        }
        return {
            whole.get(name, name): self.vectors[whole[name]] if name in whole else (name,) for name in listed
        }

    def signal(self, name: str, distributed: bool, time: str = "t") -> str:
        return f"{name}({self.variable}, {time})" if distributed else f"{name}({time})"

    def formula(self, expr: Expr) -> str:
        """What has no text, as it holds a callable or a quadrature, becomes a callable parameter."""
        if expr.has(Call, sympy.Integral):
            variables = [variable for variable in (x, s, t) if variable in expr.free_symbols]
            if not variables:
                value = complex(vectorize(expr, [x])(0.0))
                return to_text(sympy.Float(value.real) + sympy.I * sympy.Float(value.imag))
            name = self.fresh("coefficient")
            self.callables[name] = vectorize(expr, variables)
            return f"{name}({', '.join(map(self.formula, variables))})"
        return decimal_formula(expr.xreplace({x: sympy.Symbol(self.variable)})).replace("**", "^")

    def term(self, term: Term) -> str:
        name = derivative_name(term.name, term.dx, term.dt, self.variable)
        point = [self.formula(part) for part in (term.at,) if part is not None]
        time = "t" if term.lag == 0 else f"t - {self.formula(term.lag)}"
        text = f"{name}({', '.join([*point, time])})"
        outside = term.coefficient
        if limits := term.limits or term.window:
            outside, kernel = (ONE, outside) if outside.has(s) else (outside, ONE)
            text = f"integral({self._times(kernel, text)}, s, {', '.join(map(self.formula, limits))})"
        return self._times(outside, text)

    def _times(self, factor: Expr, text: str) -> str:
        if factor in (1, -1):
            return "-" * (factor == -1) + text
        return f"({self.formula(factor)})*{text}" if factor.is_Add else f"{self.formula(factor)}*{text}"

    def total(self, terms: Iterable[Term], known: Expr = ZERO) -> str:
        parts = [*map(self.term, terms), *([self.formula(known)] if known != 0 else [])]
        return " + ".join(parts).replace("+ -", "- ") or "0"

    def side(self, row: Row, names: Mapping[str, str]) -> str:
        """Return the row with its variables renamed; those without a new name count as zero."""
        return self.total(
            (attrs.evolve(e, name=names[e.name]) for e in row.terms if e.name in names), row.known
        )

    def equation(self, row: Row, rows: LinearSystem, names: Mapping[str, str]) -> str:
        """Return the row with its time derivatives on the left, or else the state that it defines."""
        evolving = evolving_states(rows)

        def rank(term: Term) -> tuple[Any, ...]:
            return (
                not term.limits,
                term.at is not None,
                term.name not in evolving,
                term.dx,
                term.coefficient == 1,
            )

        states = [term for term in row.terms if term.name in rows.states]
        left = [term for term in states if term.dt] or [max(states, key=rank)]
        sign = -ONE if left[0].coefficient.could_extract_minus_sign() else ONE
        right = row.with_terms(term for term in row.terms if term not in left).times(-sign)
        return f"{self.side(Row('', tuple(left)).times(sign), names)} = {self.side(right, names)}"

    def declare_states(self, rows: LinearSystem, names: Mapping[str, str]) -> None:
        """Note the intervals of the states, under their new names."""
        self.intervals |= {
            names[n]: rows.interval(n) for n in rows.functions if rows.interval(n) != rows.domain
        }

    def system(
        self,
        equations: Sequence[str],
        domain: Interval | None,
        inputs: Iterable[str],
        outputs: Mapping[str, str],
        states: Iterable[str] = (),
    ) -> System:
        """Return a system of these equations alone."""
        inputs = list(inputs)
        declared = self._declared(domain, [*states, *inputs], outputs)
        return System(list(equations), inputs=list(self._grouped(inputs)), **declared)

    def extended(
        self,
        equations: Sequence[str],
        *,
        solved: Iterable[str] = (),
        measured: Iterable[str] = (),
        dropped: Iterable[str] = (),
        outputs: Mapping[str, str] | None = None,
        domain: Interval | None = None,
        states: Iterable[str] = (),
        history: Mapping[str, str] | None = None,
    ) -> System:
        """Return the plant with more equations; `solved` inputs and `measured` outputs become states."""
        solved, measured, dropped = map(self._grouped, (solved, measured, dropped))
        declared = self._declared(domain, list(states), outputs or {}) | {"history": history}
        return extended(self.plant, equations, solved=solved, measured=measured, dropped=dropped, **declared)

    def _declared(
        self, domain: Interval | None, signals: Sequence[str], outputs: Mapping[str, str]
    ) -> dict[str, Any]:
        def ends(interval: Interval) -> tuple[str, ...]:
            return tuple(map(self.formula, interval))

        groups = self._grouped(signals)
        listed = {
            name: ", ".join(outputs[part] for part in parts) for name, parts in self._grouped(outputs).items()
        }
        return {
            "domain": domain and {self.variable: ends(domain)},
            "parameters": self.callables,
            "outputs": {name: f"[{text}]" if name in self.vectors else text for name, text in listed.items()},
            "sizes": {name: len(parts) for name, parts in groups.items() if name in self.vectors},
            "intervals": {
                name: ends(self.intervals[parts[0]])
                for name, parts in groups.items()
                if parts[0] in self.intervals
            },
        }
