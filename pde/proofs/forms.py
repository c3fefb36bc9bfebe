"""Rows of terms written back as linear equations, so that a rewritten system is read like a typed one."""

from collections.abc import Iterable, Mapping

import attrs
import sympy

from opvar.expressions import t, x
from opvar.numerics.exact import short_decimal
from pde import linear
from pde.conversion.reading import DeclaredVariables, read_problem
from pde.conversion.rows import ZERO, LinearSystem, Row, Term, Variable
from pde.terms import Unknown


def linear_term(term: Term) -> linear.LinearTerm:
    time = t - term.lag
    if term.at is None:
        unknown = Unknown.of(term.name, (t,), (time,), (term.dt,))
    else:
        unknown = Unknown.of(term.name, (x, t), (term.at, time), (term.dx, term.dt))
    return linear.LinearTerm(term.coefficient, unknown, term.limits or term.window)


def reread(problem: LinearSystem, states: Mapping[str, Variable], rows: Iterable[Row]) -> LinearSystem:
    """Return the problem with these states and equations, their orders and pairing found anew."""

    def equation(row: Row) -> linear.LinearEquation:
        return linear.LinearEquation(row.text, tuple(map(linear_term, row.terms)), row.known)

    def signatures(variables: Mapping[str, Variable]) -> dict[str, tuple]:
        return {name: (x, t) if variable.distributed else (t,) for name, variable in variables.items()}

    rows = list(rows)
    form = linear.LinearForm(
        tuple(equation(row) for row in rows if row.distributed),
        tuple(equation(row) for row in rows if not row.distributed),
        {label.name: equation(row) for label, row in problem.outputs},
    )
    pieces = {name: each.label.piece for name, each in {**states, **problem.inputs}.items()}
    intervals = {name: piece for name, piece in pieces.items() if piece and piece != problem.domain}
    read = read_problem(
        form,
        DeclaredVariables(
            problem.domain, signatures(states), signatures(problem.inputs), intervals=intervals
        ),
    )
    known = {name: attrs.evolve(states[name], label=variable.label) for name, variable in read.states.items()}
    return attrs.evolve(read, states=known, inputs=problem.inputs)


def decimal(number: complex, digits: int = 7) -> sympy.Expr:
    """Return a rounded number that is exact, so that the kernels made from it are."""
    return short_decimal(number.real, digits) + sympy.I * short_decimal(number.imag, digits)


def unforced(problem: LinearSystem) -> LinearSystem:
    """Leave out forcing and boundary data: two solutions differ by a solution without them."""
    return problem.mapped(lambda row: attrs.evolve(row, known=ZERO))
