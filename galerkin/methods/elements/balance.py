"""The equation of each function, with the terms that join its elements and the conditions at its ends."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
import scipy.sparse
import sympy
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

from galerkin.methods.elements.graph import (
    Formula,
    GraphBuilder,
    KnownTerm,
    Operation,
    Slope,
    StateLeaf,
    ancestry,
)
from galerkin.methods.elements.mesh import ORIGIN_INSET, ElementMesh, Frame
from galerkin.methods.elements.reduction import ReducedSystem, is_delayed, order, ratio, summands, taken_at
from opvar.expressions import t, x
from opvar.expressions.callables import Call
from opvar.expressions.numeric import constant_value
from opvar.expressions.pieces import JUMPS
from opvar.expressions.tokens import quote
from pde.equation import Equation
from pde.errors import IllPosedError
from pde.terms import Partial, Unknown, expand_partials, rewrite, unknowns

AT_ORIGIN = x < sympy.Float(2 * ORIGIN_INSET)


class PolarForm(NamedTuple):
    """A residual for a domain that starts at 0.

    If it has the form ``dx(R) + m*R/x + ...``, then `regularity` is the residual of ``R(0) = 0``.
    """

    residual: sympy.Expr
    m: float = 0.0
    regularity: sympy.Expr | None = None


def polar_form(residual: sympy.Expr, name: str) -> PolarForm:
    """Take the powers of x out of the fluxes, and put the limit (2.5) of Berzins and Dew at the origin."""
    terms = [_power_of_x(term) for term in summands(_with_plain_fluxes(residual))]
    leading = [power for power, rest in terms if order(rest, x) == 2 or order(rest, t) > 0]
    shift = min(leading, default=0)
    terms = [(power - shift, rest) for power, rest in terms]
    if not shift and all(power >= 0 for power, _ in terms):
        return PolarForm(residual)
    second = [rest for power, rest in terms if power == 0 and order(rest, x) == 2]
    flux = sympy.Add(*(part for term in second for part in summands(_integrated(term))))
    singular = sympy.Add(*(x ** (power + 1) * rest for power, rest in terms if power < 0))
    m = ratio(singular, flux)
    if m is None or m <= 0:
        return PolarForm(sympy.Add(*(x**power * rest for power, rest in terms)))
    others = sympy.Add(*(x**power * rest for power, rest in terms if power >= 0)) - sympy.Add(*second)
    share = sympy.Piecewise((1 / (m + 1), AT_ORIGIN), (1, True))
    curvature = sympy.Piecewise((0, AT_ORIGIN), (m / x, True))
    return PolarForm(
        share * others + sympy.Add(*second) + curvature * flux, float(m), _regularity(flux, name)
    )


def _with_plain_fluxes(expr: Any) -> Any:
    """Write ``dx(x^m R)`` as ``x^m (dx(R) + m R/x)``."""
    if isinstance(expr, Partial) and expr.variable == x and expr.has(Unknown):
        singular = any(power.base == x and power.exp.is_negative for power in expr.atoms(sympy.Pow))
        nested = isinstance(expr.expr, Partial) and _power_of_x(expr.expr.expr)[0] != 0
        if (singular or nested) and not expr.has(*JUMPS):
            return expand_partials(expr)
        parts = [_power_of_x(term) for term in summands(expr.expr)]
        m = min(power for power, _ in parts)
        flux = sympy.Add(*(x ** (power - m) * rest for power, rest in parts))
        return x**m * Partial(flux, x) + m * x ** (m - 1) * flux if m else expr
    return expr.func(*map(_with_plain_fluxes, expr.args)) if expr.is_Add or expr.is_Mul else expr


def _power_of_x(term: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr]:
    pairs = [factor.as_base_exp() for factor in sympy.Mul.make_args(term)]
    power = sympy.Add(*(exponent for base, exponent in pairs if base == x and exponent.is_comparable))
    return power, term / x**power


def _integrated(term: sympy.Expr) -> sympy.Expr:
    """Return ``w*R`` for a term ``w*dx(R)``."""

    def lowered(factor: sympy.Expr) -> sympy.Expr:
        if isinstance(factor, Partial) and factor.variable == x and order(factor, x) == 2:
            return factor.expr
        if isinstance(factor, Unknown) and factor.order(x) == 2:
            return Unknown.of(factor.name, factor.variables, orders=[1, *factor.orders[1:]])
        return factor

    return sympy.Mul(*map(lowered, sympy.Mul.make_args(term)))


def _regularity(flux: sympy.Expr, name: str) -> sympy.Expr:
    """Return the flux at the origin, or the slope alone where that says the same."""
    flux = expand_partials(flux, by_pieces=True)
    slopes = [each for each in flux.atoms(Unknown) if each.order(x)]
    without = rewrite(flux, Unknown, lambda each: sympy.S.Zero if each.order(x) else each)
    plain = without == 0 and len(slopes) == 1 and slopes[0].name == name
    return taken_at(slopes[0] if plain else flux, sympy.S.Zero)


# Irregular, so that no coefficient vanishes at all of them by chance.
_TIMES = np.array([0.0137, 0.291, 0.853])
# A function is compared at an end and at this share of the domain from it. It vanishes at the end if the
# ratio is below the second, and is unbounded there if it is above the third.
_NEARBY, _VANISHING, _UNBOUNDED = 1e-3, 1e-11, 1e4


class RequiredCondition(NamedTuple):
    """A pointwise equation that is needed: at one end, or else (None) at either or for an ODE state."""

    name: str
    side: int | None = None


def extremes(
    node: Operation, domain: tuple[float, float], side: int, span: float
) -> tuple[set[Operation], set[Operation]]:
    """Return the known functions in a node that vanish at an end, and those that are unbounded there."""
    lower, upper = domain
    inset = _NEARBY * (upper - lower)
    edges = np.array([lower, lower + inset] if side == 0 else [upper - inset, upper])
    frame = Frame(ElementMesh(edges, np.array([2]), edges), span * _TIMES)
    vanishing, unbounded = set[Operation](), set[Operation]()
    for known in ancestry([node]):
        if isinstance(known, KnownTerm) and known.in_space:
            sizes = np.abs(known.value({}, frame)[0]).max(axis=1)
            at_end, nearby = sizes[-side], sizes[side - 1]
            if at_end <= _VANISHING * nearby > 0:
                vanishing.add(known)
            if np.isfinite(nearby) and not at_end <= _UNBOUNDED * nearby and at_end > 10 * sizes[1] > 0:
                unbounded.add(known)
    return vanishing, unbounded


def touched(equation: Equation, domain: tuple[float, float]) -> set[RequiredCondition]:
    """Return the states in a pointwise equation, each with its end; None stands for anywhere else."""
    found = set()
    for unknown in itertools.filterfalse(is_delayed, unknowns(equation.residual)):
        place = unknown.place(x)
        value = constant_value(place) if place is not None and place.is_number else None
        found.add(RequiredCondition(unknown.name, domain.index(value) if value in domain else None))
    return found


def check_conditions(problem: ReducedSystem, needs: Sequence[RequiredCondition]) -> None:
    """Raise IllPosedError unless each need has a pointwise equation of its own, at the right end."""
    given = problem.pointwise
    if len(given) != len(needs):
        raise _miscount(problem, needs)
    if problem.steady or not needs:
        return
    chosen = maximum_bipartite_matching(scipy.sparse.csr_array(_fits(problem, needs)), perm_type="column")
    if (chosen < 0).any():
        spare = next(each for k, each in enumerate(given) if k not in chosen)
        raise IllPosedError(
            f"{_wanted(problem, needs[int(chosen.argmin())])} is missing, and {quote(spare.text)} cannot "
            "take its place",
            "give a diffusing state one condition at each end",
        )


def most_inflows(
    problem: ReducedSystem, needs: Sequence[RequiredCondition], carried: Sequence[str]
) -> tuple[int, int]:
    """Return how many of the `carried` states can have their condition at each end.

    An equation that holds the rate of an ODE state belongs to that state. Of the ways to share out the
    others, the best for each end counts, so the order of the equations does not matter.
    """
    families, given = _families(problem), problem.pointwise
    owns = [
        [need.name not in families and order(e.residual, t, need.name) > 0 for e in given] for need in needs
    ]
    base = np.where(_fits(problem, needs), len(needs) * np.array(owns), -((len(needs) + 1) ** 2))
    touches = [touched(each, problem.domain) for each in given]

    def count(side: int) -> int:
        def enters(need: RequiredCondition, touch: set[RequiredCondition]) -> bool:
            sides = {each.side for each in touch if families.get(each.name) == families.get(need.name)}
            return need.name in carried and bool(sides - {1 - side})

        entering = np.array([[enters(need, touch) for touch in touches] for need in needs])
        return int(entering[linear_sum_assignment(base + entering, maximize=True)].sum())

    return count(0), count(1)


def _fits(problem: ReducedSystem, needs: Sequence[RequiredCondition]) -> np.ndarray:
    """Return ``[need, pointwise equation]``: whether the one can serve the other."""
    families, touches = _families(problem), [touched(each, problem.domain) for each in problem.pointwise]
    return np.array([[_serves(touch, need, touches, families) for touch in touches] for need in needs])


def _families(problem: ReducedSystem) -> dict[str, int]:
    """Label the functions so that those whose highest derivatives are coupled may share their conditions."""
    names = list(problem.functions)
    parents = {name: parent[0] for name, parent in problem.hidden.items() if parent}
    links = [
        [order(each.residual, x, other) >= own or parents.get(name) == other for other in names]
        for name, (each, own) in problem.functions.items()
    ]
    labels = connected_components(np.array(links), directed=False)[1] if names else []
    return dict(zip(names, labels, strict=True))


def _serves(
    touch: set[RequiredCondition],
    need: RequiredCondition,
    touches: Sequence[set[RequiredCondition]],
    families: Mapping[str, int],
) -> bool:
    if need.name not in families:
        # A multiplier, which occurs in no pointwise equation, is determined by a constraint on the others.
        return need in touch or not any(need in other for other in touches)
    sides = {each.side for each in touch if families.get(each.name) == families[need.name]}
    return bool(sides) if need.side is None else bool(sides & {need.side, None})


def _wanted(problem: ReducedSystem, need: RequiredCondition) -> str:
    name = (problem.hidden.get(need.name) or (need.name,))[0]
    if need.name not in problem.functions:
        return f"an equation for {name}"
    ends = problem.stretches[name].own if name in problem.stretches else problem.ends
    return f"a condition on {name}" + ("" if need.side is None else f" at x = {ends[need.side]}")


def _miscount(problem: ReducedSystem, needs: Sequence[RequiredCondition]) -> IllPosedError:
    wanted = "; ".join(_wanted(problem, need) for need in needs) or "none"
    given = "; ".join(quote(each.text) for each in problem.pointwise) or "none"
    remedy = "add what is missing" if len(needs) > len(problem.pointwise) else "remove what is too much"
    return IllPosedError(
        f"the system needs {len(needs)} boundary condition(s) or ODE(s) ({wanted}), "
        f"but has {len(problem.pointwise)} ({given})",
        remedy,
    )


@attrs.frozen(eq=False)
class EndRow:
    """How the row of an end node is used.

    Attributes:
        tested: whether the row stays. If not, a pointwise equation takes its place.
        correction: what is added to the row: the flux less the flux that the perturbed derivative gives.
        singular: whether the residual has no value at the end node, and counts as zero there.
        needs: whether the user must give a condition.
        implied: the condition that holds of itself, such as regularity at the origin.
    """

    tested: bool = True
    correction: Operation | None = None
    singular: bool = False
    needs: bool = False
    implied: Operation | None = None


@attrs.frozen(eq=False)
class Balance:
    """The equation of a state, of the given order in x.

    Attributes:
        fluxes: the pairs ``(w, R)`` of its terms ``w*dx(R)`` in which R may differ across an edge. The row
            of an edge gets the mean of w times the jump of R, so what is continuous is R as it was typed.
    """

    text: str
    state: StateLeaf
    order: int
    residual: Operation
    fluxes: tuple[tuple[Operation, Operation], ...]
    ends: tuple[EndRow, EndRow]


def balance(
    problem: ReducedSystem, graph: GraphBuilder, name: str, residual: Operation, polar: PolarForm, span: float
) -> Balance:
    """Return the equation of a state. All of the user's formulas must be in the graph already."""
    equation, order = problem.functions[name]
    if order < 2:
        left, right = (bool(extremes(residual, problem.domain, side, span)[1]) for side in (0, 1))
        ends = EndRow(tested=order == 0, singular=left and order > 0), EndRow(singular=right and order > 0)
        return Balance(equation.text, graph.states[name], order, residual, (), ends)
    first, last = (_end(problem, graph, name, residual, polar, side, span) for side in (0, 1))
    return Balance(
        equation.text, graph.states[name], 2, residual, _fluxes(problem, graph, residual), (first, last)
    )


