"""The equations as nodes, ready to be evaluated on any mesh."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import attrs
import sympy

from galerkin.methods.elements.balance import Balance, balance
from galerkin.methods.elements.ends import Need, served
from galerkin.methods.elements.graph import Graph
from galerkin.methods.elements.nodes import Formula, Known, Leaf, Node, Probe, Rate, Slope, Total, ancestry
from galerkin.methods.elements.origin import Polar, polar_form
from galerkin.methods.elements.problem import Problem
from galerkin.methods.elements.symbol import Pencil, diffusion, reactions, transport
from opvar.expressions import t, x
from opvar.expressions.callables import Call
from opvar.expressions.pieces import JUMPS, KINKS
from pde.errors import EquationError


class Condition(NamedTuple):
    """A pointwise equation. Those that touch only the left end come first, which keeps the band narrow."""

    text: str
    residual: Node
    on_left: bool


class Quantity(NamedTuple):
    """A state or an output. One that holds derivatives is too noisy to steer the mesh and the steps."""

    name: str
    node: Node
    steers: bool


@attrs.frozen(eq=False)
class Model:
    """The unknowns, the equations and the quantities of a problem.

    Attributes:
        finite: the unknowns without x: the user's, the derivatives at the ends, and stand-ins.
        radicands: the bases of fractional powers, with their text.
    """

    problem: Problem
    balances: tuple[Balance, ...]
    finite: tuple[Leaf, ...]
    conditions: tuple[Condition, ...]
    quantities: tuple[Quantity, ...]
    radicands: Mapping[Node, str]
    watched: Mapping[Node, str]
    diffusion: Pencil | None
    transport: Pencil | None
    inflows: tuple[int, int]
    end_slopes: tuple[Leaf, ...]
    leading: Mapping[str, Node]
    reactions: Mapping[Node, tuple[Node, Node]]

    @cached_property
    def shown_states(self) -> tuple[Quantity, ...]:
        """The first of the quantities."""
        return self.quantities[: len(self.quantities) - len(self.problem.outputs)]

    @cached_property
    def conservative(self) -> bool:
        """Whether the coefficients of the rates and of the divergences are free of the unknowns."""
        weights = [weight for each in self.balances for weight, _ in each.fluxes]
        capacities = self.diffusion.capacity.values() if self.diffusion else ()
        return not any(isinstance(node, Leaf) and node.in_space for node in ancestry([*weights, *capacities]))

    @cached_property
    def semilinear(self) -> bool:
        """Whether the diffusivities are known functions, and the fluxes linear in the slopes."""
        if self.diffusion is None or self.diffusion.noun != "diffusivity":
            return False
        return not any(isinstance(node, Leaf) and node.in_space for node in ancestry(self.diffusion.nodes))

    @cached_property
    def remembering(self) -> set[Leaf]:
        """The functions that evolve without diffusion, which alone forgets errors."""
        return {each.state for each in self.balances if each.order < 2} & self.evolving

    @cached_property
    def may_move(self) -> bool:
        """Whether the edges may move, which adds a transport term that only diffusion makes harmless."""
        diffuses = self.diffusion is not None and self.diffusion.noun == "diffusivity"
        return diffuses and all(each.order == 2 for each in self.balances)

    @cached_property
    def may_switch(self) -> bool:
        """Whether a function of the unknowns may have a kink, which would move with the solution."""
        formulas = [node for node in self.equations if isinstance(node, Formula) and node.in_space]
        return any(node.expr.has(Call, *JUMPS, *KINKS) for node in formulas)

    @cached_property
    def reads_rates(self) -> bool:
        return any(isinstance(node, Rate) for node in self.readout)

    @cached_property
    def leaves(self) -> tuple[Leaf, ...]:
        return *(each.state for each in self.balances), *self.finite

    @cached_property
    def finite_on_left(self) -> list[bool]:
        """For each finite unknown, whether it belongs to the left end."""
        left = ancestry(each.residual for each in self.conditions if each.on_left)
        return [
            leaf.source.place == self.problem.domain[0] if isinstance(leaf.source, Probe) else leaf in left
            for leaf in self.finite
        ]

    @cached_property
    def equations(self) -> list[Node]:
        """The nodes that the residual needs, in order."""
        roots = [each.residual for each in self.balances] + [each.residual for each in self.conditions]
        roots += [node for each in self.balances for pair in each.fluxes for node in pair]
        return ancestry(
            roots + [end.correction for each in self.balances for end in each.ends if end.correction]
        )

    @cached_property
    def readout(self) -> list[Node]:
        """The nodes of the quantities and of the coefficients that are watched, in order."""
        pencils = [pencil for pencil in (self.diffusion, self.transport) if pencil]
        return ancestry(
            [
                *(each.node for each in self.quantities),
                *(n for p in pencils for n in p.nodes),
                *self.radicands,
                *self.watched,
                *(node for pair in self.reactions.values() for node in pair),
            ]
        )

    @cached_property
    def stored(self) -> list[Node]:
        """The nodes under a derivative in time, and what they need."""
        return ancestry(node.arguments[0] for node in self.equations if isinstance(node, Rate))

    @cached_property
    def evolving(self) -> set[Node]:
        """The unknowns that need initial values."""
        return {node for node in self.stored if isinstance(node, Leaf) and node.source is None}

    @cached_property
    def knowns(self) -> list[Known]:
        return [node for node in ancestry(self.equations + self.readout) if isinstance(node, Known)]

    @cached_property
    def places(self) -> list[float]:
        """The points that formulas name, which must be edges."""
        nodes = self.equations + self.readout
        limits = [limit for node in nodes if isinstance(node, Total) for limit in (node.lower, node.upper)]
        return limits + [node.place for node in nodes if isinstance(node, Probe)]

    @cached_property
    def initial(self) -> dict[Leaf, Known]:
        given = self.problem.initial
        formulas = {leaf: given[leaf.name, 0] for leaf in self.leaves if (leaf.name, 0) in given}
        return {leaf: Known(leaf.in_space, expr=expr) for leaf, expr in formulas.items()}

    def require_initial_data(self) -> None:
        for leaf in self.leaves:
            if leaf in self.evolving and leaf not in self.initial:
                point = "x, 0" if leaf.in_space else "0"
                raise EquationError(f"{leaf.name} needs initial data; add {leaf.name}({point}) = ...")


def model_of(problem: Problem, span: float) -> Model:
    """Return the model of a problem that is solved up to the time `span`."""
    second_order = [name for name, (_, order) in problem.functions.items() if order == 2]
    graph = Graph(problem.states, second_order, problem.domain)
    forms = {
        name: polar_form(each.residual, name)
        if order == 2 and problem.domain[0] == 0
        else Polar(each.residual)
        for name, (each, order) in problem.functions.items()
    }
    residuals = {name: graph.node(form.residual) for name, form in forms.items()}
    pointwise = [(each.text, graph.node(each.residual)) for each in problem.pointwise]
    quantities = _quantities(problem, graph)
    balances = [balance(problem, graph, name, residuals[name], forms[name], span) for name in forms]
    sides = served(problem, _needs(problem, balances))
    pointwise += [(each.text, end.implied) for each in balances for end in each.ends if end.implied]
    pencils = diffusion(problem, graph, balances), transport(graph, balances)
    for node, leaf in graph.stand_ins.items():
        pointwise.append((leaf.name, graph.formula(graph.symbol(leaf) - graph.symbol(node))))
    finite = [leaf for leaf in graph.states.values() if not leaf.in_space]
    finite += dict.fromkeys([*graph.end_slopes.values(), *graph.stand_ins.values()])
    conditions = [Condition(text, node, _on_left(node, problem.domain[0])) for text, node in pointwise]
    carried = [sides.get(Need(name), set()) for name in (pencils[1].names if pencils[1] else ())]
    inflows = sum(ends != {1} for ends in carried), sum(ends != {0} for ends in carried)
    watched = {graph.node(expr): text for text, expr in problem.watched.items()}
    leading = {name: graph.formula(graph.leading(residuals[name], name, 2)) for name in second_order}
    return Model(
        problem,
        tuple(balances),
        tuple(finite),
        tuple(conditions),
        quantities,
        graph.radicands,
        watched,
        *pencils,
        inflows,
        tuple(graph.end_slopes.values()),
        leading,
        reactions(graph, balances, pencils[0]),
    )


def _quantities(problem: Problem, graph: Graph) -> tuple[Quantity, ...]:
    found = [Quantity(name, leaf, True) for name, leaf in graph.states.items() if name not in problem.hidden]
    for name, expr in problem.outputs.items():
        node = graph.node(sympy.S.One * expr, solved_for=False)
        derived = any(
            isinstance(each, Slope | Rate) or (isinstance(each, Leaf) and _is_derivative(problem, each))
            for each in ancestry([node])
        )
        found.append(Quantity(name, node, not derived))
    return tuple(found)


def _is_derivative(problem: Problem, leaf: Leaf) -> bool:
    parent = problem.hidden.get(leaf.name)
    return leaf.source is not None or (parent is not None and parent[1] in (x, t))


def _needs(problem: Problem, balances: list[Balance]) -> list[Need]:
    needs = [Need(each.state.name, side) for each in balances for side in (0, 1) if each.ends[side].needs]
    needs += [Need(each.state.name) for each in balances if each.order == 1]
    return needs + [Need(name) for name in problem.states if name not in problem.functions]


def _on_left(node: Node, lower: float) -> bool:
    nodes = ancestry([node])
    nodes += [each.source for each in nodes if isinstance(each, Leaf) and each.source]
    return {each.place for each in nodes if isinstance(each, Probe)} == {lower}
