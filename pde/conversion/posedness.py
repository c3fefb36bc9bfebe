"""Refuse what is certainly ill-posed: growth without bound, or conditions at the wrong ends.

Both tests look only at the highest frequencies, and pass whatever they cannot decide.
"""

import cmath
import math
import random
from collections.abc import Mapping, Sequence

import attrs
import numpy as np
from flint import fmpq
from sympy import Expr

from opvar.expressions import t, to_text, x
from pde.conversion.echelon import Tally, reduce_rows
from pde.conversion.generic import RATE, generic_value
from pde.conversion.matching import linked_groups
from pde.conversion.problem import Problem, Row, Term
from pde.conversion.symbol import Entry, Root, fast_roots
from pde.errors import IllPosedError, UnsupportedError

_INNER = np.array([0.5, 0.27, 0.73, 0.11, 0.89, 0.39, 0.62, 0.03, 0.97, 0.18, 0.81, 0.001, 0.999])
_TIMES = np.array([0, 1e-3, *_INNER[:11], 1])
_ANGLE = 1e-6


@attrs.frozen
class Mode:
    """A fast mode that enters at an end, or may (`required` is False). `shape` is None where unknown."""

    names: tuple[str, ...]
    end: Expr | None
    required: bool = True
    root: Root | None = None
    shape: Sequence[complex] | None = None


@attrs.frozen
class Group:
    """Interior rows that are coupled, and their terms at x with the row and column of each."""

    names: tuple[str, ...]
    rows: tuple[Row, ...]
    terms: tuple[tuple[int, int, Term], ...]

    @property
    def first_order(self) -> bool:
        return all(term.dt + term.dx <= 1 for _, _, term in self.terms)

    def depends_on(self, symbol: Expr) -> bool:
        return any(term.coefficient.has(symbol) for _, _, term in self.terms if term.dx or term.dt)


def coupled_groups(problem: Problem) -> list[Group]:
    rows = dict(zip(problem.functions, problem.interior, strict=True))
    local = {
        name: [term for term in row.terms if term.local and term.name in rows] for name, row in rows.items()
    }
    groups = []
    for names in linked_groups(list(rows), ((name, term.name) for name in rows for term in local[name])):
        index = {name: position for position, name in enumerate(names)}
        terms = tuple((index[name], index[term.name], term) for name in names for term in local[name])
        groups.append(Group(tuple(names), tuple(rows[name] for name in names), terms))
    return groups


def entering_modes(problem: Problem, t_end: float | None) -> list[list[Mode]]:
    """Refuse growth without bound. Return the modes that the conditions must fix, at each time looked at."""
    if problem.steady:
        return []
    groups = coupled_groups(problem)
    varying = t_end and math.isfinite(t_end) and any(group.depends_on(t) for group in groups)
    times = t_end * _TIMES if t_end and varying else [0.0]
    return [[mode for group in groups for mode in _modes(problem, group, time)] for time in times]


def _modes(problem: Problem, group: Group, time: float) -> list[Mode]:
    order = sum(problem.states[name].order for name in group.names)
    symbols = _frozen_symbols(problem, group, time)
    if symbols is None or not order:
        return [Mode(group.names, None, False)] * order
    roots = {place: fast_roots(entries, len(group.names)) for place, entries in symbols.items()}
    for place in symbols.keys() - problem.domain:
        _refuse_growth(group, roots[place], place, time)
    most = max(map(len, roots.values()))
    modes = []
    for sign, end in zip((-1, 1), problem.domain, strict=True):
        place = end if end in roots else None
        entering = [root for root in roots[place] if sign * root.factor.real > 0]
        if len(roots[place]) < most:
            modes += [Mode(group.names, end, False)] * (most - len(roots[place]))
        if group.first_order and (waves := _characteristics(group, symbols[place], roots[place], end, sign)):
            modes += waves
        elif len(entering) == len(group.names) == 1 and entering[0].exact:
            modes.append(Mode(group.names, end, True, entering[0], (1,)))
        else:
            modes += [Mode(group.names, end, True, root) for root in entering]
    settled = group.first_order and most == order
    return modes + [Mode(group.names, None, False)] * (0 if settled else order)


