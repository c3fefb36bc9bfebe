"""From a System or a Pie to the plant that a claim is about. Every step is exact, or lowers the rigor."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import sympy
from sympy import Expr, Rational

import opvar
from opvar import Opvar
from opvar.checker.enclosed import enclosed
from opvar.expressions import s, t, to_text, x
from opvar.scalars import substitute
from pde.conversion.arrangement import Arrangement, arrange
from pde.conversion.operators import Axis, on_probes
from pde.conversion.pipeline import prepared
from pde.conversion.rewrites.fluxes import read_system
from pde.conversion.rows import ONE, ZERO, Interval, LinearSystem, Role, Row, Term, Variable
from pde.conversion.taylor import Elimination, eliminate
from pde.errors import EquationError, UnsupportedError
from pde.pie import Pie
from pde.pie_parts import Component
from pde.proofs.claims import Claim
from pde.proofs.constants import with_rational_constants
from pde.proofs.drift import without_drift
from pde.proofs.energy import Rewritten, in_energy_variables
from pde.proofs.forms import unforced
from pde.proofs.plant import Plant, diagonal, is_polynomial, projections
from pde.proofs.rounding import conversion_rigor, with_polynomial_weights
from pde.system import System
from pde.terms import derivative_name

UNIT: Interval = ZERO, ONE
# Formulas are matched to this relative accuracy where nothing bounds what is left out.
FULL_ACCURACY = 1e-15
# A formula that needs a higher degree than this for each digit is left with a larger remainder.
_DEGREES_PER_DIGIT = 5.3
Values = Mapping[str, Rational]


@attrs.frozen
class Recipe:
    """The choices on the way to a plant. Each is valid whatever its value, so a file may state them.

    `energy` asks for energy variables, with the rate at which what they conserve is made to decay. `drift` is
    the slope of `without_drift`. Formulas are replaced by polynomials within the `tolerance`. `rounded` puts
    rationals in place of constants such as π.
    """

    energy: Rational | None = None
    drift: Expr = ZERO
    dual: bool = False
    tolerance: float = FULL_ACCURACY
    rounded: bool = False


@attrs.frozen
class RowMeaning:
    """What a row of T holds: its text, and the `piece` of the domain that it is a function on, if any."""

    text: str
    piece: Interval | None = None
    weight: Expr = ONE
    is_past: bool = False


@attrs.frozen(eq=False)
class PlantVariables:
    """What the `rows` of T and the entries of v stand for, the system's `domain`, and the `weight`."""

    rows: tuple[RowMeaning, ...]
    fundamental: tuple[RowMeaning, ...]
    domain: Interval
    weight: Opvar


class Subject:
    """A time-invariant System or Pie, with only the inputs and outputs that a claim names."""

    def __init__(self, system: Any, claim: Claim, caller: str = "a proof") -> None:
        self.system, self.claim = system, claim
        self.problem: LinearSystem | None = None
        self._realizations: dict[tuple[Any, ...], Realization] = {}
        if isinstance(system, System):
            own = system.subs({name: None for name, _, _ in claim.over}) if claim.over else system
            (
                own.subs({name: (a + b) / 2 for name, a, b in claim.over}) if claim.over else own
            ).require_numeric()
            self.symbols = {name: own.parameters[name] for name, _, _ in claim.over}
            self.problem = _with_ports(unforced(read_system(own)), claim)
            varying = any(term.coefficient.has(t) for term in self.problem.terms)
        elif isinstance(system, Pie):
            varying = not system.time_invariant
        else:
            raise EquationError(f"{caller} takes a pde.System or a Pie, not a {type(system).__name__}")
        if system.steady:
            raise UnsupportedError(f"{caller} needs a system that evolves in time, and this one has no t")
        if varying:
            raise UnsupportedError(
                f"{caller} needs coefficients that do not depend on t",
                "replace them by constants, or simulate",
            )
        if self.problem is None and system.lags:
            raise UnsupportedError(f"{caller} needs the delays inside the PIE", "pass the System")

    def realization(self, recipe: Recipe) -> Realization:
        key = recipe.energy, recipe.drift, recipe.dual
        if key not in self._realizations:
            kind = PieRealization if self.problem is None else RowRealization
            self._realizations[key] = kind(self, recipe)
        return self._realizations[key]

    def plant(self, recipe: Recipe, values: Values | None = None) -> Plant:
        """Return the exact plant, at the given values of the parameters of ``claim.over``."""
        plant = self.realization(recipe).plant(recipe.tolerance, values or {})
        return plant.map(with_rational_constants) if recipe.rounded else plant

    def rigor(self, recipe: Recipe) -> str:
        return "floating" if recipe.rounded else self.realization(recipe).rigor


