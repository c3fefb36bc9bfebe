"""Bring a problem to first order in time, with no time derivative in an output or behind a factor in t."""

from collections.abc import Container, Iterator, Mapping

import attrs
from sympy import Expr

from opvar.expressions import s, t, x
from pde.conversion.rewrites.ends import row_at
from pde.conversion.rows import ONE, ZERO, LinearSystem, Probe, Row, Term, Variable, integrated
from pde.conversion.start import signal_of
from pde.pie_parts import Component
from pde.terms import piecewise_derivative


def with_plain_rates(system: LinearSystem) -> LinearSystem:
    """Give a state to each time derivative that has a coefficient in t, so that d/dt can go outside."""
    while term := next((term for term in system.terms if term.dt and term.coefficient.has(t)), None):
        system = _with_rate_state(system, term)
    return system


def _with_rate_state(system: LinearSystem, varying: Term) -> LinearSystem:
    rate = Term(ONE, varying.name, varying.probe[2], varying.dx, dt=1)
    name = str(rate)
    source = system.variable(rate.name)
    initial, past = signal_of(rate, source, system.interval(rate.name))
    label = Component(name, system.interval(rate.name) if rate.at == x else None)
    state = Variable(label, initial, past, parent=source.parent or rate.name)

    def lowered(term: Term) -> Term:
        if term.probe != rate.probe or not term.dt:
            return term
        return attrs.evolve(term, name=name, at=None if term.at_point else term.at, dx=0, dt=term.dt - 1)

    definition = Row(f"the rate {name}", (rate, state.term(name, -ONE)), distributed=state.distributed)
    return system.mapped(lambda row: row.with_terms(map(lowered, row.terms))).extended(
        {name: state}, [definition]
    )


def first_order(system: LinearSystem) -> LinearSystem:
    """Return the problem with momenta, each row scaled so that its time derivative has the factor one."""
    interior = tuple(_normalized(row, {name}) for name, row in system.equations)
    pointwise = tuple(_normalized(row, system.states) for row in system.pointwise)
    system = _with_momenta(attrs.evolve(system, interior=interior, pointwise=pointwise))
    if any(row.time_order for _, row in system.outputs):
        system = _with_momenta(_with_static_outputs(system))
    return system


def _leader(row: Row, preferred: Container[str]) -> Term:
    return max(row.terms, key=lambda term: (term.dt, term.name in preferred, term.at in (x, None), -term.dx))


def _normalized(row: Row, preferred: Container[str]) -> Row:
    if not row.time_order:
        return row
    factor = _leader(row, preferred).coefficient
    if not factor.is_Number:
        factor = factor.as_independent(x, s, as_Add=False)[0]
    return row if factor == 1 else row.times(1 / factor)


def _with_momenta(system: LinearSystem) -> LinearSystem:
    """Turn ``(L2)'' + (L1)' + L0 = 0`` into ``(L2)' + L1 = p`` and ``p' + L0 = 0``, and so on upwards."""
    states: dict[str, Variable] = {}
    added: list[Row] = []

    def reduced(row: Row) -> Row:
        order, chain = row.time_order, []
        if order < 2:
            return row
        owner = system.variable(_leader(row, system.states).name).label
        leading = [attrs.evolve(term, dt=1) for term in row.terms if term.dt == order]
        for level in range(order - 1, 0, -1):
            name = system.fresh_name("p", states)
            meaning = tuple(attrs.evolve(term, dt=term.dt - level) for term in row.terms if term.dt >= level)
            label = Component(name, (owner.piece or system.domain) if row.distributed else None)
            states[name] = momentum = Variable(label, parent=owner.name, definition=meaning)
            lower = [attrs.evolve(term, dt=0) for term in row.terms if term.dt == level]
            chain.append(Row(row.text, (*leading, *lower, momentum.term(name, -ONE)), ZERO, row.distributed))
            leading = [momentum.term(name, dt=1)]
        added.extend([*chain[1:], row.with_terms([*leading, *(term for term in row.terms if not term.dt)])])
        return chain[0]

    interior, pointwise = tuple(map(reduced, system.interior)), tuple(map(reduced, system.pointwise))
    if not states:
        return system
    return attrs.evolve(system, interior=interior, pointwise=pointwise).extended(states, added)


def _with_static_outputs(system: LinearSystem) -> LinearSystem:
    """Put the equations in place of an output's time derivatives; what is left becomes an algebraic state."""
    rates = dict(_solved_rates(system))
    outputs: list[tuple[Component, Row]] = []
    states: dict[str, Variable] = {}
    rows = []
    for label, row in system.outputs:
        for _ in range(row.time_order):
            row = _substituted(system, row, rates)
        if row.time_order:
            name = system.fresh_name("output", states)
            states[name] = state = Variable(label, parent=label.name)
            rows.append(row.with_terms([*row.terms, state.term(name, -ONE)]))
            row = Row(row.text, (state.term(name),), ZERO, row.distributed)
        outputs.append((label, row))
    return attrs.evolve(system, outputs=tuple(outputs)).extended(states, rows)


def _solved_rates(system: LinearSystem) -> Iterator[tuple[Probe, Row]]:
    """Yield each quantity whose time derivative a row gives outright, with that derivative."""
    for row in (*system.interior, *system.pointwise):
        leading = [term for term in row.terms if term.dt]
        if len(leading) == 1 and not leading[0].limits and (leading[0].at == x) == row.distributed:
            factor = leading[0].coefficient
            if not any(factor.subs(x, end) == 0 for end in system.domain):
                yield (
                    leading[0].probe,
                    row.with_terms(term for term in row.terms if not term.dt).times(-1 / factor),
                )


def _substituted(system: LinearSystem, row: Row, rates: Mapping[Probe, Row]) -> Row:
    terms, known = [], row.known
    for term in row.terms:
        rate = _rate_for(system, term, rates) if term.dt else None
        if rate is None or (term.dt > 1 and any(part.coefficient.has(t) for part in rate.terms)):
            terms.append(term)
            continue
        known += _through(term, piecewise_derivative(rate.known, t, term.dt - 1))
        for part in rate.terms:
            part = attrs.evolve(part, dt=term.dt - 1)
            if term.limits and part.at == x:
                kernel = term.coefficient * part.coefficient.xreplace({x: s})
                terms.append(attrs.evolve(part, coefficient=kernel, at=s, limits=term.limits))
            else:
                terms.append(attrs.evolve(part, coefficient=_through(term, part.coefficient)))
    return attrs.evolve(row, known=known).with_terms(terms)


def _rate_for(system: LinearSystem, term: Term, rates: Mapping[Probe, Row]) -> Row | None:
    rate = rates.get(term.probe)
    if rate is None and term.at_point and (everywhere := rates.get((term.name, term.dx, x))):
        rate = row_at(everywhere, term.at)
    if rate is None or any(system.unbounded(part) or (part.limits and term.limits) for part in rate.terms):
        return None
    return rate


def _through(term: Term, value: Expr) -> Expr:
    """Return what the term gives for a known function of x in place of its variable."""
    if term.limits:
        return integrated(term.coefficient * value.xreplace({x: s}), *term.limits)
    return term.coefficient * value