def _frozen_symbols(problem: Problem, group: Group, time: float) -> dict[object, list[Entry]] | None:
    """Return the symbol at the ends and at inner points, or under None if it is the same everywhere."""
    for term in (term for row in group.rows for term in row.terms):
        if term.limits and x in term.limits and (term.dx or term.dt):
            return None  # such an integral is as strong as a term at x
    terms = group.terms
    if any(term.coefficient.free_symbols - {x, t} for _, _, term in terms if term.dx or term.dt):
        return None
    places: list[object] = [None]
    points = np.array([generic_value(problem.domain[0] + 0.41 * (problem.domain[1] - problem.domain[0]))])
    if group.depends_on(x):
        if not all(end.is_number for end in problem.domain):
            return None
        a, b = map(float, problem.domain)
        points = np.array([a, b, *(a + (b - a) * _INNER)])
        places = [*problem.domain, *points[2:].tolist()]
    symbols: dict[object, list[Entry]] = {place: [] for place in places}
    for row, column, term in terms:
        for place, value in zip(places, _exact_values(term.coefficient, points, time), strict=True):
            if value:
                symbols[place].append(Entry(row, column, term.dt, term.dx, *value))
    return symbols


def _exact_values(coefficient: Expr, points: np.ndarray, time: float) -> list[tuple[fmpq, fmpq] | None]:
    if coefficient.is_Rational:
        return [(fmpq(coefficient.p, coefficient.q), fmpq(0))] * len(points)
    values = np.nan_to_num(generic_value(coefficient, {x: points, t: time}) + 0j, posinf=0, neginf=0)
    if len(points) > 1:  # sin(pi*x) vanishes at 1 only to rounding
        values[:2][abs(values[:2]) < 1e-12 * abs(values[-2:])] = 0
    return [
        (fmpq(*value.real.as_integer_ratio()), fmpq(*value.imag.as_integer_ratio())) if value else None
        for value in values.tolist()
    ]


def _refuse_growth(group: Group, roots: Sequence[Root], place: object, time: float) -> None:
    for root in roots:
        from_axis = math.atan2(abs(root.factor.real), abs(root.factor.imag))
        if from_axis < math.pi / (2 * root.order) - _ANGLE:
            where = [f"x = {place:g}"] * (place is not None) + [f"t = {time:g}"] * bool(time)
            kind = {1: "elliptic in space and time", 2: "like the backward heat equation"}.get(root.order)
            raise IllPosedError(
                f"{', '.join(str(group.rows[row]) for row in root.rows)} is ill-posed"
                f"{' near ' * bool(where)}{', '.join(where)}{f' ({kind})' if kind else ''}: short waves grow at "
                "a rate without bound. Check the sign of the highest derivative in x, or add a term of higher "
                "order that damps them"
            )


def _characteristics(
    group: Group, entries: Sequence[Entry], roots: Sequence[Root], end: Expr, sign: int
) -> list[Mode]:
    """Return the waves of ``E u_t + A u_x`` that enter at an end, if they are plainly distinct."""
    size = len(group.names)
    if size == 1 or not roots:
        return []
    E, A = np.zeros((2, size, size), complex)
    for entry in (entry for entry in entries if entry.dt or entry.dx):
        (E if entry.dt else A)[entry.row, entry.column] = complex(float(entry.real), float(entry.imag))
    try:
        speeds, shapes = np.linalg.eig(np.linalg.solve(E, A))
    except np.linalg.LinAlgError:
        return []
    moving = abs(speeds) > 1e-9 * abs(speeds).max()
    balanced = shapes / np.maximum(abs(shapes).max(axis=1, keepdims=True), 1e-300)
    if moving.sum() != len(roots) or np.linalg.matrix_rank(balanced, 1e-6) < size:
        return []
    shapes[abs(balanced) < 1e-13] = 0
    return [
        Mode(group.names, end, True, roots[0]._replace(order=1, factor=-1 / speed), shape.tolist())
        for speed, shape in zip(speeds[moving], shapes.T[moving], strict=True)
        if sign * speed.real < 0
    ]