def _with_ports(problem: LinearSystem, claim: Claim) -> LinearSystem:
    """Leave out the other outputs, and the other inputs: two solutions differ by one without them."""
    inputs = {name: each for name, each in problem.inputs.items() if name in claim.inputs}
    outputs = tuple((label, row) for label, row in problem.outputs if label.name in claim.outputs)
    absent, own = problem.inputs.keys() - inputs.keys(), attrs.evolve(problem, inputs=inputs, outputs=outputs)
    return (
        own.mapped(lambda row: row.with_terms(e for e in row.terms if e.name not in absent))
        if absent
        else own
    )


class Realization:
    """The operators of one PIE of a subject, before formulas and parameters are replaced."""

    domain: Interval
    rigor = "exact"

    def __init__(self, subject: Subject, recipe: Recipe) -> None:
        self.subject, self.dual = subject, recipe.dual
        self._plants: dict[tuple[Any, ...], Plant] = {}
        self._dropped: list[int] = []

    def plant(self, tolerance: float | None, values: Values) -> Plant:
        """Return the plant; with no `tolerance`, formulas stay the floating series that an Opvar makes."""
        key = tolerance if self.has_formulas else None, tuple(values.items())
        if key not in self._plants:
            plant = self._built(key[0], values)
            if self.dual:
                plant = plant.dual()
            elif not values and not self.has_formulas:
                while definition := plant.definition():
                    plant = plant.eliminated(*definition)
                    self._dropped.append(definition[0])
            self._plants[key] = plant
        return self._plants[key]

    def variables(self, values: Values) -> PlantVariables:
        weight, (rows, fundamental) = self.plant(None, values).weight, self._quantities

        def placed(each: RowMeaning) -> RowMeaning:
            return attrs.evolve(
                each, piece=each.piece and (_at(each.piece[0], values), _at(each.piece[1], values))
            )

        kept = list(fundamental if self.dual else rows)
        for index in self._dropped:
            del kept[index]
        domain = _at(self.domain[0], values), _at(self.domain[1], values)
        return PlantVariables(tuple(map(placed, kept)), tuple(fundamental), domain, weight)

    @cached_property
    def _quantities(self) -> tuple[list[RowMeaning], list[RowMeaning]]:
        return self._rows(), self._fundamental()

    @property
    def has_formulas(self) -> bool:
        raise NotImplementedError

    def _built(self, tolerance: float | None, values: Values) -> Plant:
        raise NotImplementedError

    def _rows(self) -> list[RowMeaning]:
        raise NotImplementedError

    def _fundamental(self) -> list[RowMeaning]:
        raise NotImplementedError


def _exact(operator: Opvar, tolerance: float | None) -> Any:
    """Return an Opvar, or an `Enclosed` if it is not a polynomial one."""
    if tolerance is None:
        return operator
    own = enclosed(operator, tolerance, math.ceil(-_DEGREES_PER_DIGIT * math.log10(tolerance)))
    return own if own.terms or own.rigor != "exact" else own.polynomial


def _norm(entries: Sequence[Component], values: Values) -> Opvar:
    """Return the operator of the square of a vector's norm. Each function is stretched over [0, 1]."""
    lengths = [ONE if e.piece is None else _at(e.piece[1] - e.piece[0], values) for e in entries]
    finite = sum(entry.piece is None for entry in entries)
    return diagonal(lengths, opvar.zero((finite, len(entries) - finite)).range)


def _at(expr: Expr, values: Values) -> Expr:
    return substitute(expr, values) if values and not expr.is_Number else expr


