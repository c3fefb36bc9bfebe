"""An eigenproblem in a parameter, as the search for the modes ``exp(lam t) u(x)``: each power is a rate."""

import math
from collections.abc import Iterator

import attrs
import sympy
from sympy import Expr, Symbol

from opvar.expressions import to_text
from pde.conversion.reading import MAX_ORDER
from pde.conversion.rows import LinearSystem, Row, Term
from pde.equation import naming
from pde.errors import UnsupportedError


def with_parameter_as_rate(system: LinearSystem, parameter: Symbol) -> tuple[LinearSystem, list[complex]]:
    """Return steady rows with ``d/dt`` in place of the parameter, and the poles cleared from conditions.

    The result stays marked as steady, since how short waves would evolve is of no concern.
    """
    if any(place.has(parameter) for place in system.places):
        raise UnsupportedError(
            f"{parameter} stands in the domain, a point or a limit",
            "scale x to a fixed interval, which moves it into the coefficients",
        )
    poles: list[complex] = []

    def rewritten(row: Row) -> Row:
        with naming(row.text):
            if row.known != 0:
                raise UnsupportedError(
                    f"the term {to_text(row.known)} has no state in it, so 0 is not a solution",
                    "an eigenproblem is homogeneous: leave the term out",
                )
            if not row.distributed:
                row, own = _without_denominators(row, parameter)
                poles.extend(own)
            return row.with_terms(part for term in row.terms for part in _by_powers(term, parameter))

    result = attrs.evolve(system, outputs=()).mapped(rewritten)
    if not any(term.dt for term in result.terms):
        raise UnsupportedError(f"{parameter} multiplies no state", f"write, say, -u_xx = {parameter}*u")
    return result, poles


def _without_denominators(row: Row, parameter: Symbol) -> tuple[Row, list[complex]]:
    fractions = [sympy.cancel(term.coefficient).as_numer_denom() for term in row.terms]
    below = [den for _, den in fractions if den.free_symbols == {parameter} and den.is_polynomial(parameter)]
    if not below:
        return row, []
    common = sympy.lcm_list(below)
    terms = (attrs.evolve(term, coefficient=sympy.cancel(term.coefficient * common)) for term in row.terms)
    return row.with_terms(terms), list(map(complex, sympy.Poly(common, parameter).sqf_part().nroots()))


def _by_powers(term: Term, parameter: Symbol) -> Iterator[Term]:
    coefficient = term.coefficient
    values = coefficient.replace(sympy.Piecewise, lambda *pairs: sympy.Add(*(pair.args[0] for pair in pairs)))
    if not values.is_polynomial(parameter) or any(
        test.has(parameter) for test in coefficient.atoms(sympy.Rel)
    ):
        raise UnsupportedError(
            f"the coefficient {to_text(coefficient)} is not a polynomial in {parameter}",
            f"multiply by the denominator, or for a root write {parameter} as the square of a new parameter",
        )
    for power in range(MAX_ORDER + 1):
        yield attrs.evolve(
            term, coefficient=_at_zero(coefficient, parameter) / math.factorial(power), dt=power
        )
        if not coefficient.has(parameter):
            return
        coefficient = coefficient.diff(parameter)
    raise UnsupportedError(f"the power of {parameter} is past the limit of {MAX_ORDER}")


def _at_zero(expr: Expr, parameter: Symbol) -> Expr:
    return expr.xreplace({parameter: sympy.S.Zero})
