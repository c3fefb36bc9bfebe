"""A whole system as a graph, with its principal symbol, ready to be evaluated on any mesh."""

import itertools
from collections.abc import Mapping, Sequence
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np
import sympy

from galerkin.methods.elements.balance import (
    Balance,
    PolarForm,
    RequiredCondition,
    balance,
    check_conditions,
    most_inflows,
    polar_form,
)
from galerkin.methods.elements.graph import (
    DefiniteIntegral,
    Delayed,
    Formula,
    GraphBuilder,
    KnownTerm,
    Operation,
    PointValue,
    Rate,
    Slope,
    StateLeaf,
    Values,
    ancestry,
)
from galerkin.methods.elements.reduction import ReducedSystem
from opvar.expressions import t, x
from opvar.expressions.callables import Call
from opvar.expressions.pieces import JUMPS, KINKS
from pde.errors import EquationError

NodeMatrix = Mapping[tuple[int, int], Operation]


class Tracer(NamedTuple):
    """A function whose level sets carry kinks: only its zeros, or any, as for the argument of a table."""

    node: Operation
    at_zero: bool


class SymbolKind(Enum):
    """The meaning of a symbol's eigenvalues, by the word that messages use."""

    DIFFUSIVITY = "diffusivity"
    STIFFNESS = "stiffness"
    SPEED = "speed"


@attrs.frozen(eq=False)
class PrincipalSymbol:
    """The matrices of ``capacity @ u_t = drive @ (derivative of u in x)``, by their nonzero entries.

    Attributes:
        names: the states.
        kind: what the eigenvalues are.
    """

    names: tuple[str, ...]
    texts: tuple[str, ...]
    capacity: NodeMatrix
    drive: NodeMatrix
    kind: SymbolKind

    @property
    def nodes(self) -> list[Operation]:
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


def diffusion(
    problem: ReducedSystem, graph: GraphBuilder, balances: Sequence[Balance]
) -> PrincipalSymbol | None:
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
    return _pencil(graph, block, capacity, drive, SymbolKind.DIFFUSIVITY if plain else SymbolKind.STIFFNESS)


def reactions(
    graph: GraphBuilder, balances: Sequence[Balance], pencil: PrincipalSymbol | None
) -> dict[Operation, tuple[Operation, Operation]]:
    """Return for each diffusing state with a source its rate of growth, and its own diffusivity."""
    found: dict[Operation, tuple[Operation, Operation]] = {}
    for each in balances if pencil and pencil.kind is SymbolKind.DIFFUSIVITY else ():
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


def rate_bound(
    graph: GraphBuilder, balances: Sequence[Balance], conditions: Sequence[Operation]
) -> Operation | None:
    """Return c, if the problem linearizes to ``v_t = a v_xx + b v_x + c v`` with values or slopes given.

    By the maximum principle no mode then grows faster than the largest value of c.
    """
    if len(graph.states) > 1 or not balances or balances[0].order < 2 or graph.stand_ins or graph.delayed:
        return None
    residual, state = balances[0].residual, balances[0].state
    for nodes in (ancestry([condition]) for condition in conditions):
        held = [node for node in nodes if isinstance(node, PointValue | DefiniteIntegral | Rate)]
        if len(held) + sum(node in graph.end_slopes.values() for node in nodes) != 1 or any(
            not isinstance(node, PointValue) for node in held
        ):
            return None
    derived = [node.arguments[0] for node in ancestry([residual]) if isinstance(node, Slope | Rate)]
    capacity, source, inertia = (graph.leading(residual, state.name, *k) for k in ((0, 1), (0, 0), (2, 1)))
    if (
        capacity == 0
        or inertia != 0
        or any(graph.leading(node, state.name, 0).free_symbols for node in derived)
    ):
        return None
    return graph.formula(-source / capacity)


