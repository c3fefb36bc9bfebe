"""The value at t = 0 of what a PIE differentiates in time."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
import sympy
from sympy import Expr

from opvar.expressions import s, t, vectorize, x
from opvar.expressions.callables import Call
from opvar.expressions.features import PROBE_FRACTIONS, breakpoints
from opvar.expressions.guarded import substitute
from opvar.numerics import EPS
from pde.conversion.branches import SWITCHES, on_region
from pde.conversion.rewrites.pieces import on_piece, stretch
from pde.conversion.rows import ONE, ZERO, Interval, LinearSystem, Row, Term, Variable, integrated
from pde.errors import EquationError, UnsupportedError
from pde.terms import derivative_name, differentiate, piecewise_derivative

# Data jump if they change by the first share of their size within the second share of the domain.
_JUMP, _STEP = 1e-7, 1e-12


@attrs.frozen
class Start:
    """For each row of the PIE, its left side in terms of the states and their time derivatives."""

    system: LinearSystem
    rows: tuple[Row, ...]

    def values(self, inputs: Mapping[str, Callable[..., Any]]) -> tuple[Expr, ...]:
        self._refuse_unused()
        return tuple(sympy.Add(*(self._value(term, inputs) for term in row.terms)) for row in self.rows)

    def _value(self, term: Term, inputs: Mapping[str, Callable[..., Any]]) -> Expr:
        variable = self.system.variable(term.name)
        if variable.definition:
            return self._momentum(term, variable, inputs)
        if term.name in self.system.inputs and not variable.parent:
            data = _input_at_start(variable, term.dt, inputs)
        else:
            data = self._state_at_start(variable, term.dt)
        return applied(term, data, variable, self.system.domain)

    def _momentum(self, term: Term, momentum: Variable, inputs: Mapping[str, Callable[..., Any]]) -> Expr:
        parts = (attrs.evolve(part, dt=part.dt + term.dt) for part in momentum.definition)
        value = sympy.Add(*(self._value(part, inputs) for part in parts))
        # The parts are stretched over the domain already.
        whole = Variable(attrs.evolve(momentum.label, piece=momentum.label.piece and self.system.domain))
        return applied(term, value, whole, self.system.domain)

    def _state_at_start(self, state: Variable, order: int) -> Expr:
        given = state.initial[order] if order < len(state.initial) else None
        if given is not None:
            return given
        if (past := _in_time(state.past, order)) is not None:
            return past.xreplace({t: ZERO})
        if state.parent:
            raise EquationError(
                f"initial data is missing: give {state.parent} and each of its time derivatives below the "
                "highest at t = 0, or its history"
            )
        raise EquationError("initial data is missing", f"add an equation {_initial_name(state, order)} = ...")

    def _refuse_unused(self) -> None:
        """Initial data for a rate that the equations fix would be ignored, and so is a mistake."""
        states = self.system.states
        orders = dict.fromkeys(states, 0)
        rates = [(term, 1) for state in states.values() for term in state.definition]
        for term, more in (*((term, 0) for term in self.system.terms), *rates):
            orders[term.name] = max(orders.get(term.name, 0), term.dt + more)
        derived_from = {
            variable.parent
            for variable in (*states.values(), *self.system.inputs.values())
            if variable.initial or variable.past is not None
        }
        for name, state in states.items():
            if (
                0 < orders[name] < len(state.initial)
                and not state.parent
                and state.label.name not in derived_from
            ):
                raise EquationError(
                    f"the equations are of order {orders[name]} in time in {state.label.name}, so they fix "
                    f"{_initial_name(state, len(state.initial) - 1)} themselves",
                    "leave it out",
                )


def applied(term: Term, data: Expr, variable: Variable, domain: Interval) -> Expr:
    """Return the value of a term when its variable, with the term's time derivatives, equals `data`."""
    piece = variable.label.piece
    if piece is None:
        return term.coefficient * data
    if term.at in domain and not term.dx and piece[domain.index(term.at)] == term.at:
        # The value at an end may differ on purpose from those beside it, as that of a tank or a tip mass.
        return _product(term.coefficient, substitute(data, {x: term.at}, lazy=True))
    for _ in range(term.dx):
        if not term.at_point:
            _refuse_jump(data, variable, domain)
        data = differentiate(data, x, by_pieces=True)
    data = _product(stretch(piece, domain)[1] ** term.dx, on_piece(data, piece, domain))
    if term.limits:
        return integrated_by_pieces(term.coefficient * data.xreplace({x: s}), term.limits)
    return _product(term.coefficient, data if term.at == x else substitute(data, {x: term.at}, lazy=True))


def _product(factor: Expr, data: Expr) -> Expr:
    """SymPy takes a formula apart even to multiply it by one."""
    return data if factor is ONE else factor * data


def signal_of(
    term: Term, variable: Variable, domain: Interval
) -> tuple[tuple[Expr | None, ...], Expr | None]:
    """Return the initial data and the past of the signal that `term` takes from its variable."""

    def taken(data: Expr | None) -> Expr | None:
        return None if data is None else applied(term, data, variable, domain)

    return tuple(map(taken, variable.initial[term.dt :])), taken(_in_time(variable.past, term.dt))


def _in_time(expr: Expr | None, order: int) -> Expr | None:
    return None if expr is None else piecewise_derivative(expr, t, order)


def _initial_name(state: Variable, order: int) -> str:
    return f"{derivative_name(state.label.name, dt=order)}({'x, ' * state.distributed}0)"


def _input_at_start(signal: Variable, order: int, inputs: Mapping[str, Callable[..., Any]]) -> Expr:
    name = signal.label.name
    if name not in inputs:
        return ZERO
    call = Call.of(inputs[name], name, (x, t) if signal.distributed else (t,))
    return call.diff(t, order).xreplace({t: ZERO}) if order else call.xreplace({t: ZERO})


def _refuse_jump(data: Expr, state: Variable, domain: Interval) -> None:
    """The derivative of a jump is a delta, which differentiating by pieces would drop."""
    if not data.has(*SWITCHES) or data.free_symbols != {x} or not all(end.is_number for end in domain):
        return
    lower, upper = map(float, domain)
    function = vectorize(data, [x])
    size = np.nanmax(abs(function(lower + (upper - lower) * PROBE_FRACTIONS)))
    step = max(_STEP * (upper - lower), 4 * EPS * max(abs(lower), abs(upper)))
    for point in breakpoints(data, x, lower, upper):
        before, after = function([point - step, point + step])
        if abs(after - before) > _JUMP * max(size, abs(before), abs(after)):
            raise UnsupportedError(
                f"the equations differentiate the initial data or history of {state.label.name} in x, but "
                f"it has a step or a corner at x = {point:g}, which gives a delta",
                "round it off",
            )


def integrated_by_pieces(integrand: Expr, limits: Interval) -> Expr:
    """Return the integral over s, split where the integrand jumps or bends."""
    if x in limits or not integrand.has(*SWITCHES) or not all(end.is_number for end in limits):
        return integrated(integrand, *limits)
    edges = [limits[0], *map(sympy.Float, breakpoints(integrand, s, *limits)), limits[1]]
    return sympy.Add(
        *(
            integrated(on_region(integrand, {s: (float(lower), float(upper))}), lower, upper)
            for lower, upper in itertools.pairwise(edges)
        )
    )
