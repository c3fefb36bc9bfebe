"""Rewrite equations of second order in time in the variables whose squares make up the energy.

For a wave these are ``u_x`` and ``u_t``, and for a beam ``u_xx`` and ``u_t``. Lower derivatives come from
Taylor's formula, whose constants are states unless the boundary conditions fix them.
"""

import math
from collections.abc import Iterator, Mapping

import attrs
import sympy
from sympy import Expr

from opvar.expressions import s, t, to_text, x
from pde.conversion.rows import ONE, LinearSystem, Row, Term, Variable, integrated
from pde.conversion.start import signal_of
from pde.errors import UnsupportedError
from pde.pie_parts import Component
from pde.proofs.constraints import imposed
from pde.proofs.forms import reread
from pde.terms import differentiate


@attrs.frozen
class Rewritten:
    """A problem of first order in time, and the typed quantity that each of its new states stands for."""

    problem: LinearSystem
    meanings: Mapping[str, Term] = attrs.field(factory=dict)

    def typed(self, term: Term) -> Term:
        """Return a term in the states as they were typed."""
        while meaning := self.meanings.get(term.name):
            at = meaning.at if term.at is None else term.at
            term = attrs.evolve(
                term, name=meaning.name, at=at, dx=term.dx + meaning.dx, dt=term.dt + meaning.dt
            )
        return term


def in_energy_variables(problem: LinearSystem, rate: Expr) -> Rewritten:
    """Lower the order in time. A conserved quantity that this brings in is made to decay at `rate`."""
    meanings: dict[str, Term] = {}
    while depths := _depths(problem):
        lowering = _Lowering(problem, depths, meanings)
        problem = lowering.result(rate)
    return Rewritten(problem, meanings)