def tracers(graph: GraphBuilder, residuals: Sequence[Operation]) -> tuple[Tracer, ...]:
    """Return the functions along whose level sets the equations have kinks or jumps that move."""
    found = []
    for node in ancestry(residuals):
        if isinstance(node, Formula) and node.in_space:
            found += [Tracer(graph.formula(each), True) for each in switches(node.expr)]
            calls = sorted(node.expr.atoms(Call), key=str)
            found += [Tracer(graph.formula(each), False) for call in calls for each in call.arguments]
        elif isinstance(node, KnownTerm) and node.in_time:
            found += [Tracer(graph.node(each), True) for each in switches(node.expr)]

    def moves(node: Operation) -> bool:
        return node.in_space and (not isinstance(node, KnownTerm) or node.in_time)

    return tuple(each for each in dict.fromkeys(found) if moves(each.node))


def switches(expr: sympy.Expr) -> list[sympy.Expr]:
    """Return the expressions at whose zeros a formula changes its branch."""
    found = [each.args[0] for each in expr.atoms(sympy.Abs, sympy.sign, sympy.Heaviside)]
    for each in expr.atoms(sympy.Rel, sympy.Min, sympy.Max):
        found += [first - second for first, second in itertools.combinations(each.args, 2)]
    return sorted(found, key=sympy.default_sort_key)


def transport(graph: GraphBuilder, balances: Sequence[Balance]) -> PrincipalSymbol | None:
    """Return the pencil whose eigenvalues are the speeds of the equations of first order."""
    first = {each.state.name: each for each in balances if each.order == 1}
    block = {
        name: each
        for name, each in first.items()
        if any(graph.leading(each.residual, other, 0, 1) != 0 for other in first)
    }
    capacity = [[graph.leading(each.residual, name, 0, 1) for name in block] for each in block.values()]
    drive = [[graph.leading(each.residual, name, 1) for name in block] for each in block.values()]
    return _pencil(graph, block, capacity, drive, SymbolKind.SPEED) if block else None


def _pencil(
    graph: GraphBuilder, block: Mapping[str, Balance], capacity: list, drive: list, kind: SymbolKind
) -> PrincipalSymbol:
    def entries(matrix: list[list[sympy.Expr]]) -> NodeMatrix:
        cells = (((i, j), cell) for i, row in enumerate(matrix) for j, cell in enumerate(row))
        return {place: graph.formula(cell) for place, cell in cells if cell != 0}

    texts = tuple(each.text for each in block.values())
    return PrincipalSymbol(tuple(block), texts, entries(capacity), entries(drive), kind)


class PointwiseEquation(NamedTuple):
    """A pointwise equation. Those that touch only the left end come first, which keeps the band narrow."""

    text: str
    residual: Operation
    on_left: bool


class Observable(NamedTuple):
    """A state or an output. One that holds derivatives is too noisy to control the mesh and the steps."""

    name: str
    node: Operation
    controls_steps: bool


