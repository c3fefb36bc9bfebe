"""One equation that holds for all x, with the terms that join its elements and close its ends."""

import attrs
import sympy

from galerkin.methods.elements.ends import Need, extremes, touched
from galerkin.methods.elements.graph import Graph
from galerkin.methods.elements.nodes import Formula, Known, Leaf, Node, Slope, ancestry
from galerkin.methods.elements.origin import Polar
from galerkin.methods.elements.problem import Problem
from opvar.expressions import x
from opvar.expressions.callables import Call
from opvar.expressions.pieces import JUMPS
from opvar.expressions.tokens import quote
from pde.errors import IllPosedError
from pde.terms import unknowns


@attrs.frozen(eq=False)
class End:
    """How the row of an end node is used.

    Attributes:
        tested: whether the row stays. If not, a pointwise equation takes its place.
        correction: what is added to the row: the flux less the flux that the perturbed derivative gives.
        singular: whether the residual has no value at the end node, and counts as zero there.
        needs: whether the user must give a condition.
        implied: the condition that holds of itself, such as regularity at the origin.
    """

    tested: bool = True
    correction: Node | None = None
    singular: bool = False
    needs: bool = False
    implied: Node | None = None


@attrs.frozen(eq=False)
class Balance:
    """The equation of a state, of the given order in x.

    Attributes:
        fluxes: the pairs ``(w, R)`` of its terms ``w*dx(R)`` in which R may differ across an edge. The row
            of an edge gets the mean of w times the jump of R, so what is continuous is R as it was typed.
    """

    text: str
    state: Leaf
    order: int
    residual: Node
    fluxes: tuple[tuple[Node, Node], ...]
    ends: tuple[End, End]


def balance(problem: Problem, graph: Graph, name: str, residual: Node, polar: Polar, span: float) -> Balance:
    """Return the equation of a state. All of the user's formulas must be in the graph already."""
    equation, order = problem.functions[name]
    if order < 2:
        left, right = (bool(extremes(residual, problem.domain, side, span)[1]) for side in (0, 1))
        ends = End(tested=order == 0, singular=left and order > 0), End(singular=right and order > 0)
        return Balance(equation.text, graph.states[name], order, residual, (), ends)
    first, last = (_end(problem, graph, name, residual, polar, side, span) for side in (0, 1))
    return Balance(
        equation.text, graph.states[name], 2, residual, _fluxes(problem, graph, residual), (first, last)
    )


def _fluxes(problem: Problem, graph: Graph, residual: Node) -> tuple[tuple[Node, Node], ...]:
    broken = {graph.states[name] for name, (_, order) in problem.functions.items() if order == 0}
    return tuple(
        (graph.formula(weight), slope.arguments[0])
        for slope, weight in _weights(residual).items()
        if any(node in broken or _may_jump(node) for node in ancestry(slope.arguments))
    )


def _weights(node: Node) -> dict[Node, sympy.Expr]:
    """Return the derivative of a node by each of its outermost slopes."""
    if isinstance(node, Slope):
        return {node: sympy.S.One}
    weights: dict[Node, sympy.Expr] = {}
    for argument in node.arguments if node.in_space else ():
        for slope, weight in _weights(argument).items():
            factor = node.partials[argument] if isinstance(node, Formula) else 1
            weights[slope] = weights.get(slope, 0) + factor * weight
    return weights


def _may_jump(node: Node) -> bool:
    return isinstance(node, Slope) or (isinstance(node, Known | Formula) and node.expr.has(*JUMPS, Call))


def _end(
    problem: Problem, graph: Graph, name: str, residual: Node, polar: Polar, side: int, span: float
) -> End:
    place = problem.domain[side]
    given = [each for each in problem.pointwise if Need(name, side) in touched(each, problem.domain)]
    vanishing, unbounded = extremes(residual, problem.domain, side, span)
    slope = graph.end_slopes.get((name, place))
    if side == 0 and polar.regularity is not None:
        typed = any(u.order(x) and u.place(x) == 0 for each in given for u in unknowns(each.residual))
        lacks = len(problem.pointwise) < _most_conditions(problem)
        if not typed and (lacks if polar.m >= 1 else not given):
            implied = graph.node(polar.regularity)
            return End(correction=_correction(problem, graph, residual, side), implied=implied)
        if given and not typed and polar.m >= 1:
            raise IllPosedError(
                f"{quote(given[0].text)} cannot hold, as the origin of a polar operator takes only the "
                f"condition of regularity. Write {name}_x = 0 there or nothing, or start at a radius above 0"
            )
    if not given and _is_singular(graph, residual, unbounded):
        # Next to the end only the unbounded terms of the residual count, and they must cancel.
        # Where the divergence itself is one of them, that leaves the slope.
        weights = ancestry(weight for weight, _ in _fluxes(problem, graph, residual))
        cancelling = graph.slope(graph.states[name]) if unbounded.intersection(weights) else residual
        return _natural(
            graph, slope, End(tested=False, singular=True, implied=graph.probe(cancelling, place))
        )
    zeros = {graph.symbol(node): sympy.S.Zero for node in vanishing}
    leading = [graph.leading(residual, name, 2, in_t).xreplace(zeros) for in_t in (0, 1)]
    if not given and not unbounded and zeros and leading == [0, 0]:
        return _natural(graph, slope, End())
    if slope is None:
        return End(tested=False, singular=bool(unbounded), needs=True)
    return End(correction=_correction(problem, graph, residual, side), singular=bool(unbounded), needs=True)


def _most_conditions(problem: Problem) -> int:
    finite = len(problem.states) - len(problem.functions)
    return finite + sum(order for _, order in problem.functions.values())


def _is_singular(graph: Graph, residual: Node, unbounded: set[Node]) -> bool:
    """Whether a coefficient of an unknown is unbounded, rather than a source alone."""
    symbols = [graph.symbol(node) for node in unbounded]
    return isinstance(residual, Formula) and any(each.has(*symbols) for each in residual.partials.values())


def _natural(graph: Graph, slope: Leaf | None, end: End) -> End:
    """At an end without a flux, the derivative that an output asks for is that of the polynomial."""
    if slope is not None and slope.source is not None:
        graph.stand_ins[slope.source] = slope
    return end


def _correction(problem: Problem, graph: Graph, residual: Node, side: int) -> Node:
    place, total = problem.domain[side], sympy.S.Zero
    for (name, end), slope in graph.end_slopes.items():
        if end != place or slope.source is None:
            continue
        gap = graph.formula(graph.symbol(slope.source) - graph.symbol(slope))
        for in_t, node in enumerate((gap, graph.rate(gap))):
            factor = graph.leading(residual, name, 2, in_t)
            if factor.free_symbols:
                factor = graph.symbol(graph.probe(graph.formula(factor), place))
            total += factor * graph.symbol(node)
    return graph.formula(-total if side else total)
