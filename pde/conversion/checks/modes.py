"""The short waves of a system: whether they grow without bound, and at which end they enter."""

import itertools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

import attrs
import numpy as np
from flint import fmpq
from sympy import Expr

from opvar.expressions import t, x
from opvar.expressions.features import breakpoints, bump_points
from opvar.numerics.exact import to_fmpq
from pde.conversion.checks.symbol import NEUTRAL, Entry, Root, fast_roots
from pde.conversion.generic_point import INSIDE, generic_value
from pde.conversion.matching import linked_groups
from pde.conversion.rows import Interval, LinearSystem, Row, Term
from pde.errors import IllPosedError

# Where and when the coefficients are frozen, as shares of the interval and of the run.
_INNER = np.array([0.5, 0.27, 0.73, 0.11, 0.89, 0.39, 0.62, 0.03, 0.97, 0.18, 0.81, 0.001, 0.999])
_TIMES = np.array([0, 1e-3, *_INNER[:11], 1])
# More pieces than this have no PIE in any case.
_MOST_FEATURES = 128
_KINDS = {Fraction(1): " (elliptic in space and time)", Fraction(2): " (like the backward heat equation)"}
# A coefficient at an end, or a part of a wave's shape, below this share of its neighbours is 0.
_ROUNDING = 1e-12
# A wave this much slower than the fastest stands still, and shapes this close to dependent are not distinct.
_STANDING, _DEPENDENT = 1e-9, 1e-6


@attrs.frozen
class FastMode:
    """A fast mode that enters at an end, or may (`required` is False). `shape` is None where unknown."""

    names: tuple[str, ...]
    end: Expr | None
    required: bool = True
    root: Root | None = None
    shape: Sequence[complex] | None = None


@attrs.frozen
class Group:
    """Interior rows that are coupled, and their terms at x with the row and column of each.

    Unless it is `closed`, its short waves also depend on states of another interval.
    """

    names: tuple[str, ...]
    rows: tuple[Row, ...]
    terms: tuple[tuple[int, int, Term], ...]
    interval: Interval
    closed: bool

    @property
    def first_order(self) -> bool:
        return all(term.dt + term.dx <= 1 for _, _, term in self.terms)

    def depends_on(self, symbol: Expr) -> bool:
        return any(term.coefficient.has(symbol) for _, _, term in self.terms if term.dx or term.dt)


def coupled_groups(system: LinearSystem) -> list[Group]:
    rows = dict(system.equations)
    intervals = {name: system.interval(name) for name in rows}
    local, exposed = {}, set()
    for name, row in rows.items():
        leading = _leading([term for term in row.terms if term.local and term.name in rows])
        local[name] = [term for term in leading if intervals[term.name] == intervals[name]]
        foreign = [term for term in leading if intervals[term.name] != intervals[name]]
        if any(term.dx or term.dt or not row.time_order for term in foreign):
            exposed.add(name)
    groups = []
    for names in linked_groups(list(rows), ((name, term.name) for name in rows for term in local[name])):
        index = {name: position for position, name in enumerate(names)}
        terms = tuple((index[name], index[term.name], term) for name in names for term in local[name])
        own = tuple(rows[name] for name in names)
        groups.append(Group(tuple(names), own, terms, intervals[names[0]], exposed.isdisjoint(names)))
    return groups


def _leading(terms: list[Term]) -> list[Term]:
    """Drop each term that a higher derivative of the same state, with a constant coefficient, outweighs."""
    firm: dict[str, list[Term]] = {}
    for term in terms:
        if (term.dx or term.dt) and term.coefficient.is_number:
            firm.setdefault(term.name, []).append(term)
    return [
        term
        for term in terms
        if not any(
            top is not term and top.dx >= term.dx and top.dt >= term.dt for top in firm.get(term.name, ())
        )
    ]


def entering_modes(system: LinearSystem, t_end: float | None) -> list[list[FastMode]]:
    """Refuse growth without bound. Return the modes that the conditions must fix, at each time looked at."""
    if system.steady:
        return []
    groups = coupled_groups(system)
    varying = t_end and math.isfinite(t_end) and any(group.depends_on(t) for group in groups)
    times = t_end * _TIMES if t_end and varying else [0.0]
    return [[mode for group in groups for mode in _modes(system, group, time)] for time in times]


def _modes(system: LinearSystem, group: Group, time: float) -> list[FastMode]:
    order = sum(system.states[name].order for name in group.names)
    symbols = _frozen_symbols(group, time) if group.closed else None
    if symbols is None or not order:
        return [FastMode(group.names, None, False)] * order
    roots = {place: fast_roots(entries, len(group.names)) for place, entries in symbols.items()}
    for place in symbols.keys() - group.interval:
        _refuse_growth(group, roots[place], place, time)
    most = max(map(len, roots.values()))
    modes = []
    for sign, end in zip((-1, 1), group.interval, strict=True):
        place = end if end in roots else None
        entering = [root for root in roots[place] if sign * root.factor.real > 0]
        if len(roots[place]) < most:
            modes += [FastMode(group.names, end, False)] * (most - len(roots[place]))
        if group.first_order and (waves := _characteristics(group, symbols[place], roots[place], end, sign)):
            modes += waves
        elif len(entering) == len(group.names) == 1 and entering[0].exact:
            modes.append(FastMode(group.names, end, True, entering[0], (1,)))
        else:
            modes += [FastMode(group.names, end, True, root) for root in entering]
    settled = group.first_order and most == order
    return modes + [FastMode(group.names, None, False)] * (0 if settled else order)


