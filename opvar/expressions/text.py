"""Write a SymPy expression or a syntax tree as text that the parser reads back."""

from collections.abc import Sequence
from decimal import Decimal

import sympy
from sympy.printing.precedence import PRECEDENCE, precedence
from sympy.printing.str import StrPrinter

from opvar.errors import ExpressionError
from opvar.expressions.functions import FUNCTION_NAMES, FUNCTIONS, OPERATIONS
from opvar.expressions.syntax import COMPARISONS, Node
from opvar.expressions.tokens import BRACKETS

# How tightly each kind of text binds, loosest first.
_LOGIC, _COMPARISON, _SUM, _PRODUCT, _POWER, _ATOM = range(6)
_LONGEST_DECIMAL = 25


class TextPrinter(StrPrinter):
    def _print_ImaginaryUnit(self, expr: sympy.Expr) -> str:
        return "1j"

    def _print_Exp1(self, expr: sympy.Expr) -> str:
        return "exp(1)"

    def _print_Float(self, expr: sympy.Float) -> str:
        return repr(float(expr))

    def _print_Piecewise(self, expr: sympy.Piecewise) -> str:
        text = "nan"
        for value, condition in reversed(expr.args):
            shown = self._print(value)
            text = shown if condition == sympy.true else f"where({self._print(condition)}, {shown}, {text})"
        return text

    def _print_Relational(self, expr: sympy.Rel) -> str:
        left, right = (self.parenthesize(side, precedence(expr)) for side in expr.args)
        return f"{left} {expr.rel_op} {right}"

    def _print_Integral(self, expr: sympy.Integral) -> str:
        text = self._print(expr.function)
        for limits in expr.limits:
            text = f"integral({text}, {self.stringify(limits, ', ')})"
        return text


class _DecimalPrinter(TextPrinter):
    def _print_Rational(self, number: sympy.Rational) -> str:
        return decimal_text(number) or super()._print_Rational(number)

    def _print_Mul(self, expr: sympy.Mul) -> str:
        number, rest = expr.as_coeff_Mul()
        if not number.is_Rational or number.q == 1 or not (text := decimal_text(number)) or rest.is_number:
            return super()._print_Mul(expr)
        shown = self.parenthesize(rest, PRECEDENCE["Mul"], strict=True)
        return text + shown[1:] if shown.startswith("1/") else f"{text}*{shown}"


def decimal_formula(expr: sympy.Basic) -> str:
    """Return `expr` as `to_text` does, with decimals for the fractions that have short ones.

    >>> decimal_formula(3 * sympy.Symbol("x") / 8 + sympy.Rational(1, 3))
    '0.375*x + 1/3'
    """
    return _DecimalPrinter().doprint(expr)


def to_text(expr: sympy.Basic) -> str:
    """Return `expr` in the notation of `parse_expression`.

    >>> to_text(sympy.I * sympy.E)
    'exp(1)*1j'
    """
    return TextPrinter().doprint(expr)


def decimal_text(number: sympy.Rational) -> str | None:
    """Return the decimal that equals a fraction, if there is a short one.

    >>> decimal_text(sympy.Rational(3, 8)), decimal_text(sympy.Rational(1, 3))
    ('0.375', None)
    """
    places = number.q.bit_length()
    digits, remainder = divmod(number.p * 10**places, number.q)
    shortest = str(digits).rstrip("0") or "0"
    if remainder or len(shortest) > _LONGEST_DECIMAL:
        return None
    if number.q == 1:
        return str(number.p)
    return str(Decimal(f"{shortest}e{len(str(digits)) - len(shortest) - places}")).lower()


def tree_text(tree: Node) -> str:
    """Return text that has the meaning of `tree`, to the last bit of each float."""
    return _text(tree)[0]


def _operand(tree: Node, lowest: int) -> str:
    text, level = _text(tree)
    return text if level >= lowest else f"({text})"


def _text(tree: Node) -> tuple[str, int]:
    kind, value, operands = tree
    if kind == "constant":
        return _constant_text(value)
    if kind == "name":
        return value, _ATOM
    if kind == "list":
        return f"{value}{', '.join(map(tree_text, operands))}{BRACKETS[value]}", _ATOM
    if kind == "index":
        return _index_text(*operands), _ATOM
    if kind == "callable":
        raise ExpressionError("it holds a callable")
    if kind == "function" and value not in (FUNCTIONS.get(value.__name__), sympy.DiracDelta):
        raise ExpressionError(f"the function {value.__name__} has no spelling in text")
    if kind in ("call", "function"):
        return f"{getattr(value, '__name__', value)}({', '.join(map(tree_text, operands))})", _ATOM
    if value in COMPARISONS:
        return f" {value} ".join(_operand(side, _SUM) for side in operands), _COMPARISON
    match value, operands:
        case "^", (base, exponent):
            return f"{_operand(base, _ATOM)}^{_operand(exponent, _ATOM)}", _POWER
        case "-", (operand,):
            return "-" + _operand(operand, _POWER), _PRODUCT
        case "/", (operand,):
            return "1/" + _operand(operand, _POWER), _PRODUCT
        case "T", (operand,):
            return (
                f"({tree_text(operand)})" if operand.kind == "constant" else _operand(operand, _ATOM)
            ) + ".T", _ATOM
        case "'", (operand,):
            return f"({tree_text(operand)})'", _ATOM
        case "~", (operand,):
            return "not " + _operand(operand, _COMPARISON), _LOGIC
        case _, (operand,):
            return _text(operand)
        case "+", _:
            return _chain(operands, " + ", " - ", _PRODUCT), _SUM
        case "*", _:
            return _chain(operands, "*", "/", _POWER), _PRODUCT
    word = " and " if value == "&" else " or "
    return word.join(_operand(operand, _COMPARISON) for operand in operands), _LOGIC


def _chain(operands: tuple[Node, ...], sign: str, inverse: str, lowest: int) -> str:
    first, *rest = operands
    signed = first[:2] == ("operator", "-")
    parts = [tree_text(first) if signed else _operand(first, lowest)]
    for operand in rest:
        if operand[:2] in (("operator", "@"), ("operator", "·")):
            parts += [operand.value, _operand(operand.operands[0], lowest)]
        elif operand[:2] == ("operator", inverse.strip()):
            parts += [inverse, _operand(operand.operands[0], lowest)]
        else:
            parts += [sign, _operand(operand, lowest)]
    return "".join(parts)


def index_label(indices: Sequence[Node]) -> str:
    """Return indices as they stand between square brackets."""
    ends = [index.operands or [index] for index in indices]
    return ", ".join(":".join("" if end.value is None else str(end.value) for end in pair) for pair in ends)


def _index_text(array: Node, *indices: Node) -> str:
    if array.kind == "call" and array.value not in FUNCTION_NAMES and array.value not in OPERATIONS:
        return f"{array.value}[{index_label(indices)}]({', '.join(map(tree_text, array.operands))})"
    return f"{_operand(array, _ATOM)}[{index_label(indices)}]"


def _constant_text(value: sympy.Basic) -> tuple[str, int]:
    if value.is_Rational:
        text = decimal_text(value) or str(value)
        return text, _PRODUCT if "/" in text or value < 0 else _ATOM
    if value.is_Float:
        return f"float({float(value)!r})", _ATOM
    if value.is_Add or value.is_Mul:
        parts = tuple(Node("constant", part) for part in value.args)
        return _text(Node("operator", "+" if value.is_Add else "*", parts))
    if value in (sympy.pi, sympy.E, sympy.I):
        return to_text(value), _ATOM
    raise ExpressionError(f"the constant {value} has no spelling in text")
