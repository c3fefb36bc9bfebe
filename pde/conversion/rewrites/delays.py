"""Delays: as transport states, or as lags that a solver reads from its own past."""

import itertools
from fractions import Fraction

import attrs
from sympy import Expr

from opvar.expressions import s, t, to_text, x
from opvar.expressions.features import breakpoints
from pde.conversion.branches import SWITCHES, on_region
from pde.conversion.checks.modes import entering_modes
from pde.conversion.checks.symbol import NEUTRAL, Root
from pde.conversion.rewrites.pieces import exact_point
from pde.conversion.rows import ONE, ZERO, LinearSystem, Role, Row, Term, Variable
from pde.conversion.start import signal_of
from pde.errors import EquationError, IllPosedError, UnsupportedError
from pde.pie_parts import Component, Lag


def record_delays(system: LinearSystem) -> LinearSystem:
    """List the delays, and give each variable a past: its initial value, or zero for an input."""
    if all(term.lag == 0 for term in system.terms):
        return system
    system = system.mapped(lambda row: row.with_terms(part for term in row.terms for part in _smooth(term)))
    delayed = [(row, term) for row in system.rows for term in row.terms if term.lag != 0]
    for row, term in delayed:
        if _is_advanced(system, row, term):
            raise IllPosedError(
                f"in {row}: the highest time derivative, {term}, is delayed, so the past depends on the "
                "future",
                "the highest derivative must also occur without a delay",
            )
    delays = dict.fromkeys(lag for _, term in delayed for lag in term.window or (term.lag,) if lag != 0)
    states, inputs = dict(system.states), dict(system.inputs)
    for name in {term.name for _, term in delayed if system.variable(term.name).past is None}:
        if name in inputs:
            inputs[name] = attrs.evolve(inputs[name], past=ZERO)
        elif states[name].initial:
            states[name] = attrs.evolve(states[name], past=states[name].initial[0])
    return attrs.evolve(system, states=states, inputs=inputs, delays=tuple(delays))


def _is_advanced(system: LinearSystem, row: Row, delayed: Term) -> bool:
    """Whether a delayed term outweighs the present ones of its row at high frequencies."""
    present = [term for term in row.terms if term.lag == 0]
    if all(term.name != delayed.name for term in present) or any(term.dt >= delayed.dt for term in present):
        return False
    if row.distributed or all(term.at is None for term in (*present, delayed)):
        return True
    modes = entering_modes(system, None)[0]

    def roots(term: Term) -> list[Root]:
        return [mode.root for mode in modes if mode.root and term.name in mode.names]

    def weight(term: Term) -> Fraction:
        """At a point, a derivative in x is worth one in t for a wave, and half of one for heat or a beam."""
        return term.dt + term.dx * term.at_point / min((r.order for r in roots(term)), default=Fraction(1))

    elsewhere = delayed.at_point and all(term.at != delayed.at for term in present)
    if elsewhere and all(root.damping > NEUTRAL for root in roots(delayed)):
        return False  # on its way there, diffusion smooths any derivative away
    return weight(delayed) > max(map(weight, present))


def _smooth(term: Term) -> list[Term]:
    """Split an integral over the past where its kernel jumps or bends."""
    if term.window and term.window[0] == term.window[1]:
        return []
    if (
        not term.window
        or not term.coefficient.has(*SWITCHES)
        or not all(lag.is_number for lag in term.window)
    ):
        return [term]
    first, last = term.window
    inner = (exact_point(lag, term.window) for lag in breakpoints(term.coefficient, s, first, last))
    return [
        attrs.evolve(term, coefficient=on_region(term.coefficient, {s: (float(a), float(b))}), window=(a, b))
        for a, b in itertools.pairwise([first, *inner, last])
    ]


