"""From a linear form to a BoxSystem: place each term, and pair the rows with the states and their faces."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import sympy
from sympy import Expr, Symbol

from opvar.expressions import t, to_text
from pde.box.posedness import check_posed, independent_conditions
from pde.box.rows import Along, BoxCondition, BoxRow, BoxSystem, BoxTerm, Ends, plain_term, primed
from pde.conversion.matching import best_matching
from pde.conversion.reading import AdvanceInTimeError
from pde.equation import naming
from pde.errors import IllPosedError, UnsupportedError
from pde.linear import LinearEquation, LinearForm, LinearTerm

MAX_SPACE_ORDER, MAX_TIME_ORDER = 4, 2


def on_box(system: Any, form: LinearForm) -> bool:
    """Whether the PIE has several variables: the domain has, or a function of x is taken in the past."""
    if len(system.space) != 1:
        return bool(system.space)
    (axis,) = system.space
    return any(
        term.place(t) not in (None, t)
        and (place := term.place(axis)) is not None
        and not _is_fixed(term, place)
        and not _is_memory(term)
        for equation in (*form.interior, *form.pointwise, *form.outputs.values())
        for term in equation.terms
    )


def _is_memory(term: LinearTerm) -> bool:
    """Whether it integrates over all time since the start, which takes states of x alone."""
    time = term.place(t)
    return any(
        time is not None and time.has(dummy) and any(not time.xreplace({dummy: end}).has(t) for end in limits)
        for dummy, *limits in term.integrals
    )


def _is_fixed(term: LinearTerm, place: Expr) -> bool:
    """Whether it is a number at each time: a point value, or an integral between fixed ends."""
    over = {
        dummy for dummy, *limits in term.integrals if not sympy.Tuple(*limits).has(*term.unknown.variables)
    }
    return not place.has(*term.unknown.variables) and (
        place.free_symbols.isdisjoint(dummy for dummy, _, _ in term.integrals)
        or (place in over and not term.coefficient.has(term.unknown.variables[0]))
    )


def read_box(system: Any, form: LinearForm) -> BoxSystem:
    """Return a System with its linear form as plain data, or refuse it if it is ill-posed."""
    space = dict(system.space)
    states, inputs = (
        {name: tuple(v for v in variables if v != t) for name, variables in group.items()}
        for group in (system.states, system.inputs)
    )
    rows = [_row(equation, space) for equation in (*form.interior, *form.pointwise)]
    box = BoxSystem(
        space=space,
        steady=system.steady,
        states=states,
        inputs=inputs,
        equations={},
        conditions=(),
        outputs={name: _row(output, space) for name, output in form.outputs.items()},
        velocities={},
        initial=dict(system.initial),
        history=dict(system.history),
    )
    box, rows = _without_velocities(box, rows)
    box, others = _with_equations(box, rows)
    box = _with_dual_equations(_with_conditions(box, others))
    check_posed(box)
    return box


def _row(equation: LinearEquation, space: Mapping[Symbol, Ends]) -> BoxRow:
    with naming(equation.text):
        terms = tuple(_term(term, space) for term in equation.terms)
    free = set(equation.known.free_symbols)
    for term in terms:
        free |= term.coefficient.free_symbols
        free |= {each.axis for each in term.along if each.local or each.axis in (each.limits or ())}
    row = BoxRow(equation.text, tuple(axis for axis in space if axis in free), terms, equation.known)
    return row if all(term.local for term in terms) else row.with_terms(terms)


def _term(term: LinearTerm, space: Mapping[Symbol, Ends]) -> BoxTerm:
    if term.fractional:
        raise UnsupportedError(f"{term} is a fractional derivative, which has no PIE")
    integrals = {dummy: (lower, upper) for dummy, lower, upper in term.integrals}
    moving = {*space, t, *integrals}
    coefficient, along = term.coefficient, []
    for axis, place in zip(term.unknown.variables, term.unknown.point, strict=True):
        order = term.order(axis)
        if order > (MAX_TIME_ORDER if axis == t else MAX_SPACE_ORDER):
            raise UnsupportedError(
                f"{term} is past the limit on a box, {MAX_SPACE_ORDER} derivatives in each space variable "
                f"and {MAX_TIME_ORDER} in time",
                "make a lower derivative a state of its own",
            )
        if axis == t:
            continue
        if place == axis:
            along.append(Along(axis, order))
        elif place.free_symbols.isdisjoint(moving):
            along.append(Along(axis, order, place))
        elif place in integrals:
            limits = integrals.pop(place)
            _check_limits(term, axis, limits, space[axis], moving)
            coefficient = coefficient.xreplace({place: primed(axis)})
            along.append(Along(axis, order, None, limits))
        else:
            raise UnsupportedError(
                f"{to_text(term.unknown)} is taken at a moving point",
                f"in the place of {axis} write {axis} itself, a fixed point, or a variable of integration",
            )
    placed = BoxTerm(coefficient, term.name, tuple(along), term.order(t))
    time = term.place(t)
    return placed if time in (None, t) else _in_the_past(placed, term, time, integrals, moving)


def _check_limits(term: LinearTerm, axis: Symbol, limits: Ends, ends: Ends, moving: set[Symbol]) -> None:
    for limit in limits:
        if limit != axis and not limit.free_symbols.isdisjoint(moving):
            raise UnsupportedError(
                f"{term} has the limit {to_text(limit)}", f"along {axis} a limit is {axis} or a fixed point"
            )
        if all(value.is_number for value in (limit, *ends)):
            lower, value, upper = map(float, (ends[0], limit, ends[1]))
            if abs(2 * value - lower - upper) > (upper - lower) * (1 + 1e-12):
                raise UnsupportedError(f"{term} reaches outside the domain of {axis}", "change its limits")


def _in_the_past(
    placed: BoxTerm, term: LinearTerm, time: Expr, integrals: Mapping[Symbol, Ends], moving: set[Symbol]
) -> BoxTerm:
    lags = [sympy.expand(t - time)]
    placed = attrs.evolve(placed, lag=lags[0])
    for dummy, limits in integrals.items():
        slope = lags[0].diff(dummy)
        old = (primed(t) - lags[0].xreplace({dummy: sympy.S.Zero})) / slope
        first, last = lags = [sympy.expand(lags[0].xreplace({dummy: end})) for end in limits]
        coefficient = placed.coefficient.xreplace({dummy: old}) / slope
        if last == 0 or (first - last).is_positive:
            first, last, coefficient = last, first, -coefficient
        placed = attrs.evolve(placed, coefficient=coefficient, lag=primed(t), window=(first, last))
        lags.append(abs(slope))
    for lag in lags:
        if not lag.free_symbols.isdisjoint(moving) or lag.has(sympy.oo):
            raise UnsupportedError(
                f"the delay of {term} varies", "a delay must be constant, as in u(x, t - 1)"
            )
        if lag.is_number and not lag.is_nonnegative:
            raise AdvanceInTimeError(
                f"{term} is an advance in time", "shift t so that every term is taken now or earlier"
            )
    return placed


def _without_velocities(box: BoxSystem, rows: list[BoxRow]) -> tuple[BoxSystem, list[BoxRow]]:
    """Write out each v of ``u_t = v``, so that a wave is one equation of second order in time."""
    for row in rows:
        if len(row.terms) != 2 or row.known != 0 or not row.axes:
            continue
        velocity, rate = sorted(row.terms, key=lambda term: term.dt)
        ratio = -rate.coefficient / velocity.coefficient
        uses = [term for other in rows for term in other.terms]
        if (
            (velocity.dt, rate.dt) != (0, 1)
            or velocity.name == rate.name
            or any(not a.local or a.space_order or box.states.get(a.name) != row.axes for a in row.terms)
            or ratio.has(t, *box.space)
            or not any(term.name == rate.name and term.space_order for term in uses)
            or any(term.name == velocity.name and term.dt >= MAX_TIME_ORDER for term in uses)
            or ((velocity.name, 0) in box.initial and (rate.name, 1) in box.initial)
        ):
            continue

        def written_out(
            other: BoxRow, old: str = velocity.name, new: BoxTerm = rate, by: Expr = ratio
        ) -> BoxRow:
            return other.with_terms(
                attrs.evolve(term, name=new.name, dt=term.dt + 1).times(by) if term.name == old else term
                for term in other.terms
            )

        initial = {key: value for key, value in box.initial.items() if key[0] != velocity.name}
        if (velocity.name, 0) in box.initial:
            initial[rate.name, 1] = box.initial[velocity.name, 0] / ratio
        itself = BoxRow(velocity.name, row.axes, (plain_term(velocity.name, row.axes),))
        box = attrs.evolve(
            box,
            states={name: axes for name, axes in box.states.items() if name != velocity.name},
            velocities={**box.velocities, velocity.name: itself},
            initial=initial,
        )
        return _without_velocities(box.mapped(written_out), [written_out(r) for r in rows if r is not row])
    return box, rows


def _with_equations(box: BoxSystem, rows: Sequence[BoxRow]) -> tuple[BoxSystem, list[BoxRow]]:
    """Give each state the row on its axes that differentiates it most. Return the other rows too."""
    chosen: dict[str, BoxRow] = {}
    for axes in dict.fromkeys(box.states.values()):
        names = [name for name, own in box.states.items() if own == axes]
        candidates = [row for row in rows if row.axes == axes]
        weights = np.array([[_claim(box, name, row) for row in candidates] for name in names])
        order = best_matching(weights) if len(candidates) >= len(names) else None
        if order is None:
            where = f" that holds for all {' and '.join(map(str, axes))}" * bool(axes)
            raise IllPosedError(
                f"each of {', '.join(names)} needs an equation of its own{where}",
                "add it, or look for a name that is misspelt or not declared",
            )
        chosen |= {name: candidates[index] for name, index in zip(names, order, strict=True)}
    others = [row for row in rows if not any(row is taken for taken in chosen.values())]
    return attrs.evolve(box, equations={name: chosen[name] for name in box.states}), others


def _claim(box: BoxSystem, name: str, row: BoxRow) -> float:
    """Rank a row as the equation of a state: by its time derivative first, then by its space derivatives."""
    is_trace = bool(_faces(box, row))
    own = [term for term in row.terms if term.name == name and term.lag == 0]
    ranks = [100 * term.dt + 4 * term.space_order + 4 if term.local else 2 for term in own]
    return max(ranks, default=-np.inf if is_trace else 0) - is_trace


def _faces(box: BoxSystem, row: BoxRow) -> dict[tuple[str, Symbol], set[int]]:
    """Return the states and axes for which a row could be a condition, with the ends that it speaks of."""
    found: dict[tuple[str, Symbol], set[int]] = {}
    for term in row.terms:
        across = [each for each in term.along if each.axis not in row.axes]
        if term.name in box.states and len(across) == 1 and len(term.along) == len(row.axes) + 1:
            axis, _, at, limits = across[0]
            ends = {end for end in (0, 1) if limits or at == box.space[axis][end]}
            if ends and term.lag == 0 and all(each.local for each in term.along if each.axis != axis):
                found.setdefault((term.name, axis), set()).update(ends)
    # An integral or a value on another face, beside a value on this one, is data.
    traces = {(a.name, b.axis) for a in row.terms for b in a.along if b.at is not None and a.lag == 0}
    return {key: ends for key, ends in found.items() if key in traces} or found


def _with_conditions(box: BoxSystem, rows: Sequence[BoxRow]) -> BoxSystem:
    for row in rows:
        if not _faces(box, row):
            raise _not_a_condition(box, row)
    rows = independent_conditions(box, [(row, _faces(box, row)) for row in rows])
    conditions: list[BoxCondition] = []
    for row in sorted(rows, key=lambda row: len(_faces(box, row))):
        faces = _faces(box, row)

        def lack(key: tuple[str, Symbol], row: BoxRow = row) -> tuple[int, ...]:
            own = [each for each in conditions if (each.state, each.axis) == key]
            here = sum(bool(_faces(box, row)[key] & set(each.ends)) for each in own)
            normal = max(term.order(key[1]) for term in row.terms if term.name == key[0])
            return box.order(*key) > len(own), -here, normal

        state, axis = max(faces, key=lack) if len(faces) > 1 else next(iter(faces))
        conditions.append(BoxCondition(row, state, axis, tuple(sorted(_ends(box, row, axis)))))
    return attrs.evolve(box, conditions=tuple(conditions))


def _with_dual_equations(box: BoxSystem) -> BoxSystem:
    """Where u takes the conditions of v too, as in ``Δu = v, Δv = f``, give u the equation that holds Δv.

    A state's equation is tested with functions that meet its conditions, and Δv needs such tests.
    """
    equations = dict(box.equations)

    def spare(name: str) -> int:
        return sum(len(box.conditions_of(name, axis)) - box.order(name, axis) for axis in box.states[name])

    def order(name: str, row: BoxRow) -> int:
        return max((term.space_order for term in row.terms if term.name == name), default=0)

    for u, v in itertools.permutations(box.states, 2):
        first, second = equations[u], equations[v]
        steady = first.axes == second.axes and not (first.time_order or second.time_order)
        if steady and spare(u) > 0 > spare(v) and order(v, second) > order(v, first):
            equations[u], equations[v] = second, first
    return attrs.evolve(box, equations=equations)


def _ends(box: BoxSystem, row: BoxRow, axis: Symbol) -> set[int]:
    """Return the ends at which a condition takes its states; both for one that only integrates them."""
    places = {each.at for term in row.terms for each in term.along if each.axis == axis and term.lag == 0}
    return {end for end in (0, 1) if box.space[axis][end] in places} or {0, 1}


def _not_a_condition(box: BoxSystem, row: BoxRow) -> Exception:
    for each in (each for term in row.terms if term.name in box.states for each in term.along):
        if each.at is not None and each.axis in row.axes:
            return IllPosedError(
                f"{row} holds on the face {each.axis} = {to_text(each.at)}, but depends on {each.axis}",
                f"put the value of {each.axis} in its place",
            )
    if row.axes == tuple(box.space):
        return IllPosedError(f"{row} is one equation more than there are states", "remove one")
    return UnsupportedError(
        f"{row} is no state's equation, and no condition on one whole face of the box",
        "hold one variable at an end and leave the others free, as in u(0, y, t) = 0",
    )
