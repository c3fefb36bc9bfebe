"""The race's problems in py-pde, which has second-order finite differences.

The other three need an eigenvalue solver, or conditions that join two fields or two derivatives at one end.
"""

import functools
from typing import Any

import numpy as np
import scipy.sparse
from scipy.integrate import solve_ivp

import pde as py_pde

from . import problems
from .problems import PROBLEMS, Ladder

_DECAY = f"exp(-{problems.NU * problems.K**2!r}*t)"
_EQUATIONS = {
    "heat": (
        (-1, 1),
        f"{problems.NU}*laplace(u)",
        {"value_expression": f"{problems.heat(-1, 0)}*{_DECAY}"},
        {"derivative_expression": f"{problems.heat_slope(1, 0)}*{_DECAY}"},
    ),
    "front": ((0, 1), f"{problems.VISCOSITY}*laplace(u) - u*d_dx(u)", {"value": 1}, {"value": 0}),
}


@functools.cache
def compiled(name: str, cells: int) -> tuple[Any, Any]:
    bounds, rate, left, right = _EQUATIONS[name]
    grid = py_pde.CartesianGrid([bounds], cells)
    equation = py_pde.PDE({"u": rate}, bc={"x-": left, "x+": right})
    state = py_pde.ScalarField(grid)
    function = equation.make_pde_rhs(state, backend="numba")
    function(state.data, 0.0)
    return grid.axes_coords[0], function


def prepare(name: str, cells: int) -> None:
    """Compile outside the timing."""
    compiled(name, cells)


def evolve(name: str, cells: int) -> tuple[Any, Any]:
    """Give the compiled rate to an implicit solver that knows its band, as the problems are stiff."""
    x, rate = compiled(name, cells)
    problem, tol = PROBLEMS[name], max(1 / cells**2 / 10, 1e-12)
    band = scipy.sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(cells, cells))
    run = solve_ivp(
        lambda t, u: rate(np.ascontiguousarray(u), float(t)),
        (0, problem.t_end),
        problem.exact(x, 0),
        "BDF",
        [problem.t_end],
        rtol=tol,
        atol=tol,
        jac_sparsity=band,
    )
    return x, run.y[:, -1]


LADDERS = [Ladder(name, "BDF", evolve, [(name, 64 * 4**k) for k in range(7)]) for name in _EQUATIONS]
