"""One linear equation on a box, as a sum of operators that each act along one variable."""

from collections.abc import Mapping
from functools import cached_property

import attrs
import sympy

from galerkin.signals import Signal
from opvar.expressions import t, to_text
from opvar.expressions.guarded import substitute
from opvar.expressions.numeric import constant_value
from opvar.expressions.tokens import quote
from pde.equation import naming
from pde.errors import UnsupportedError
from pde.linear import LinearEquation, Term, linear_form
from pde.system import System
from pde.terms import Fractional, Unknown, differentiate, rewrite

Pair = tuple[complex, complex]


@attrs.frozen
class AxisDerivative:
    """``coefficient * D^order u``. The kind is "whole", "caputo", "rl", or "rl of slope" (of u_x)."""

    coefficient: sympy.Expr
    order: float
    kind: str
    text: str = attrs.field(eq=False)


@attrs.frozen
class FaceCondition:
    """``values · (u(lower), u(upper)) + slopes · (u'(lower), u'(upper)) = data``."""

    values: Pair
    slopes: Pair
    data: sympy.Expr
    text: str = attrs.field(eq=False)

    @property
    def ends(self) -> tuple[int, ...]:
        """The ends that it speaks of: 0 for the lower one, 1 for the upper."""
        return tuple(end for end in (0, 1) if self.values[end] or self.slopes[end])

    @property
    def fixed_end(self) -> int | None:
        """The end at which u equals the data, if it is a Dirichlet condition."""
        return self.ends[0] if len(self.ends) == 1 and not any(self.slopes) else None


@attrs.frozen(cache_hash=True)
class BoxAxis:
    """One variable with its derivatives, highest first, and its conditions. Initial data is a condition."""

    variable: sympy.Symbol
    ends: tuple[sympy.Expr, sympy.Expr]
    derivatives: tuple[AxisDerivative, ...]
    conditions: tuple[FaceCondition, ...]

    @property
    def order(self) -> float:
        return self.derivatives[0].order

    @cached_property
    def interval(self) -> tuple[float, float]:
        return float(self.ends[0]), float(self.ends[1])

    @cached_property
    def length(self) -> float:
        return float(self.ends[1] - self.ends[0])

    @property
    def start(self) -> int:
        """The end from which the derivatives integrate: the upper one only for transport downwards."""
        is_whole = all(derivative.kind == "whole" for derivative in self.derivatives)
        return int(is_whole and self.order == 1 and [c.ends for c in self.conditions] == [(1,)])

    def scale(self, order: float) -> float:
        """Return the factor that a derivative gains when the axis becomes [0, 1], counted from its start."""
        return self.length**-order * (-1 if self.start and order else 1)


@attrs.frozen
class SeparableEquation:
    """``sum of the axes' derivatives + reaction * u = forcing``. Time, if there is any, is the last axis.

    `corners` are the times at which sampled inputs bend or jump.
    """

    name: str
    axes: tuple[BoxAxis, ...]
    reaction: complex
    forcing: sympy.Expr
    corners: tuple[float, ...]
    text: str = attrs.field(eq=False)

    @property
    def timed(self) -> bool:
        return self.axes[-1].variable == t


def number(expr: sympy.Expr) -> complex:
    """Return a constant as a float, or as a complex number if it is one."""
    value = complex(constant_value(expr))
    return value if value.imag else value.real


def read_box(
    system: System, t_end: float | None = 1.0, inputs: Mapping[str, Signal] | None = None
) -> SeparableEquation:
    """Return the system as a Box, or raise UnsupportedError naming what has no place in one."""
    form = linear_form(system)
    if len(system.states) != 1:
        raise UnsupportedError(
            f"it takes one state, and there are {len(system.states)}: {', '.join(system.states)}"
        )
    ((name, variables),) = system.states.items()
    equation, *rest = (*form.interior, *form.pointwise)
    ends = {**system.space, t: (sympy.S.Zero, sympy.S.One * (t_end or 1.0))}
    conditions: dict[sympy.Symbol, list[FaceCondition]] = {variable: [] for variable in variables}
    for other in rest:
        with naming(other.text):
            variable, condition = _condition(*_split(other, name, inputs), other.text, ends)
        conditions[variable].append(condition)
    for (_, order), data in system.initial.items():
        weights = [(1.0, 0.0), (0.0, 0.0)][:: -1 if order else 1]
        text = to_text(Unknown.of(name, variables, [*variables[:-1], 0], [*[0] * len(variables[:-1]), order]))
        conditions[t].append(FaceCondition(weights[0], weights[1], data, text))
    with naming(equation.text):
        terms, forcing = _split(equation, name, inputs)
        derivatives, reaction = _derivatives(terms, variables)
    axes = (BoxAxis(v, ends[v], derivatives[v], tuple(conditions[v])) for v in variables)
    corners = [time for signal in (inputs or {}).values() for time in signal.breaks(t_end)] if t_end else []
    return SeparableEquation(name, tuple(axes), reaction, forcing, tuple(corners), equation.text)


