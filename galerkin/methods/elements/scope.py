"""What the method takes, and why it refuses the rest."""

import sympy

from galerkin.methods.elements.problem import Problem, reduced
from galerkin.methods.elements.structure import order
from opvar.expressions import t, to_text, x
from opvar.expressions.pieces import JUMPS, jump_tests
from pde.equation import naming
from pde.errors import IllPosedError, UnsupportedError
from pde.linear import linear_form
from pde.system import System
from pde.terms import Fractional, Partial, Unknown, unknowns


def misfit(system: System) -> str | None:
    """Return why the method cannot take the system, or None if it can."""
    if len(system.space) > 1:
        return "it takes one space variable"
    try:
        for each in system.interior + system.pointwise:
            with naming(each.text):
                _check_terms(each.residual)
        for name, expr in system.outputs.items():
            with naming(f"output {name}"):
                _check_terms(expr)
        # Any formula in the variables of an input shows the structure.
        problem = reduced(system, {name: sympy.exp(sum(each)) for name, each in system.inputs.items()})
        _check_orders(problem)
    except UnsupportedError as error:
        return str(error)
    except IllPosedError:
        return None  # No method mends this; solving says what does.
    if not _is_parabolic(problem) and _is_linear(system):
        return "it is made for diffusion, and this linear system is not of second order in x and first in t"
    return None


def _check_terms(expr: sympy.Expr) -> None:
    for term in expr.atoms(Fractional):
        raise UnsupportedError(f"{term} is a fractional derivative")
    dummies = {variable for integral in expr.atoms(sympy.Integral) for variable in integral.variables}
    for unknown in unknowns(expr):
        if unknown.place(t) not in (None, t):
            raise UnsupportedError(f"{unknown} is a delayed value")
        place = unknown.place(x)
        if place is not None and place not in (x, *dummies) and place.free_symbols & {x, t, *dummies}:
            raise UnsupportedError(f"{unknown} is taken at a point that moves")
    for integral in expr.atoms(sympy.Integral):
        for _, *limits in integral.limits if integral.has(Unknown) else ():
            if any(limit != x and limit.has(x, t, *dummies) for limit in limits):
                raise UnsupportedError(f"a limit of {to_text(integral)} is neither a number nor x")


def _check_orders(problem: Problem) -> None:
    for text, expr in problem.formulas():
        with naming(text):
            if order(expr, t) > 1:
                raise UnsupportedError("write out the inner of its two derivatives in t, so that u_tt shows")
    for each, own_order in problem.functions.values():
        with naming(each.text):
            if order(each.residual, x) > 2:
                raise UnsupportedError(
                    "it is of too high an order in x; up to the fourth is taken, as u_xxxx or dxx(k*u_xx)"
                )
            for flux in _jumping_fluxes(each.residual):
                nested = any(flux != other and other.has(flux) for other in _jumping_fluxes(each.residual))
                if nested or own_order < 2:
                    raise UnsupportedError(
                        f"the jump in {to_text(flux)} makes the state itself jump; "
                        "make a state of the product that is continuous"
                    )


def _jumping_fluxes(expr: sympy.Expr) -> list[Partial]:
    def jumps_in_x(node: sympy.Basic) -> bool:
        return any(test.has(x) and not test.has(Unknown) for test in jump_tests(node))

    fluxes = [flux for flux in expr.atoms(Partial) if flux.variable == x]
    return [flux for flux in fluxes if any(map(jumps_in_x, flux.atoms(*JUMPS)))]


def _is_linear(system: System) -> bool:
    try:
        linear_form(system)
    except UnsupportedError:
        return False
    return True


def _is_parabolic(problem: Problem) -> bool:
    lowered = any(parent and x in problem.states[name] for name, parent in problem.hidden.items())
    return not lowered and any(own_order == 2 for _, own_order in problem.functions.values())