def _depths(problem: LinearSystem) -> dict[str, int]:
    """Return, for each state of second order in time, the derivative in x that holds its potential energy."""
    inside = [term for row in problem.interior for term in row.terms if term.at in (x, s)]
    ordinary = [term for row in problem.pointwise for term in row.terms if term.at is None]
    names = dict.fromkeys(e.name for e in (*inside, *ordinary) if e.dt > 1 and e.name in problem.states)
    depths = dict.fromkeys(names, 0)
    for row in problem.interior:
        for term in row.terms:
            if term.name in depths and term.at in (x, s) and not term.dt:
                # A row without time derivatives defines a stress, which has the order of the strain.
                depths[term.name] = max(depths[term.name], term.dx // 2 if row.time_order else term.dx)
    return depths


class _Lowering:
    """One pass, which takes one time derivative off each of some states."""

    def __init__(self, problem: LinearSystem, depths: Mapping[str, int], meanings: dict[str, Term]) -> None:
        self.problem, self.depths, self.meanings = problem, depths, meanings
        self.states: dict[str, Variable] = {}
        self.names: dict[Term, str] = {}
        self.rows: list[Row] = []
        self.constants: dict[str, Row] = {}
        for name, variable in problem.states.items():
            if name in depths:
                self._split(name, variable)
            else:
                self.states[name] = variable

    def _split(self, name: str, variable: Variable) -> None:
        depth, itself, a = self.depths[name], variable.term(name), self.problem.interval(name)[0]
        quantities = [attrs.evolve(itself, dx=depth), *(Term(ONE, name, a, dx) for dx in range(depth))]
        held = [self._state(quantity) for quantity in quantities]
        velocity = self._state(attrs.evolve(itself, dt=1))
        for key, quantity in zip(held, quantities, strict=True):
            terms = self.states[key].term(key, dt=1), attrs.evolve(quantity.times(-ONE), name=velocity)
            row = Row(f"the rate of {key}", terms, distributed=self.states[key].distributed)
            if quantity.at_point:
                self.constants[key] = row
            else:
                self.rows.append(row)

    def _state(self, quantity: Term) -> str:
        """Give a state to a derivative of a state, or to its value at a point."""
        variable, name = self.problem.states[quantity.name], quantity.name
        if quantity != variable.term(name):
            suffix = "x" * quantity.dx + "t" * quantity.dt
            name += "_" * bool(suffix and name not in self.meanings) + suffix
            name += f"({to_text(quantity.at)})" * quantity.at_point
            self.meanings[name] = quantity
            interval = self.problem.interval(quantity.name)
            label = Component(name, interval if quantity.at == x else None)
            variable = Variable(label, *signal_of(quantity, variable, interval))
        self.states[name], self.names[quantity] = variable, name
        return name

    def result(self, rate: Expr) -> LinearSystem:
        pinned = [row for row in self.problem.pointwise if self._pins_position(row)]
        others = [row for row in self.problem.pointwise if row not in pinned]
        rows = [*self.rows, *map(self._lowered, (*self.problem.interior, *others))]
        rows += [_with_known_rates(self._lowered(_time_derivative(row)), rows) for row in pinned]
        outputs = tuple((label, self._lowered(row)) for label, row in self.problem.outputs)
        loose = attrs.evolve(self.problem, states=self.states, interior=(), pointwise=(), outputs=outputs)
        problem = imposed(loose.extended({}, rows), list(map(self._lowered, pinned)), self.constants, rate)
        return reread(problem, problem.states, (*problem.interior, *problem.pointwise))

    def _pins_position(self, row: Row) -> bool:
        """Whether it is a condition like ``u(0) = 0``, whose time derivative is one on the velocity."""
        moving = {term.name for term in self.problem.terms if term.dt} | self.problem.inputs.keys()

        def is_position(term: Term) -> bool:
            return not term.dt and (
                term.name in moving if term.at is None else term.dx < self.depths.get(term.name, 0)
            )

        return all(map(is_position, row.terms)) and any(term.at is not None for term in row.terms)

    def _lowered(self, row: Row) -> Row:
        return row.with_terms(part for term in row.terms for part in self._terms(term))

    def _terms(self, term: Term) -> Iterator[Term]:
        if term.name not in self.depths:
            yield term
            return
        depth, itself = self.depths[term.name], self.problem.states[term.name].term(term.name)
        if term.dt:
            yield attrs.evolve(term, name=self.names[attrs.evolve(itself, dt=1)], dt=term.dt - 1)
            return
        strain, a = self.names[attrs.evolve(itself, dx=depth)], self.problem.interval(term.name)[0]
        if term.dx >= depth:
            yield attrs.evolve(term, name=strain, dx=term.dx - depth)
            return
        for order in range(term.dx, depth):
            factor = term.coefficient * _power(term.at - a, order - term.dx)
            factor = integrated(factor, *term.limits) if term.limits else factor
            constant = self.names[Term(ONE, term.name, a, order)]
            yield attrs.evolve(term, coefficient=factor, name=constant, at=None, dx=0, limits=None)
        for kernel, limits in _remainder(term, depth - term.dx - 1, a):
            if limits[0] != limits[1]:
                if term.window:
                    raise UnsupportedError(f"the past of {term} has no form in energy variables")
                yield Term(kernel, strain, s, limits=limits, lag=term.lag)


def _remainder(term: Term, power: int, a: Expr) -> Iterator[tuple[Expr, tuple[Expr, Expr]]]:
    """Yield the kernels and limits of a term applied to ``∫_a^x (x - s)^power / power! q(s) ds``."""
    if not term.limits:
        yield term.coefficient * _power(term.at - s, power), (a, term.at)
        return
    lower, upper = term.limits
    inner = sympy.Dummy("inner")
    integrand = term.coefficient * _power(s - inner, power)
    yield integrated(integrand, lower, upper).xreplace({inner: s}), (a, lower)
    yield integrated(integrand, inner, upper).xreplace({inner: s}), (lower, upper)


def _time_derivative(row: Row) -> Row:
    terms = tuple(attrs.evolve(term, dt=term.dt + 1) for term in row.terms)
    return Row(row.text, terms, differentiate(row.known, t, by_pieces=True))


def _with_known_rates(row: Row, rows: list[Row]) -> Row:
    """Replace the derivative of an ODE state by its equation, so that the row stays a boundary condition."""
    for equation in rows:
        leading = [term for term in equation.terms if term.dt]
        if equation.distributed or len(leading) != 1:
            continue
        for term in row.terms:
            if term == attrs.evolve(leading[0], coefficient=term.coefficient):
                part = equation.times(-term.coefficient / leading[0].coefficient)
                row = Row(row.text, (), row.known + part.known, False).with_terms((*row.terms, *part.terms))
    return row


def _power(base: Expr, degree: int) -> Expr:
    return base**degree / math.factorial(degree)
