"""What happens at the ends of the domain: which need a condition, and whether the given ones fit."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

from galerkin.methods.elements.frame import Frame
from galerkin.methods.elements.mesh import Mesh
from galerkin.methods.elements.nodes import Known, Node, ancestry
from galerkin.methods.elements.problem import Problem
from galerkin.methods.elements.structure import order
from opvar.expressions import x
from opvar.expressions.numeric import constant_value
from opvar.expressions.tokens import quote
from pde.equation import Equation
from pde.errors import IllPosedError
from pde.terms import unknowns

# Irregular, so that no coefficient vanishes at all of them by chance.
_TIMES = np.array([0.0137, 0.291, 0.853])


class Need(NamedTuple):
    """A pointwise equation that is needed: at one end, or else (None) at either or for an ODE state."""

    name: str
    side: int | None = None


def extremes(node: Node, domain: tuple[float, float], side: int, span: float) -> tuple[set[Node], set[Node]]:
    """Return the known functions in a node that vanish at an end, and those that are unbounded there."""
    lower, upper = domain
    inset = 1e-3 * (upper - lower)
    edges = np.array([lower, lower + inset] if side == 0 else [upper - inset, upper])
    frame = Frame(Mesh(edges, np.array([2]), edges), span * _TIMES)
    vanishing, unbounded = set[Node](), set[Node]()
    for known in ancestry([node]):
        if isinstance(known, Known) and known.in_space:
            sizes = np.abs(known.value({}, frame)[0]).max(axis=1)
            at_end, nearby = sizes[-side], sizes[side - 1]
            if at_end <= 1e-11 * nearby > 0:
                vanishing.add(known)
            if np.isfinite(nearby) and not at_end <= 1e4 * nearby and at_end > 10 * sizes[1] > 0:
                unbounded.add(known)
    return vanishing, unbounded


def touched(equation: Equation, domain: tuple[float, float]) -> set[Need]:
    """Return the states in a pointwise equation, each with its end; None stands for anywhere else."""
    found = set()
    for unknown in unknowns(equation.residual):
        place = unknown.place(x)
        value = constant_value(place) if place is not None and place.is_number else None
        found.add(Need(unknown.name, domain.index(value) if value in domain else None))
    return found


def served(problem: Problem, needs: Sequence[Need]) -> dict[Need, set[int | None]]:
    """Give each need a pointwise equation of its own, and return the ends that this touches.

    Raises IllPosedError if there are too few or too many, or if those of an evolution are at the wrong ends.
    """
    given = problem.pointwise
    if len(given) != len(needs):
        raise IllPosedError(_miscount(problem, needs))
    if problem.steady or not needs:
        return {}
    families, touches = _families(problem), [touched(each, problem.domain) for each in given]
    fits = [[_serves(touch, need, touches, families) for touch in touches] for need in needs]
    chosen = maximum_bipartite_matching(scipy.sparse.csr_array(np.array(fits)), perm_type="column")
    if (chosen < 0).any():
        spare = next(each for k, each in enumerate(given) if k not in chosen)
        raise IllPosedError(
            f"{_wanted(problem, needs[int(chosen.argmin())])} is missing, and {quote(spare.text)} cannot "
            "take its place. Diffusion needs one condition at each end"
        )
    return {
        need: {each.side for each in touches[k] if families.get(each.name, -1) == families.get(need.name)}
        for need, k in zip(needs, chosen, strict=True)
    }


def _families(problem: Problem) -> dict[str, int]:
    """Label the functions so that those whose highest derivatives are coupled may share their conditions."""
    names = list(problem.functions)
    parents = {name: parent[0] for name, parent in problem.hidden.items() if parent}
    links = [
        [order(each.residual, x, other) >= own or parents.get(name) == other for other in names]
        for name, (each, own) in problem.functions.items()
    ]
    labels = connected_components(np.array(links), directed=False)[1] if names else []
    return dict(zip(names, labels, strict=True))


def _serves(touch: set[Need], need: Need, touches: Sequence[set[Need]], families: Mapping[str, int]) -> bool:
    if need.name not in families:
        # A multiplier, which occurs in no pointwise equation, is determined by a constraint on the others.
        return need in touch or not any(need in other for other in touches)
    sides = {each.side for each in touch if families.get(each.name) == families[need.name]}
    return bool(sides) if need.side is None else bool(sides & {need.side, None})


def _wanted(problem: Problem, need: Need) -> str:
    name = (problem.hidden.get(need.name) or (need.name,))[0]
    if need.name not in problem.functions:
        return f"an equation for {name}"
    return f"a condition on {name}" + ("" if need.side is None else f" at x = {problem.ends[need.side]}")


def _miscount(problem: Problem, needs: Sequence[Need]) -> str:
    wanted = "; ".join(_wanted(problem, need) for need in needs) or "none"
    given = "; ".join(quote(each.text) for each in problem.pointwise) or "none"
    remedy = "Add what is missing" if len(needs) > len(problem.pointwise) else "Remove what is too much"
    return (
        f"the system needs {len(needs)} boundary condition(s) or ODE(s) ({wanted}), "
        f"but has {len(problem.pointwise)} ({given}). {remedy}"
    )
