"""The leading coefficients of the equations: diffusivities and speeds."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import attrs
import numpy as np
import sympy

from galerkin.methods.elements.balance import Balance
from galerkin.methods.elements.graph import Graph
from galerkin.methods.elements.nodes import Node, Rate, Slope, Values, ancestry
from galerkin.methods.elements.problem import Problem
from opvar.expressions import t, x

Entries = Mapping[tuple[int, int], Node]


@attrs.frozen(eq=False)
class Pencil:
    """The matrices of ``capacity @ u_t = drive @ (derivative of u in x)``, by their nonzero entries.

    Attributes:
        names: the states.
        noun: what messages call an eigenvalue.
    """

    names: tuple[str, ...]
    texts: tuple[str, ...]
    capacity: Entries
    drive: Entries
    noun: str

    @property
    def nodes(self) -> list[Node]:
        return [*self.capacity.values(), *self.drive.values()]

    @cached_property
    def triangular(self) -> bool:
        """Whether each eigenvalue belongs to one state."""
        places = [*self.capacity, *self.drive]
        return all(i >= j for i, j in places) or all(i <= j for i, j in places)

    def eigenvalues(self, values: Values) -> np.ndarray:
        """Return them as ``[state, element, node, time]``; zero where the capacity vanishes."""
        size = len(self.names)
        if size == len(self.capacity) == len(self.drive) == 1:
            found = (values[self.drive[0, 0]] / values[self.capacity[0, 0]])[None]
            return np.where(np.isfinite(found), found, 0)
        shape = np.broadcast_shapes(*(values[node].shape for node in self.nodes))
        dtype = np.result_type(*(values[node] for node in self.nodes))
        capacity, drive = np.zeros((2, size, size, *shape), dtype)
        for matrix, entries in ((capacity, self.capacity), (drive, self.drive)):
            for place, node in entries.items():
                matrix[place] = values[node]
        if self.triangular:
            found = drive[range(size), range(size)] / capacity[range(size), range(size)]
            return np.where(np.isfinite(found), found, 0)
        capacity, drive = (np.nan_to_num(np.moveaxis(each, (0, 1), (-2, -1))) for each in (capacity, drive))
        singular = np.linalg.det(capacity) == 0
        capacity[singular], drive[singular] = np.eye(size), 0
        return np.moveaxis(np.linalg.eigvals(np.linalg.solve(capacity, drive)), -1, 0)


def diffusion(problem: Problem, graph: Graph, balances: Sequence[Balance]) -> Pencil | None:
    """Return the pencil whose eigenvalues must not be negative, if the equations of second order have one."""
    velocities = {parent[0]: name for name, parent in problem.hidden.items() if parent and parent[1] == t}
    curvatures = {name: parent[0] for name, parent in problem.hidden.items() if parent and parent[1] == x}
    second = {each.state.name: each for each in balances if each.order == 2}
    # The state whose rate an equation holds: u_t for a wave, and u itself where u_xx was made a state.
    movers = {name: velocities.get(parent := curvatures.get(name, name), parent) for name in second}
    block = {
        name: each
        for name, each in second.items()
        if any(graph.leading(each.residual, mover, 0, 1) != 0 for mover in movers.values())
        and graph.leading(each.residual, name, 2, 1) == 0
    }
    others = second.keys() - block.keys() - set(curvatures.values())
    if not block or any(
        graph.leading(each.residual, name, 2) != 0 for each in block.values() for name in others
    ):
        return None
    rows = [each.residual for each in block.values()]
    capacity = [[graph.leading(row, movers[name], 0, 1) for name in block] for row in rows]
    drive = [
        [graph.leading(row, name, 2) * (1 if name in curvatures else -1) for name in block] for row in rows
    ]
    plain = all(movers[name] == name for name in block)
    return _pencil(graph, block, capacity, drive, "diffusivity" if plain else "stiffness")


def reactions(
    graph: Graph, balances: Sequence[Balance], pencil: Pencil | None
) -> dict[Node, tuple[Node, Node]]:
    """Return for each diffusing state with a source its rate of growth, and its own diffusivity."""
    found: dict[Node, tuple[Node, Node]] = {}
    for each in balances if pencil and pencil.noun == "diffusivity" else ():
        capacity, source, drive = (
            graph.leading(each.residual, each.state.name, *k) for k in ((0, 1), (0, 0), (2, 0))
        )
        if 0 not in (capacity, drive):
            # Terms that hold derivatives vanish where the state is flat and at rest.
            derived = [
                graph.symbol(node) for node in ancestry([each.residual]) if isinstance(node, Slope | Rate)
            ]
            source = source.xreplace(dict.fromkeys(derived, sympy.S.Zero))
            if source != 0 and not source.has(sympy.nan, sympy.zoo):
                found[each.state] = graph.formula(-source / capacity), graph.formula(-drive / capacity)
    return found


def transport(graph: Graph, balances: Sequence[Balance]) -> Pencil | None:
    """Return the pencil whose eigenvalues are the speeds of the equations of first order."""
    first = {each.state.name: each for each in balances if each.order == 1}
    block = {
        name: each
        for name, each in first.items()
        if any(graph.leading(each.residual, other, 0, 1) != 0 for other in first)
    }
    capacity = [[graph.leading(each.residual, name, 0, 1) for name in block] for each in block.values()]
    drive = [[graph.leading(each.residual, name, 1) for name in block] for each in block.values()]
    return _pencil(graph, block, capacity, drive, "speed") if block else None


def _pencil(graph: Graph, block: Mapping[str, Balance], capacity: list, drive: list, noun: str) -> Pencil:
    def entries(matrix: list[list[sympy.Expr]]) -> Entries:
        cells = (((i, j), cell) for i, row in enumerate(matrix) for j, cell in enumerate(row))
        return {place: graph.formula(cell) for place, cell in cells if cell != 0}

    texts = tuple(each.text for each in block.values())
    return Pencil(tuple(block), texts, entries(capacity), entries(drive), noun)
