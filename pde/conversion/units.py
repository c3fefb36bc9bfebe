"""Guess the relative sizes of the states from the coefficients that couple them."""

import math

import numpy as np
import sympy
from sympy import Expr

from opvar.expressions import s, x
from pde.conversion.generic import generic_value
from pde.conversion.problem import Problem


def size_ratio(problem: Problem, first: str, second: str) -> Expr:
    """Return the power of ten by which `first` outweighs `second` if each row's terms are of like size."""
    names = {name: index for index, name in enumerate(problem.states)}
    rows = [*problem.interior, *problem.pointwise]
    a, b = map(generic_value, problem.domain)
    inside = {x: a + 0.41 * (b - a), s: a + 0.67 * (b - a)}
    equations, logarithms = [], []
    for index, row in enumerate(rows):
        for term in (term for term in row.terms if term.name in names):
            size = abs(generic_value(term.coefficient, inside) * (b - a) ** (bool(term.limits) - term.dx))
            if 0 < size < math.inf:
                # Unknown: the logarithm of each state's size, of each row's, and of the typical rate.
                equation = np.zeros(len(names) + len(rows) + 1)
                equation[[names[term.name], len(names) + index, -1]] = 1, -1, term.dt
                equations.append(equation)
                logarithms.append(-math.log10(size))
    sizes = np.linalg.lstsq(np.array(equations), np.array(logarithms))[0]
    return sympy.Integer(10) ** round(sizes[names[first]] - sizes[names[second]])
