"""Where the conversion to a PIE works in floats, and what that leaves of the rigor of a proof."""

from collections.abc import Iterator, Sequence

import attrs
import sympy
from sympy import Expr

from opvar.checker.formulas import approximate
from opvar.expressions import s, to_text, x
from opvar.expressions.callables import Call
from opvar.expressions.trees import holds
from pde.conversion.branches import SWITCHES
from pde.conversion.rewrites.pieces import SAME_POINT
from pde.conversion.rows import LinearSystem, Row, Term
from pde.proofs.claims import NoProof

# A remainder below this share of its coefficient counts as rounding.
_NEGLIGIBLE = sympy.Rational(1, 10**10)
_ACCURACY = 1e-15


def conversion_rigor(typed: LinearSystem, cut: LinearSystem) -> str:
    """Compare the rows before and after the domain was cut. Raise `NoProof` if a feature may be lost."""
    coefficients = {term.coefficient for term in (*typed.terms, *cut.terms) if term.coefficient.args}
    if not _cuts_are_exact(typed, cut) or any(holds(each, sympy.Integral) for each in coefficients):
        return "floating"
    return "sampled" if any(holds(each, Call) for each in coefficients) else "exact"


def with_polynomial_weights(system: LinearSystem, conditions: Sequence[Row]) -> LinearSystem | None:
    """Put polynomials in place of the formulas under the integrals of some conditions, if there are any.

    The conditions are solved for constants. Done in floats, that would spoil the exact zeros of the PIE.
    """

    def rounded(term: Term) -> Term:
        if not term.limits or term.coefficient.is_polynomial(s) or term.coefficient.free_symbols != {s}:
            return term
        polynomial, (radius,) = approximate(term.coefficient.xreplace({s: x}), tolerance=_ACCURACY)
        size = max(abs(polynomial.xreplace({x: sympy.Rational(k, 7)})) for k in range(8))
        if radius > size * _NEGLIGIBLE:
            raise NoProof(f"no short polynomial matches the weight {to_text(term.coefficient)}")
        return attrs.evolve(term, coefficient=polynomial.xreplace({x: s}))

    chosen = set(map(id, conditions))
    rows = tuple(
        row.with_terms(map(rounded, row.terms)) if id(row) in chosen else row for row in system.pointwise
    )
    return None if rows == system.pointwise else attrs.evolve(system, pointwise=rows)


def _cuts_are_exact(typed: LinearSystem, cut: LinearSystem) -> bool:
    """Tell whether every jump and inner point is an end of a piece. Branches are then chosen rightly."""
    if not all(end.is_number for end in typed.domain):
        return not any(holds(term.coefficient, SWITCHES) for term in typed.terms)
    lower, upper = typed.domain
    edges = {end for state in cut.states.values() for end in state.label.piece or ()} | {lower, upper}
    places = [place for term in typed.terms for place in _places(term) if place not in edges]
    inside = {place for place in places if place is not None and lower < place < upper}
    for place in inside:
        if any(
            0 < abs(place - other) < SAME_POINT * (upper - lower) and other.is_Rational and place.is_Rational
            for other in edges
        ):
            raise NoProof(f"the system has a feature at x = {to_text(place)} that is too narrow for its PIE")
    return not inside and None not in places


def _places(term: Term) -> Iterator[Expr | None]:
    """Yield the points that a term names and those at which it switches; None for any that is not known."""
    yield from (point for point in term.limits or (term.at,) if point is not None and point.is_number)
    if not holds(term.coefficient, SWITCHES):
        return
    for node in term.coefficient.atoms(sympy.Rel, *SWITCHES):
        if isinstance(node, sympy.Piecewise) or not node.has(x, s):
            continue
        paired = isinstance(node, sympy.Rel | sympy.Min | sympy.Max)
        argument = node.args[0] - node.args[1] if paired else node.args[0]
        variables = argument.free_symbols
        if term.window or len(node.args) > 2 or isinstance(node, sympy.floor | sympy.ceiling | sympy.Mod):
            yield None
        elif (
            variables == {x, s}
            and sympy.expand(argument.xreplace({s: x})) == 0
            and argument.diff(x).is_number
        ):
            continue  # the diagonal, at which every kernel is split
        elif len(variables) == 1 and argument.is_polynomial():
            roots = sympy.roots(
                sympy.Poly(argument, *variables), filter="R", strict=False, cubics=False, quartics=False
            )
            complete = sum(roots.values()) == sympy.degree(argument, *variables)
            yield from roots if complete else [None]
        else:
            yield None
