"""From a System or a PIE on a box to the rows that the numerical methods take."""

from collections.abc import Mapping

import attrs
import sympy
from sympy import Expr, Symbol

from galerkin.errors import GalerkinError
from galerkin.signals import Signal
from opvar.expressions import t, to_text
from pde.box.assembly import BoxPie
from pde.box.delays import with_past_states
from pde.box.quantities import Quantity, value_of
from pde.box.reading import MAX_TIME_ORDER, read_box
from pde.box.rows import BoxRow, BoxSystem, BoxTerm
from pde.errors import UnsupportedError
from pde.system import System
from pde.terms import differentiate

_ZERO = sympy.S.Zero


def is_on_box(problem: object) -> bool:
    """Whether it is a System or a PIE in several space variables, or with a delayed field."""
    return isinstance(problem, BoxPie) or (isinstance(problem, System) and problem.on_box)


def rows_of(problem: System | BoxPie, free: Symbol | None = None) -> BoxSystem:
    """Return the rows, in which no parameter but the `free` one may lack a value."""
    box = problem.box if isinstance(problem, BoxPie) else read_box(problem, problem.linear_form)
    parts = [
        *box.space.values(),
        *((a.coefficient, a.lag, a.window or ()) for r in box.rows for a in r.terms),
    ]
    known = {t, free, *box.space}
    if unset := sorted(s.name for s in sympy.Tuple(*parts).free_symbols - known if not s.name.endswith("'")):
        raise GalerkinError(
            f"numbers are needed, but {', '.join(unset)} has no value",
            f"use system.subs({{'{unset[0]}': ...}})",
        )
    return box


def require_time_invariance(box: BoxSystem, caller: str) -> None:
    if box.steady:
        raise GalerkinError(
            f"{caller} needs a system that depends on time",
            'for the values of a parameter at which it has a solution, give eigenvalues parameter="name"',
        )
    for row in [*box.rows, *box.outputs.values()]:
        if any(term.coefficient.has(t) for term in row.terms):
            raise GalerkinError(
                f"{caller} needs coefficients that are constant in time, unlike those of {row}",
                "freeze them, or simulate the system",
            )


def homogeneous(box: BoxSystem, *, inputs: bool = False) -> BoxSystem:
    """Return the system without forcing and initial data, and without inputs and outputs unless asked for."""

    def bare(row: BoxRow) -> BoxRow:
        terms = tuple(term for term in row.terms if inputs or term.name in box.states)
        return attrs.evolve(row, terms=terms, known=_ZERO)

    box = attrs.evolve(box.mapped(bare), initial={}, history={})
    return box if inputs else attrs.evolve(box, inputs={}, outputs={})


def without_windows(box: BoxSystem) -> BoxSystem:
    """Return the system with its past as a state if it integrates over that."""
    rows = [*box.rows, *box.readouts.values()]
    return with_past_states(box) if any(term.window for row in rows for term in row.terms) else box


def with_parameter_as_rate(box: BoxSystem, parameter: Symbol) -> BoxSystem:
    """Return the system in which each power of the parameter is a time derivative."""

    def rates(term: BoxTerm, row: BoxRow) -> list[BoxTerm]:
        series = term.coefficient.as_poly(parameter) if term.coefficient.has(parameter) else None
        if series is None and not term.coefficient.has(parameter):
            return [term]
        if series is None or series.degree() > MAX_TIME_ORDER:
            raise UnsupportedError(
                f"in {row}: {to_text(term.coefficient)} is not linear or quadratic in {parameter}",
                "multiply the equation by its denominators, or rename the parameter",
            )
        return [attrs.evolve(term, coefficient=value, dt=power) for (power,), value in series.terms()]

    timed = box.mapped(lambda row: row.with_terms(new for term in row.terms for new in rates(term, row)))
    if not any(row.time_order for row in timed.rows):
        raise GalerkinError(f"{parameter} multiplies no state", "name the parameter of the eigenproblem")
    return attrs.evolve(timed, steady=False)


def with_inputs(box: BoxSystem, signals: Mapping[str, Signal]) -> BoxSystem:
    """Return the system with each input replaced by its signal, which is zero before t = 0."""

    def known(term: BoxTerm, row: BoxRow) -> Expr:
        expr = signals[term.name].expr
        for _ in range(term.dt):
            expr = differentiate(expr, t)
        whole = Quantity(box.space, box.inputs[term.name], None, expr.xreplace({t: t - term.lag}))
        value = value_of(term, whole, row.axes).known
        return sympy.Piecewise((value, t >= term.lag), (_ZERO, True)) if term.lag and value != 0 else value

    def bound(row: BoxRow) -> BoxRow:
        given = [known(term, row) for term in row.terms if term.name in box.inputs]
        terms = tuple(term for term in row.terms if term.name not in box.inputs)
        return attrs.evolve(row, terms=terms, known=sympy.Add(row.known, *given))

    return attrs.evolve(box.mapped(bound), inputs={}) if box.inputs else box
