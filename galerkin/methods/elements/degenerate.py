"""Diffusivities that vanish on part of the domain, as ahead of the front in a porous medium.

The front is a kink, and the least undershoot next to it makes the diffusivity negative. So each run keeps the
diffusivity above a floor that shrinks with its tolerance; the comparison of runs includes the effect of that.
"""

import attrs
import numpy as np
import sympy

from galerkin.methods.elements.graph import derivative
from galerkin.methods.elements.reduction import ReducedSystem, equation
from galerkin.methods.elements.setup import MarchSetup
from opvar.expressions import t, vectorize, x
from pde.terms import Partial, Unknown, expand_partials, unknowns

_PROBES = (np.arange(400) + 0.5) / 400
# The floor, in tolerances times the diffusivity that crosses the domain by t_end.
_FLOOR = 0.1


def vanishing(problem: ReducedSystem) -> dict[str, tuple[sympy.Expr, sympy.Expr]]:
    """Return capacity and diffusivity of each state whose initial values make the latter zero on a part."""
    found = {}
    for name, (each, order) in problem.functions.items():
        state = Unknown.of(name, problem.states[name])
        if order < 2 or problem.steady or problem.hidden or (name, 0) not in problem.initial:
            continue
        expanded = expand_partials(each.residual, by_pieces=True)
        capacity, drive = (_coefficient(expanded, term) for term in (state.diff(t), state.diff(x, 2)))
        if capacity != 0 and set(unknowns(drive / capacity)) == {state}:
            start = (drive / capacity).xreplace({state: problem.initial[name, 0]})
            values = vectorize(start, (x, t))(problem.domain[0] + np.ptp(problem.domain) * _PROBES, 0.0)
            if np.count_nonzero(values == 0) > 1:
                found[name] = capacity, -drive / capacity
    return found


def _coefficient(expr: sympy.Expr, term: sympy.Expr) -> sympy.Expr:
    marker = sympy.Dummy()
    return derivative(expr.xreplace({term: marker}), marker).xreplace({marker: term})


def with_floor(setup: MarchSetup, tol: float) -> ReducedSystem:
    """Return the problem with ``sqrt(k^2 + floor^2)`` for each diffusivity k, which is still monitored."""
    problem = setup.model.problem
    floor = _FLOOR * tol * float(np.ptp(problem.domain)) ** 2 / setup.t_end
    interior, floored = list(problem.interior), {}
    for name, (capacity, diffusivity) in setup.degenerate.items():
        given = problem.functions[name][0]
        extra = sympy.sqrt(diffusivity**2 + floor**2) - diffusivity
        flux = extra * Unknown.of(name, (x, t)).diff(x)
        interior[interior.index(given)] = equation(given.text, given.residual - capacity * Partial(flux, x))
        floored[given.text] = diffusivity
    return attrs.evolve(problem, interior=tuple(interior), floored=floored)
