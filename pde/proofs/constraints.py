"""Conditions on position, such as ``u(1) = 0``, in a system whose states are strains and velocities.

Their time derivatives are the new boundary conditions, so each is a conserved quantity: an eigenvalue at zero
that the typed system lacks. Where it can be, it is solved for one of Taylor's constants. Otherwise it is made
to decay by a term that vanishes on every solution of the typed system.
"""

from collections.abc import Mapping, Sequence
from functools import partial

import attrs
import sympy
from sympy import Expr

from opvar.expressions import s, x
from opvar.expressions.numeric import constant_value
from pde.conversion.rows import Interval, LinearSystem, Row, integrated
from pde.errors import UnsupportedError
from pde.proofs.forms import decimal


def imposed(
    problem: LinearSystem, conditions: Sequence[Row], constants: Mapping[str, Row], rate: Expr
) -> LinearSystem:
    """Return the problem with the conditions built in. `constants` has the equation of each constant."""
    problem = problem.extended({}, constants.values())
    waiting, conserved = list(conditions), []
    while waiting:
        row = waiting.pop(0)
        pivot = next((term for term in row.terms if term.name in constants), None)
        if pivot is None or any(term.lag != 0 for term in row.terms):
            conserved.append(row)
            continue
        value = row.with_terms(term for term in row.terms if term is not pivot).times(-1 / pivot.coefficient)
        substitute = partial(_substituted, name=pivot.name, value=value)
        states = {name: state for name, state in problem.states.items() if name != pivot.name}
        pointwise = tuple(other for other in problem.pointwise if other.text != constants[pivot.name].text)
        problem = attrs.evolve(problem, states=states, pointwise=pointwise)
        problem = problem.mapped(substitute)
        waiting, conserved = (list(map(substitute, rows)) for rows in (waiting, conserved))
    return _damped(problem, conserved, rate) if conserved and rate != 0 else problem


def _substituted(row: Row, name: str, value: Row) -> Row:
    terms, known = [term for term in row.terms if term.name != name], row.known
    for term in (term for term in row.terms if term.name == name):
        if (term.window and value.terms) or (term.lag != 0 and value.known != 0):
            raise UnsupportedError(f"the past of {name} has no form in energy variables")
        parts = value.times(term.coefficient)
        terms += [attrs.evolve(part, lag=term.lag) for part in parts.terms]
        known += parts.known
    return attrs.evolve(row, known=known).with_terms(terms)


def _damped(problem: LinearSystem, conserved: Sequence[Row], rate: Expr) -> LinearSystem:
    """Add ``rate Σ shape_i(x) m_i`` to the strains' equations, with shapes dual to the quantities m.

    Any shapes are valid. They are found without floats, so that a saved proof meets the same ones again.
    """
    strains = dict.fromkeys(term.name for row in conserved for term in row.terms if term.limits)
    degrees = range(len(conserved) + 1)
    shapes = [(name, _legendre(k, problem.interval(name))) for name in strains for k in degrees]
    squares = sympy.diag(*(2 * k + 1 for _ in strains for k in degrees))
    moments = sympy.Matrix([[_moment(row, *shape) for shape in shapes] for row in conserved])
    duals = (squares * moments.H * (moments * squares * moments.H).pinv()).expand().tolist() if shapes else []

    def damped(row: Row) -> Row:
        rates = [term.name for term in row.terms if term.dt]
        for (name, shape), weights in zip(shapes, duals, strict=True):
            for quantity, weight in zip(conserved, weights, strict=True):
                if rates == [name] and weight != 0:
                    part = quantity.times(rate * weight * shape.xreplace({s: x}))
                    row = attrs.evolve(row, known=row.known + part.known).with_terms(
                        (*row.terms, *part.terms)
                    )
        return row

    return attrs.evolve(problem, interior=tuple(map(damped, problem.interior)))


def _legendre(degree: int, interval: Interval) -> Expr:
    return sympy.legendre(degree, (2 * s - sum(interval)) / (interval[1] - interval[0]))


def _moment(row: Row, name: str, shape: Expr) -> Expr:
    """Return what the quantity gives for a shape: a rational number, near it if it is none."""
    own = [term for term in row.terms if term.name == name and term.lag == 0]
    total = sympy.Add(*(integrated(term.coefficient * shape, *term.limits or ()) for term in own))
    # A parameter without a value counts as one.
    total = total.xreplace(dict.fromkeys(total.free_symbols, sympy.S.One))
    return total if total.is_Rational else decimal(complex(constant_value(total)))
