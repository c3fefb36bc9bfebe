"""Lay out a problem of first order in time: the entries of v, w and h, and the rows of each side."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial

import attrs
import numpy as np
import sympy
from sympy import Expr

from opvar.expressions import s, t, to_text, x
from pde.conversion.generic_point import size_ratio
from pde.conversion.matching import best_matching
from pde.conversion.pivots import Monomial, Plan, plan_elimination, refuse_dependent
from pde.conversion.rows import ONE, ZERO, LinearSystem, Probe, Row, Term
from pde.conversion.taylor import Shift, TaylorBasis
from pde.pie_parts import Component, Layout
from pde.terms import Unknown, derivative_name


@attrs.frozen
class Arrangement:
    """A PIE whose four sides are still rows of terms, and the `basis` that turns them into operators."""

    system: LinearSystem
    basis: TaylorBasis
    layout: Layout
    left: tuple[Row, ...]
    right: tuple[Row, ...]
    output: tuple[Row, ...]
    primary: tuple[Row, ...]
    absorbed: tuple[Row, ...]


def arrange(system: LinearSystem) -> Arrangement:
    plan, absorbed, others = split_conditions(system)
    solved = tuple(_probe(system, constant) for constant in plan.solved)
    fundamental = tuple(probe for probe in _unknowns(system) if probe not in solved)
    rows = [*_finite_rows(others, fundamental), *system.interior]
    inputs = sorted(system.inputs.items(), key=lambda item: item[1].distributed)
    outputs = sorted(system.outputs, key=lambda output: output[1].distributed)
    typed = [name for name in (*system.finite, *system.functions) if not system.states[name].parent]
    sides = (
        tuple(map(_left_side, rows)),
        tuple(map(_right_side, rows)),
        tuple(row for _, row in outputs),
        tuple(_itself(system, name) for name in typed),
    )
    conditions, data = _with_data(absorbed)
    every_row = (*conditions, *(row.terms for side in sides for row in side))
    basis = TaylorBasis(
        system.domain,
        (fundamental, tuple(signal.term(name).probe for name, signal in inputs), data),
        solved,
        conditions,
        tuple(_shift(system, *pair) for pair in plan.shifts),
        tuple(dict.fromkeys(term.probe for terms in every_row for term in terms)),
    )
    layout = Layout(
        tuple(_fundamental_label(system, probe, basis.shifts) for probe in fundamental),
        tuple(system.states[name].label for name in typed),
        tuple(signal.label for _, signal in inputs),
        tuple(label for label, _ in outputs),
        system.vectors,
        partial(_meanings, system),
    )
    return Arrangement(system, basis, layout, *sides, tuple(absorbed))


def split_conditions(system: LinearSystem) -> tuple[Plan, list[Row], list[Row]]:
    """Return the plan, the pointwise rows that it absorbs, and those that stay rows of the PIE."""
    static = [
        row for row in system.pointwise if not any(term.dt or term.coefficient.has(t) for term in row.terms)
    ]
    moving = {term.name for term in system.terms if term.dt}
    orders = {name: system.states[name].order for name in system.functions}
    # With nothing else in v, the algebraic states stay, so that a PIE is never empty.
    others_exist = bool(orders or moving & system.states.keys())
    algebraic = [name for name in system.finite if name not in moving and others_exist]
    plan = plan_elimination([row.terms for row in static], orders, algebraic, system.domain)
    absorbed = [static[index] for index in plan.absorbed]
    taken = set(map(id, absorbed))
    others = [row for row in system.pointwise if id(row) not in taken]
    if others:
        refuse_dependent(system)
    return plan, absorbed, others


def _with_data(absorbed: Sequence[Row]) -> tuple[tuple[tuple[Term, ...], ...], tuple[Probe, ...]]:
    """Return the conditions with an entry of h in place of each known part, and those entries."""
    conditions = []
    data: list[Term] = []
    for row in absorbed:
        if row.known != 0:
            data.append(Term(-ONE, f"h {len(data) + 1}"))
        conditions.append((*row.terms, data[-1]) if row.known != 0 else row.terms)
    return tuple(conditions), tuple(term.probe for term in data)


def _probe(system: LinearSystem, constant: Monomial) -> Probe:
    return *constant, system.domain[0] if system.states[constant[0]].distributed else None


def _unknowns(system: LinearSystem) -> Iterator[Probe]:
    orders = {name: system.states[name].order for name in system.functions}
    yield from ((name, 0, None) for name in system.finite)
    yield from ((name, dx, system.domain[0]) for name, order in orders.items() for dx in range(order))
    yield from ((name, order, x) for name, order in orders.items())


def _shift(system: LinearSystem, constant: Monomial, higher: Monomial) -> Shift:
    """Scale a shift to the units of the derivative it is added to, or it would swamp it or be lost."""
    name, degree = higher
    factor = (system.domain[1] - system.domain[0]) ** (constant[1] - degree)
    if name != constant[0]:
        factor *= size_ratio(system, name, constant[0])
    return Shift(_probe(system, constant), name, degree, factor)


def _finite_rows(rows: Sequence[Row], fundamental: Sequence[Probe]) -> list[Row]:
    """Order the finite rows as the finite entries of v, so that T is diagonal where it can be."""
    columns = {probe[0]: index for index, probe in enumerate(fundamental[: len(rows)])}
    weights = np.eye(len(rows))
    for index, row in enumerate(rows):
        for term in (term for term in row.terms if term.name in columns):
            # A time derivative outweighs a plain term, and that the order as typed.
            weights[columns[term.name], index] += 100 * term.dt + 2
    return [rows[index] for index in best_matching(weights) or ()]


def _left_side(row: Row) -> Row:
    return Row(
        row.text, tuple(attrs.evolve(term, dt=0) for term in row.terms if term.dt), ZERO, row.distributed
    )


def _right_side(row: Row) -> Row:
    if not row.time_order:
        return row
    return attrs.evolve(row, terms=tuple(term for term in row.terms if not term.dt)).times(-ONE)


def _itself(system: LinearSystem, name: str) -> Row:
    state = system.states[name]
    return Row(name, (state.term(name),), ZERO, state.distributed)


def _meanings(system: LinearSystem) -> dict[str, Expr]:
    """Return what the added states stand for. A momentum that is cut into pieces is left out."""
    added = [state for state in system.states.values() if state.meaning or state.definition]
    pieces = Counter(state.label.name for state in added)
    return {
        state.label.name: sympy.Add(*(_formula(term, system) for term in state.meaning or state.definition))
        for state in added
        if state.meaning or (pieces[state.label.name] == 1 and state.label.piece in (None, system.domain))
    }


def _formula(term: Term, system: LinearSystem) -> Expr:
    axes = {x: (term.at, term.dx)} if term.at is not None else {}
    axes |= {} if system.steady else {t: (t - term.lag, term.dt)}
    unknown = Unknown.of(term.name, list(axes), *zip(*axes.values(), strict=True))
    limits = term.limits or term.window
    return sympy.Integral(term.coefficient * unknown, (s, *limits)) if limits else term.coefficient * unknown


def _name(system: LinearSystem, probe: Probe) -> str:
    label = system.states[probe[0]].label
    name = derivative_name(label.name, probe[1])
    return f"{name}({to_text(label.piece[0])})" if label.piece and probe[2] != x else name


def _fundamental_label(system: LinearSystem, probe: Probe, shifts: Sequence[Shift]) -> Component:
    name = _name(system, probe)
    if probe[2] != x:
        return Component(name)
    for shift in (shift for shift in shifts if shift.name == probe[0]):
        weight = shift.weight(probe[1], system.domain[0])
        name += " + " + to_text(sympy.Mul(weight, sympy.Symbol(_name(system, shift.constant))))
    return attrs.evolve(system.states[probe[0]].label, name=name)
