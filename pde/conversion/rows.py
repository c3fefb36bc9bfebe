"""The value that every step of the conversion takes and returns: linear rows over named variables."""

import enum
import itertools
from collections.abc import Callable, Container, Iterable, Mapping

import attrs
import sympy
from sympy import Expr

from opvar.expressions import s, t, to_text, x
from opvar.expressions.tokens import quote
from pde.pie_parts import Component, Lag
from pde.terms import derivative_name

Interval = tuple[Expr, Expr]
# A variable, how often it is differentiated in x, and where: x, a point, or None if it is finite.
Probe = tuple[str, int, Expr | None]
ZERO, ONE = sympy.S.Zero, sympy.S.One


@attrs.frozen(cache_hash=True)
class Term:
    """``coefficient`` times a derivative of the variable ``name``, taken ``lag`` ago.

    ``at`` is x, a point, s under an integral between ``limits``, or None for a finite variable.
    With a ``window`` the lag is s, and the term is integrated over that range of lags.
    """

    coefficient: Expr
    name: str
    at: Expr | None = None
    dx: int = 0
    dt: int = 0
    limits: Interval | None = None
    lag: Expr = ZERO
    window: Interval | None = None

    @property
    def probe(self) -> Probe:
        return self.name, self.dx, x if self.limits else self.at

    @property
    def local(self) -> bool:
        """Whether it is a function taken at x and now."""
        return self.at == x and self.lag == 0

    @property
    def at_point(self) -> bool:
        return self.at is not None and self.at != x and not self.limits

    def times(self, factor: Expr) -> "Term":
        return attrs.evolve(self, coefficient=self.coefficient * factor)

    def __str__(self) -> str:
        place = "" if self.at is None else f"{to_text(self.at)}, "
        time = "t" if self.lag == 0 else f"t - {to_text(self.lag)}"
        return f"{derivative_name(self.name, self.dx, self.dt)}({place}{time})"


@attrs.frozen
class Row:
    """``sum(terms) + known``: zero for an equation, the value for an output."""

    text: str = attrs.field(eq=False)
    terms: tuple[Term, ...]
    known: Expr = ZERO
    distributed: bool = False

    @property
    def time_order(self) -> int:
        return max((term.dt for term in self.terms), default=0)

    def static_coefficients(self, name: str) -> dict[int, Expr]:
        """Return by their order in x the coefficients of a state at x and now, without time derivatives."""
        return {
            term.dx: term.coefficient
            for term in self.terms
            if term.local and term.name == name and not term.dt
        }

    def with_terms(self, terms: Iterable[Term]) -> "Row":
        return Row(self.text, merged(terms), self.known, self.distributed)

    def times(self, factor: Expr) -> "Row":
        terms = tuple(term.times(factor) for term in self.terms)
        return Row(self.text, terms, self.known * factor, self.distributed)

    def __str__(self) -> str:
        return quote(self.text)


class Role(enum.Enum):
    """Why a variable exists: it was typed, or the conversion added it."""

    TYPED = enum.auto()
    DELAY = enum.auto()  # a transport state that carries the past of its parent
    MOMENTUM = enum.auto()
    AUXILIARY = enum.auto()  # a flux, a point value, a rate, an integral over the past


@attrs.frozen
class Variable:
    """A state or an input.

    ``initial`` holds its time derivatives at t = 0, None where not given, and ``past`` its values before.
    Both are written in the x of ``label.piece``. A variable that the conversion added
    names the ``parent`` it was derived from; a momentum has the terms it equals as its ``definition``.
    The ``meaning`` of any other added variable serves for display alone.
    """

    label: Component
    initial: tuple[Expr | None, ...] = ()
    past: Expr | None = None
    parent: str | None = None
    definition: tuple[Term, ...] = ()
    kind: Role = attrs.field()
    meaning: tuple[Term, ...] = attrs.field(default=(), eq=False)

    @kind.default
    def _usual_kind(self) -> Role:
        return Role.MOMENTUM if self.definition else Role.AUXILIARY if self.parent else Role.TYPED

    @property
    def distributed(self) -> bool:
        return self.label.piece is not None

    @property
    def order(self) -> int:
        return self.label.order

    def term(self, name: str, coefficient: Expr = ONE, dt: int = 0) -> Term:
        """Return the variable itself as a term."""
        return Term(coefficient, name, x if self.distributed else None, dt=dt)


