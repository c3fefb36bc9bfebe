"""The nodes that stand for unknowns and their derivatives in a SymPy expression."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import sympy
from sympy.core.symbol import Str

from opvar.expressions import t, to_text, x
from opvar.expressions.limits import MAX_DIFFERENTIATED
from opvar.expressions.pieces import JUMPS, KINKS, jumps_in
from opvar.expressions.trees import holds, nodes
from pde.errors import UnsupportedError
from pde.typeset import latex_name

# Symbols that are one object compare at once.
_USUAL = {"x": x, "t": t}


class Unknown(sympy.Expr):
    """A state or an input, differentiated `orders` times in its `variables` and taken at `point`."""

    is_commutative = True

    @classmethod
    def of(
        cls,
        name: str,
        variables: Sequence[sympy.Symbol],
        point: Sequence[sympy.Expr] | None = None,
        orders: Sequence[int] | None = None,
    ) -> "Unknown":
        # The variables are kept by name, so that substituting for x moves the point alone.
        names = Str(" ".join(variable.name for variable in variables))
        place = sympy.Tuple(*(variables if point is None else point))
        return cls(Str(name), names, place, sympy.Tuple(*map(sympy.Integer, orders or [0] * len(variables))))

    @property
    def name(self) -> str:
        return self.args[0].name

    @cached_property
    def variables(self) -> tuple[sympy.Symbol, ...]:
        return tuple(_USUAL.get(name) or sympy.Symbol(name) for name in self.args[1].name.split())

    @cached_property
    def point(self) -> tuple[sympy.Expr, ...]:
        return self.args[2].args

    @cached_property
    def orders(self) -> tuple[int, ...]:
        return tuple(order.p for order in self.args[3].args)

    @property
    def free_symbols(self) -> set[sympy.Basic]:
        return self.args[2].free_symbols

    def order(self, variable: sympy.Symbol) -> int:
        """Return how often it is differentiated in `variable`."""
        return self.orders[self.variables.index(variable)] if variable in self.variables else 0

    def place(self, variable: sympy.Symbol) -> sympy.Expr | None:
        """Return where `variable` is taken, or None if it does not depend on that variable."""
        return self.point[self.variables.index(variable)] if variable in self.variables else None

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        terms = []
        for slot, place in enumerate(self.point):
            if place.has(symbol):
                orders = sympy.Tuple(*(order + int(i == slot) for i, order in enumerate(self.orders)))
                raised = Unknown(*self.args[:3], orders)
                terms.append(raised if place == symbol else raised * place.diff(symbol))
        return sympy.Add(*terms)

    def _shown(self, label: str, printer: Any) -> str:
        if self.point == self.variables != (t,):
            return label
        return f"{label}({', '.join(map(printer._print, self.point))})"

    @property
    def _derivatives(self) -> list[str]:
        return [variable.name for variable in self.variables for _ in range(self.order(variable))]

    def _sympystr(self, printer: Any) -> str:
        return self._shown(self.name + "_" * any(self.orders) + "".join(self._derivatives), printer)

    def _latex(self, printer: Any) -> str:
        return self._shown(latex_name(self.name, self._derivatives, dots=self.variables == (t,)), printer)


class Partial(sympy.Expr):
    """``Partial(expr, variable)``: a derivative left as it was typed, so that a flux stays visible."""

    is_commutative = True

    @property
    def expr(self) -> sympy.Expr:
        return self.args[0]

    @property
    def variable(self) -> sympy.Symbol:
        return self.args[1]

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        return Partial(self, symbol)

    def _sympystr(self, printer: Any) -> str:
        return f"d{self.variable}({printer._print(self.expr)})"

    def _latex(self, printer: Any) -> str:
        return rf"\partial_{{{self.variable}}}\left({printer._print(self.expr)}\right)"


class Fractional(sympy.Expr):
    """``Fractional(Str(kind), expr, variable, order)``: a left "rl" or "caputo" derivative."""

    is_commutative = True

    @property
    def kind(self) -> str:
        return self.args[0].name

    @property
    def expr(self) -> sympy.Expr:
        return self.args[1]

    @property
    def variable(self) -> sympy.Symbol:
        return self.args[2]

    @property
    def order(self) -> sympy.Expr:
        return self.args[3]

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        raise UnsupportedError(f"{self} cannot be differentiated again", "raise its order instead")

    def _sympystr(self, printer: Any) -> str:
        return f"{self.kind}({', '.join(map(printer._print, self.args[1:]))})"

    def _latex(self, printer: Any) -> str:
        prefix = "{}^{C}" if self.kind == "caputo" else ""
        order, expr = printer._print(self.order), printer._print(self.expr)
        return rf"{prefix}D_{{{self.variable}}}^{{{order}}}\left({expr}\right)"


def derivative_name(name: str, dx: int = 0, dt: int = 0, variable: str = "x") -> str:
    """Return a name such as ``u_xxt``, for a space `variable` of any name."""
    return f"{name}_{variable * dx}{'t' * dt}" if dx or dt else name


def unknowns(expr: sympy.Basic) -> Iterator[Unknown]:
    """Yield the unknowns in `expr`, in a fixed order and with repeats."""
    pending = [expr]
    while pending:
        node = pending.pop()
        if isinstance(node, Unknown):
            yield node
        else:
            pending += node.args[::-1]


def rewrite(expr: Any, kind: type | tuple[type, ...], rule: Callable[[Any], sympy.Expr]) -> Any:
    """Apply `rule` to each node of a kind, innermost first, rebuilding only what changes."""
    return _rewritten(expr, kind, rule) if holds(expr, kind) else expr


def _rewritten(expr: Any, kind: type | tuple[type, ...], rule: Callable[[Any], sympy.Expr]) -> Any:
    if isinstance(expr, Unknown):
        return rule(expr) if isinstance(expr, kind) else expr
    arguments = [argument if argument.is_Atom else _rewritten(argument, kind, rule) for argument in expr.args]
    if any(new is not old for new, old in zip(arguments, expr.args, strict=True)):
        expr = expr.func(*arguments)
    return rule(expr) if isinstance(expr, kind) else expr


def differentiate(expr: sympy.Expr, variable: sympy.Symbol, *, by_pieces: bool = False) -> sympy.Expr:
    """Return the derivative in a real variable.

    A jump would add a delta, so it is refused, unless the derivative is wanted `by_pieces`.
    """
    if len(nodes(expr)) > MAX_DIFFERENTIATED:
        raise UnsupportedError(
            f"a formula under d{variable}(...) grows past the limit of {MAX_DIFFERENTIATED} symbols"
        )
    if not expr.has(*JUMPS, *KINKS):
        return expr.diff(variable)
    if not by_pieces and (jumps := jumps_in(expr, variable)):
        raise UnsupportedError(
            f"{to_text(jumps[0])} can jump, so d{variable}({to_text(expr)}) has no product rule",
            "write the derivative out piece by piece",
        )
    return _as_pieces(expr).diff(variable)


def piecewise_derivative(expr: sympy.Expr, variable: sympy.Symbol, order: int = 1) -> sympy.Expr:
    """Return a derivative of any order, without the deltas at jumps."""
    for _ in range(order):
        expr = differentiate(expr, variable, by_pieces=True)
    return expr


def _as_pieces(expr: sympy.Expr) -> sympy.Expr:
    """Spell abs, sign and steps with where(): SymPy takes our plain symbols to be complex."""
    expr = rewrite(expr, sympy.Abs, _real_abs)
    expr = rewrite(expr, sympy.sign, lambda node: sympy.Piecewise((-1, node.args[0] < 0), (1, True)))
    return rewrite(expr, sympy.Heaviside, lambda node: sympy.Piecewise((0, node.args[0] < 0), (1, True)))


def _real_abs(node: sympy.Abs) -> sympy.Expr:
    inner = node.args[0]
    if inner.has(sympy.I):
        raise UnsupportedError(f"{to_text(node)} is the modulus of a complex value and has no derivative")
    return sympy.Piecewise((-inner, inner < 0), (inner, True))


def expand_partials(expr: sympy.Expr, *, by_pieces: bool = False) -> sympy.Expr:
    """Carry out every ``dx(...)`` by the product and chain rules."""
    return rewrite(expr, Partial, lambda node: differentiate(node.expr, node.variable, by_pieces=by_pieces))
