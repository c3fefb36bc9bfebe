"""Give a syntax tree its meaning in SymPy."""

import difflib
import math
from collections.abc import Collection, Mapping
from typing import Any

import sympy
from sympy.logic.boolalg import Boolean

from opvar.errors import ExpressionError
from opvar.expressions import guarded
from opvar.expressions.functions import ARGUMENT_COUNTS, FUNCTION_NAMES, FUNCTIONS, LOGARITHM_BASES, ROOTS
from opvar.expressions.limits import MAX_DIFFERENTIATED, MAX_ORDER
from opvar.expressions.normal_form import negated
from opvar.expressions.numeric import constant_value
from opvar.expressions.syntax import COMPARISONS, Node
from opvar.expressions.text import tree_text
from opvar.expressions.tokens import normalize
from opvar.expressions.trees import nodes

_LOGIC = {"&": sympy.And, "|": sympy.Or, "~": sympy.Not}
_ROUGH: tuple[type, ...] = (
    sympy.Piecewise,
    sympy.Abs,
    sympy.sign,
    sympy.Heaviside,
    sympy.floor,
    sympy.ceiling,
    sympy.Mod,
)
_ROUGH += (sympy.Min, sympy.Max, sympy.re, sympy.im, sympy.arg, sympy.conjugate)
_HABITS = {
    **dict.fromkeys(("e", "E"), "Euler's number is exp(1)"),
    **dict.fromkeys(("i", "j", "I"), "the imaginary unit is 1j"),
    "H": "the unit step is heaviside(x)",
    **dict.fromkeys(("J_0", "J0", "J_1", "J1"), "a Bessel function is besselj(0, x)"),
    **dict.fromkeys(("nan", "NaN", "inf", "oo"), "every number must be finite"),
}


def suggestion(name: str, known: Collection[str]) -> str:
    """Return a hint at what was meant by an unknown name, or nothing."""
    if name in _HABITS:
        return f" ({_HABITS[name]})"
    for split in range(1, min(len(name), 40)):
        if name[:split] in known and name[split:] in known:
            return f" (for a product write {name[:split]}*{name[split:]})"
    close = [other for other in known if other.lower() == name.lower()]
    close = close or difflib.get_close_matches(name[:40], sorted(known), n=1, cutoff=0.65)
    return f" (did you mean {close[0]}?)" if close else ""


