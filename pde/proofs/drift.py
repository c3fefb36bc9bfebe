"""The substitution ``u = exp(H(x)) U``, which takes a strong drift out of a diffusion.

The natural norm of ``u_t = u_xx - 40 u_x`` has the weight ``exp(-40 x)``. It is equivalent to the plain one,
but too steep for floats to find. For a polynomial ``H'`` the coefficients of U are polynomials again.
"""

import math
from collections.abc import Iterator

import attrs
import sympy
from sympy import Expr

from opvar.expressions import x
from pde.conversion.rows import ONE, ZERO, LinearSystem, Row, Term


def without_drift(problem: LinearSystem, slope: Expr) -> LinearSystem:
    """Substitute in every function, with ``H' = slope`` and ``H = 0`` at the lower end."""
    primitive = sympy.Poly(slope, x).integrate().as_expr()
    H = primitive - primitive.xreplace({x: problem.domain[0]})
    # The k-th derivative of exp(H) is bell[k] exp(H).
    bell = [ONE]
    for _ in range(max(term.dx for term in problem.terms)):
        bell.append(sympy.expand(bell[-1].diff(x) + slope * bell[-1]))

    def exponent(term: Term) -> Expr:
        return H.xreplace({x: term.at}) if term.name in problem.functions else ZERO

    def substituted(term: Term, divisor: Expr) -> Iterator[Term]:
        factor = term.coefficient * sympy.exp(sympy.expand(exponent(term) - divisor))
        for k in range(term.dx + 1 if term.name in problem.functions else 1):
            weight = math.comb(term.dx, k) * bell[k].xreplace({x: term.at} if k else {})
            yield attrs.evolve(term, coefficient=factor * weight, dx=term.dx - k)

    def divided(row: Row, divisor: Expr) -> Row:
        return row.with_terms(part for term in row.terms for part in substituted(term, divisor))

    def condition(row: Row) -> Row:
        places = [exponent(term) for term in row.terms if term.at_point]
        return divided(row, places[0] if places and not row.time_order else ZERO)

    return attrs.evolve(
        problem,
        interior=tuple(divided(row, H) for row in problem.interior),
        pointwise=tuple(map(condition, problem.pointwise)),
        outputs=tuple((label, divided(row, ZERO)) for label, row in problem.outputs),
    )
