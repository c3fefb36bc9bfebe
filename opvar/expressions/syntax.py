"""The grammar of a formula: tokens become a tree whose names have no meaning yet."""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import sympy

from opvar.errors import ExpressionError
from opvar.expressions.functions import FUNCTION_NAMES
from opvar.expressions.limits import MAX_DIGITS, MAX_NESTING
from opvar.expressions.tokens import Token

BRACKETS = {"(": ")", "[": "]", "{": "}"}
COMPARISONS = ("<", "<=", ">", ">=", "=", "!=")
# For each sign between two operands, how tightly it binds; and for each such level, its flat operation.
_LOOSEST, _COMPARISON, _FACTOR = 1, 3, 6
_LEVELS = {"|": 1, "&": 2, **dict.fromkeys(COMPARISONS, _COMPARISON), "+": 4, "-": 4, "*": 5, "/": 5}
_JOINS = {1: "|", 2: "&", 4: "+", 5: "*"}


class Node(NamedTuple):
    """A "constant", "name", "call", "operator" or, from SymPy input, "function" with its operands."""

    kind: str
    value: Any
    operands: tuple["Node", ...] = ()

    def walk(self) -> Iterator["Node"]:
        """Yield this node and all below it, in reading order."""
        yield self
        for operand in self.operands:
            yield from operand.walk()


def parse_tokens(tokens: Sequence[Token]) -> Node:
    """Return the tree of one formula."""
    parser = _Parser(tokens)
    tree = parser.formula(_LOOSEST)
    if parser.next_text():
        raise parser.unexpected()
    return tree


def _operation(operator: str, *operands: Node) -> Node:
    return Node("operator", operator, operands)


def _number(text: str) -> sympy.Expr:
    digits = text.rstrip("jJ")
    if len(digits) > MAX_DIGITS or abs(int(digits.lower().partition("e")[2] or 0)) > 400:
        raise ExpressionError(
            f"the number {text[:20]} is past the limits of {MAX_DIGITS} digits and an exponent of 400"
        )
    value = (
        sympy.Integer(int(digits))
        if digits.isdigit()
        else sympy.Rational(*Fraction(digits).as_integer_ratio())
    )
    return value if digits == text else value * sympy.I


class _Parser:
    """Precedence climbing."""

    def __init__(self, tokens: Sequence[Token]) -> None:
        self.tokens = [token for token in tokens if token.kind != "break"]
        self.texts = [*(token.text for token in self.tokens), ""]
        self.position = 0
        self.depth = 0

    def next_text(self) -> str:
        return self.texts[self.position]

    def take(self, *texts: str) -> str:
        text = self.texts[self.position]
        if text not in texts:
            return ""
        self.position += 1
        return text

    def nested(self, level: int) -> Node:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise ExpressionError(f"the nesting is deeper than the limit of {MAX_NESTING} levels")
        node = self.formula(level)
        self.depth -= 1
        return node

    def formula(self, lowest: int) -> Node:
        """Read as far as the signs bind at least so tightly."""
        if lowest <= _COMPARISON and self.take("~"):
            node = _operation("~", self.nested(_COMPARISON))
        elif sign := self.take("+", "-"):
            node = _operation(sign, self.nested(_FACTOR))
        else:
            node = self.atom()
            if self.take("^"):
                node = _operation("^", node, self.nested(_FACTOR))
        while (level := _LEVELS.get(self.texts[self.position], 0)) >= lowest:
            node = self.chain(node, level)
        return node

    def chain(self, first: Node, level: int) -> Node:
        """Read ``a + b - c`` as one flat sum, so that long sums do not nest; other signs likewise."""
        signs, operands = [], [first]
        while _LEVELS.get(sign := self.texts[self.position]) == level:
            self.position += 1
            operand = self.formula(level + 1)
            signs.append(sign)
            operands.append(_operation(sign, operand) if sign in ("-", "/") else operand)
        if level == _COMPARISON:
            return _operation("&", *map(_operation, signs, operands, operands[1:]))
        return _operation(_JOINS[level], *operands)

    def atom(self) -> Node:
        if opening := self.take(*BRACKETS):
            inner = self.nested(_LOOSEST)
            self.close(opening)
            return inner
        text = self.next_text()
        if not text or (token := self.tokens[self.position]).kind == "operator":
            place = f"before {text!r}" if text else "at the end"
            advice = "; for |x| write abs(x)" if text == "|" else ""
            raise ExpressionError(f"a number or a name is missing {place}{advice}")
        self.position += 1
        if token.kind == "number":
            return Node("constant", _number(token.text))
        if not self.take("("):
            return Node("name", token.text)
        arguments = [self.nested(_LOOSEST)]
        while self.take(","):
            arguments.append(self.nested(_LOOSEST))
        self.close("(")
        return Node("call", token.text, tuple(arguments))

    def close(self, opening: str) -> None:
        if not self.next_text():
            raise ExpressionError(f"a {opening!r} is never closed; add {BRACKETS[opening]!r}")
        if not self.take(BRACKETS[opening]):
            raise self.unexpected()

    def unexpected(self) -> ExpressionError:
        before, token = self.tokens[self.position - 1 : self.position + 1]
        if before.text in FUNCTION_NAMES - {"gamma"} and token.kind != "operator":
            return ExpressionError(f"a function needs brackets, as in {before.text}({token.text})")
        if token.text in ("for", "if", "when", "at", "in", "on"):
            return ExpressionError(
                f"{token.text!r} has no meaning here; leave the range out, or use where(...)"
            )
        if token.kind != "operator" or token.text in BRACKETS:
            left = "(...)" if before.kind == "operator" else before.text
            right = "(...)" if token.kind == "operator" else token.text
            return ExpressionError(f"an operator is missing; for a product write {left}*{right}")
        advice = "; decimals take a point, as in 0.5" if token.text == "," else ""
        return ExpressionError(f"{token.text!r} is out of place after {before.text!r}{advice}")
