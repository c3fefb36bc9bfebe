"""Integrals over the past as ODE states.

**The whole past**, from 0 to t. With ``m_g`` the integral of ``g(s) r(t - s)``, ``m_g' = g(0) r + m_(g')``.
This closes when the kernel's derivatives span a finite space: for sums of products of powers, exponentials,
sines and cosines.

**A window**, for simulation. The past that a transport state holds has a kink wherever the start does not
continue the history, so it converges slowly. Integration by parts puts a chain of ODE states in front of it.
With ``m_j`` the integral of ``g_j(s) r(t - s)`` over the window and ``g_(j+1) = g_j' + rate g_j``::

    m_j' = -rate m_j + m_(j+1) + g_j(first) r(t - first) - g_j(last) r(t - last)

The ends are discrete delays, which a solver reads exactly, and each link damps the error of the transport
state by one more power of its frequency. The chain's own modes decay at `rate`.
"""

import math
from collections.abc import Iterator

import attrs
import numpy as np
import sympy
from sympy import Expr

from opvar.expressions import s, t, to_text, x
from opvar.expressions.callables import Call
from pde.conversion.branches import SWITCHES
from pde.conversion.generic_point import generic_value
from pde.conversion.rows import ONE, ZERO, LinearSystem, Row, Term, Variable
from pde.conversion.start import integrated_by_pieces, signal_of
from pde.errors import UnsupportedError
from pde.pie_parts import Component

WHOLE_PAST = (ZERO, t)
# A kernel that needs more states than this is no short sum.
_MOST_STATES = 24
# Each link gains one order of convergence, and costs one state.
_LINKS = 6
# A kernel's size and slope are sampled at this many lags.
_SAMPLES = 201


def with_memory_states(system: LinearSystem) -> LinearSystem:
    if not any(term.window == WHOLE_PAST for term in system.terms):
        return system
    names: dict[tuple[Term, Expr], str] = {}
    states: dict[str, Variable] = {}
    rows: list[Row] = []

    def remembered(signal: Term, kernel: Expr, user: Row) -> Iterator[Term]:
        for summand in sympy.Add.make_args(sympy.expand(kernel, trig=t in kernel.free_symbols)):
            factor, shape = summand.as_independent(s, as_Add=False)
            if summand != 0:
                name = names.get((signal, shape)) or state_for(signal, shape, user)
                yield states[name].term(name, factor)

    def state_for(signal: Term, shape: Expr, user: Row) -> str:
        if shape.free_symbols & {x, t} or not _is_elementary(shape) or len(names) == _MOST_STATES:
            raise UnsupportedError(
                f"in {user}: the memory of {signal}, weighted by {to_text(shape)} at the lag s, is a "
                "delay that varies",
                "write the weight as a short sum of powers, exponentials and sines of the lag",
            )
        name = names[signal, shape] = system.fresh_name("memory", states)
        label = Component(name, system.interval(signal.name) if signal.at == x else None)
        meaning = attrs.evolve(signal, coefficient=shape, lag=s, window=WHOLE_PAST)
        state = states[name] = Variable(label, (ZERO,), parent=signal.name, meaning=(meaning,))
        position = len(rows)
        terms = [
            state.term(name, dt=1),
            signal.times(-shape.subs(s, 0)),
            *remembered(signal, -shape.diff(s), user),
        ]
        rows.insert(position, Row(user.text, (), ZERO, state.distributed).with_terms(terms))
        return name

    def present(term: Term, row: Row) -> Iterator[Term]:
        if term.window != WHOLE_PAST:
            return iter([term])
        return remembered(attrs.evolve(term, coefficient=ONE, lag=ZERO, window=None), term.coefficient, row)

    result = system.mapped(
        lambda row: row.with_terms(part for term in row.terms for part in present(term, row))
    )
    return result.extended(states, rows)


def _is_elementary(shape: Expr) -> bool:
    def fits(factor: Expr) -> bool:
        if isinstance(factor, sympy.exp | sympy.sin | sympy.cos | sympy.sinh | sympy.cosh):
            return not factor.args[0].diff(s).has(s)
        if factor.is_Pow:
            return bool(factor.exp.is_Integer and factor.exp > 0 and fits(factor.base))
        return factor in (s, ONE)

    return all(map(fits, sympy.Mul.make_args(shape)))


def with_moment_chains(system: LinearSystem) -> LinearSystem:
    """Return the problem with an ODE state for each integral over the past."""
    states: dict[str, Variable] = {}
    rows: list[Row] = []

    def moment(term: Term) -> Term:
        factor, kernel = term.coefficient.as_independent(s, as_Add=False)
        if not term.window or term.at == x or term.dt > 1 or kernel.has(x, t, Call, *SWITCHES):
            return term
        signal = attrs.evolve(term, coefficient=kernel, dt=0)
        _, past = signal_of(
            attrs.evolve(signal, coefficient=ONE), system.variable(term.name), system.interval(term.name)
        )
        if past is None:
            return term
        names: list[str] = []
        while len(names) < _LINKS:
            names.append(system.fresh_name("moment", states, names))
        for name, weight, row in _chain(signal, names):
            start = integrated_by_pieces(weight * past.xreplace({t: -s}), term.window)
            states[name] = Variable(Component(name), (start,), parent=term.name)
            rows.append(row)
        return Term(factor, names[0], dt=term.dt)

    return system.mapped(lambda row: row.with_terms(map(moment, row.terms))).extended(states, rows)


def _chain(signal: Term, names: list[str]) -> list[tuple[str, Expr, Row]]:
    """Return each link's name, its kernel and its equation."""
    first, last = signal.window or (ZERO, ZERO)
    kernel, rate = signal.coefficient, _rate(signal.coefficient, first, last)
    links = []
    for name, following in zip(names, [*names[1:], None], strict=True):
        ends = [
            attrs.evolve(signal, coefficient=sign * kernel.xreplace({s: lag}), lag=lag, window=None)
            for sign, lag in ((-1, first), (1, last))
        ]
        derived = sympy.expand_mul(kernel.diff(s) + rate * kernel)
        rest = Term(-ONE, following) if following else attrs.evolve(signal, coefficient=-derived)
        terms = (Term(ONE, name, dt=1), Term(rate, name), rest, *ends)
        links.append((name, kernel, Row(f"the integral of {signal}", ()).with_terms(terms)))
        kernel = derived
    return links


def _rate(kernel: Expr, first: Expr, last: Expr) -> Expr:
    """Return a power of two at least as fast as the kernel changes, so that no link amplifies rounding."""
    lower, upper = generic_value(first), generic_value(last)
    lags = {s: np.linspace(lower, upper, _SAMPLES)}
    size, slope = (np.nanmax(abs(generic_value(part, lags))) for part in (kernel, kernel.diff(s)))
    fastest = max(2 / abs(upper - lower), 2 * slope / size if size and math.isfinite(slope) else 0)
    return sympy.Integer(2) ** math.ceil(math.log2(fastest))
