"""Weights that make a wave's equations symmetric.

The energy of ``ρ p_t = k q_x``, ``q_t = p_x`` is ``∫ ρ p² + k q²``, and no other ratio of the two weights
will do. If that ratio is not a polynomial, no polynomial P has it, so the rows are weighted first.
"""

import itertools

import numpy as np
import sympy
from sympy import Expr

from opvar import Opvar, OpvarError
from opvar.expressions import x
from pde.conversion.problem import ONE, ZERO, Problem


def wave_weights(problem: Problem, rows: int) -> Opvar | None:
    """Return a positive diagonal multiplier for the rows of the PIE, or None if it needs none."""
    count, middle = len(problem.functions), sum(problem.domain) / 2
    squares = [ONE] * count
    for i, j in itertools.combinations(range(count), 2):
        forward, backward = _slope(problem, i, j), _slope(problem, j, i)
        if forward != 0 and backward != 0 and _slope(problem, i, i) == _slope(problem, j, j) == 0:
            # For a beam the common factor matters too, and depends on whether k stands under the derivative.
            outside = _slope(problem, i, j, 1) == _slope(problem, j, i, 1) == 0
            common = 1 / (forward * backward) if outside and _order(problem, i) > 1 else ONE
            squares[i], squares[j] = (
                common * backward / _inertia(problem, i),
                common * forward / _inertia(problem, j),
            )
    if all(square.is_polynomial(x) for square in squares):
        return None
    roots = [sympy.sqrt(square / square.xreplace({x: middle})) for square in squares]
    try:
        return Opvar(P=np.eye(rows - count), R0=sympy.diag(*roots), domain=problem.domain).numeric()
    except OpvarError:  # A coefficient vanishes somewhere.
        return None


def _order(problem: Problem, index: int) -> int:
    return problem.states[problem.functions[index]].order


def _slope(problem: Problem, row: int, column: int, below: int = 0) -> Expr:
    """Return a row's coefficient of the highest derivative in x of a state, or of one `below` it."""
    order = _order(problem, column)
    return _coefficient(problem, row, column, order - below, 0) if order and _inertia(problem, row) else ZERO


def _inertia(problem: Problem, row: int) -> Expr:
    return _coefficient(problem, row, row, 0, 1)


def _coefficient(problem: Problem, row: int, column: int, dx: int, dt: int) -> Expr:
    wanted = problem.functions[column], dx, dt
    terms = problem.interior[row].terms
    return next((e.coefficient for e in terms if e.local and (e.name, e.dx, e.dt) == wanted), ZERO)
