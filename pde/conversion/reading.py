"""From a LinearForm to a LinearSystem: place each term in space and time, and pair rows with states."""

from collections.abc import Mapping

import attrs
import numpy as np
import sympy
from sympy import Expr, Symbol

from opvar.expressions import s, t, to_text, x
from pde.conversion.branches import SWITCHES
from pde.conversion.matching import best_matching
from pde.conversion.rewrites.memory import WHOLE_PAST, with_memory_states
from pde.conversion.rows import (
    ONE,
    ZERO,
    Interval,
    LinearSystem,
    Row,
    Term,
    Variable,
    common_part,
    is_constant,
    merged,
)
from pde.equation import naming
from pde.errors import IllPosedError, UnsupportedError
from pde.linear import LinearEquation, LinearForm, LinearTerm
from pde.pie_parts import Component

MAX_ORDER = 12
# An equation belongs to a state by these traits of its terms, each outweighing those after it: the order in
# time, the order in x, being taken at x, and standing in the same place of the list.
_PRIORITIES = (1000, 10, 5, 1)


class AdvanceInTimeError(UnsupportedError):
    """A term is taken at a later time: its delay is negative."""


@attrs.frozen
class DeclaredVariables:
    """What the conversion needs beside the equations. The fields are those of a System."""

    domain: Interval | None
    states: Mapping[str, tuple[Symbol, ...]]
    inputs: Mapping[str, tuple[Symbol, ...]] = attrs.field(factory=dict)
    initial: Mapping[tuple[str, int], Expr] = attrs.field(factory=dict)
    history: Mapping[str, Expr] = attrs.field(factory=dict)
    intervals: Mapping[str, Interval] = attrs.field(factory=dict)
    vectors: Mapping[str, tuple[str, ...]] = attrs.field(factory=dict)


def read_problem(form: LinearForm, declared: DeclaredVariables) -> LinearSystem:
    domain = declared.domain or (ZERO, ONE)
    if declared.intervals and not all(
        end.is_number for ends in (domain, *declared.intervals.values()) for end in ends
    ):
        raise UnsupportedError(
            "the ends of the intervals and of the domain must be numbers, so that their order is known",
            "give their parameters values",
        )
    interior = [_row(equation, True) for equation in form.interior]
    orders = dict.fromkeys([*declared.states, *declared.inputs], 0)
    for term in (term for row in interior for term in row.terms):
        if term.at in (x, s) and term.name in declared.states:
            orders[term.name] = max(orders[term.name], term.dx)

    def variable(name: str, variables: tuple[Symbol, ...]) -> Variable:
        given = max((order + 1 for state, order in declared.initial if state == name), default=0)
        return Variable(
            Component(name, declared.intervals.get(name, domain) if x in variables else None, orders[name]),
            tuple(declared.initial.get((name, order)) for order in range(given)),
            declared.history.get(name),
        )

    outputs = {name: _row(output, None) for name, output in form.outputs.items()}
    system = LinearSystem(
        domain,
        not any(t in variables for variables in declared.states.values()),
        {name: variable(name, variables) for name, variables in declared.states.items()},
        {name: variable(name, variables) for name, variables in declared.inputs.items()},
        tuple(interior),
        tuple(_row(equation, False) for equation in form.pointwise),
        tuple((Component(name, _output_interval(row, declared)), row) for name, row in outputs.items()),
        vectors=declared.vectors,
    )
    _check_derivatives(system)
    system = with_memory_states(system)
    return attrs.evolve(system, interior=_paired(system))


def _output_interval(row: Row, declared: DeclaredVariables) -> Interval | None:
    """Return where all the states exist that an output takes at x, unless where() confines them."""
    if not row.distributed:
        return None
    own = [
        declared.intervals[term.name]
        for term in row.terms
        if term.name in declared.intervals
        and x in (term.at, *(term.limits or ()))
        and not term.coefficient.has(*SWITCHES)
    ]
    if (common := common_part([declared.domain or (ZERO, ONE), *own])) is None:
        raise UnsupportedError(
            f"{row} joins states that have no part of the domain in common",
            "choose between them by place, as in where(x < 1, A, B)",
        )
    return common


def _row(equation: LinearEquation, distributed: bool | None) -> Row:
    with naming(equation.text):
        terms = merged(map(_term, equation.terms))
    if distributed is None:
        parts = [
            equation.known,
            *(part for term in terms for part in (term.coefficient, *(term.limits or ()))),
        ]
        distributed = any(term.at == x for term in terms) or any(x in part.free_symbols for part in parts)
    return Row(equation.text, terms, equation.known, distributed)


