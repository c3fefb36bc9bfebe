"""Refuse what is certainly ill-posed. The tests pass what they cannot decide."""

import cmath
import random
from collections.abc import Sequence

import numpy as np

from opvar.expressions import s, to_text, x
from opvar.expressions.features import PROBE_FRACTIONS
from pde.conversion.branches import SWITCHES
from pde.conversion.checks.counting import completed, interval_advice
from pde.conversion.checks.modes import FastMode, entering_modes
from pde.conversion.echelon import ROUNDING, CancellationRow, reduce_rows
from pde.conversion.generic_point import RATE, generic_value
from pde.conversion.pivots import refuse_dependent
from pde.conversion.rewrites.ends import with_traces
from pde.conversion.rewrites.pieces import cut
from pde.conversion.rows import Interval, LinearSystem, Row, Term
from pde.errors import IllPosedError, UnsupportedError


def well_posed(system: LinearSystem, t_end: float | None) -> LinearSystem:
    """Return the problem with the conditions that its equations imply, unless it is ill-posed."""
    _refuse_first_kind(system)
    modes_by_time = entering_modes(system, t_end)
    for modes in modes_by_time[:1]:
        _refuse_turning_flow(system, modes)
    complete = completed(system, lambda rest: not any(_misplaced(rest, modes) for modes in modes_by_time))
    for modes in modes_by_time:
        if fault := _misplaced(system, modes):
            refuse_dependent(cut(with_traces(system), at_forcing=False))  # the plainer cause, if it is one
            later = "" if modes is modes_by_time[0] else " later in the run, where a speed changes sign"
            raise IllPosedError(
                f"the problem is ill-posed{later}: {fault[0]}", interval_advice(system) or fault[1]
            )
    return complete


def _refuse_first_kind(system: LinearSystem) -> None:
    for name, row in system.equations:
        terms = [term for term in row.terms if term.at in (x, s) and term.name in system.states]
        if all(
            term.limits and x not in term.limits and not term.coefficient.has(*SWITCHES) for term in terms
        ):
            raise IllPosedError(
                f"{row} is a Fredholm equation of the first kind, which is ill-posed: the state occurs "
                "only under an integral that smooths it",
                f"regularise it with a small term in {terms[0].name}(x)",
            )
        if system.steady and len(terms) == len(row.terms):
            _refuse_unmatched_start(row, system.interval(name))


def _refuse_unmatched_start(row: Row, interval: Interval) -> None:
    """Integrals with bounded kernels vanish where their limits meet, so the rest must vanish there too."""
    for end in interval if not row.known.free_symbols - {x} and not row.known.has(*SWITCHES) else ():
        if end.is_number and all(set(term.limits or ()) == {x, end} for term in row.terms):
            a, b = map(generic_value, interval)
            points = np.append(float(end), a + (b - a) * PROBE_FRACTIONS)
            sizes = [generic_value(term.coefficient, dict.fromkeys((x, s), float(end))) for term in row.terms]
            known = abs(generic_value(row.known, {x: points}) + 0 * points)
            if np.isfinite([*sizes, *known]).all() and known[0] > ROUNDING * known.max():
                raise IllPosedError(
                    f"{row} has no solution: at x = {to_text(end)} its integrals vanish, but the other terms "
                    "do not",
                    "subtract their value there, or add a term in the state outside the integral",
                )


def _refuse_turning_flow(system: LinearSystem, modes: Sequence[FastMode]) -> None:
    """One transport equation whose speed changes sign takes two conditions or none, which no PIE does."""
    transport = [state.order for state in system.states.values()] == [1]
    if transport and len(system.pointwise) == len(modes) != 1 and all(mode.required for mode in modes):
        raise UnsupportedError(
            f"the speed in {system.interior[0]} changes sign, so it takes {len(modes)} conditions "
            "where a PIE of first order has one",
            "simulate it instead",
        )


def _misplaced(system: LinearSystem, modes: Sequence[FastMode]) -> tuple[str, str] | None:
    """Return a cause and a remedy, unless the pointwise rows fix each entering mode and no other."""
    chance = random.Random(0)
    waves = all(mode.root and mode.root.order == 1 for mode in modes)
    orders = _time_orders(system.pointwise)
    rows = dict(enumerate(_responses(system, row, modes, orders, chance, waves) for row in system.pointwise))
    finite, required = system.finite, [index for index, mode in enumerate(modes) if mode.required]
    fixed = reduce_rows(rows, lambda row: row.least_cancelled(finite) or row.least_cancelled(required))
    loose = [modes[index] for index in required if index not in fixed.values()]
    spare = [system.pointwise[index] for index in rows]
    reduce_rows(rows, lambda row: row.least_cancelled(range(len(modes))))
    return _explanation(spare, loose) if rows or loose else None


def _responses(
    system: LinearSystem,
    row: Row,
    modes: Sequence[FastMode],
    orders: dict[str, int],
    chance: random.Random,
    strict: bool,
) -> CancellationRow:
    """Return what each mode and finite state gives in a row: a random number where that is not known."""
    responses = CancellationRow()
    terms = [term for term in row.terms if term.lag == 0 and term.name in system.states]
    on_functions = any(term.at is not None for term in terms)
    for index, mode in enumerate(modes):
        for term in terms:
            if term.name in mode.names and (mode.end in (None, term.at) or mode.end in (term.limits or ())):
                responses.add(index, _response(term, mode, chance))
    own = _time_orders([row])
    for name in system.finite:
        if (
            not on_functions
            or name not in orders
            or (name in own and (not strict or own[name] == orders[name]))
        ):
            responses.add(name, 1 + chance.random())
    return responses


def _time_orders(rows: Sequence[Row]) -> dict[str, int]:
    """Return the highest time derivative of each variable in the rows."""
    terms = (term for row in rows for term in row.terms)
    return {term.name: term.dt for term in sorted(terms, key=lambda term: term.dt)}


def _response(term: Term, mode: FastMode, chance: random.Random) -> complex:
    if mode.shape is None or mode.root is None or term.at != mode.end:
        return 1 + chance.random()
    kappa = mode.root.factor * RATE ** (1 / mode.root.order)
    value = generic_value(term.coefficient) * mode.shape[mode.names.index(term.name)]
    value = complex(value * RATE**term.dt * kappa**term.dx)
    return value if cmath.isfinite(value) else 1 + chance.random()


def _explanation(spare: Sequence[Row], loose: Sequence[FastMode]) -> tuple[str, str]:
    waves = all(mode.root and mode.root.order == 1 for mode in loose)
    places = " and ".join(dict.fromkeys(f"x = {to_text(mode.end)}" for mode in loose))
    names = ", ".join(dict.fromkeys(name for mode in loose for name in mode.names))
    faults = []
    if spare:
        why = "an outflow, which the equations already fix" if waves else "what is already fixed"
        faults.append(f"{' and '.join(map(str, spare))} prescribe{'s' * (len(spare) == 1)} {why}")
    if loose:
        faults.append(f"no condition fixes {'the inflow of ' * waves}{names} at {places}")
    return ", while ".join(faults), f"prescribe that at {places} instead" if loose else "leave it out"