@attrs.frozen
class LinearSystem:
    """A linear system on its way to a PIE. The i-th interior row belongs to the i-th function.

    At first the rows are in the x that was typed, and each holds on the interval of its function. Once the
    system is `stretched`, every function and row spans the whole domain.
    """

    domain: Interval
    steady: bool
    states: Mapping[str, Variable]
    inputs: Mapping[str, Variable]
    interior: tuple[Row, ...]
    pointwise: tuple[Row, ...]
    outputs: tuple[tuple[Component, Row], ...]
    delays: tuple[Expr, ...] = ()
    lags: tuple[Lag, ...] = ()
    stretched: bool = False
    vectors: Mapping[str, tuple[str, ...]] = attrs.field(factory=dict)

    @property
    def functions(self) -> list[str]:
        return [name for name, state in self.states.items() if state.distributed]

    @property
    def finite(self) -> list[str]:
        return [name for name, state in self.states.items() if not state.distributed]

    @property
    def rows(self) -> list[Row]:
        return [*self.interior, *self.pointwise, *(row for _, row in self.outputs)]

    @property
    def terms(self) -> list[Term]:
        return [term for row in self.rows for term in row.terms]

    @property
    def places(self) -> list[Expr]:
        """The ends of the domain, and the points and limits of the terms that are not 0."""
        return [*self.domain, *(p for term in self.terms for p in (term.at, *(term.limits or ())) if p)]

    def variable(self, name: str) -> Variable:
        return self.states.get(name) or self.inputs[name]

    def interval(self, name: str) -> Interval:
        """Return the ends between which the rows take a function. For a finite variable, the domain."""
        return self.domain if self.stretched else self.variable(name).label.piece or self.domain

    @property
    def equations(self) -> list[tuple[str, Row]]:
        """Each function's name, and its interior row."""
        return list(zip(self.functions, self.interior, strict=True))

    def fresh_name(self, stem: str, *added: Container[str]) -> str:
        """Return a name for a new variable, beside those that are being `added`."""
        labels = {each.label.name for each in (*self.states.values(), *self.inputs.values())}
        return fresh_name(stem, labels, self.states, self.inputs, *added)

    def unbounded(self, term: Term) -> bool:
        """Whether it is a point value of a derivative that is only known to be square-integrable."""
        return term.at_point and term.dx >= self.variable(term.name).order

    def mapped(self, rule: Callable[[Row], Row]) -> "LinearSystem":
        return attrs.evolve(
            self,
            interior=tuple(map(rule, self.interior)),
            pointwise=tuple(map(rule, self.pointwise)),
            outputs=tuple((label, rule(row)) for label, row in self.outputs),
        )

    def extended(self, states: Mapping[str, Variable], rows: Iterable[Row]) -> "LinearSystem":
        """Return the problem with more states and more equations."""
        rows = list(rows)
        return attrs.evolve(
            self,
            states={**self.states, **states},
            interior=(*self.interior, *(row for row in rows if row.distributed)),
            pointwise=(*self.pointwise, *(row for row in rows if not row.distributed)),
        )


def merged(terms: Iterable[Term]) -> tuple[Term, ...]:
    """Add up like terms and drop those that vanish."""
    sums: dict[tuple, Term] = {}
    for term in terms:
        key = term.name, term.at, term.dx, term.dt, term.limits, term.lag, term.window
        if key in sums:
            term = attrs.evolve(term, coefficient=sums[key].coefficient + term.coefficient)
        sums[key] = term
    return tuple(term for term in sums.values() if not (term.coefficient.is_Number and not term.coefficient))


def integrated(expr: Expr, lower: Expr, upper: Expr) -> Expr:
    """Return the integral of `expr` over s: closed for a polynomial, else left to quadrature."""
    if not expr.has(s):
        return expr * (upper - lower)
    if expr.is_polynomial(s):
        return polynomial_integral(expr, s, lower, upper)
    over = sympy.Dummy("s")
    return sympy.Integral(expr.xreplace({s: over}), (over, lower, upper))


def polynomial_integral(expr: Expr, variable: sympy.Symbol, lower: Expr, upper: Expr) -> Expr:
    """Return the integral of a polynomial in `variable`."""
    primitive = sympy.Poly(expr, variable).integrate().as_expr()
    return primitive.xreplace({variable: upper}) - primitive.xreplace({variable: lower})


def fresh_name(stem: str, *taken: Container[str]) -> str:
    """Return the first of ``stem1``, ``stem2`` and so on that is not taken."""
    names = (f"{stem}{number}" for number in itertools.count(1))
    return next(name for name in names if not any(name in group for group in taken))


def contains(interval: Interval, point: Expr) -> bool:
    """Whether a point lies in a closed interval. Where symbols leave that open, it does."""
    return point in interval or not any(gap.is_negative for gap in (point - interval[0], interval[1] - point))


def common_part(intervals: Iterable[Interval]) -> Interval | None:
    """Return the intersection of intervals that are numeric or the same, unless it has no length."""
    lowers, uppers = map(set, zip(*intervals, strict=True))
    lower, upper = max(lowers), min(uppers)
    return None if (upper - lower).is_nonpositive else (lower, upper)


def is_constant(expr: Expr) -> bool:
    return expr.is_Number or not expr.free_symbols & {x, s, t}
