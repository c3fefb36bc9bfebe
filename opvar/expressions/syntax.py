"""The grammar of a formula: tokens become a tree whose names have no meaning yet."""

from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import sympy

from opvar.errors import ExpressionError
from opvar.expressions.functions import FUNCTION_NAMES
from opvar.expressions.limits import MAX_DIGITS, MAX_NESTING
from opvar.expressions.shortcuts import product
from opvar.expressions.tokens import Token

BRACKETS = {"(": ")", "[": "]", "{": "}"}
COMPARISONS = ("<", "<=", ">", ">=", "=", "!=")
# A lone number or name before one of these needs no descent through the levels of precedence.
_ENDINGS = ([","], [")"], [""])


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
    tree = parser.condition()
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
    return value if digits == text else product([value, sympy.I])


class _Parser:
    """Recursive descent, with one method for each level of precedence."""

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

    def nested(self, rule: Callable[[], Node]) -> Node:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise ExpressionError(f"the nesting is deeper than the limit of {MAX_NESTING} levels")
        node = rule()
        self.depth -= 1
        return node

    def joined(self, operator: str, rule: Callable[[], Node], inverse: str | None = None) -> Node:
        """Read ``a + b - c`` as one flat sum, so that long sums do not nest; products likewise."""
        operands = [rule()]
        while found := self.take(operator, inverse or operator):
            operands.append(rule() if found == operator else _operation(found, rule()))
        return operands[0] if len(operands) == 1 else _operation(operator, *operands)

    def condition(self) -> Node:
        if self.texts[self.position + 1 : self.position + 2] in _ENDINGS and self.next_text().isalnum():
            return self.atom()
        return self.joined("|", lambda: self.joined("&", self.comparison))

    def comparison(self) -> Node:
        if self.take("~"):
            return _operation("~", self.nested(self.comparison))
        left, links = self.sum(), []
        while operator := self.take(*COMPARISONS):
            right = self.sum()
            links.append(_operation(operator, left, right))
            left = right
        return _operation("&", *links) if links else left

    def sum(self) -> Node:
        return self.joined("+", lambda: self.joined("*", self.signed, "/"), "-")

    def signed(self) -> Node:
        if sign := self.take("+", "-"):
            return _operation(sign, self.nested(self.signed))
        base = self.atom()
        return _operation("^", base, self.nested(self.signed)) if self.take("^") else base

    def atom(self) -> Node:
        if opening := self.take(*BRACKETS):
            inner = self.nested(self.condition)
            self.close(opening)
            return inner
        if not self.next_text() or self.tokens[self.position].kind == "operator":
            place = f"before {self.next_text()!r}" if self.next_text() else "at the end"
            advice = "; for |x| write abs(x)" if self.next_text() == "|" else ""
            raise ExpressionError(f"a number or a name is missing {place}{advice}")
        token = self.tokens[self.position]
        self.position += 1
        if token.kind == "number":
            return Node("constant", _number(token.text))
        if not self.take("("):
            return Node("name", token.text)
        arguments = [self.nested(self.condition)]
        while self.take(","):
            arguments.append(self.nested(self.condition))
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