@attrs.frozen(eq=False)
class EquationGraph:
    """The unknowns, the equations and the quantities of a problem.

    Attributes:
        finite: the unknowns without x: the user's, the derivatives at the ends, and stand-ins.
        radicands: the bases of fractional powers, with their text.
    """

    problem: ReducedSystem
    balances: tuple[Balance, ...]
    finite: tuple[StateLeaf, ...]
    conditions: tuple[PointwiseEquation, ...]
    quantities: tuple[Observable, ...]
    radicands: Mapping[Operation, str]
    floored: Mapping[Operation, str]
    diffusion: PrincipalSymbol | None
    transport: PrincipalSymbol | None
    inflows: tuple[int, int]
    end_slopes: tuple[StateLeaf, ...]
    leading: Mapping[str, Operation]
    reactions: Mapping[Operation, tuple[Operation, Operation]]
    delayed: tuple[Delayed, ...]
    rate_bound: Operation | None
    tracers: tuple[Tracer, ...]

    @cached_property
    def shown_states(self) -> tuple[Observable, ...]:
        """The first of the quantities."""
        return self.quantities[: len(self.quantities) - len(self.problem.outputs)]

    @cached_property
    def conservative(self) -> bool:
        """Whether the coefficients of the rates and of the divergences are free of the unknowns."""
        weights = [weight for each in self.balances for weight, _ in each.fluxes]
        capacities = self.diffusion.capacity.values() if self.diffusion else ()
        return not any(
            isinstance(node, StateLeaf) and node.in_space for node in ancestry([*weights, *capacities])
        )

    @property
    def diffuses(self) -> bool:
        return self.diffusion is not None and self.diffusion.kind is SymbolKind.DIFFUSIVITY

    @cached_property
    def semilinear(self) -> bool:
        """Whether the diffusivities are known functions, and the fluxes linear in the slopes."""
        return (
            self.diffusion is not None
            and self.diffuses
            and not any(
                isinstance(node, StateLeaf) and node.in_space for node in ancestry(self.diffusion.nodes)
            )
        )

    @cached_property
    def undamped(self) -> set[StateLeaf]:
        """The functions that evolve without diffusion, so that nothing damps their errors."""
        return {each.state for each in self.balances if each.order < 2} & self.evolving

    @cached_property
    def may_move(self) -> bool:
        """Whether the edges may move, which adds a transport term that only diffusion makes harmless."""
        return self.diffuses and not self.delayed and all(each.order == 2 for each in self.balances)

    @cached_property
    def may_switch(self) -> bool:
        """Whether a function of the unknowns may have a kink, which would move with the solution."""
        formulas = [node for node in self.equations if isinstance(node, Formula) and node.in_space]
        return any(node.expr.has(Call, *JUMPS, *KINKS) for node in formulas)

    @cached_property
    def reads_rates(self) -> bool:
        return any(isinstance(node, Rate) for node in self.readout)

    @cached_property
    def leaves(self) -> tuple[StateLeaf, ...]:
        return *(each.state for each in self.balances), *self.finite

    @cached_property
    def finite_on_left(self) -> list[bool]:
        """For each finite unknown, whether it belongs to the left end."""
        left = ancestry(each.residual for each in self.conditions if each.on_left)
        return [
            leaf.source.place == self.problem.domain[0]
            if isinstance(leaf.source, PointValue)
            else leaf in left
            for leaf in self.finite
        ]

    @cached_property
    def equations(self) -> list[Operation]:
        """The nodes that the residual needs, in order."""
        roots = [each.source for each in self.delayed] + [each.residual for each in self.balances]
        roots += [each.residual for each in self.conditions]
        roots += [node for each in self.balances for pair in each.fluxes for node in pair]
        return ancestry(
            roots + [end.correction for each in self.balances for end in each.ends if end.correction]
        )

    @cached_property
    def readout(self) -> list[Operation]:
        """The nodes of the quantities and of the coefficients that are monitored, in order."""
        pencils = [pencil for pencil in (self.diffusion, self.transport) if pencil]
        return ancestry(
            [
                *(each.source for each in self.delayed),
                *(each.node for each in self.quantities),
                *(n for p in pencils for n in p.nodes),
                *self.radicands,
                *self.floored,
                *(each.node for each in self.tracers),
                *filter(None, [self.rate_bound]),
                *(node for pair in self.reactions.values() for node in pair),
            ]
        )

    @cached_property
    def stored(self) -> list[Operation]:
        """The nodes under a derivative in time, and what they need."""
        return ancestry(node.arguments[0] for node in self.equations if isinstance(node, Rate))

    @cached_property
    def stores_delayed(self) -> bool:
        return any(isinstance(node, Delayed) for node in self.stored)

    @cached_property
    def evolving(self) -> set[Operation]:
        """The unknowns that need initial values."""
        return {node for node in self.stored if isinstance(node, StateLeaf) and node.source is None}

    @cached_property
    def knowns(self) -> list[KnownTerm]:
        return [node for node in ancestry(self.equations + self.readout) if isinstance(node, KnownTerm)]

    @cached_property
    def places(self) -> list[float]:
        """The points that formulas name, which must be edges."""
        nodes = self.equations + self.readout
        limits = [
            limit
            for node in nodes
            if isinstance(node, DefiniteIntegral)
            for limit in (node.lower, node.upper)
        ]
        return limits + [node.place for node in nodes if isinstance(node, PointValue)]

    @cached_property
    def initial(self) -> dict[StateLeaf, KnownTerm]:
        given = self.problem.initial
        formulas = {leaf: given[leaf.name, 0] for leaf in self.leaves if (leaf.name, 0) in given}
        return {leaf: KnownTerm(leaf.in_space, expr=expr) for leaf, expr in formulas.items()}

    def require_initial_data(self) -> None:
        for leaf in self.leaves:
            if leaf in self.evolving and leaf not in self.initial:
                point = "x, 0" if leaf.in_space else "0"
                raise EquationError(f"{leaf.name} needs initial data", f"add {leaf.name}({point}) = ...")