def refuse_turning_flow(problem: Problem, modes: Sequence[Mode]) -> None:
    """One transport equation whose speed changes sign takes two conditions or none, which no PIE does."""
    if len(problem.states) == 1 and [state.order for state in problem.states.values()] == [1]:
        if len(modes) != 1 and all(mode.required for mode in modes) and len(problem.pointwise) == len(modes):
            raise UnsupportedError(
                f"the speed in {problem.interior[0]} changes sign, so it takes {len(modes)} conditions where a PIE "
                'of first order has one; solve with method="dual-petrov"'
            )


def check_conditions(problem: Problem, modes: Sequence[Mode]) -> None:
    """Refuse unless the pointwise rows fix every entering mode, and ask nothing of those that leave."""
    chance = random.Random(0)
    strict = all(mode.root and mode.root.order == 1 for mode in modes)
    responses = [_responses(problem, row, modes, chance, strict) for row in problem.pointwise]
    rows = dict(enumerate(responses))
    required = [index for index, mode in enumerate(modes) if mode.required] + problem.finite
    fixed = set(reduce_rows(rows, lambda row: row.least_cancelled(required)).values())
    reduce_rows(rows, lambda row: row.least_cancelled(range(len(modes))))
    loose = [mode for index, mode in enumerate(modes) if mode.required and index not in fixed]
    if rows or loose:
        raise IllPosedError(_misplaced(problem, [problem.pointwise[index] for index in rows], loose))


def _responses(
    problem: Problem, row: Row, modes: Sequence[Mode], chance: random.Random, strict: bool
) -> Tally:
    """Return what each mode and finite state gives in a row: a random number where that is not known."""
    tally = Tally()
    terms = [term for term in row.terms if term.lag == 0 and term.name in problem.states]
    on_functions = any(term.at is not None for term in terms)
    for index, mode in enumerate(modes):
        for term in terms:
            if term.name in mode.names and (mode.end in (None, term.at) or term.at not in problem.domain):
                tally.add(index, _response(term, mode, chance))
    for name in problem.finite:
        orders = _orders(problem.pointwise, name)
        own = _orders([row], name)
        if not on_functions or not orders or (own and (not strict or max(own) == max(orders))):
            tally.add(name, 1 + chance.random())
    return tally


def _orders(rows: Sequence[Row], name: str) -> list[int]:
    return [term.dt for row in rows for term in row.terms if term.name == name]


def _response(term: Term, mode: Mode, chance: random.Random) -> complex:
    if mode.shape is None or mode.root is None or term.at != mode.end:
        return 1 + chance.random()
    kappa = mode.root.factor * RATE ** (1 / mode.root.order)
    value = generic_value(term.coefficient) * mode.shape[mode.names.index(term.name)]
    value = complex(value * RATE**term.dt * kappa**term.dx)
    return value if cmath.isfinite(value) else 1 + chance.random()


def _misplaced(problem: Problem, surplus: Sequence[Row], loose: Sequence[Mode]) -> str:
    needs: Mapping[str, None] = dict.fromkeys(
        f"{', '.join(mode.names)} at x = {to_text(mode.end)}" for mode in loose if mode.end is not None
    )
    waves = all(mode.root and mode.root.order == 1 for mode in loose)
    why = "is imposed at the outflow end, on what leaves the domain" if waves else "is at the wrong end"
    faults = [f"{row} {why}" for row in surplus]
    faults += [f"no condition fixes {'the inflow of ' * waves}{need}" for need in needs]
    remedy = f"Give the condition on {' and on '.join(needs)} instead" if needs else "Leave it out"
    return f"the problem is ill-posed: {', and '.join(faults)}. {remedy}"