class RowRealization(Realization):
    """Made from the rows of a System."""

    def __init__(self, subject: Subject, recipe: Recipe) -> None:
        super().__init__(subject, recipe)
        assert subject.problem is not None
        problem = subject.problem if recipe.drift == 0 else without_drift(subject.problem, recipe.drift)
        self.rewritten = (
            Rewritten(problem) if recipe.energy is None else in_energy_variables(problem, recipe.energy)
        )
        self.domain, cut = problem.domain, prepared(self.rewritten.problem)
        self.rigor = conversion_rigor(self.rewritten.problem, cut)
        unit = attrs.evolve(cut.mapped(lambda row: _moved(row, self.domain, UNIT)), domain=UNIT)
        unit = attrs.evolve(unit, interior=tuple(itertools.starmap(_in_divergence_form, unit.equations)))
        self.parts: Arrangement = arrange(unit)
        if rounded := with_polynomial_weights(unit, self.parts.absorbed):
            self.parts, self.rigor = arrange(rounded), "floating"
        self.elimination: Elimination = eliminate(self.parts.basis)

    @cached_property
    def has_formulas(self) -> bool:
        coefficients = {term.coefficient for term in self.parts.system.terms if term.coefficient.args}
        return not all(each.is_polynomial(x, s) for each in coefficients)

    def _built(self, tolerance: float | None, values: Values) -> Plant:
        parts, probes = self.parts, self.elimination.probes
        probes = _exact(probes.subs(values) if probes.parameters else probes, tolerance)

        def operator(rows: Sequence[Row]) -> Any:
            terms: list[Sequence[Term]] = [row.terms for row in rows]
            if values:
                terms = [
                    [attrs.evolve(e, coefficient=_at(e.coefficient, values)) for e in own] for own in terms
                ]
            finite = sum(not row.distributed for row in rows)
            return _exact(on_probes(terms, finite, parts.basis.probe_axis, UNIT), tolerance) @ probes

        plant = Plant.of(operator(parts.left), operator(parts.right))
        inputs = Axis.of_probes(parts.basis.free).indices(parts.basis.groups[1])
        plant = attrs.evolve(
            plant,
            C=operator(parts.output),
            W=opvar.identity(plant.source)[inputs, :],
            input_norm=_norm(parts.layout.inputs, values),
            output_norm=_norm(parts.layout.outputs, values),
        )
        weights = [_weight(row) for row in parts.left]
        if self.dual or set(weights) == {ONE}:
            return plant
        plain = [row if w == 1 else row.times(1 / w) for row, w in zip(parts.left, weights, strict=True)]
        return attrs.evolve(plant, U=operator(plain), weight=diagonal(weights, plant.space))

    def _rows(self) -> list[RowMeaning]:
        system, rows = self.parts.system, []
        functions = (system.states[name] for name in system.functions)
        for row in self.parts.left:
            state, weight = next(functions) if row.distributed else None, _weight(row)
            plain = _moved(row if weight == 1 else row.times(1 / weight), UNIT, self.domain)
            text = to_text(sympy.Add(*map(self._named, plain.terms))) if row.terms else ""
            if state is None or state.label.piece is None:
                rows.append(RowMeaning(text))
                continue
            lower, upper = state.label.piece
            weight = sympy.factor(weight.xreplace({x: (x - lower) / (upper - lower)}))
            rows.append(RowMeaning(text, state.label.piece, weight, state.kind is Role.DELAY))
        return rows

    def _named(self, term: Term) -> Expr:
        variable = self.parts.system.variable(term.name)
        if variable.definition:
            parts = (attrs.evolve(part, dx=part.dx + term.dx) for part in variable.definition)
            return term.coefficient * sympy.Add(*map(self._named, parts))
        name = derivative_name(_shown(variable), term.dx, term.dt)
        if term.limits:
            return sympy.Symbol(f"an integral of {name}")
        if term.at not in (None, x):
            name += f"({to_text((variable.label.piece or self.domain)[term.at != self.domain[0]])})"
        return term.coefficient * sympy.Symbol(name)

    def _fundamental(self) -> list[RowMeaning]:
        shifted, found = {shift.name for shift in self.parts.basis.shifts}, []
        for (name, dx, at), label in zip(
            self.parts.basis.groups[0], self.parts.layout.fundamental, strict=True
        ):
            typed = self.rewritten.typed(Term(ONE, _shown(self.parts.system.states[name]), at, dx))
            plain = at == x and name not in shifted
            found.append(
                RowMeaning(
                    derivative_name(typed.name, typed.dx, typed.dt) if plain else label.name, label.piece
                )
            )
        return found


def _shown(variable: Variable) -> str:
    return f"past({variable.parent})" if variable.kind is Role.DELAY else variable.label.name


def _weight(row: Row) -> Expr:
    """Return the factor of a function under d/dt, if it is a polynomial that vanishes at an end; else one."""
    if len(row.terms) != 1 or not row.terms[0].local:
        return ONE
    factor = row.terms[0].coefficient
    if factor.free_symbols != {x} or not factor.is_polynomial(x):
        return ONE
    return factor if any(sympy.expand(factor.xreplace({x: end})) == 0 for end in UNIT) else ONE


