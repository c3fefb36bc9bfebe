"""A system as text for a terminal, and as LaTeX."""

from collections.abc import Sequence
from typing import Any

import sympy
from sympy import Expr

from opvar.display.styles import Style
from pde.model import Model
from pde.terms import Unknown


def interval(ends: Sequence[Expr], style: Style) -> str:
    return f"[{', '.join(formula(end, style) for end in ends)}]"


def formula(expr: Expr, style: Style) -> str:
    """Write a formula, with decimals for the fractions that were typed as decimals and are long."""
    long = {
        number: sympy.Float(number)
        for number in expr.atoms(sympy.Rational)
        if max(number.p, number.q) > 10**5
    }
    return style.formula(expr.xreplace(long))


def written(system: Model, style: Style) -> str:
    ranges = [
        f"{style.formula(v)}{style.words(' in ')}{interval(ends, style)}" for v, ends in system.space.items()
    ]
    heading = style.words("System" + " for " * bool(ranges)) + ", ".join(ranges)
    lines = equation_lines(system, style)
    for name, ends in system.intervals.items():
        lines.append(f"{style.symbol(name)}{style.words(' on ')}{interval(ends, style)}")
    for (name, order), value in system.initial.items():
        variables = system.states[name]
        start = Unknown.of(name, variables, [*variables[:-1], 0], [*[0] * (len(variables) - 1), order])
        lines.append(f"{style.formula(start)} = {formula(value, style)}")
    for name, past in system.history.items():
        unknown = Unknown.of(name, {**system.states, **system.inputs}[name])
        lines.append(f"{style.formula(unknown)} = {formula(past, style)}{style.words(' for ')}t < 0")
    if system.inputs:
        signals = (f"{style.symbol(name)}({', '.join(map(str, v))})" for name, v in system.inputs.items())
        lines.append(style.words("inputs: ") + ", ".join(signals))
    for name, value in system.outputs.items():
        lines.append(f"{style.words('output: ')}{style.symbol(name)} = {formula(value, style)}")
    return style.lines(heading, lines)


def equation_lines(system: Any, style: Style) -> list[str]:
    """Return the equations and conditions, with the values of the parameters in them."""
    equations = (*system.interior, *system.pointwise)
    return [f"{formula(equation.lhs, style)} = {formula(equation.rhs, style)}" for equation in equations]
