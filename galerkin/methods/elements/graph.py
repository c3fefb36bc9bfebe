"""The equations as a graph of operations, each with its value on a mesh and its linearization."""

from collections.abc import Callable, Collection, Iterable, Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import sympy

from galerkin.methods.elements.mesh import ElementMesh, Frame
from galerkin.methods.elements.reduction import is_delayed, lag_of
from opvar.expressions import t, to_text, vectorize, x
from opvar.expressions.callables import Call
from opvar.expressions.numeric import Vectorized, constant_value
from opvar.expressions.pieces import JUMPS
from pde.errors import EquationError
from pde.terms import Partial, Unknown, differentiate, expand_partials, piecewise_derivative

# Constant between their jumps, or without a complex derivative.
_FLAT = (
    sympy.sign,
    sympy.Heaviside,
    sympy.floor,
    sympy.ceiling,
    sympy.re,
    sympy.im,
    sympy.arg,
    sympy.conjugate,
)


# A difference quotient takes a step of about the root of the rounding, relative to the value and to this
# share of the largest value.
_QUOTIENT_STEP, _LEAST_VALUE_SHARE = 1e-7, 1e-3


def derivative(expr: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    """Return the derivative piece by piece, with difference quotients for callables."""
    if expr == symbol:
        return sympy.S.One
    if isinstance(expr, _FLAT) or not expr.has(symbol):
        return sympy.S.Zero
    if expr.is_Add:
        return sympy.Add(*(derivative(term, symbol) for term in expr.args))
    if isinstance(expr, sympy.Piecewise):
        return sympy.Piecewise(*((derivative(value, symbol), test) for value, test in expr.args))
    arguments = expr.arguments if isinstance(expr, Call) else expr.args
    return sympy.Add(
        *(
            _by_argument(expr, slot) * derivative(argument, symbol)
            for slot, argument in enumerate(arguments)
            if argument.has(symbol)
        )
    )


def _by_argument(expr: Any, slot: int) -> sympy.Expr:
    if expr.is_Mul:
        return sympy.Mul(*expr.args[:slot], *expr.args[slot + 1 :])
    if expr.is_Pow:
        return expr * sympy.log(expr.base) if slot else expr.exp * expr.base ** (expr.exp - 1)
    if isinstance(expr, Call):
        return Call.of(_Quotient(expr, slot), expr.args[0].name, expr.arguments)
    if isinstance(expr, sympy.Abs):
        return sympy.conjugate(sympy.sign(expr.args[0], evaluate=False), evaluate=False)
    if isinstance(expr, sympy.Mod):
        return sympy.S(1 - slot)
    return expr.fdiff(slot + 1)


@attrs.frozen(eq=False)
class _Quotient:
    """A difference quotient that stays inside the range of the values, where the callable works."""

    call: Call
    slot: int

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        point = np.asarray(arrays[self.slot])
        step = _QUOTIENT_STEP * (np.abs(point) + _LEAST_VALUE_SHARE * (np.abs(point).max() or 1.0))
        moved = point + np.where(point.real > point.real.mean(), -step, step)
        beside = self.call.evaluate(*arrays[: self.slot], moved, *arrays[self.slot + 1 :])
        return (beside - self.call.evaluate(*arrays)) / (moved - point)


Values = dict["Operation", np.ndarray]
# By (order in t, unknown): the factors ``[element, row, node]`` of that unknown's change or of its rate.
# A finite unknown has one node. A node without x has one row, and is a sum over the elements.
Change = dict[tuple[int, "StateLeaf"], np.ndarray]
Changes = dict["Operation", Change]


@attrs.frozen(eq=False)
class Operation:
    """Values are ``[element, node, time]``, with length 1 along what they do not depend on."""

    in_space: bool
    arguments: tuple["Operation", ...] = ()

    def value(self, values: Values, frame: Frame) -> np.ndarray:
        raise NotImplementedError

    def change(self, changes: Changes, values: Values, frame: Frame) -> Change:
        return {}


@attrs.frozen(eq=False, kw_only=True)
class StateLeaf(Operation):
    """An unknown. One that stands for another node starts from the value of that `source`."""

    name: str
    source: Operation | None = None

    def change(self, changes: Changes, values: Values, frame: Frame) -> Change:
        return {(0, self): np.eye(frame.mesh.shape[1] if self.in_space else 1)[None]}


@attrs.frozen(eq=False, kw_only=True)
class KnownTerm(Operation):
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
class Formula(Operation):
    """A function of other nodes, point by point; `symbols` stand for the arguments."""

    expr: sympy.Expr
    symbols: tuple[sympy.Symbol, ...]

    @cached_property
    def partials(self) -> dict[Operation, sympy.Expr]:
        pairs = zip(self.arguments, self.symbols, strict=True)
        return {
            node: derivative(self.expr, symbol) for node, symbol in pairs if not isinstance(node, KnownTerm)
        }

    @cached_property
    def _function(self) -> Vectorized:
        return vectorize(self.expr, self.symbols)

    @cached_property
    def _factors(self) -> dict[Operation, Any]:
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
class Slope(Operation):
    """The derivative in x of the interpolant on each element."""

    def value(self, values: Values, frame: Frame) -> np.ndarray:
        return frame.slope(values[self.arguments[0]])

    def change(self, changes: Changes, values: Values, frame: Frame) -> Change:
        return _sloped(changes[self.arguments[0]], frame)


@attrs.frozen(eq=False)
class Rate(Operation):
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
class Radicand(Operation):
    """The base of a fractional power. Where it is zero, rounding must not take it below."""

    def value(self, values: Values, frame: Frame) -> np.ndarray:
        base = values[self.arguments[0]]
        return base if base.dtype.kind == "c" else np.maximum(base, 0)

    def change(self, changes: Changes, values: Values, frame: Frame) -> Change:
        return changes[self.arguments[0]]


@attrs.frozen(eq=False, kw_only=True)
class PointValue(Operation):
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
class DefiniteIntegral(Operation):
    """The integral between two fixed edges."""

    lower: float
    upper: float

    def _weights(self, mesh: ElementMesh) -> np.ndarray:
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


@attrs.frozen(eq=False, kw_only=True)
class Delayed(Operation):
    """The value of the `source` at ``t - lag``, which before t = 0 is the `history`."""

    source: Operation
    lag: float
    history: KnownTerm

    def value(self, values: Values, frame: Frame) -> np.ndarray:
        if self not in frame.delayed:
            shape = frame.mesh.shape if self.in_space else (1, 1)
            return self.history.value({}, Frame(frame.mesh, frame.times - self.lag)) + np.zeros((*shape, 1))
        known, recent, _ = frame.delayed[self]
        return known if recent is None else known + values[self.source] @ recent

    def change(self, changes: Changes, values: Values, frame: Frame) -> Change:
        """A short delay is ``1 - lag d/dt``, and a longer one is left out of the Jacobian."""
        if self not in frame.delayed or not frame.delayed[self].short:
            return {}
        own = changes[self.source]
        return {(1, leaf): -self.lag * block for (in_t, leaf), block in own.items() if not in_t} | own


def _sloped(change: Change, frame: Frame) -> Change:
    mesh = frame.mesh
    return {key: frame.per_length(mesh.slope) @ spread(block, mesh) for key, block in change.items()}


def spread(block: np.ndarray, mesh: ElementMesh) -> np.ndarray:
    """Return the block with a row for every node of the mesh."""
    return block if block.shape[:2] == mesh.shape else np.broadcast_to(block, (*mesh.shape, block.shape[2]))


def ancestry(nodes: Iterable[Operation]) -> list[Operation]:
    """Return the nodes and all that they depend on, each after its arguments."""
    found: dict[Operation, None] = {}

    def visit(node: Operation) -> None:
        if node not in found:
            for argument in node.arguments:
                visit(argument)
            found[node] = None

    for node in nodes:
        visit(node)
    return list(found)


def evaluate(nodes: Iterable[Operation], values: Values, frame: Frame) -> Values:
    """Add the values of the nodes, which are in order, to those that are there."""
    for node in nodes:
        if node not in values:
            values[node] = node.value(values, frame)
    return values


class GraphBuilder:
    """Builds nodes, and with them the finite unknowns that the discrete equations need.

    Attributes:
        end_slopes: by state and end, the perturbed derivative of Berzins and Dew. It stands for ``u_x`` at
            that end wherever this occurs, and the equation of the end node determines it.
        stand_ins: unknowns for the point values and integrals in equations that hold for all x. Each keeps
            a dense block out of the Jacobian.
        radicands: the bases of fractional powers, with their text.
        delayed: the nodes of the delayed values.
    """

    def __init__(
        self,
        states: Mapping[str, tuple],
        second_order: Collection[str],
        ends: Collection[float],
        history: Mapping[str, sympy.Expr],
    ) -> None:
        self.states = {name: StateLeaf(x in variables, name=name) for name, variables in states.items()}
        self.end_slopes: dict[tuple[str, float], StateLeaf] = {}
        self.stand_ins: dict[Operation, StateLeaf] = {}
        self.radicands: dict[Operation, str] = {}
        self.delayed: dict[Unknown, Delayed] = {}
        self._second_order, self._ends, self._history = second_order, ends, history
        self._symbols: dict[Operation, sympy.Symbol] = {}
        self._nodes: dict[Any, Operation] = {}
        self._solved_for = True

    def node(self, expr: sympy.Expr, *, solved_for: bool = True) -> Operation:
        """Return the node of an expression in unknowns. One that is only read out needs no stand-ins."""
        self._solved_for = solved_for
        return self.formula(self._translated(expr))

    def symbol(self, node: Operation) -> sympy.Symbol:
        """Return the symbol that stands for a node in formulas."""
        if node not in self._symbols:
            self._symbols[node] = sympy.Symbol(f"n{len(self._symbols)}")
            self._nodes[self._symbols[node]] = node
        return self._symbols[node]

    def formula(self, expr: sympy.Expr) -> Operation:
        """Return the node of an expression in the symbols of nodes."""
        if expr not in self._nodes:
            symbols = tuple(sorted(expr.free_symbols, key=lambda symbol: symbol.name))
            arguments = tuple(self._nodes[symbol] for symbol in symbols)
            if not symbols:
                return self._known(expr)
            in_space = any(node.in_space for node in arguments)
            if in_space and self._solved_for:
                arguments = tuple(map(self.local, arguments))
            self._nodes[expr] = Formula(in_space, arguments, expr=expr, symbols=symbols)
        return self._nodes[expr]

    def slope(self, node: Operation) -> Operation:
        return self._nodes.setdefault((Slope, node), Slope(True, (node,)))

    def rate(self, node: Operation) -> Operation:
        return self._nodes.setdefault((Rate, node), Rate(node.in_space, (node,)))

    def probe(self, node: Operation, place: float) -> Operation:
        if not node.in_space:
            return node
        return self._nodes.setdefault((PointValue, node, place), PointValue(False, (node,), place=place))

    def leading(self, node: Operation, state: str, in_x: int, in_t: int = 0) -> sympy.Expr:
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

    def local(self, node: Operation) -> Operation:
        """Return the node, or a stand-in if it gathers values from elsewhere."""
        if node.in_space or not _gathers(node):
            return node
        return self.stand_ins.setdefault(
            node, StateLeaf(False, name="a point value or integral", source=node)
        )

    def _known(self, expr: sympy.Expr) -> Operation:
        return self._nodes.setdefault((KnownTerm, expr), KnownTerm(expr.has(x), expr=expr))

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

    def _delayed(self, unknown: Unknown) -> Operation:
        if unknown.place(x) == x and unknown.order(x):
            return self.slope(
                self._delayed(
                    Unknown.of(
                        unknown.name,
                        unknown.variables,
                        unknown.point,
                        [unknown.order(x) - 1, unknown.order(t)],
                    )
                )
            )
        if unknown.name not in self._history:
            raise EquationError(
                f"{unknown} needs {unknown.name} before t = 0",
                f'give its initial value, or history={{"{unknown.name}": ...}}',
            )
        if unknown not in self.delayed:
            source = self._unknown(
                Unknown.of(unknown.name, unknown.variables, [*unknown.point[:-1], t], unknown.orders)
            )
            past = expand_partials(self._history[unknown.name], by_pieces=True)
            for variable in unknown.variables:
                past = piecewise_derivative(past, variable, unknown.order(variable))
            past = past.xreplace({x: unknown.place(x)}) if x in unknown.variables else past
            self.delayed[unknown] = Delayed(
                source.in_space, source=source, lag=lag_of(unknown), history=KnownTerm(past.has(x), expr=past)
            )
        return self.delayed[unknown]

    def _unknown(self, unknown: Unknown) -> Operation:
        if is_delayed(unknown):
            return self._delayed(unknown)
        node: Operation = self.states[unknown.name]
        place = unknown.place(x)
        for _ in range(unknown.order(x)):
            node = self.slope(node)
        if place is not None and place != x:
            key = unknown.name, float(constant_value(place))
            node = self.probe(node, key[1])
            if unknown.order(x) == 1 and unknown.name in self._second_order and key[1] in self._ends:
                node = self.end_slopes.setdefault(key, StateLeaf(False, name=str(unknown), source=node))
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

    def _integral(self, integral: sympy.Integral) -> Operation:
        ((variable, *limits),) = integral.limits
        lower, upper = (float(constant_value(limit)) for limit in limits)
        integrand = self.formula(self._translated(integral.function.xreplace({variable: x})))
        total = DefiniteIntegral(False, (integrand,), lower=lower, upper=upper)
        return self._nodes.setdefault((DefiniteIntegral, integrand, lower, upper), total)

    def _root(self, power: sympy.Pow) -> sympy.Expr:
        base = self.formula(self._translated(power.base))
        node = self._nodes.setdefault((Radicand, base), Radicand(base.in_space, (base,)))
        self.radicands[base] = to_text(power)
        return self.symbol(node) ** power.exp


def _gathers(node: Operation) -> bool:
    if isinstance(node, Delayed):
        return _gathers(node.source)
    return isinstance(node, PointValue | DefiniteIntegral) or any(map(_gathers, node.arguments))