def model_of(problem: ReducedSystem, span: float) -> EquationGraph:
    """Return the model of a problem that is solved up to the time `span`."""
    second_order = [name for name, (_, order) in problem.functions.items() if order == 2]
    graph = GraphBuilder(problem.states, second_order, problem.domain, problem.history)
    forms = {
        name: polar_form(each.residual, name)
        if order == 2 and problem.domain[0] == 0
        else PolarForm(each.residual)
        for name, (each, order) in problem.functions.items()
    }
    residuals = {name: graph.node(form.residual) for name, form in forms.items()}
    pointwise = [(each.text, graph.node(each.residual)) for each in problem.pointwise]
    quantities = _quantities(problem, graph)
    balances = [balance(problem, graph, name, residuals[name], forms[name], span) for name in forms]
    needs = _needs(problem, balances)
    check_conditions(problem, needs)
    pointwise += [(each.text, end.implied) for each in balances for end in each.ends if end.implied]
    pencils = diffusion(problem, graph, balances), transport(graph, balances)
    for node, leaf in graph.stand_ins.items():
        pointwise.append((leaf.name, graph.formula(graph.symbol(leaf) - graph.symbol(node))))
    finite = [leaf for leaf in graph.states.values() if not leaf.in_space]
    finite += dict.fromkeys([*graph.end_slopes.values(), *graph.stand_ins.values()])
    conditions = [
        PointwiseEquation(text, node, _on_left(node, problem.domain[0])) for text, node in pointwise
    ]
    inflows = most_inflows(problem, needs, pencils[1].names) if pencils[1] else (0, 0)
    floored = {graph.node(expr): text for text, expr in problem.floored.items()}
    leading = {name: graph.formula(graph.leading(residuals[name], name, 2)) for name in second_order}
    return EquationGraph(
        problem,
        tuple(balances),
        tuple(finite),
        tuple(conditions),
        quantities,
        graph.radicands,
        floored,
        *pencils,
        inflows,
        tuple(graph.end_slopes.values()),
        leading,
        reactions(graph, balances, pencils[0]),
        tuple(graph.delayed.values()),
        rate_bound(graph, balances, [node for _, node in pointwise]),
        tracers(graph, list(residuals.values())),
    )


def _quantities(problem: ReducedSystem, graph: GraphBuilder) -> tuple[Observable, ...]:
    found = [
        Observable(name, leaf, True) for name, leaf in graph.states.items() if name not in problem.hidden
    ]
    for name, expr in problem.outputs.items():
        node = graph.node(sympy.S.One * expr, solved_for=False)
        derived = any(
            isinstance(each, Slope | Rate) or (isinstance(each, StateLeaf) and _is_derivative(problem, each))
            for each in ancestry([node])
        )
        found.append(Observable(name, node, not derived))
    return tuple(found)


def _is_derivative(problem: ReducedSystem, leaf: StateLeaf) -> bool:
    parent = problem.hidden.get(leaf.name)
    return leaf.source is not None or (parent is not None and parent[1] in (x, t))


def _needs(problem: ReducedSystem, balances: list[Balance]) -> list[RequiredCondition]:
    needs = [
        RequiredCondition(each.state.name, side)
        for each in balances
        for side in (0, 1)
        if each.ends[side].needs
    ]
    needs += [RequiredCondition(each.state.name) for each in balances if each.order == 1]
    return needs + [RequiredCondition(name) for name in problem.states if name not in problem.functions]


def _on_left(node: Operation, lower: float) -> bool:
    nodes = ancestry([node])
    nodes += [each.source for each in nodes if isinstance(each, StateLeaf) and each.source]
    return {each.place for each in nodes if isinstance(each, PointValue)} == {lower}
