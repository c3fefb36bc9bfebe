"""Give equations the forcing, boundary data and start that make chosen formulas their solution.

SymPy alone reads the equations here, so that a fault in the library's reader cannot cancel out.
"""

import re

import numpy as np
import sympy

import galerkin
from pde import System

x, t = sympy.symbols("x t")


def read(text, exact, seen=None, parameters=None):
    """Return a formula in the states for their `exact` values. `seen` collects each state's uses."""
    seen = [] if seen is None else seen

    def state(name, variables):
        formula = exact[name]

        def at(*point):
            own = (x, t) if len(point) != 1 else (t,) if formula.has(t) else (x,)
            places = dict(zip(own, point, strict=False))
            seen.append((name, variables.count("t"), places.get(t, t)))
            return sympy.diff(formula, x, 0, *sympy.symbols(list(variables))).subs(places, simultaneous=True)

        return at

    def rate(expr):
        name, order, time = seen[-1]  # the state that was read last stands inside
        seen.append((name, order + 1, time))
        return expr.diff(t)

    names = {
        "dt": rate,
        "state": state,
        "dx": lambda expr: expr.diff(x),
        "dxx": lambda expr: expr.diff(x, 2),
        "integral": lambda expr, *limits: sympy.Integral(expr, limits),
        "where": lambda test, first, second: sympy.Piecewise((first, test), (second, True)),
        **(parameters or {}),
    }
    pattern = rf"\b({'|'.join(exact) or '$^'})(?:_([xt]+))?\b(\()?"
    text = re.sub(pattern, lambda m: f"state('{m[1]}', '{m[2] or ''}'){m[3] or '()'}", text)
    return sympy.sympify(text, names, rational=True)


def written(expr):
    """Return a formula as text for a System."""
    for kind, name in ((sympy.Integral, "integral"), (sympy.Piecewise, "where")):
        expr = expr.replace(kind, lambda *args, name=name: sympy.Function(name)(*_flat(name, args)))
    return re.sub(r"\bI\b", "1j", re.sub(r"\bE\b", "exp(1)", str(expr)))


def _flat(name, args):
    if name == "integral":
        return args[0], *args[1]
    (first, test), *rest = args
    return (
        sympy.Symbol(str(test)),
        first,
        rest[0][0] if len(rest) == 1 else sympy.Function(name)(*_flat(name, rest)),
    )


def forced(text, formulas, domain=(0, 1), **options):
    """Return the forced system and its solution."""
    exact = {name: read(formula, {}) for name, formula in formulas.items()}
    lines, seen, parameters = [], [], options.get("parameters")
    for equation in filter(str.strip, re.split("[;\n]", text)):
        left, right = (read(side, exact, seen, parameters) for side in equation.split("="))
        lines.append(f"{equation} + ({written(left - right)})")
    for name, formula in exact.items():
        for order in range(max(order for other, order, _ in seen if other == name)):
            start = written(formula.diff(t, order).subs(t, 0))
            lines.append(f"{name}{'_' * bool(order)}{'t' * order}({'x, ' * formula.has(x)}0) = {start}")
    outputs = {
        name: read(output, exact, seen, parameters) for name, output in options.get("outputs", {}).items()
    }
    history = {name: formulas[name] for name, _, time in seen if time != t}
    return System(lines, domain, history=history, **options), {**exact, **outputs}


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
        expected = np.vectorize(sympy.lambdify(variables, formula, "mpmath"), [complex])(*arguments)
        errors.append(abs(solution[name](*arguments) - expected).max() / abs(expected).max())
    return max(errors)