def _fluxes(
    problem: ReducedSystem, graph: GraphBuilder, residual: Operation
) -> tuple[tuple[Operation, Operation], ...]:
    broken = {graph.states[name] for name, (_, order) in problem.functions.items() if order == 0}
    return tuple(
        (graph.local(graph.formula(weight)), slope.arguments[0])
        for slope, weight in _weights(residual).items()
        if any(node in broken or _may_jump(node) for node in ancestry(slope.arguments))
    )


def _weights(node: Operation) -> dict[Operation, sympy.Expr]:
    """Return the derivative of a node by each of its outermost slopes."""
    if isinstance(node, Slope):
        return {node: sympy.S.One}
    weights: dict[Operation, sympy.Expr] = {}
    for argument in node.arguments if node.in_space else ():
        for slope, weight in _weights(argument).items():
            factor = node.partials[argument] if isinstance(node, Formula) else 1
            weights[slope] = weights.get(slope, 0) + factor * weight
    return weights


def _may_jump(node: Operation) -> bool:
    return isinstance(node, Slope) or (isinstance(node, KnownTerm | Formula) and node.expr.has(*JUMPS, Call))


def _end(
    problem: ReducedSystem,
    graph: GraphBuilder,
    name: str,
    residual: Operation,
    polar: PolarForm,
    side: int,
    span: float,
) -> EndRow:
    place = problem.domain[side]
    given = [
        each for each in problem.pointwise if RequiredCondition(name, side) in touched(each, problem.domain)
    ]
    vanishing, unbounded = extremes(residual, problem.domain, side, span)
    slope = graph.end_slopes.get((name, place))
    if side == 0 and polar.regularity is not None:
        typed = any(u.order(x) and u.place(x) == 0 for each in given for u in unknowns(each.residual))
        lacks = len(problem.pointwise) < _most_conditions(problem)
        if not typed and (lacks if polar.m >= 1 else not given):
            implied = graph.node(polar.regularity)
            return EndRow(correction=_correction(problem, graph, residual, side), implied=implied)
        if given and not typed and polar.m >= 1:
            raise IllPosedError(
                f"{quote(given[0].text)} cannot hold, as the origin of a polar operator takes only the "
                f"condition of regularity",
                f"write {name}_x = 0 there or nothing, or start at a radius above 0",
            )
    if not given and _is_singular(graph, residual, unbounded):
        # Next to the end only the unbounded terms of the residual count, and they must cancel.
        # Where the divergence itself is one of them, that leaves the slope.
        weights = ancestry(weight for weight, _ in _fluxes(problem, graph, residual))
        cancelling = graph.slope(graph.states[name]) if unbounded.intersection(weights) else residual
        return _natural(
            graph, slope, EndRow(tested=False, singular=True, implied=graph.probe(cancelling, place))
        )
    zeros = {graph.symbol(node): sympy.S.Zero for node in vanishing}
    leading = [graph.leading(residual, name, 2, in_t).xreplace(zeros) for in_t in (0, 1)]
    if not given and not unbounded and zeros and leading == [0, 0]:
        return _natural(graph, slope, EndRow())
    if slope is None:
        return EndRow(tested=False, singular=bool(unbounded), needs=True)
    return EndRow(
        correction=_correction(problem, graph, residual, side), singular=bool(unbounded), needs=True
    )


def _most_conditions(problem: ReducedSystem) -> int:
    finite = len(problem.states) - len(problem.functions)
    return finite + sum(order for _, order in problem.functions.values())


def _is_singular(graph: GraphBuilder, residual: Operation, unbounded: set[Operation]) -> bool:
    """Whether a coefficient of an unknown is unbounded, rather than a source alone."""
    symbols = [graph.symbol(node) for node in unbounded]
    return isinstance(residual, Formula) and any(each.has(*symbols) for each in residual.partials.values())


def _natural(graph: GraphBuilder, slope: StateLeaf | None, end: EndRow) -> EndRow:
    """At an end without a flux, the derivative that an output asks for is that of the polynomial."""
    if slope is not None and slope.source is not None:
        graph.stand_ins[slope.source] = slope
    return end


def _correction(problem: ReducedSystem, graph: GraphBuilder, residual: Operation, side: int) -> Operation:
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
