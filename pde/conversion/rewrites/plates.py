"""Split a singular equation of fourth order, as that of a circular plate, into two of second order.

Cleared of its pole 1/x^3, the single equation has a discretization with unstable modes. The pair has none.
"""

import math

import attrs
import sympy
from sympy import Expr

from opvar.expressions import x
from pde.conversion.rows import ONE, ZERO, LinearSystem, Row, Term, Variable


def with_split_plates(system: LinearSystem) -> LinearSystem:
    """Give the Laplacian a state of its own wherever an equation begins with its square."""
    for name, row in system.equations:
        for end in system.interval(name) if system.states[name].order == 4 and row.time_order else ():
            laplacian = _laplacian(row, name, end)
            if laplacian and (split := _split(system, name, end, *laplacian)):
                system = split
                break
    return system


def _laplacian(row: Row, name: str, end: Expr) -> tuple[Expr, Expr] | None:
    """Return p and q if the row begins at `end` with the square of ``u_xx + p*u_x/r + q*u/r^2``."""
    own = row.static_coefficients(name)
    if not {3, 4} <= own.keys() or not (ratio := own[3] / own[4]).has(x) or not ratio.is_rational_function(x):
        return None

    def at_end(coefficient: Expr) -> Expr:
        return (coefficient / own[4]).cancel().subs(x, end)

    # Where the stiffness vanishes faster than the mass, as in a wedge, the single equation does well.
    if any(
        at_end(term.coefficient).has(sympy.zoo, sympy.nan) for term in row.terms if term.dt and not term.dx
    ):
        return None
    third, second = (at_end((x - end) ** (4 - dx) * own.get(dx, ZERO)) for dx in (3, 2))
    p = third / 2
    q = (second - p * (p - 2)) / 2
    return (p, q) if p.is_Rational and q.is_Rational and p >= 1 else None


def _split(system: LinearSystem, name: str, end: Expr, p: Expr, q: Expr) -> LinearSystem | None:
    state, moment = system.states[name], system.fresh_name("laplacian")
    rest = [Term(-p / (x - end), name, x, 1), Term(-q / (x - end) ** 2, name, x)]

    def lowered(term: Term) -> list[Term]:
        """Write derivatives from the second on by those of the Laplacian, with Leibniz's rule."""
        if term.name != name or term.dx < 2:
            return [term]
        if term.at == end:
            return [attrs.evolve(term.times(1 / (1 + p)), name=moment, dx=0)]
        order = term.dx - 2
        parts = [attrs.evolve(term, name=moment, dx=order)]
        for part in rest:
            for k in range(order + 1):
                factor = math.comb(order, k) * part.coefficient.diff(x, k).subs(x, term.at)
                parts += lowered(attrs.evolve(term.times(factor), dx=part.dx + order - k))
        return parts

    def rewritten(row: Row) -> Row:
        terms = row.with_terms(part for term in row.terms for part in lowered(term)).terms
        return row.with_terms(attrs.evolve(term, coefficient=_tidy(term.coefficient)) for term in terms)

    # Smoothness at the centre comes back with the pair, whether or not it was typed.
    typed = tuple(row for row in system.pointwise if not _is_smoothness(row, name, end, q == 0))
    kept = attrs.evolve(system, pointwise=typed)
    if any(term.name == name and term.dx > (2 if q == 0 else 1) and term.at == end for term in kept.terms):
        return None
    label = attrs.evolve(state.label, order=2)
    terms = (Term(ONE, name, x, 2), *(part.times(-ONE) for part in rest), Term(-ONE, moment, x))
    return kept.mapped(rewritten).extended(
        {
            name: attrs.evolve(state, label=label),
            moment: Variable(attrs.evolve(label, name=moment), parent=name, meaning=terms[:-1]),
        },
        [Row(f"the Laplacian of {name}", (), ZERO, True).with_terms(terms)],
    )


def _tidy(coefficient: Expr) -> Expr:
    return sympy.factor(coefficient) if coefficient.is_rational_function(x) else sympy.expand(coefficient)


def _is_smoothness(row: Row, name: str, end: Expr, symmetric: bool) -> bool:
    """Whether it is ``u_x = 0`` or ``u_xxx = 0`` at the centre of a symmetric plate."""
    shapes = [[((name, dx, end), 0)] for dx in (1, 3)]
    return symmetric and row.known == 0 and [(term.probe, term.dt) for term in row.terms] in shapes