def _split(
    equation: LinearEquation, name: str, inputs: Mapping[str, Signal] | None
) -> tuple[list[Term], sympy.Expr]:
    """Return the terms in the state, and what they equal once the inputs have their values."""
    terms, known = [], equation.known
    for term in equation.terms:
        if term.limits:
            raise UnsupportedError(f"{term} is an integral")
        if term.unknown.place(t) not in (None, t):
            raise UnsupportedError(f"{term} is delayed")
        if term.unknown.name == name:
            terms.append(term)
        elif inputs:
            value = _input_value(term.unknown, inputs)
            if term.fractional:
                value = Fractional(sympy.core.symbol.Str(term.fractional[0]), value, *term.fractional[1:])
            known += term.coefficient * value
    return terms, -rewrite(known, Unknown, lambda unknown: _input_value(unknown, inputs or {}))


def _input_value(unknown: Unknown, inputs: Mapping[str, Signal]) -> sympy.Expr:
    value = inputs[unknown.name].expr
    for variable in unknown.variables:
        for _ in range(unknown.order(variable)):
            value = differentiate(value, variable)
    return substitute(value, dict(zip(unknown.variables, unknown.point, strict=True)))


def _derivatives(
    terms: list[Term], variables: tuple[sympy.Symbol, ...]
) -> tuple[dict[sympy.Symbol, tuple[AxisDerivative, ...]], complex]:
    found: dict[sympy.Symbol, list[AxisDerivative]] = {variable: [] for variable in variables}
    reaction: complex = 0.0
    for term in terms:
        if term.unknown.point != variables:
            raise UnsupportedError(f"{term} is taken at another point")
        acting = {v for v in variables if term.unknown.order(v) or v in (term.fractional or ())}
        if len(acting) > 1:
            raise UnsupportedError(f"{term} is a mixed derivative")
        summands = [term.coefficient] if acting else sympy.Add.make_args(term.coefficient)
        for coefficient in summands:
            involved = acting | (coefficient.free_symbols & set(variables))
            if len(involved) > 1:
                raise UnsupportedError(
                    f"the coefficient of {term} ties {' and '.join(sorted(map(str, involved)))} together; "
                    "a coefficient may vary only in the variable of its own derivative"
                )
            if involved:
                variable = involved.pop()
                found[variable].append(_derivative(attrs.evolve(term, coefficient=coefficient), variable))
            else:
                reaction += number(coefficient)
    return {variable: _merged(found[variable], variable) for variable in variables}, reaction


def _derivative(term: Term, variable: sympy.Symbol) -> AxisDerivative:
    whole = term.unknown.order(variable)
    kind, _, extra = term.fractional or ("whole", variable, sympy.S.Zero)
    if not extra.is_number or not extra.is_real or extra < 0:
        raise UnsupportedError(f"the order of {term} must be a constant that is not negative")
    order, most = float(whole + extra), 1 if variable == t else 2
    if order > most:
        raise UnsupportedError(f"{term} has order {order:g} in {variable}, and the highest is {most}")
    if order.is_integer():
        kind = "whole"
    elif kind == "rl" and whole:
        kind = "rl of slope"
    return AxisDerivative(term.coefficient, order, kind, str(attrs.evolve(term, coefficient=sympy.S.One)))


def _merged(derivatives: list[AxisDerivative], variable: sympy.Symbol) -> tuple[AxisDerivative, ...]:
    merged: dict[tuple[float, str], AxisDerivative] = {}
    for new in derivatives:
        old = merged.get((new.order, new.kind))
        merged[new.order, new.kind] = (
            attrs.evolve(old, coefficient=old.coefficient + new.coefficient) if old else new
        )
    kept = sorted((d for d in merged.values() if d.coefficient != 0), key=lambda d: -d.order)
    if not kept or not kept[0].order:
        raise UnsupportedError(f"there is no derivative in {variable}")
    if len(kept) > 1 and kept[0].order == kept[1].order:
        raise UnsupportedError(f"{kept[0].text} and {kept[1].text} share the highest order; use one kind")
    if kept[0].kind.startswith("rl") and (odd := [d for d in kept if d.kind == "caputo" and d.order > 1]):
        raise UnsupportedError(
            f"{odd[0].text} needs a finite slope at the lower end, which {kept[0].text} does not give"
        )
    return tuple(kept)


def _condition(
    terms: list[Term], data: sympy.Expr, text: str, ends: Mapping[sympy.Symbol, tuple[sympy.Expr, sympy.Expr]]
) -> tuple[sympy.Symbol, FaceCondition]:
    weights = [[sympy.S.Zero] * 2 for _ in range(2)]
    held = {v for term in terms for v in term.unknown.variables if term.unknown.place(v) != v}
    if len(held) != 1:
        raise UnsupportedError("a boundary condition must hold on one whole face of the box")
    variable = held.pop()
    for term in terms:
        place, order = term.unknown.place(variable), term.unknown.order(variable)
        if place not in ends[variable]:
            raise UnsupportedError(f"{term} is not taken at an end of {variable}")
        if term.fractional or order > 1 or sum(term.unknown.orders) > order:
            raise UnsupportedError(
                f"a condition may hold the value and the slope in {variable}, but not {term}"
            )
        weights[order][ends[variable].index(place)] += term.coefficient
    if data.has(variable):
        raise UnsupportedError(f"its data depends on {variable}; put the value of {variable} in its place")
    scale = terms[0].coefficient
    if any((weight / scale).free_symbols for row in weights for weight in row):
        raise UnsupportedError(f"the coefficients of {quote(text)} vary")
    values, slopes = ((number(lower / scale), number(upper / scale)) for lower, upper in weights)
    return variable, FaceCondition(values, slopes, data / scale, text)
