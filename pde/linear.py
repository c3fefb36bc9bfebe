"""Take linear equations apart into coefficients, unknowns and known data."""

from collections.abc import Callable, Iterator, Mapping
from typing import Protocol

import attrs
import sympy

from opvar.expressions import s, t, to_text
from opvar.expressions.trees import holds
from pde.binding import Binding
from pde.equation import naming
from pde.errors import UnsupportedError
from pde.model import Model
from pde.terms import Fractional, Unknown, expand_partials


@attrs.frozen
class LinearTerm:
    """``coefficient * unknown``, integrated over s between `limits` if there are any.

    `fractional` is the kind, variable and order of a fractional derivative on the unknown. A state of
    several space variables may stand under `outer` integrals too, each a variable with its two limits.
    """

    coefficient: sympy.Expr
    unknown: Unknown
    limits: tuple[sympy.Expr, sympy.Expr] | None = None
    fractional: tuple[str, sympy.Symbol, sympy.Expr] | None = None
    outer: tuple[tuple[sympy.Symbol, sympy.Expr, sympy.Expr], ...] = ()

    @property
    def integrals(self) -> tuple[tuple[sympy.Symbol, sympy.Expr, sympy.Expr], ...]:
        """The variable and the limits of every integral, the innermost first."""
        return ((s, *self.limits), *self.outer) if self.limits else self.outer

    @property
    def name(self) -> str:
        return self.unknown.name

    def order(self, variable: sympy.Symbol) -> int:
        """Return how often the unknown is differentiated in `variable`."""
        return self.unknown.order(variable)

    def place(self, variable: sympy.Symbol) -> sympy.Expr | None:
        """Return where `variable` is taken, or None if the unknown does not depend on it."""
        return self.unknown.place(variable)

    def __str__(self) -> str:
        shown = to_text(self.unknown)
        if self.fractional:
            shown = "{}({}, {}, {})".format(self.fractional[0], shown, *self.fractional[1:])
        if self.coefficient != 1:
            shown = to_text(self.coefficient * sympy.Symbol(shown))
        for variable, lower, upper in self.integrals:
            shown = f"integral({shown}, {variable}, {lower}, {upper})"
        return shown


@attrs.frozen
class LinearEquation:
    """``sum(terms) + known = 0``; for an output, the sum is its value."""

    text: str = attrs.field(eq=False)
    terms: tuple[LinearTerm, ...]
    known: sympy.Expr


@attrs.frozen
class LinearForm:
    """The equations and outputs of a linear system."""

    interior: tuple[LinearEquation, ...]
    pointwise: tuple[LinearEquation, ...]
    outputs: Mapping[str, LinearEquation]

    def mapped(self, rule: Callable[[LinearEquation], LinearEquation]) -> "LinearForm":
        outputs = {name: rule(output) for name, output in self.outputs.items()}
        return LinearForm(tuple(map(rule, self.interior)), tuple(map(rule, self.pointwise)), outputs)


class HasModel(Protocol):
    """What the conversion reads of a `System`, whose module imports it."""

    @property
    def model(self) -> Model: ...

    @property
    def linear_form(self) -> LinearForm: ...


def split_model(model: Model) -> LinearForm:
    return LinearForm(
        tuple(linear_equation(equation.text, equation.residual) for equation in model.interior),
        tuple(linear_equation(equation.text, equation.residual) for equation in model.pointwise),
        {name: linear_equation(f"output {name}", expr) for name, expr in model.outputs.items()},
    )


def linear_equation(text: str, expr: sympy.Expr) -> LinearEquation:
    """Take one expression apart."""
    with naming(text):
        return _collected(text, list(_parts(expand_partials(expr))))


def bound_equation(equation: LinearEquation, bind: Binding) -> LinearEquation:
    """Return `equation` with the parameters' values; terms may then vanish or merge."""
    with naming(equation.text):
        parts = [bind(equation.known)]
        for term in equation.terms:
            limits, fractional = term.limits, term.fractional
            if limits:
                lower, upper = (bind.at_end(bind(limit), next(iter(bind.space), s)) for limit in limits)
                limits = lower, upper
            if fractional:
                fractional = (*fractional[:2], bind(fractional[2]))
            outer = tuple((over, bind(lower), bind(upper)) for over, lower, upper in term.outer)
            parts.append(LinearTerm(bind(term.coefficient), bind(term.unknown), limits, fractional, outer))
        return _collected(equation.text, parts)


