"""Integrals over the whole past, from 0 to t, as ODE states.

With ``m_g`` the integral of ``g(s) r(t - s)``, ``m_g' = g(0) r + m_(g')``. This closes when the kernel's
derivatives span a finite space: for sums of products of powers, exponentials, sines and cosines.
"""

from collections.abc import Iterator

import attrs
import sympy
from sympy import Expr

from opvar.expressions import s, t, to_text, x
from pde.conversion.problem import ONE, ZERO, Problem, Row, Term, Variable
from pde.errors import UnsupportedError
from pde.pie import Component

WHOLE_PAST = (ZERO, t)
_MOST_STATES = 24


def with_memory_states(problem: Problem) -> Problem:
    if not any(term.window == WHOLE_PAST for term in problem.terms):
        return problem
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
                f"in {user}: the memory of {signal}, weighted by {to_text(shape)} at the lag s, is a delay "
                "that varies. Write the weight as a short sum of powers, exponentials and sines of the lag"
            )
        name = names[signal, shape] = f"memory {len(names) + 1}"
        label = Component(name, problem.domain if signal.at == x else None)
        state = states[name] = Variable(label, (ZERO,), parent=signal.name)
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

    result = problem.mapped(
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