def _term(term: LinearTerm) -> Term:
    unknown = term.unknown
    if term.fractional:
        raise UnsupportedError(f"{term} is a fractional derivative, which has no PIE")
    variables = unknown.variables
    places, orders = (dict(zip(variables, values, strict=True)) for values in (unknown.point, unknown.orders))
    at, time = places.get(x), places.get(t, t)
    if at is not None and at not in (x, s) and not is_constant(at):
        raise UnsupportedError(
            f"{to_text(unknown)} is taken at a moving point",
            "a PIE has states at x, at fixed points, and at s under an integral",
        )
    placed = Term(term.coefficient, unknown.name, at, orders.get(x, 0), orders.get(t, 0))
    if term.limits and time.has(s):
        return _over_past(placed, term, time)
    for limit in term.limits or ():
        if limit != x and not is_constant(limit):
            raise UnsupportedError(
                f"{term} has the limit {to_text(limit)}", "a limit must be x or a fixed point"
            )
    if time == t and not term.limits:
        return placed
    return attrs.evolve(placed, limits=term.limits, lag=_checked_lag(sympy.expand(t - time), term))


def _over_past(placed: Term, term: LinearTerm, time: Expr) -> Term:
    """Rewrite an integral over time as one over the lag."""
    slope = time.diff(s)
    if placed.at == s or not is_constant(slope) or term.limits is None:
        raise UnsupportedError(f"{term} mixes space and time, or is not linear in s", "write it as z(t - s)")
    first, last = (sympy.expand(t - time.xreplace({s: end})) for end in term.limits)
    old_variable = sympy.expand((t - s - time.xreplace({s: ZERO})) / slope)
    coefficient = -term.coefficient.xreplace({s: old_variable}) / slope
    if last == 0 or (first - last).is_positive or (slope.is_positive and not (last - first).is_positive):
        first, last, coefficient = last, first, -coefficient
    if (first, last) != WHOLE_PAST:
        first, last = _checked_lag(first, term), _checked_lag(last, term)
    return attrs.evolve(placed, coefficient=coefficient, lag=s, window=(first, last))


def _checked_lag(lag: Expr, term: LinearTerm) -> Expr:
    if not is_constant(lag):
        raise UnsupportedError(f"the delay of {term} varies", "a delay must be constant, as in z(t - 1)")
    if lag.is_number and not lag.is_nonnegative:
        raise AdvanceInTimeError(
            f"{term} is an advance in time, and the present cannot depend on the future",
            "shift t so that every term is taken now or earlier",
        )
    return lag


def _check_derivatives(system: LinearSystem) -> None:
    for row in system.rows:
        for term in row.terms:
            variable = system.variable(term.name)
            if max(term.dx, term.dt) > MAX_ORDER:
                raise UnsupportedError(f"in {row}: {term} is past the limit of {MAX_ORDER} derivatives")
            if term.name in system.inputs and variable.distributed and (term.dx or term.at_point):
                raise UnsupportedError(
                    f"in {row}: a distributed input has no derivative in x and no point values",
                    f"declare {term} as an input of its own",
                )
            if term.dx > variable.order and not term.at_point:
                raise UnsupportedError(
                    f"in {row}: {term} is of higher order in x than the equations, which differentiate "
                    f"{term.name} {variable.order} time(s)",
                    "use them to write it with lower derivatives",
                )


def _paired(system: LinearSystem) -> tuple[Row, ...]:
    """Order the interior rows as their states: by time derivative first, then by space derivative."""
    columns = {name: index for index, name in enumerate(system.functions)}
    weights = np.full((len(columns), len(columns)), -np.inf)
    for index, row in enumerate(system.interior):
        for term in row.terms:
            if term.at in (x, s) and term.name in columns and term.lag == 0:
                column = columns[term.name]
                weight = int(np.dot(_PRIORITIES, (term.dt, term.dx, term.local, index == column)))
                weights[column, index] = max(weights[column, index], weight)
    order = best_matching(weights)
    if order is None:
        raise IllPosedError(
            f"the equations {', '.join(map(str, system.interior))} do not determine "
            f"{', '.join(columns)}: each of these states needs an equation of its own in which it "
            "occurs at x, without a delay"
        )
    return tuple(system.interior[index] for index in order)