def _collected(text: str, parts: list[LinearTerm | sympy.Expr]) -> LinearEquation:
    coefficients: dict[tuple, list[sympy.Expr]] = {}
    for part in parts:
        if isinstance(part, LinearTerm):
            key = part.unknown, part.limits, part.fractional, part.outer
            coefficients.setdefault(key, []).append(part.coefficient)
    terms = (LinearTerm(sympy.Add(*summands), *key) for key, summands in coefficients.items())
    known = sympy.Add(*(part for part in parts if not isinstance(part, LinearTerm)))
    return LinearEquation(text, tuple(term for term in terms if not _vanishes(term.coefficient)), known)


def _vanishes(coefficient: sympy.Expr) -> bool:
    return coefficient.is_Number and not coefficient


def _scaled(
    part: LinearTerm | sympy.Expr, rule: Callable[[sympy.Expr], sympy.Expr]
) -> LinearTerm | sympy.Expr:
    if isinstance(part, LinearTerm):
        return LinearTerm(rule(part.coefficient), part.unknown, part.limits, part.fractional, part.outer)
    return rule(part)


def _parts(expr: sympy.Expr) -> Iterator[LinearTerm | sympy.Expr]:
    """Yield the terms of `expr` and its known summands."""
    if isinstance(expr, Unknown):
        yield LinearTerm(sympy.S.One, expr)
    elif not holds(expr, Unknown):
        yield expr
    elif expr.is_Add:
        for summand in expr.args:
            yield from _parts(summand)
    elif expr.is_Mul and len(inner := [factor for factor in expr.args if holds(factor, Unknown)]) == 1:
        others = [factor for factor in expr.args if factor is not inner[0]]
        yield from (_scaled(part, lambda value: sympy.Mul(value, *others)) for part in _parts(inner[0]))
    elif isinstance(expr, sympy.Piecewise) and not any(pair.cond.has(Unknown) for pair in expr.args):
        yield from _piece_parts(expr)
    elif isinstance(expr, sympy.Integral):
        yield from _integral_parts(expr)
    elif isinstance(expr, Fractional):
        yield from _fractional_parts(expr)
    else:
        raise UnsupportedError(
            f"the term {to_text(expr)} is nonlinear", "linearise it, or simulate the system"
        )


def _piece_parts(expr: sympy.Piecewise) -> Iterator[LinearTerm | sympy.Expr]:
    for chosen in expr.args:

        def only_there(value: sympy.Expr, chosen: sympy.Basic = chosen) -> sympy.Expr:
            return sympy.Piecewise(*((value if pair is chosen else 0, pair.cond) for pair in expr.args))

        yield from (_scaled(part, only_there) for part in _parts(chosen.expr))


def _integral_parts(expr: sympy.Integral) -> Iterator[LinearTerm | sympy.Expr]:
    for part in _parts(expr.function):
        if not isinstance(part, LinearTerm):
            yield sympy.Integral(part, *expr.limits)
            continue
        for limits in expr.limits:
            part = _integrated(part, expr, *limits)
        yield part


def _integrated(
    term: LinearTerm, whole: sympy.Integral, variable: sympy.Symbol, lower: sympy.Expr, upper: sympy.Expr
) -> LinearTerm:
    on_box = len(set(term.unknown.variables) - {t}) > 1
    in_limits = any(variable in limit.free_symbols for _, *limits in term.integrals for limit in limits)
    if term.fractional or in_limits or (not on_box and (term.limits or variable != s)):
        raise UnsupportedError(
            f"{to_text(whole)} nests integrals of a state",
            "give the inner one a state and an equation of its own",
        )
    if term.unknown.has(variable) and variable == s:
        return attrs.evolve(term, limits=(lower, upper))
    if term.unknown.has(variable):
        return attrs.evolve(term, outer=(*term.outer, (variable, lower, upper)))
    if not term.coefficient.has(variable):
        return attrs.evolve(term, coefficient=term.coefficient * (upper - lower))
    over = sympy.Symbol("s_0'") if variable == s else variable
    weight = sympy.Integral(term.coefficient.xreplace({variable: over}), (over, lower, upper))
    return attrs.evolve(
        term, coefficient=weight.doit() if term.coefficient.is_polynomial(variable) else weight
    )


def _fractional_parts(expr: Fractional) -> Iterator[LinearTerm | sympy.Expr]:
    for part in _parts(expr.expr):
        if not isinstance(part, LinearTerm):
            yield Fractional(expr.args[0], part, *expr.args[2:])
        elif part.integrals or part.fractional or part.coefficient.has(expr.variable):
            raise UnsupportedError(f"in {to_text(expr)} the derivative must act on a state times a constant")
        else:
            yield attrs.evolve(part, fractional=(expr.kind, expr.variable, expr.order))
