"""One linear equation on a box, as a sum of operators that each act along one variable."""

from collections.abc import Iterator, Mapping
from functools import cached_property

import attrs
import sympy

from galerkin.signals import Signal, bind_inputs
from opvar.expressions import s, t, to_text
from opvar.expressions.numeric import constant_value
from opvar.expressions.tokens import quote
from pde.equation import naming
from pde.errors import UnsupportedError
from pde.linear import LinearEquation, LinearTerm
from pde.system import System
from pde.terms import Fractional, Unknown

Pair = tuple[complex, complex]
Ends = Mapping[sympy.Symbol, tuple[sympy.Expr, sympy.Expr]]
# The kinds of negative order: integrals from the lower end, and up to the upper end.
LEFT_INTEGRAL, RIGHT_INTEGRAL = "left integral", "right integral"


@attrs.frozen
class AxisDerivative:
    """``coefficient * D^order u``. The kind is "whole", "caputo", "rl", "rl of slope" or an integral."""

    coefficient: sympy.Expr
    order: float
    kind: str
    text: str = attrs.field(eq=False)

    @property
    def is_riemann_liouville(self) -> bool:
        return self.kind in ("rl", "rl of slope")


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
        """The end from which the derivatives integrate: the upper for right integrals or transport down."""
        if any(derivative.kind == RIGHT_INTEGRAL for derivative in self.derivatives):
            return 1
        is_whole = all(derivative.kind == "whole" for derivative in self.derivatives)
        return int(is_whole and self.order == 1 and [c.ends for c in self.conditions] == [(1,)])

    def scale(self, order: float) -> float:
        """Return the factor that a derivative gains when the axis becomes [0, 1], counted from its start."""
        return self.length**-order * (-1 if self.start and order > 0 else 1)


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
    form = system.linear_form
    if len(system.states) != 1:
        raise UnsupportedError(
            f"it takes one state, and there are {len(system.states)}: {', '.join(system.states)}"
        )
    ((name, variables),) = system.states.items()
    if system.model.intervals:
        raise UnsupportedError("it takes a state on the whole domain, not one with intervals=")
    equation, *rest = (*form.interior, *form.pointwise)
    ends = {**system.space, t: (sympy.S.Zero, sympy.S.One * (t_end or 1.0))}
    conditions: dict[sympy.Symbol, list[FaceCondition]] = {variable: [] for variable in variables}
    for other in rest:
        with naming(other.text):
            variable, condition = _condition(*_split(other, name, inputs, ends), other.text, ends)
        conditions[variable].append(condition)
    for (_, order), data in system.initial.items():
        weights = [(1.0, 0.0), (0.0, 0.0)][:: -1 if order else 1]
        text = to_text(Unknown.of(name, variables, [*variables[:-1], 0], [*[0] * len(variables[:-1]), order]))
        conditions[t].append(FaceCondition(weights[0], weights[1], data, text))
    with naming(equation.text):
        terms, forcing = _split(equation, name, inputs, ends)
        derivatives, reaction = _derivatives(terms, variables)
        for variable in variables:
            derivatives[variable], reaction = _with_identity(
                derivatives[variable], reaction, alone=len(variables) == 1
            )
    axes = (BoxAxis(v, ends[v], derivatives[v], tuple(conditions[v])) for v in variables)
    corners = [time for signal in (inputs or {}).values() for time in signal.breaks(t_end)] if t_end else []
    return SeparableEquation(name, tuple(axes), reaction, forcing, tuple(corners), equation.text)


def _split(
    equation: LinearEquation, name: str, inputs: Mapping[str, Signal] | None, ends: Ends
) -> tuple[list[LinearTerm], sympy.Expr]:
    """Return the terms in the state, and what they equal once the inputs have their values."""
    terms: list[LinearTerm] = []
    known = equation.known
    for term in equation.terms:
        if term.integrals:
            if term.name != name:
                raise UnsupportedError(f"{term} is an integral of an input")
            terms += _abel_terms(term, ends)
        elif term.place(t) not in (None, t):
            raise UnsupportedError(f"{term} is delayed")
        elif term.name == name:
            terms.append(term)
        elif inputs:
            value = bind_inputs(term.unknown, inputs)
            if term.fractional:
                value = Fractional(sympy.core.symbol.Str(term.fractional[0]), value, *term.fractional[1:])
            known += term.coefficient * value
    return terms, -known


