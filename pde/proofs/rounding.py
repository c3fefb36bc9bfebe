"""Where the conversion to a PIE works in floats, and what that leaves of the rigor of a proof."""

from collections.abc import Iterator

import sympy
from sympy import Expr

from opvar.expressions import s, to_text, x
from opvar.expressions.callables import Call
from opvar.expressions.trees import holds
from pde.conversion.branches import SWITCHES
from pde.conversion.rewrites.pieces import SAME_POINT
from pde.conversion.rows import LinearSystem, Term
from pde.proofs.claims import NoProof


def conversion_rigor(typed: LinearSystem, cut: LinearSystem) -> str:
    """Compare the rows before and after the domain was cut. Raise `NoProof` if a feature may be lost."""
    coefficients = {term.coefficient for term in (*typed.terms, *cut.terms) if term.coefficient.args}
    if not _cuts_are_exact(typed, cut) or any(holds(each, sympy.Integral) for each in coefficients):
        return "floating"
    return "sampled" if any(holds(each, Call) for each in coefficients) else "exact"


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
