"""The operations of which the equations consist. Each gives its value on a mesh, and its linearization."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import sympy

from galerkin.methods.elements.derivatives import derivative
from galerkin.methods.elements.frame import Frame
from galerkin.methods.elements.mesh import Mesh
from opvar.expressions import t, vectorize, x
from opvar.expressions.numeric import Vectorized, constant_value

Values = dict["Node", np.ndarray]
# By (order in t, unknown): the factors ``[element, row, node]`` of that unknown's change or of its rate.
# A finite unknown has one node. A node without x has one row, and is a sum over the elements.
Change = dict[tuple[int, "Leaf"], np.ndarray]
Changes = dict["Node", Change]


@attrs.frozen(eq=False)
class Node:
    """Values are ``[element, node, time]``, with length 1 along what they do not depend on."""

    in_space: bool
    arguments: tuple["Node", ...] = ()

    def value(self, values: Values, frame: Frame) -> np.ndarray:
        raise NotImplementedError

    def change(self, changes: Changes, values: Values, frame: Frame) -> Change:
        return {}


@attrs.frozen(eq=False, kw_only=True)
class Leaf(Node):
    """An unknown. One that stands for another node starts from the value of that `source`."""

    name: str
    source: Node | None = None

    def change(self, changes: Changes, values: Values, frame: Frame) -> Change:
        return {(0, self): np.eye(frame.mesh.shape[1] if self.in_space else 1)[None]}


@attrs.frozen(eq=False, kw_only=True)
class Known(Node):
    """A given function of x and t."""

    expr: sympy.Expr

    @cached_property
    def function(self) -> Callable[..., np.ndarray]:
        return vectorize(self.expr, (x, t))

    @cached_property
    def in_time(self) -> bool:
        return self.expr.has(t)

    def value(self, values: Values, frame: Frame) -> np.ndarray:
        points = frame.points if self.in_space else np.zeros((1, 1, 1))
        return self.function(points, frame.times if self.in_time else 0.0)


@attrs.frozen(eq=False, kw_only=True)
class Formula(Node):
    """A function of other nodes, point by point; `symbols` stand for the arguments."""

    expr: sympy.Expr
    symbols: tuple[sympy.Symbol, ...]

    @cached_property
    def partials(self) -> dict[Node, sympy.Expr]:
        pairs = zip(self.arguments, self.symbols, strict=True)
        return {node: derivative(self.expr, symbol) for node, symbol in pairs if not isinstance(node, Known)}

    @cached_property
    def _function(self) -> Vectorized:
        return vectorize(self.expr, self.symbols)

    @cached_property
    def _factors(self) -> dict[Node, Any]:
        return {
            node: vectorize(partial, self.symbols) if partial.free_symbols else constant_value(partial)
            for node, partial in self.partials.items()
        }

    def value(self, values: Values, frame: Frame) -> np.ndarray:
        return self._function.raw([values[node] for node in self.arguments])

    def change(self, changes: Changes, values: Values, frame: Frame) -> Change:
        total: Change = {}
        for node, factor in self._factors.items():
            if callable(factor):
                factor = factor.raw([values[each] for each in self.arguments])
                # The slope of sqrt(u) at 0, say: Newton's method does better without it.
                factor = np.where(np.isfinite(factor), factor, 0)
            for key, block in changes[node].items():
                total[key] = total[key] + factor * block if key in total else factor * block
        return total


@attrs.frozen(eq=False)
class Slope(Node):
    """The derivative in x of the interpolant on each element."""

    def value(self, values: Values, frame: Frame) -> np.ndarray:
        return frame.slope(values[self.arguments[0]])

    def change(self, changes: Changes, values: Values, frame: Frame) -> Change:
        return _sloped(changes[self.arguments[0]], frame)


@attrs.frozen(eq=False)
class Rate(Node):
    """The derivative in t of the interpolant on a step, so that ``dt(H(u))`` conserves H."""

    def value(self, values: Values, frame: Frame) -> np.ndarray:
        (stored,) = self.arguments
        return frame.rate(values[stored], frame.before.get(stored))

    def change(self, changes: Changes, values: Values, frame: Frame) -> Change:
        stored = changes[self.arguments[0]]
        change = {(1, leaf): block for (_, leaf), block in stored.items()}
        if self.in_space and frame.velocities is not None:
            change |= {key: -frame.speeds * block for key, block in _sloped(stored, frame).items()}
        return change


@attrs.frozen(eq=False)
class Radicand(Node):
    """The base of a fractional power. Where it is zero, rounding must not take it below."""

    def value(self, values: Values, frame: Frame) -> np.ndarray:
        base = values[self.arguments[0]]
        return base if base.dtype.kind == "c" else np.maximum(base, 0)

    def change(self, changes: Changes, values: Values, frame: Frame) -> Change:
        return changes[self.arguments[0]]


@attrs.frozen(eq=False, kw_only=True)
class Probe(Node):
    """The value at a fixed edge."""

    place: float

    def value(self, values: Values, frame: Frame) -> np.ndarray:
        return values[self.arguments[0]][frame.mesh.node_at(self.place)][None, None]

    def change(self, changes: Changes, values: Values, frame: Frame) -> Change:
        mesh = frame.mesh
        element, node = mesh.node_at(self.place)
        rows: Change = {}
        for key, block in changes[self.arguments[0]].items():
            row = spread(block, mesh)[element, node]
            rows[key] = np.zeros((mesh.shape[0] if key[1].in_space else 1, 1, len(row)), row.dtype)
            rows[key][element if key[1].in_space else 0] = row
        return rows


@attrs.frozen(eq=False, kw_only=True)
class Total(Node):
    """The integral between two fixed edges."""

    lower: float
    upper: float

    def _weights(self, mesh: Mesh) -> np.ndarray:
        middles = mesh.edges[:-1] + mesh.widths / 2
        signs = 1.0 * (middles > self.lower) - (middles > self.upper)
        return (mesh.reference.quadrature * (signs * mesh.widths / 2)[:, None])[:, None]

    def value(self, values: Values, frame: Frame) -> np.ndarray:
        return (self._weights(frame.mesh) @ frame.times_length(values[self.arguments[0]])).sum(
            axis=0, keepdims=True
        )

    def change(self, changes: Changes, values: Values, frame: Frame) -> Change:
        mesh = frame.mesh
        weights = frame.times_length(self._weights(mesh))
        rows = {key: weights @ spread(block, mesh) for key, block in changes[self.arguments[0]].items()}
        return {key: row if key[1].in_space else row.sum(axis=0, keepdims=True) for key, row in rows.items()}


def _sloped(change: Change, frame: Frame) -> Change:
    mesh = frame.mesh
    return {key: frame.per_length(mesh.slope) @ spread(block, mesh) for key, block in change.items()}


def spread(block: np.ndarray, mesh: Mesh) -> np.ndarray:
    """Return the block with a row for every node of the mesh."""
    return block if block.shape[:2] == mesh.shape else np.broadcast_to(block, (*mesh.shape, block.shape[2]))


def ancestry(nodes: Iterable[Node]) -> list[Node]:
    """Return the nodes and all that they depend on, each after its arguments."""
    found: dict[Node, None] = {}

    def visit(node: Node) -> None:
        if node not in found:
            for argument in node.arguments:
                visit(argument)
            found[node] = None

    for node in nodes:
        visit(node)
    return list(found)


def evaluate(nodes: Iterable[Node], values: Values, frame: Frame) -> Values:
    """Add the values of the nodes, which are in order, to those that are there."""
    for node in nodes:
        if node not in values:
            values[node] = node.value(values, frame)
    return values