def _in_divergence_form(name: str, row: Row) -> Row:
    """Multiply ``x u_t = x u_xx + m u_x`` by ``x^(m - 1)``, which gives the natural weight of a ball."""
    own, rates = row.static_coefficients(name), [term for term in row.terms if term.dt]
    if max(own, default=0) != 2 or 1 not in own or _weight(Row(row.text, tuple(rates))) == 1:
        return row
    for end, distance in ((ZERO, x), (ONE, 1 - x)):
        power = (own[1] / own[2].diff(x)).xreplace({x: end})
        if own[2].xreplace({x: end}) == 0 and power in (2, 3, 4):
            return row.times(distance ** (power - 1))
    return row


def _moved(row: Row, old: Interval, new: Interval) -> Row:
    """Return the row after the affine change of x that takes one interval to the other."""
    if old == new:
        return row
    ratio = (old[1] - old[0]) / (new[1] - new[0])
    change, ends = {v: old[0] + ratio * (v - new[0]) for v in (x, s)}, dict(zip(old, new, strict=True))

    def moved(term: Term) -> Term:
        coefficient = term.coefficient.xreplace(change) * ratio ** (bool(term.limits) - term.dx)
        limits = term.limits and (ends.get(term.limits[0], x), ends.get(term.limits[1], x))
        return attrs.evolve(term, coefficient=coefficient, at=ends.get(term.at, term.at), limits=limits)

    return attrs.evolve(row, terms=tuple(map(moved, row.terms)))


class PieRealization(Realization):
    """Made from the operators of a Pie."""

    def __init__(self, subject: Subject, recipe: Recipe) -> None:
        super().__init__(subject, recipe)
        if recipe.energy is not None or recipe.drift != 0:
            raise UnsupportedError("a Pie cannot be rewritten in other variables", "pass the System")
        self.pie: Pie = subject.system
        self.domain = sympy.S(self.pie.T.domain.lower), sympy.S(self.pie.T.domain.upper)
        self.operators = [getattr(self.pie, name) for name in ("T", "Tw", "A", "B", "C", "D")]
        free = {symbol.name for op in self.operators for symbol in op.parameters}
        if names := sorted(free - {name for name, _, _ in subject.claim.over}):
            raise EquationError(f"numbers are needed, but {', '.join(names)} has no value")

    @cached_property
    def has_formulas(self) -> bool:
        return not all(is_polynomial(operator) for operator in self.operators)

    def _built(self, tolerance: float | None, values: Values) -> Plant:
        layout, claim = self.pie.layout, self.subject.claim
        inputs = [k for k, entry in enumerate(layout.inputs) if entry.name in claim.inputs]
        outputs = [k for k, entry in enumerate(layout.outputs) if entry.name in claim.outputs]
        T, Tw, A, B, C, D = (_on_unit(_exact(op.subs(values), tolerance)) for op in self.operators)
        chosen = opvar.identity(B.source)[:, inputs]
        state, W = projections(T.source, chosen.source)
        T, A, C = (own @ state + more @ (chosen @ W) for own, more in ((T, Tw), (A, B), (C, D)))
        return attrs.evolve(
            Plant.of(T, A),
            C=opvar.identity(C.range)[outputs, :] @ C,
            W=W,
            input_norm=_norm([layout.inputs[k] for k in inputs], values),
            output_norm=_norm([layout.outputs[k] for k in outputs], values),
        )

    def _rows(self) -> list[RowMeaning]:
        return [RowMeaning("T v", entry.piece) for entry in self.pie.layout.fundamental]

    def _fundamental(self) -> list[RowMeaning]:
        return [RowMeaning(entry.name, entry.piece) for entry in self.pie.layout.fundamental]


def _on_unit(operator: Any) -> Any:
    lower, upper = operator.domain.lower, operator.domain.upper
    if (lower, upper) == (0, 1):
        return operator
    if isinstance(operator, Opvar):
        return operator.on_interval(UNIT)
    # The change scales all norms of functions alike. Bounds on slopes would scale too, and are dropped.
    terms = [e._replace(left=_on_unit(e.left), right=_on_unit(e.right), slopes=None) for e in operator.terms]
    return attrs.evolve(operator, polynomial=_on_unit(operator.polynomial), terms=terms)