class Builder:
    """Builds arithmetic and the standard functions; a subclass adds names and calls of its own."""

    lazy = False

    def __init__(self, names: Mapping[str, sympy.Expr] | None, *, count_terms: bool = True) -> None:
        self.count_terms = count_terms
        self.names = None if names is None else {normalize(name): value for name, value in names.items()}

    def formula(self, node: Node) -> sympy.Expr:
        result = self.value(node)
        guarded.check_expansion(result, count_terms=self.count_terms)
        return result

    def value(self, node: Node) -> sympy.Expr:
        if node.kind == "constant":
            return node.value
        if node.kind == "name":
            return self.name(node.value)
        if node.kind == "call":
            return self.call(node.value, node.operands)
        if node.kind not in ("operator", "function") or node.value == "T":
            raise _no_scalar(node)
        if node.value in _LOGIC or node.value in COMPARISONS:
            raise ExpressionError("a comparison belongs inside where(condition, then, otherwise)")
        if node.value is sympy.DiracDelta:
            return self.call("DiracDelta", node.operands)
        operands = [self.value(operand) for operand in node.operands]
        if node.kind == "function":
            return guarded.apply(node.value, operands, lazy=self.lazy)
        match node.value:
            case "^":
                return guarded.power(*operands)
            case "-":
                return negated(operands[0])
            case "'":
                return self.primed(operands[0])
            case "/":
                return guarded.power(operands[0], sympy.S.NegativeOne)
        return guarded.add(operands) if node.value == "+" else guarded.multiply(operands)

    def primed(self, expr: sympy.Expr) -> sympy.Expr:
        if len(variables := expr.free_symbols & set(sympy.symbols("x s t"))) > 1:
            raise ExpressionError(
                "a prime has two meanings here", "name the variable, as in (...)_x or (...)_s"
            )
        return self._derivative(expr, variables.pop(), 1) if variables else sympy.S.Zero

    def order(self, operands: tuple[Node, ...]) -> int:
        """Return the order in ``diff(expression, variable, order)``."""
        require_count("diff(expression, variable, order)", operands, 2, 3)
        order = self.value(operands[2]) if len(operands) == 3 else sympy.S.One
        if not (order.is_Integer and 0 <= order <= MAX_ORDER):
            raise ExpressionError(f"the order of diff is a whole number up to the limit of {MAX_ORDER}")
        return int(order)

    def _derivative(self, expr: sympy.Expr, variable: sympy.Expr, order: int) -> sympy.Expr:
        if not variable.is_Symbol:
            raise ExpressionError(f"{variable} is not a variable")
        if any(isinstance(node, _ROUGH) for node in nodes(expr)):
            raise ExpressionError("only a smooth formula is differentiated here", "write the derivative out")
        for _ in range(order):
            if len(nodes(expr)) > MAX_DIFFERENTIATED:
                raise ExpressionError(f"a derivative grows past the limit of {MAX_DIFFERENTIATED} symbols")
            expr = expr.diff(variable)
        return expr

    def condition(self, node: Node) -> Boolean:
        if node.kind == "constant" and node.value in (sympy.true, sympy.false):
            return node.value
        if node.kind == "operator" and node.value in _LOGIC:
            return _LOGIC[node.value](*map(self.condition, node.operands))
        if node.kind != "operator" or node.value not in COMPARISONS:
            raise ExpressionError("where(...) starts with a comparison, as in where(x < 0.5, 1, 0)")
        left, right = map(self.value, node.operands)
        try:
            return sympy.Rel(left, right, "==" if node.value == "=" else node.value)
        except TypeError:
            raise ExpressionError("only real numbers can be compared") from None

    def name(self, name: str) -> sympy.Expr:
        if self.names is not None and name in self.names:
            return self.names[name]
        if name == "pi":
            return sympy.pi
        if name in FUNCTION_NAMES and name.lower() not in ("gamma", "re"):
            raise ExpressionError(f"{name} is a function", f"write {name}(...), and a square as {name}(x)^2")
        if self.names is None and name.isidentifier() and name.lower() not in ("nan", "inf", "oo"):
            return sympy.Symbol(name)
        raise self.undeclared(name)

    def undeclared(self, name: str) -> ExpressionError:
        return ExpressionError(
            f"the name {name} is not declared{suggestion(name, [*(self.names or ()), 'pi'])}"
        )

    def call(self, name: str, operands: tuple[Node, ...]) -> sympy.Expr:
        if name == "pi" or name in (self.names or ()):
            raise ExpressionError(f"{name} is not a function", f"for a product write {name}*(...)")
        if name == "diff":
            order = self.order(operands)
            return self._derivative(self.value(operands[0]), self.value(operands[1]), order)
        if name == "DiracDelta":
            raise ExpressionError(
                "a delta is no function, and stands only in the equations of a system",
                "in an operator, f(x)*delta(x - s) is the multiplier R0=f(x)",
            )
        if name == "integral":
            raise ExpressionError("an integral stands only in the equations of a system", "give its value")
        if name == "float":
            return self._float(operands)
        if name not in FUNCTION_NAMES:
            raise ExpressionError(
                f"{name} is not a known function{suggestion(name, FUNCTION_NAMES)}",
                f"write out the formula of a function, and for a product write {name}*(...)",
            )
        if name == "where":
            return self._where(operands)
        arguments = [self.value(operand) for operand in operands]
        function: Any = FUNCTIONS.get(name)
        if function not in (sympy.Min, sympy.Max):
            require_count(name, arguments, *ARGUMENT_COUNTS.get(function, (1,)))
        if name in ROOTS:
            return guarded.power(arguments[0], sympy.Rational(1, ROOTS[name]))
        if name in LOGARITHM_BASES:
            return guarded.apply(sympy.log, arguments) / sympy.log(LOGARITHM_BASES[name])
        return guarded.apply(function, arguments, lazy=self.lazy)

    def _float(self, operands: tuple[Node, ...]) -> sympy.Expr:
        """A decimal is exact; ``float(0.1)`` is the double nearest to it."""
        require_count("float", operands, 1)
        number = self.value(operands[0])
        if not number.is_Number or not math.isfinite(value := constant_value(number)):
            raise ExpressionError("float(...) takes one finite, real number")
        return sympy.Float(float(value))

    def _where(self, operands: tuple[Node, ...]) -> sympy.Expr:
        require_count("where(condition, then, otherwise)", operands, 3)
        condition = self.condition(operands[0])
        if isinstance(condition, sympy.logic.boolalg.BooleanAtom):
            return self.value(operands[1 if condition else 2])
        if condition.has(sympy.Piecewise):
            raise ExpressionError(
                "a condition cannot hold another where(...)", "join conditions with and, or"
            )
        return sympy.Piecewise((self.value(operands[1]), condition), (self.value(operands[2]), True))


def _no_scalar(node: Node) -> ExpressionError:
    if node[:2] == ("list", "("):
        return ExpressionError(
            f"{tree_text(node)} is no number", "decimals take a point, as in 0.5, and a vector is [a, b]"
        )
    return ExpressionError(
        "a vector, a matrix or an index cannot stand here", "give one formula for each entry"
    )


def require_count(name: str, arguments: Collection[object], *counts: int) -> None:
    """Refuse a call with the wrong number of arguments."""
    if len(arguments) not in counts:
        wanted = " or ".join(map(str, counts))
        raise ExpressionError(f"{name} takes {wanted} argument{'s' * (wanted != '1')}, not {len(arguments)}")
