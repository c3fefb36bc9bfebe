"""From SymPy expressions to nodes. What occurs twice is computed once."""

from collections.abc import Collection, Mapping
from typing import Any

import sympy

from galerkin.methods.elements.nodes import Formula, Known, Leaf, Node, Probe, Radicand, Rate, Slope, Total
from opvar.expressions import t, to_text, x
from opvar.expressions.callables import Call
from opvar.expressions.numeric import constant_value
from opvar.expressions.pieces import JUMPS
from pde.terms import Partial, Unknown, differentiate


class Graph:
    """Builds nodes, and with them the finite unknowns that the discrete equations need.

    Attributes:
        end_slopes: by state and end, the perturbed derivative of Berzins and Dew. It stands for ``u_x`` at
            that end wherever this occurs, and the equation of the end node determines it.
        stand_ins: unknowns for the point values and integrals in equations that hold for all x. Each keeps
            a dense block out of the Jacobian.
        radicands: the bases of fractional powers, with their text.
    """

    def __init__(
        self, states: Mapping[str, tuple], second_order: Collection[str], ends: Collection[float]
    ) -> None:
        self.states = {name: Leaf(x in variables, name=name) for name, variables in states.items()}
        self.end_slopes: dict[tuple[str, float], Leaf] = {}
        self.stand_ins: dict[Node, Leaf] = {}
        self.radicands: dict[Node, str] = {}
        self._second_order, self._ends = second_order, ends
        self._symbols: dict[Node, sympy.Symbol] = {}
        self._nodes: dict[Any, Node] = {}
        self._solved_for = True

    def node(self, expr: sympy.Expr, *, solved_for: bool = True) -> Node:
        """Return the node of an expression in unknowns. One that is only read out needs no stand-ins."""
        self._solved_for = solved_for
        return self.formula(self._translated(expr))

    def symbol(self, node: Node) -> sympy.Symbol:
        """Return the symbol that stands for a node in formulas."""
        if node not in self._symbols:
            self._symbols[node] = sympy.Symbol(f"n{len(self._symbols)}")
            self._nodes[self._symbols[node]] = node
        return self._symbols[node]

    def formula(self, expr: sympy.Expr) -> Node:
        """Return the node of an expression in the symbols of nodes."""
        if expr not in self._nodes:
            symbols = tuple(sorted(expr.free_symbols, key=lambda symbol: symbol.name))
            arguments = tuple(self._nodes[symbol] for symbol in symbols)
            if not symbols:
                return self._known(expr)
            in_space = any(node.in_space for node in arguments)
            if in_space and self._solved_for:
                arguments = tuple(map(self._local, arguments))
            self._nodes[expr] = Formula(in_space, arguments, expr=expr, symbols=symbols)
        return self._nodes[expr]

    def slope(self, node: Node) -> Node:
        return self._nodes.setdefault((Slope, node), Slope(True, (node,)))

    def rate(self, node: Node) -> Node:
        return self._nodes.setdefault((Rate, node), Rate(node.in_space, (node,)))

    def probe(self, node: Node, place: float) -> Node:
        if not node.in_space:
            return node
        return self._nodes.setdefault((Probe, node, place), Probe(False, (node,), place=place))

    def leading(self, node: Node, state: str, in_x: int, in_t: int = 0) -> sympy.Expr:
        """Return the coefficient in a node of the highest derivative of a state, which has these orders."""
        if not node.in_space or min(in_x, in_t) < 0:
            return sympy.S.Zero
        if isinstance(node, Formula):
            inner = [(each, self.leading(each, state, in_x, in_t)) for each in node.arguments]
            return sympy.Add(*(node.partials[each] * factor for each, factor in inner if factor != 0))
        if node.arguments:
            orders = in_x - isinstance(node, Slope), in_t - isinstance(node, Rate)
            return self.leading(node.arguments[0], state, *orders)
        return sympy.S(int(node is self.states[state] and in_x == in_t == 0))

    def _local(self, node: Node) -> Node:
        """Return the node, or a stand-in if it gathers values from elsewhere."""
        if node.in_space or not _gathers(node):
            return node
        return self.stand_ins.setdefault(node, Leaf(False, name="a point value or integral", source=node))

    def _known(self, expr: sympy.Expr) -> Node:
        return self._nodes.setdefault((Known, expr), Known(expr.has(x), expr=expr))

    def _translated(self, expr: Any) -> Any:
        if isinstance(expr, sympy.Expr) and not expr.has(Unknown, Partial):
            return expr if not expr.free_symbols and not expr.has(Call) else self.symbol(self._known(expr))
        if isinstance(expr, Unknown):
            return self.symbol(self._unknown(expr))
        if isinstance(expr, Partial):
            return self._partial(expr)
        if isinstance(expr, sympy.Integral):
            return self.symbol(self._integral(expr))
        if isinstance(expr, Call):
            return Call(*expr.args[:2], *map(self._translated, expr.arguments))
        if expr.is_Add or expr.is_Mul:
            known, rest = sympy.sift(expr.args, lambda part: not part.has(Unknown, Partial), binary=True)
            return expr.func(self._translated(expr.func(*known)), *map(self._translated, rest))
        if expr.is_Pow and expr.exp.is_number and expr.exp.is_positive and expr.exp % 1:
            return self._root(expr)
        return expr.func(*map(self._translated, expr.args)) if expr.args else expr

    def _unknown(self, unknown: Unknown) -> Node:
        node: Node = self.states[unknown.name]
        place = unknown.place(x)
        for _ in range(unknown.order(x)):
            node = self.slope(node)
        if place is not None and place != x:
            key = unknown.name, float(constant_value(place))
            node = self.probe(node, key[1])
            if unknown.order(x) == 1 and unknown.name in self._second_order and key[1] in self._ends:
                node = self.end_slopes.setdefault(key, Leaf(False, name=str(unknown), source=node))
        if not unknown.order(t):
            return node
        if place != x:
            return self.rate(node)
        # The rate goes inside, so that u_xxt is the slope of a flux.
        node = self.rate(self.states[unknown.name])
        for _ in range(unknown.order(x)):
            node = self.slope(node)
        return node

    def _partial(self, partial: Partial) -> sympy.Expr:
        inner, variable = partial.expr, partial.variable
        if not inner.has(variable):
            return sympy.S.Zero
        hidden_jumps = (Call,) if variable == t else ()
        if not inner.has(Unknown, Partial, *JUMPS, *hidden_jumps):
            return self._translated(differentiate(inner, variable))
        node = self.formula(self._translated(inner))
        return self.symbol(self.slope(node) if variable == x else self.rate(node))

    def _integral(self, integral: sympy.Integral) -> Node:
        ((variable, *limits),) = integral.limits
        lower, upper = (float(constant_value(limit)) for limit in limits)
        integrand = self.formula(self._translated(integral.function.xreplace({variable: x})))
        total = Total(False, (integrand,), lower=lower, upper=upper)
        return self._nodes.setdefault((Total, integrand, lower, upper), total)

    def _root(self, power: sympy.Pow) -> sympy.Expr:
        base = self.formula(self._translated(power.base))
        node = self._nodes.setdefault((Radicand, base), Radicand(base.in_space, (base,)))
        self.radicands[base] = to_text(power)
        return self.symbol(node) ** power.exp


def _gathers(node: Node) -> bool:
    return isinstance(node, Probe | Total) or any(map(_gathers, node.arguments))
