"""Give equations the forcing, boundary data and start that make chosen formulas their solution."""

import numpy as np
import sympy

import galerkin
from opvar.expressions import parse_expression, t, to_text, vectorize, x
from pde import System
from pde.terms import Unknown, expand_partials, rewrite, unknowns


def value_of(expr, exact):
    """Return an expression in the states for the `exact` formulas, by SymPy's own calculus."""

    def put(unknown):
        value = exact[unknown.name]
        for variable, order in zip(unknown.variables, unknown.orders, strict=True):
            value = value.diff(variable, order)
        return value.xreplace(dict(zip(unknown.variables, unknown.point, strict=True)))

    return rewrite(expand_partials(expr), Unknown, put)


def forced(text, formulas, domain=(0, 1), **options):
    """Return the forced system and its solution."""
    exact = {name: parse_expression(formula) for name, formula in formulas.items()}
    plain = System(text, domain, **options)
    equations = (*plain.interior, *plain.pointwise)
    lines = [f"{e.text} + ({to_text(value_of(e.residual, exact).expand(deep=False))})" for e in equations]
    found = [unknown for equation in equations for unknown in unknowns(expand_partials(equation.residual))]
    for name, variables in plain.states.items():
        for order in range(max(unknown.order(t) for unknown in found if unknown.name == name)):
            start = to_text(exact[name].diff(t, order).subs(t, 0))
            lines.append(f"{name}{'_' * bool(order)}{'t' * order}({'x, ' * (x in variables)}0) = {start}")
    found += [unknown for output in plain.outputs.values() for unknown in unknowns(output)]
    delayed = {unknown.name for unknown in found if unknown.place(t) not in (None, t)}
    system = System(lines, domain, history={name: formulas[name] for name in delayed}, **options)
    return system, {**exact, **{name: value_of(output, exact) for name, output in plain.outputs.items()}}


def simulation_error(text, formulas, domain=(0, 1), t_end=0.5, **options):
    """Return the largest relative error of a state or an output at `t_end`."""
    system, exact = forced(text, formulas, domain, **options)
    solution = galerkin.solve(
        system, method="pie", progress=False, **({} if system.steady else {"t_end": t_end})
    )
    points = {x: np.linspace(*map(float, system.domain or (0, 1)), 11), t: t_end}
    errors = []
    for name, formula in exact.items():
        variables = [variable for variable in (x, t) if variable.name in map(str, solution[name].variables)]
        arguments = [points[variable] for variable in variables]
        expected = vectorize(sympy.S.One * formula, variables)(*arguments)
        errors.append(abs(solution[name](*arguments) - expected).max() / abs(expected).max())
    return max(errors)