def as_lags(system: LinearSystem) -> LinearSystem:
    """Make each quantity with a discrete delay an output, and its delayed value an input."""
    inputs, outputs, lags = dict(system.inputs), list(system.outputs), []

    def present(term: Term) -> Term:
        if term.lag == 0 or term.window:
            return term
        source = Term(ONE, term.name, term.probe[2], term.dx)
        name = str(attrs.evolve(source, lag=term.lag))
        if name not in inputs:
            interval = system.interval(term.name)
            past = signal_of(source, system.variable(term.name), interval)[1]
            if past is None:
                raise EquationError(
                    f"initial data is missing: {term} needs {term.name} before t = 0",
                    f'give its initial value, or history={{"{term.name}": ...}}',
                )
            label = Component(name, interval if source.at == x else None)
            inputs[name] = Variable(label, past=past.xreplace({t: t - term.lag}), parent=term.name)
            outputs.append((label, Row(name, (source,), distributed=source.at == x)))
            lags.append(Lag(name, term.lag, past))
        return attrs.evolve(term, name=name, at=None if term.at_point else term.at, dx=0, lag=ZERO)

    result = system.mapped(lambda row: row.with_terms(map(present, row.terms)))
    added = outputs[len(system.outputs) :]
    return attrs.evolve(result, inputs=inputs, outputs=(*result.outputs, *added), lags=tuple(lags))


def as_transport(system: LinearSystem) -> LinearSystem:
    """Carry each delayed signal across the domain, at the speed that takes it its delay."""
    if not any(term.lag != 0 for term in system.terms):
        return system
    lines = _DelayLines(system)
    result = system.mapped(lambda row: row.with_terms(lines.present(term, row) for term in row.terms))
    return result.extended(lines.states, lines.rows)


class _DelayLines:
    """The transport states made so far, and their equations."""

    def __init__(self, system: LinearSystem) -> None:
        self.system = system
        self.names: dict[tuple[Term, Expr, Expr], str] = {}
        self.states: dict[str, Variable] = {}
        self.rows: list[Row] = []

    def present(self, term: Term, row: Row) -> Term:
        """Return the term with a transport state in place of its delay."""
        if term.lag == 0:
            return term
        factor, signal = _signal(term, row)
        a, b = self.system.domain
        if not term.window:
            return Term(factor, self._line(signal, ZERO, term.lag), b, dt=term.dt)
        first, last = term.window
        slowness = (last - first) / (b - a)
        kernel = slowness * factor.xreplace({s: first + slowness * (s - a)})
        return Term(kernel, self._line(signal, first, last), s, dt=term.dt, limits=(a, b))

    def _line(self, signal: Term, first: Expr, last: Expr) -> str:
        """Return the state that holds the signal from `first` ago, on the left, to `last` ago."""
        if (signal, first, last) in self.names:
            return self.names[signal, first, last]
        a, b = self.system.domain
        inflow = signal if first == 0 else Term(ONE, self._line(signal, ZERO, first), b)
        name = self.names[signal, first, last] = self.system.fresh_name("delay", self.states)
        variable = self.system.variable(signal.name)
        past = signal_of(signal, variable, self.system.interval(signal.name))[1]
        lag = first + (last - first) * (x - a) / (b - a)
        self.states[name] = Variable(
            Component(name, (a, b), 1),
            past=None if past is None else past.xreplace({t: t - lag}),
            parent=variable.label.name,
            kind=Role.DELAY,
            meaning=(attrs.evolve(signal, lag=lag),),
        )
        text = f"{name} carries {signal} from {to_text(first)} to {to_text(last)} ago"
        speed = (b - a) / (last - first)
        self.rows.append(Row(text, (Term(ONE, name, x, dt=1), Term(speed, name, x, dx=1)), distributed=True))
        self.rows.append(Row(text, (Term(ONE, name, a), inflow.times(-ONE))))
        return name


def _signal(term: Term, row: Row) -> tuple[Expr, Term]:
    """Split a delayed term into a factor and a signal that depends on t alone."""
    if not term.limits and term.at != x:
        return term.coefficient, Term(ONE, term.name, term.at, term.dx)
    factor, kernel = term.coefficient.as_independent(s, as_Add=False)
    if term.limits and x not in term.limits and not kernel.has(x, t):
        return factor, Term(kernel, term.name, s, term.dx, limits=term.limits)
    raise UnsupportedError(
        f"in {row}: {term} delays a whole function of x, whose past would need a second space variable",
        "write the integral as a sum of discrete delays" if term.window else "simulate it instead",
    )