def _abel_terms(term: LinearTerm, ends: Ends) -> Iterator[LinearTerm]:
    """Write an integral with a kernel ``sum of c(x) |x - s|^(a - 1)`` as fractional integrals of orders a."""
    unknown, distance = term.unknown, sympy.Dummy(positive=True)
    moved = [variable for variable in unknown.variables if unknown.place(variable) != variable]
    variable = moved[0] if len(moved) == 1 and not term.outer else None
    lower, upper = ends[variable] if variable else (s, s)
    # By the place of the unknown and the limits: the kind, and s at a distance from the variable.
    forms = variable and {
        (s, (lower, variable)): (LEFT_INTEGRAL, variable - distance),
        (s, (variable, upper)): (RIGHT_INTEGRAL, variable + distance),
        (variable - s, (0, variable - lower)): (LEFT_INTEGRAL, distance),
    }
    if not forms or (form := forms.get((unknown.place(variable), term.limits))) is None:
        raise UnsupportedError(f"{term} is an integral that does not run from an end to its own variable")
    present = Unknown.of(unknown.name, unknown.variables, orders=unknown.orders)
    for summand in sympy.Add.make_args(
        sympy.expand(term.coefficient.xreplace({s: form[1]}), power_exp=False)
    ):
        factor, power = summand.as_coeff_exponent(distance)
        if factor.has(distance) or not (power.is_number and power.is_real):
            raise UnsupportedError(f"the kernel of {term} is not a sum of powers of {variable} - s")
        if power <= -1:
            raise UnsupportedError(f"{term} diverges", "the power of the kernel must be above -1")
        if unknown.order(variable) and (power > 0 or form[0] == RIGHT_INTEGRAL):
            raise UnsupportedError(f"{term} integrates a derivative, but is no Caputo derivative")
        kind = "caputo" if unknown.order(variable) else form[0]
        yield LinearTerm(factor * sympy.gamma(power + 1), present, fractional=(kind, variable, -power - 1))


def _with_identity(
    derivatives: tuple[AxisDerivative, ...], reaction: complex, *, alone: bool
) -> tuple[tuple[AxisDerivative, ...], complex]:
    """Move a multiple of u from the reaction to an axis with only integrals, so its inverse is bounded."""
    top = derivatives[0]
    if top.order >= 0 or (alone and not reaction):
        return derivatives, reaction
    if not alone and top.coefficient.free_symbols:
        raise UnsupportedError(f"the coefficient of {top.text} varies")
    moved = reaction if alone else number(top.coefficient)
    return (AxisDerivative(sympy.S.One * moved, 0.0, "whole", "the state"), *derivatives), reaction - moved


def _derivatives(
    terms: list[LinearTerm], variables: tuple[sympy.Symbol, ...]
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
                    f"the coefficient of {term} ties {' and '.join(sorted(map(str, involved)))} together",
                    "a coefficient may vary only in the variable of its own derivative",
                )
            if involved:
                variable = involved.pop()
                found[variable].append(_derivative(attrs.evolve(term, coefficient=coefficient), variable))
            else:
                reaction += number(coefficient)
    return {variable: _merged(found[variable], variable) for variable in variables}, reaction


def _derivative(term: LinearTerm, variable: sympy.Symbol) -> AxisDerivative:
    whole = term.unknown.order(variable)
    kind, _, extra = term.fractional or ("whole", variable, sympy.S.Zero)
    if not extra.is_number or not extra.is_real or (whole + extra < 0 and kind in ("rl", "caputo")):
        raise UnsupportedError(f"the order of {term} must be a constant that is not negative")
    order, most = float(whole + extra), 1 if variable == t else 2
    if order > most:
        raise UnsupportedError(f"{term} has order {order:g} in {variable}, and the highest is {most}")
    if order.is_integer() and order >= 0:
        kind = "whole"
    elif kind == "rl" and whole:
        kind = "rl of slope"
    plain = attrs.evolve(term, coefficient=sympy.S.One)
    text = f"the integral of order {float(-extra):g} of {term.unknown}" if extra < 0 else str(plain)
    return AxisDerivative(term.coefficient, order, kind, text)


def _merged(derivatives: list[AxisDerivative], variable: sympy.Symbol) -> tuple[AxisDerivative, ...]:
    merged: dict[tuple[float, str], AxisDerivative] = {}
    for new in derivatives:
        old = merged.get((new.order, new.kind))
        merged[new.order, new.kind] = (
            attrs.evolve(old, coefficient=old.coefficient + new.coefficient) if old else new
        )
    kept = sorted((d for d in merged.values() if d.coefficient != 0), key=lambda d: -d.order)
    if not any(d.order for d in kept):
        raise UnsupportedError(f"there is no derivative in {variable}")
    if any(d.kind == RIGHT_INTEGRAL for d in kept) and any(
        d.order and d.kind != RIGHT_INTEGRAL for d in kept
    ):
        raise UnsupportedError(
            f"an integral up to the upper end of {variable} stands beside other operators in it"
        )
    if len(kept) > 1 and kept[0].order == kept[1].order:
        raise UnsupportedError(f"{kept[0].text} and {kept[1].text} share the highest order", "use one kind")
    if kept[0].is_riemann_liouville and (odd := [d for d in kept if d.kind == "caputo" and d.order > 1]):
        raise UnsupportedError(
            f"{odd[0].text} needs a finite slope at the lower end, which {kept[0].text} does not give"
        )
    return tuple(kept)


def _condition(
    terms: list[LinearTerm], data: sympy.Expr, text: str, ends: Ends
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
        raise UnsupportedError(f"its data depends on {variable}", f"put the value of {variable} in its place")
    scale = terms[0].coefficient
    if any((weight / scale).free_symbols for row in weights for weight in row):
        raise UnsupportedError(f"the coefficients of {quote(text)} vary")
    values, slopes = ((number(lower / scale), number(upper / scale)) for lower, upper in weights)
    return variable, FaceCondition(values, slopes, data / scale, text)
