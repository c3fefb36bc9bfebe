"""What the method takes, and why it refuses the rest."""

import attrs
import sympy

from galerkin.methods.elements.reduction import ReducedSystem, is_delayed, lag_of, order, reduced
from galerkin.signals import Signal
from opvar.expressions import t, to_text, vectorize, x
from opvar.expressions.pieces import JUMPS, jump_tests
from pde.equation import Equation, naming
from pde.errors import IllPosedError, UnsupportedError
from pde.system import System
from pde.terms import Fractional, Partial, Unknown, unknowns


@attrs.frozen(eq=False)
class CheckedSystem:
    """A system that the method takes. Its `problem` is None if that depends on the inputs."""

    system: System
    problem: ReducedSystem | None


def prepare(system: System) -> CheckedSystem:
    """Check that the method takes the system, or raise UnsupportedError."""
    if len(system.space) > 1:
        raise UnsupportedError("it takes one space variable")
    formulas = [(each.text, each.residual) for each in system.interior + system.pointwise]
    for text, expr in formulas + [(f"output {name}", expr) for name, expr in system.outputs.items()]:
        with naming(text):
            _check_terms(expr)
    # Any formula in the variables of an input shows the structure.
    stand_ins = {n: Signal(n, vectorize(sympy.exp(sum(each)), each)) for n, each in system.inputs.items()}
    try:
        problem = reduced(system, stand_ins)
        _check_orders(problem)
    except IllPosedError:
        return CheckedSystem(system, None)  # No method mends this, and `discretize` raises it again.
    if not _is_parabolic(problem) and _is_linear(system):
        raise UnsupportedError(
            "it is made for diffusion, and this linear system is not of second order in x and first in t"
        )
    return CheckedSystem(system, None if system.inputs else problem)


def _check_terms(expr: sympy.Expr) -> None:
    for term in expr.atoms(Fractional):
        raise UnsupportedError(f"{term} is a fractional derivative")
    dummies = {variable for integral in expr.atoms(sympy.Integral) for variable in integral.variables}
    for unknown in unknowns(expr):
        if is_delayed(unknown):
            _check_delay(unknown, dummies)
        place = unknown.place(x)
        if place is not None and place not in (x, *dummies) and place.free_symbols & {x, t, *dummies}:
            raise UnsupportedError(f"{unknown} is taken at a point that moves")
    for integral in expr.atoms(sympy.Integral):
        for _, *limits in integral.limits if integral.has(Unknown) else ():
            if any(limit != x and limit.has(x, t, *dummies) for limit in limits):
                raise UnsupportedError(f"a limit of {to_text(integral)} is neither a number nor x")


def _check_delay(unknown: Unknown, dummies: set[sympy.Symbol]) -> None:
    lag = sympy.expand(t - unknown.place(t))
    if lag.free_symbols & dummies:
        raise UnsupportedError(
            f"{unknown} is a distributed delay",
            "make a state of the integral over the past, with an ODE in discrete delays",
        )
    if lag.free_symbols or lag.has(Unknown) or not lag.is_real:
        raise UnsupportedError(f"the delay in {unknown} is not a real constant")
    if lag_of(unknown) <= 0:
        raise UnsupportedError(f"{unknown} lies in the future", "shift t so that the latest value is at t")


def _check_delayed_orders(problem: ReducedSystem, given: Equation) -> None:
    """A delayed derivative above the present ones loses smoothness with each delay."""
    for unknown in filter(is_delayed, unknowns(given.residual)):
        in_t = max(order(each.residual, t, unknown.name) for each in problem.interior + problem.pointwise)
        in_x = problem.functions[unknown.name][1] if unknown.place(x) == x else unknown.order(x)
        if unknown.order(t) > max(in_t, 0) or unknown.order(x) > in_x:
            raise UnsupportedError(
                f"{unknown} is delayed, and of a higher order than the present terms",
                "the highest derivative must also occur without a delay",
            )


def _check_orders(problem: ReducedSystem) -> None:
    for each in problem.interior + problem.pointwise:
        with naming(each.text):
            _check_delayed_orders(problem, each)
    for text, expr in problem.formulas():
        with naming(text):
            if order(expr, t) > 1:
                raise UnsupportedError("write out the inner of its two derivatives in t, so that u_tt shows")
    for each, own_order in problem.functions.values():
        with naming(each.text):
            if order(each.residual, x) > 2:
                raise UnsupportedError(
                    "it is of too high an order in x", "up to the fourth is taken, as u_xxxx or dxx(k*u_xx)"
                )
            for flux in _jumping_fluxes(each.residual):
                nested = any(flux != other and other.has(flux) for other in _jumping_fluxes(each.residual))
                if nested or own_order < 2:
                    raise UnsupportedError(
                        f"the jump in {to_text(flux)} makes the state itself jump",
                        "make a state of the product that is continuous",
                    )


def _jumping_fluxes(expr: sympy.Expr) -> list[Partial]:
    def jumps_in_x(node: sympy.Basic) -> bool:
        return any(test.has(x) and not test.has(Unknown) for test in jump_tests(node))

    fluxes = [flux for flux in expr.atoms(Partial) if flux.variable == x]
    return [flux for flux in fluxes if any(map(jumps_in_x, flux.atoms(*JUMPS)))]


def _is_linear(system: System) -> bool:
    try:
        return system.linear_form is not None
    except UnsupportedError:
        return False


def _is_parabolic(problem: ReducedSystem) -> bool:
    lowered = any(parent and x in problem.states[name] for name, parent in problem.hidden.items())
    return not lowered and any(own_order == 2 for _, own_order in problem.functions.values())