def _frozen_symbols(group: Group, time: float) -> dict[Any, list[Entry]] | None:
    """Return the symbol at the ends and at inner points, or under None if it is the same everywhere."""
    for term in (term for row in group.rows for term in row.terms):
        if term.limits and x in term.limits and (term.dx or term.dt):
            return None  # such an integral is as strong as a term at x
    if any(term.coefficient.free_symbols - {x, t} for _, _, term in group.terms if term.dx or term.dt):
        return None
    places: list[Any] = [None]
    a, b = map(generic_value, group.interval)
    points = np.array([a + INSIDE[0] * (b - a)])
    if group.depends_on(x):
        if not all(end.is_number for end in group.interval):
            return None
        points = np.array([a, b, *_features(group, a, b), *(a + (b - a) * _INNER)])
        places = [*group.interval, *points[2:].tolist()]
    symbols: dict[Any, list[Entry]] = {place: [] for place in places}
    for row, column, term in group.terms:
        for place, value in zip(places, _exact_values(term.coefficient, points, time), strict=True):
            if value:
                symbols[place].append(Entry(row, column, term.dt, term.dx, *value))
    return symbols


def _features(group: Group, lower: float, upper: float) -> list[float]:
    """Return a point in each piece and each narrow bump of the leading coefficients."""
    coefficients = {term.coefficient for _, _, term in group.terms if term.dx or term.dt}
    edges = sorted({lower, upper}.union(*(breakpoints(each, x, lower, upper) for each in coefficients)))
    points = [(left + right) / 2 for left, right in itertools.pairwise(edges)] if len(edges) > 2 else []
    for each in coefficients:
        if not each.has(t) and (bumps := bump_points(each, x, lower, upper)):
            values = generic_value(each, {x: np.array(bumps)}).real
            points += [bumps[values.argmin()], bumps[values.argmax()]]
    return sorted(points)[:_MOST_FEATURES]


def _exact_values(coefficient: Expr, points: np.ndarray, time: float) -> list[tuple[fmpq, fmpq] | None]:
    if coefficient.is_Rational:
        return [(to_fmpq(coefficient), fmpq(0))] * len(points)
    values = np.nan_to_num(generic_value(coefficient, {x: points, t: time}) + 0j, posinf=0, neginf=0)
    if len(points) > 1:  # sin(pi*x) vanishes at 1 only to rounding
        values[:2][abs(values[:2]) < _ROUNDING * abs(values[-2:])] = 0
    return [(to_fmpq(value.real), to_fmpq(value.imag)) if value else None for value in values.tolist()]


def _refuse_growth(group: Group, roots: Sequence[Root], place: Any, time: float) -> None:
    for root in roots:
        if root.damping < -NEUTRAL:
            rows = ", ".join(str(group.rows[row]) for row in root.rows)
            named = (("x", place), ("t", time or None))
            where = "".join(f" near {name} = {value:g}" for name, value in named if value is not None)
            raise IllPosedError(
                f"{rows} is ill-posed{where}{_KINDS.get(root.order, '')}: short waves grow at a rate "
                "without bound",
                "check the sign of the highest derivative in x, or add a higher one that damps them",
            )


def _characteristics(
    group: Group, entries: Sequence[Entry], roots: Sequence[Root], end: Expr, sign: int
) -> list[FastMode]:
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
    moving = abs(speeds) > _STANDING * abs(speeds).max()
    balanced = shapes / np.maximum(abs(shapes).max(axis=1, keepdims=True), np.finfo(float).tiny)
    if moving.sum() != len(roots) or np.linalg.matrix_rank(balanced, _DEPENDENT) < size:
        return []
    shapes[abs(balanced) < _ROUNDING] = 0
    return [
        FastMode(
            group.names, end, True, roots[0]._replace(order=Fraction(1), factor=-1 / speed), shape.tolist()
        )
        for speed, shape in zip(speeds[moving], shapes.T[moving], strict=True)
        if sign * speed.real < 0
    ]


def steepness(system: LinearSystem) -> float:
    """Return `Pie.steepness`: how thin a mode the conditions bind to an end."""
    return max(_end_modes(system), default=0.0)


def _end_modes(system: LinearSystem) -> Iterator[float]:
    """Yield kappa times the length for each condition that ``exp(-kappa * distance)`` meets."""
    a, b = system.domain
    for row in system.pointwise:
        static = {term.probe: term for term in row.terms if term.at_point and not term.dt}
        for (name, dx, end), term in static.items():
            # A higher derivative at the same end would balance them both instead.
            if (lower := static.get((name, dx - 1, end))) and (name, dx + 1, end) not in static:
                inward = b - a if end == a else a - b
                kappa = complex(generic_value(inward * lower.coefficient / term.coefficient))
                if kappa.real > 0:
                    yield kappa.real
