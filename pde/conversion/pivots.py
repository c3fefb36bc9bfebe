"""Decide which constants of Taylor's formula the boundary conditions eliminate."""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import cache

import attrs
import numpy as np

from opvar.expressions import s
from opvar.numerics.gauss import gauss_rule
from pde.conversion.echelon import CancellationRow, reduce_rows
from pde.conversion.generic_point import RATE, generic_value
from pde.conversion.rows import Interval, LinearSystem, Row, Term
from pde.errors import IllPosedError

# A state and a degree: that monomial in the state. Below the state's order it is a Taylor constant.
Monomial = tuple[str, int]

# An end this close to insulated would put 1/_WEAK into T, and cost as many digits.
_WEAK = 1e-4
# Integral conditions are weighed by Gauss's rule of this order, on as many panels.
_PANELS = 16
# Conditions past this number seldom fall on one state, and so need no further degrees.
_MOST_ON_ONE_STATE = 8


@attrs.frozen
class Plan:
    """The conditions to absorb, the unknowns they give, and the shifts of the fundamental state.

    A shift lets a free constant carry a monomial of higher degree, which the conditions do see.
    """

    absorbed: tuple[int, ...]
    solved: tuple[Monomial, ...]
    shifts: tuple[tuple[Monomial, Monomial], ...]


def plan_elimination(
    conditions: Sequence[Sequence[Term]],
    orders: Mapping[str, int],
    algebraic: Sequence[str],
    domain: Interval,
) -> Plan:
    """Absorb as many conditions as there are Taylor constants and algebraic states to solve them for."""
    plan = _plan(conditions, orders, algebraic, domain, 0)
    if len(plan.absorbed) < len(conditions) or plan.shifts:
        plan = _plan(conditions, orders, algebraic, domain, _reach(orders, len(conditions)))
    return plan


def _reach(orders: Mapping[str, int], count: int) -> int:
    """How many degrees past its order a state needs for any independent conditions to tell apart."""
    return 2 * max(orders.values(), default=0) + min(count, _MOST_ON_ONE_STATE) + 2


def _plan(
    conditions: Sequence[Sequence[Term]],
    orders: Mapping[str, int],
    algebraic: Sequence[str],
    domain: Interval,
    reach: int,
) -> Plan:
    rows = {index: _on_monomials(terms, orders, domain, reach) for index, terms in enumerate(conditions)}
    constants = [(name, degree) for name, order in orders.items() for degree in range(order)]
    finite = [(name, 0) for name in algebraic]
    pivots = reduce_rows(rows, lambda row: _firm_constant(row, orders) or row.least_cancelled(finite))
    free = [constant for constant in constants if constant not in pivots.values()]
    higher = [(name, order + extra) for extra in range(reach) for name, order in orders.items()]
    spare = iter(free if reach else ())

    def lowest(row: CancellationRow) -> Monomial | None:
        found = next(filter(row.nonzero, higher), None) or row.least_cancelled(free)
        return found if found and next(spare, None) else None

    late = reduce_rows(rows, lowest)
    free = [constant for constant in free if constant not in late.values()]
    shifts = []
    for monomial in (pivot for pivot in late.values() if pivot in higher):
        constant = min(free, key=lambda constant: constant[0] != monomial[0])
        free.remove(constant)
        shifts.append((constant, monomial))
    solved = [pivot for pivot in (*pivots.values(), *late.values()) if pivot not in higher]
    return Plan(
        tuple(sorted({*pivots, *late})), (*solved, *(constant for constant, _ in shifts)), tuple(shifts)
    )


def _firm_constant(row: CancellationRow, orders: Mapping[str, int]) -> Monomial | None:
    """Return a row's largest constant in some state, unless that is tiny beside what cancelled there."""
    for name in dict.fromkeys(column[0] for column in row.values):
        columns = [(name, degree) for degree in range(orders.get(name, 0)) if (name, degree) in row.values]
        if columns:
            best = max(columns, key=lambda column: abs(row.values[column]))
            if abs(row.values[best]) > _WEAK * max(row.sizes[column] for column in columns):
                return best
    return None


def _on_monomials(
    terms: Sequence[Term], orders: Mapping[str, int], domain: Interval, reach: int
) -> CancellationRow:
    """Return a row's value on each power of ``(x - a)/(b - a)`` in each state, and on finite variables."""
    row = CancellationRow()
    a, b = map(generic_value, domain)
    for term in terms:
        scale = RATE**term.dt / (b - a) ** term.dx
        if term.at is None:
            row.add((term.name, 0), scale * generic_value(term.coefficient))
            continue
        degrees = range(term.dx, orders.get(term.name, 0) + reach)
        if term.limits:
            nodes, weights = _quadrature()
            values = scale * (b - a) * weights * generic_value(term.coefficient, {s: a + (b - a) * nodes})
            for degree in degrees:
                parts = math.perm(degree, term.dx) * values * nodes ** (degree - term.dx)
                row.add((term.name, degree), parts.sum(), abs(parts).sum())
        else:
            value = scale * generic_value(term.coefficient)
            for degree in degrees[:1] if term.at == domain[0] else degrees:
                row.add((term.name, degree), math.perm(degree, term.dx) * value)
    return row


@cache
def _quadrature() -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = gauss_rule(_PANELS, 0, 1)
    return (np.arange(_PANELS)[:, None] + nodes).ravel() / _PANELS, np.tile(weights, _PANELS) / _PANELS


def _dependent(system: LinearSystem, *, leading: bool) -> dict[int, CancellationRow]:
    """Return the pointwise rows that elimination empties; with `leading`, of their highest rates alone."""
    orders = {name: system.states[name].order for name in system.functions}
    reach = _reach(orders, len(system.pointwise))
    rows = {}
    for index, row in enumerate(system.pointwise):
        terms = [term for term in row.terms if term.name in system.states]
        lowest = max((term.dt for term in terms), default=0) if leading else 0
        rows[index] = _on_monomials(
            [term for term in terms if term.dt >= lowest], orders, system.domain, reach
        )
        rows[index].add(index, 1)
    reduce_rows(rows, lambda row: row.least_cancelled(key for key in row.values if isinstance(key, tuple)))
    return rows


def refuse_dependent(system: LinearSystem) -> None:
    """Refuse pointwise rows of which one follows from the others, or contradicts them."""
    # The highest rates are few, and if they are independent then so are the rows.
    rows = _dependent(system, leading=True) and _dependent(system, leading=False)
    for emptied in itertools.islice(rows.values(), 1):
        involved: list[Row] = [row for index, row in enumerate(system.pointwise) if emptied.nonzero(index)]
        if len(involved) == 1:
            raise IllPosedError(f"{involved[0]} puts no condition on the present state", "replace it")
        raise IllPosedError(
            f"the conditions {', '.join(map(str, involved))} are dependent: one repeats the others or "
            "contradicts them",
            "replace it by a condition that says something new",
        )
