"""Sort equations into interior ones, pointwise ones and initial data, and check that each state has one."""

from collections.abc import Collection, Mapping, Sequence

import sympy

from opvar.expressions import t
from opvar.expressions.tokens import quote
from opvar.expressions.trees import holds, nodes
from pde.equation import Equation, naming
from pde.errors import EquationError, IllPosedError, UnsupportedError
from pde.language.mistakes import forgotten_factor, not_declared
from pde.model import Variables, vector_of
from pde.terms import Fractional, Partial, Unknown, unknowns


def role(equation: Equation, states: Mapping[str, Variables], space: Variables) -> str:
    """Return "interior", "pointwise" or "initial"."""
    residual = equation.residual
    found = [unknown for unknown in unknowns(residual) if unknown.name in states]
    if not found:
        raise EquationError("no state occurs in this equation")
    fixed_in_time = [unknown for unknown in found if _is_fixed_in_time(unknown, residual)]
    for unknown in fixed_in_time:
        if unknown.place(t) != 0:
            raise UnsupportedError(
                f"{unknown} is taken at a fixed time",
                "initial data is given at t = 0, and a boundary value is written with t, as in u(1, t)",
            )
        if len(fixed_in_time) < len(found):
            raise UnsupportedError(
                f"{unknown} is an initial value among later ones", "write its formula instead"
            )
    if fixed_in_time:
        return "initial"
    if len(space) > 1:
        return "interior" if any(_varies(unknown, space) for unknown in found) else "pointwise"
    if any(place in space for unknown in found for place in unknown.point) and not holds(
        residual, sympy.Integral
    ):
        return "interior"
    if set(space).isdisjoint(nodes(residual)) or residual.free_symbols.isdisjoint(space):
        return "pointwise"
    if not any(unknown.has(*space) for unknown in found) and not residual.has(sympy.Integral):
        raise EquationError(f"it depends on x, but {found[0]} does not", "put the value of x in its place")
    return "interior"


def _is_fixed_in_time(unknown: Unknown, residual: sympy.Expr) -> bool:
    time = unknown.place(t)
    if time is None or t in nodes(time):
        return False
    return not any(time.has(*node.variables) for node in nodes(residual) if isinstance(node, sympy.Integral))


def _varies(unknown: Unknown, space: Variables) -> bool:
    return all(sympy.Tuple(*unknown.point).has(variable) for variable in space)


def check_determined(
    interior: Sequence[Equation],
    pointwise: Sequence[Equation],
    states: Mapping[str, Variables],
    space: Variables,
    parameters: Collection[str],
) -> None:
    """Refuse a system with a state that no equation governs: most often a name that was not declared."""
    equations = [*interior, *pointwise]
    found = [(equation, unknown) for equation in equations for unknown in unknowns(equation.residual)]
    functions = [name for name, variables in states.items() if space and set(space) <= set(variables)]
    fractional = [node for node in nodes(*(e.residual for e in equations)) if isinstance(node, Fractional)]
    under_derivative = {unknown.name for node in fractional for unknown in unknowns(node)}
    governed = {u.name for e, u in found if any(u.orders) or e.lhs == u} | under_derivative

    def lacks_pointwise() -> bool:
        orders = (
            max([0, *(_order(e.residual, name, axis) for e in interior)])
            for name in functions
            for axis in space
        )
        return len(pointwise) < sum(orders) + len(states) - len(functions)

    for name in states:
        if (
            name not in governed
            and len(states) > 1
            and (len(interior) < len(functions) if name in functions else lacks_pointwise())
        ):
            with naming(next((e.text for e, u in found if u.name == name), "the initial data")):
                if vector_of(name) != name:
                    raise EquationError(f"{name} has no equation", "give it one; components count from 0")
                raise not_declared(name, parameters, states.keys() - {name})
    if len(interior) != len(functions):
        for name in (name for name in functions if forgotten_factor(name, {*states, *parameters})):
            raise not_declared(name, states=states.keys() - {name})
        listed = "; ".join(quote(equation.text) for equation in interior) or "none"
        raise IllPosedError(
            f"each state that depends on x needs one equation that holds for all x, but there are "
            f"{len(functions)} such states ({', '.join(functions) or 'none'}) and {len(interior)} "
            f"such equations ({listed}). Look for a name that is misspelt or not declared, and write an "
            "ODE state as z(t) and a boundary value as u(1, t)"
        )


def lacks_odes(pointwise: Sequence[Equation], states: Mapping[str, Variables]) -> bool:
    """Return whether more ODE states are differentiated than there are equations with such a derivative."""
    names = {name for name, variables in states.items() if variables == (t,)}
    if len(names) < 2:
        return False
    rates = [
        {u.name for side in (e.lhs, e.rhs) for u in unknowns(side) if u.name in names and u.orders[0]}
        for e in pointwise
    ]
    return len(set().union(*rates)) > sum(map(bool, rates))


def _order(expr: sympy.Basic, name: str, axis: sympy.Symbol) -> int:
    """Return the highest derivative of a state along an axis in `expr`, or -1 if it does not occur."""
    if isinstance(expr, Unknown):
        return expr.order(axis) if expr.name == name else -1
    inner = max((_order(argument, name, axis) for argument in expr.args), default=-1)
    return inner + (inner >= 0 and isinstance(expr, Partial) and expr.variable == axis)


def in_equation_order(states: Mapping[str, Variables], equations: Sequence[Equation]) -> dict[str, Variables]:
    """Order the states as their equations stand: by time derivative, and else by first appearance."""
    names: dict[str, None] = {}
    for equation in equations:
        found = [u for side in (equation.lhs, equation.rhs) for u in unknowns(side) if u.name in states]
        fresh = [u for u in found if u.name not in names and u.point == u.variables]
        if fresh:
            names[max(fresh, key=lambda unknown: unknown.order(t)).name] = None
    return {name: states[name] for name in (*names, *states)}
