"""The grammar of arithmetic, with products that lack their star: tokens become a syntax tree."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction

import sympy

from opvar.errors import ExpressionError
from opvar.expressions.dialects import CONSTANTS, MODULES, NUMERIC_MODULES
from opvar.expressions.functions import FUNCTION_NAMES
from opvar.expressions.limits import MAX_DIGITS, MAX_NESTING
from opvar.expressions.scope import KEYWORDS, Scope
from opvar.expressions.syntax import COMPARISONS, Node, call, operation, too_deep
from opvar.expressions.text import tree_text
from opvar.expressions.tokens import (
    BRACKETS,
    LINE_END,
    WIDE_SPACE,
    Token,
    closing,
    joined,
    split_at,
    two_meanings,
)

# For each sign between two operands, how tightly it binds; and for each such level, its flat operation.
LOOSEST, _COMPARISON, SUM, PRODUCT, FACTOR = 1, 3, 4, 5, 6
_LEVELS = {"|": 1, "or": 1, "&": 2, **dict.fromkeys(COMPARISONS, _COMPARISON), "+": SUM, "-": SUM}
_JOINS = {1: "|", 2: "&", SUM: "+"}
_OPENING = frozenset({*BRACKETS, "∂", "∇", "∫"})
_CIRCULAR = frozenset(name + h for name in ("sin", "cos", "tan", "cot", "sec", "csc") for h in ("", "h"))
# The functions that print leaves without brackets, as in sin x.
_BRACKETLESS = _CIRCULAR | {"exp", "log", "ln", "sqrt", "erf", "erfc", "arcsin", "arccos", "arctan"}
_INDEX = re.compile(r"(-?\d+|(-?\d+)?:(-?\d+)?)(,(-?\d+|(-?\d+)?:(-?\d+)?))?")
_OTHER_NUMBER = re.compile(r"[\d.]+[dD][-+]?\d|0x[\da-fA-F]")  # Fortran's 1d-3, and hexadecimal
_END = Token("operator", "")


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


def times(*factors: Node) -> Node:
    return factors[0] if len(factors) == 1 else operation("*", *factors)


def _is_condition(node: Node) -> bool:
    return node.kind == "operator" and node.value in ("&", "|", "~")


class Grammar:
    """Precedence climbing. A subclass adds calculus, through `special`, `suffix` and `called`."""

    def __init__(self, tokens: Sequence[Token], scope: Scope) -> None:
        self.tokens = [*(token for token in tokens if token.kind != "break"), _END]
        self.scope = scope
        self.position = 0
        self.depth = 0
        self.in_bars = False  # whether | closes an absolute value
        self.comparing = False  # whether | means "or"
        self.juxtaposed = False  # whether some product lacked its star

    def tree(self) -> Node:
        tree = self.formula(LOOSEST)
        if self.peek():
            raise self.unexpected()
        return tree

    @property
    def token(self) -> Token:
        return self.tokens[self.position]

    def peek(self, ahead: int = 0) -> str:
        place = self.position + ahead
        return self.tokens[place].text if place < len(self.tokens) else ""

    def take(self, *texts: str) -> str:
        text = self.tokens[self.position].text
        if text not in texts:
            return ""
        self.position += 1
        return text

    def since(self, start: int) -> str:
        """Return the text from a position to the present one."""
        return joined(self.tokens[start : self.position])

    @contextmanager
    def deeper(self) -> Iterator[None]:
        depth = self.depth
        self.descend()
        yield
        self.depth = depth

    def descend(self) -> None:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise too_deep()

    def nested(self, level: int) -> Node:
        self.descend()
        node = self.formula(level)
        self.depth -= 1
        return node

    def enclosed(self, in_bars: bool = False) -> Node:
        outer, self.in_bars, self.comparing = (self.in_bars, self.comparing), in_bars, False
        node = self.nested(SUM if in_bars else LOOSEST)
        self.in_bars, self.comparing = outer
        return node

    # Signs between operands.

    def formula(self, lowest: int) -> Node:
        """Read as far as the signs bind at least so tightly."""
        start = self.position
        if lowest <= _COMPARISON and self.take("~"):
            node = operation("~", self.nested(_COMPARISON))
        elif sign := self.take("+", "-"):
            node = operation(sign, self.nested(FACTOR))
        else:
            node = self.power()
        if lowest <= PRODUCT:
            node = self.product(node, start)
        while (level := _LEVELS.get(self.peek(), 0)) >= lowest:
            node = self.chain(node, level)
        return node

    def chain(self, first: Node, level: int) -> Node:
        """Read ``a + b - c`` as one flat sum, so that long sums do not nest; other signs likewise."""
        signs, operands = [], [first]
        outer, self.comparing = self.comparing, self.comparing or level <= _COMPARISON
        while _LEVELS.get(sign := self.peek()) == level:
            self.position += 1 + (sign == self.peek(1) == "|" and not self.tokens[self.position + 1].gap)
            operand = self.formula(level + 1)
            if sign == "=" and self.take(".."):
                operand = Node("list", "(", (operand, self.formula(level + 1)))
            signs.append(sign)
            operands.append(operation(sign, operand) if sign == "-" else operand)
        self.comparing = outer
        if level == _COMPARISON:
            return operation("&", *map(operation, signs, operands, operands[1:]))
        return operation(_JOINS[level], *operands)

    def product(self, first: Node, start: int) -> Node:
        factors = [first]
        while True:
            if sign := self.take("*", "/", "@", "·"):
                if sign == "·" and not (self.scope.arrays or len(self.scope.space) > 1):
                    sign = "*"
                factor = self.formula(FACTOR)
                factors.append(factor if sign == "*" else operation(sign, factor))
            elif evaluated := self.evaluated(factors[-1]):
                factors[-1] = evaluated
            elif not _is_condition(factors[-1]) and self.at_factor():
                factors.append(self._juxtaposed(factors, start))
            else:
                return times(*factors)

    def at_factor(self) -> bool:
        """Return whether a factor begins here, with no star before it."""
        kind, text = self.token[:2]
        if kind == "name":
            is_word = text in KEYWORDS and text not in self.scope.declared
            return not (text[0] == "_" or (is_word and (text, self.peek(1)) != ("where", "(")))
        if kind == "number":
            return text == "1j"
        if text == "|":
            return not (self.in_bars or self.comparing or self.peek(1) == "_")
        return text in _OPENING

    def at_derivative(self) -> bool:
        return False

    def _juxtaposed(self, factors: list[Node], start: int) -> Node:
        """Read a factor that has no star before it, unless the text could mean something else."""
        self.juxtaposed = True
        before, token, middle = self.tokens[self.position - 1], self.token, self.position
        is_operator, last = self.at_derivative(), factors[-1]
        self._refuse_operator(last.operands[0] if last[:2] == ("operator", "^") else last)
        follows_digit = before.kind == "number" and not token.gap
        if follows_digit and _OTHER_NUMBER.match(before.text + token.text + self.peek(1) + self.peek(2)):
            raise ExpressionError(
                f"{before.text}{token.text} may be a number or a product",
                f"write a number as 1e-3, and a product as {before.text}*{token.text}",
            )
        factor = self.power()
        if follows_digit and factor == Node("name", "i") and self.scope.is_free("i"):
            return CONSTANTS["I"]
        if token.text == "(" and factor.kind == "constant":
            raise ExpressionError(
                f"the {self.since(middle)} in {self.since(start)} may be a factor, an argument or a label",
                f"write *{tree_text(factor)} for a factor, and leave a label out",
            )
        is_mixed = before.kind == "number" and token.text == "{"  # as in 2\frac{1}{3}
        if token.gap == LINE_END or (
            is_mixed and all(node.kind in ("constant", "operator") for node in factor.walk())
        ):
            meanings = times(*factors, factor), operation("+", times(*factors), factor)
            raise two_meanings(self.since(start), *map(tree_text, meanings))
        if factors[-1][:2] == ("operator", "/") and not is_operator:
            above, (below,) = factors[:-1], factors[-1].operands
            raise two_meanings(
                self.since(start),
                tree_text(times(times(*factors), factor)),
                tree_text(times(*above, operation("/", times(below, factor)))),
            )
        return factor

    def _refuse_operator(self, node: Node) -> None:
        """In ``D_t u`` the D is hardly a name that is differentiated, unless it is a function."""
        scope, name = self.scope, node.value if node.kind == "name" else ""
        is_function = name[:1] in scope.declared - scope.constants
        if name[:2] in ("D_", "d_") and scope.spells(name[2:]) and scope.is_free(name) and not is_function:
            raise ExpressionError(
                f"{name} before a factor has two meanings",
                f"write u{name[1:]} or caputo(u, t, 0.5) for a derivative of u, and {name}*u for a product",
            )

    def power(self) -> Node:
        start, depth = self.position, self.depth
        base = self.atom()
        while (longer := self.suffix(base)) is not None:
            self.descend()
            base = longer
        self.depth = depth
        if not self.take("^"):
            return base
        if self.peek() == "T" and self.scope.arrays and self.scope.is_free("T"):
            self.position += 1
            return operation("T", base)
        first = self.position + (self.peek() in ("+", "-"))
        bracketed = self.tokens[first].text in BRACKETS
        if self.peek(closing(self.tokens, first) + 1 - self.position)[:1] in ("_", "'"):
            raise ExpressionError(
                "a derivative after an exponent has two meanings", "write (u^2)_x or u_x^2, and the like"
            )
        exponent = self.nested(FACTOR)
        is_e = self._is_euler(base, exponent)
        if (is_e or base.kind == "constant") and not bracketed and self.at_factor():
            varies = any(
                self.scope.is_variable(node.value) for node in exponent.walk() if node.kind == "name"
            )
            if not self.token.gap or (is_e and not varies):
                factor = self.power()
                raise two_meanings(
                    self.since(start),
                    tree_text(times(operation("^", base, exponent), factor)),
                    tree_text(operation("^", base, times(exponent, factor))),
                )
        if self.scope.arrays and exponent == Node("name", "T") and self.scope.is_free("T"):
            return operation("T", base)
        return call("exp", exponent) if is_e or base == CONSTANTS["e"] else operation("^", base, exponent)

    def _is_euler(self, base: Node, exponent: Node) -> bool:
        if base != Node("name", "e") or not (self.scope.conventions and self.scope.is_free("e")):
            return False
        return not self.scope.open or exponent.kind != "constant"  # e^2 may be an eccentricity

    # Operands.

    def special(self) -> Node | None:
        """Read an operand that is no number, name, call or bracket, if one begins here."""
        return None

    def evaluated(self, factor: Node) -> Node | None:
        """Read a place at which the factor is taken, if one follows."""
        return None

    def suffix(self, node: Node) -> Node | None:
        """Read an index or a transpose, if one follows."""
        if self.peek() == "." and self.peek(1) == "T":
            self.position += 2
            return operation("T", node)
        return self._indexed(node) if self._at_index() and node.kind != "constant" else None

    def called(self, name: str, arguments: tuple[Node, ...]) -> Node:
        return Node("call", name, arguments)

    def atom(self) -> Node:
        if (node := self.special()) is not None:
            return node
        token = self.token
        if token.text in BRACKETS:
            return self.bracket()
        if self.take("|"):
            inner = self.enclosed(in_bars=True)
            if not self.take("|"):
                raise ExpressionError("a '|' is never closed", "add '|', or write abs(...)")
            return call("Abs", inner)
        if token.kind == "operator":
            place = f"before {token.text!r}" if token.text else "at the end"
            raise ExpressionError(f"a number or a name is missing {place}")
        self.position += 1
        if token.kind == "number":
            return Node("constant", _number(token.text))
        if token.text in MODULES and self.peek() == "." and self.scope.is_free(token.text):
            return self._of_module(token.text)
        return self.named(token.text)

    def simple(self) -> Node:
        """Read a signed number, a bare name or a bracket, as an order or a limit is written."""
        if self.take("-"):
            with self.deeper():
                return operation("-", self.simple())
        if self.token.kind != "name":
            return self.bracket() if self.peek() in BRACKETS else self.atom()
        self.position += 1
        return Node("name", self.peek(-1))

    def bracket(self) -> Node:
        start, opening = self.position, self.peek()
        items = self.arguments()
        if opening == "[" and self.scope.arrays and not self.scope.latex:
            self._refuse_spaced_row(self.tokens[start + 1 : self.position - 1])
        if len(items) == 1 and not (opening != "(" and items[0][:2] == ("list", opening)):
            return items[0]
        if opening == "[":  # the rows of a column have one entry each
            parts = split_at(self.tokens[start + 1 : self.position - 1], ",")
            if all(part[0].text == "[" and closing(part, 0) == len(part) - 1 for part in parts if part):
                items = tuple(item if item.kind == "list" else Node("list", "[", (item,)) for item in items)
        return Node("list", opening, items)

    @staticmethod
    def _refuse_spaced_row(tokens: list[Token]) -> None:
        if len(split_at(tokens, (",", "+", "*", "@"))) == 1:
            starts = [
                token._replace(text="\n") if token.gap and token.text != "-" else token
                for token in tokens[1:]
            ]
            if len(split_at([*tokens[:1], *starts], "\n")) > len(split_at(tokens, "-")):
                raise ExpressionError(
                    f"[{joined(tokens)}] may be a vector or a product",
                    "put commas or stars between its parts",
                )

    def arguments(self) -> tuple[Node, ...]:
        opening = self.take(*BRACKETS)
        items = [self.enclosed()]
        while self.take(",") and not (opening == "[" and self.peek() == "]"):
            items.append(self.enclosed())
        if not self.peek():
            raise ExpressionError(f"a {opening!r} is never closed", f"add {BRACKETS[opening]!r}")
        if not self.take(BRACKETS[opening]):
            raise self.unexpected()
        return tuple(items)

    def named(self, name: str) -> Node:
        """Read what follows a name: its arguments, its index, or nothing."""
        scope, following = self.scope, self.peek()
        if name in _BRACKETLESS and following != "(" and scope.is_free(name):
            return self._function(name)
        if following == "^" and scope.is_function(name) and self._has_argument_after_power():
            return self._function(name)
        is_new = scope.latex or (scope.open and scope.conventions)  # elsewhere it is the gamma function
        if (
            following == "("
            and self.tokens[self.position - 1].typed == "γ"
            and is_new
            and scope.is_free(name)
        ):
            raise two_meanings("γ(...)", "γ*(...) for a product", "Gamma(...) for the function")
        if following == "[" and self._at_index():
            return self._indexed(Node("name", name))
        opens = following == "(" or (following == "[" and not self.token.gap and not scope.latex)
        if (opens or (following in ("[", "{") and scope.is_function(name))) and not self._is_product(name):
            return self.called(name, self.arguments())
        is_constant = name == "Pi" or (name in ("E", "I") and scope.mathematica)
        return (
            CONSTANTS[name]
            if is_constant and scope.conventions and scope.is_free(name)
            else Node("name", name)
        )

    def _is_product(self, name: str) -> bool:
        """Return whether the bracket after a name is a factor, and does not hold its arguments."""
        scope = self.scope
        is_value = name == "pi" or scope.is_variable(name) or (name == "Pi" and scope.conventions)
        is_constant = name in scope.constants or (scope.open and not scope.is_function(name))
        if not (is_value or is_constant) or name == "diff":
            return False
        end = closing(self.tokens, self.position)
        inner = self.tokens[self.position + 1 : end]
        if len(split_at(inner, ",")) > 1:
            return False
        if is_value:
            return len(inner) > 1 or not scope.is_variable(name)
        if self.peek(end + 1 - self.position) == "_" or self.peek(1) in ("∂", "∇", "∫"):
            return True
        names = [token.text for token in inner if token.kind == "name"]
        is_sum = len(split_at(inner[1:], ("+", "-"))) > 1
        return is_sum and bool((self.token.gap and names) or any(map(scope.may_be_unknown, names)))

    def _of_module(self, module: str) -> Node:
        while self.take(".") and self.token.kind == "name":
            name = self.peek()
            self.position += 1
            if name in MODULES:
                continue
            if name in CONSTANTS:
                return CONSTANTS[name]
            if self.peek() != "(":
                raise ExpressionError(f"{module}.{name} is not a known constant")
            arguments = self.arguments()
            if name == "sinc" and module in NUMERIC_MODULES:  # NumPy's is sin(pi x)/(pi x)
                return call("sinc", *(times(CONSTANTS["pi"], argument) for argument in arguments))
            return self.called(f".{name}", arguments)
        raise ExpressionError(f"a name is missing after {module}.")

    def _at_index(self) -> bool:
        if self.peek() != "[" or self.token.gap or self.scope.mathematica:
            return False
        inner = self.tokens[self.position + 1 : min(closing(self.tokens, self.position), self.position + 16)]
        return bool(_INDEX.fullmatch("".join(token.text for token in inner)))

    def _indexed(self, node: Node) -> Node:
        """Read an index. In ``z[0]_t(t)``, the derivative and the arguments belong to the name."""
        end = closing(self.tokens, self.position)
        indices = []
        for part in split_at(self.tokens[self.position + 1 : end], ","):
            texts = "".join(token.text for token in part).split(":")
            ends = [Node("constant", sympy.Integer(text[:9]) if text else None) for text in texts]
            indices.append(Node("slice", None, tuple(ends)) if len(ends) > 1 else ends[0])
        self.position = min(end + 1, len(self.tokens) - 1)
        if node.kind == "name":
            name = node.value
            if self.peek() == "_" and self.tokens[self.position + 1].kind == "name":
                name += "_" + self.peek(1)
                self.position += 2
            while self.take("'"):
                name += "'"
            is_call = self.peek() == "(" and not self._is_product(name)
            node = Node("call", name, self.arguments()) if is_call else Node("name", name)
        return Node("index", None, (node, *indices))

    def _has_argument_after_power(self) -> bool:
        place = self.position + 1 + (self.peek(1) == "-")
        place = closing(self.tokens, place) + 1 if place < len(self.tokens) else place
        return place < len(self.tokens) and self.tokens[place].text in BRACKETS

    def _function(self, name: str) -> Node:
        """Read ``sin x``, ``sin{x}``, ``sin^2 x`` or ``sin^2(x)``."""
        start, exponent = self.position - 1, None
        if self.take("^"):
            exponent = self.simple()
        if not (self.at_factor() or self.token.kind == "number"):
            self.position = start + 1
            return Node("name", name)
        self.juxtaposed = True
        with self.deeper():
            if self.peek() in ("(", "["):
                node = self.called(name, self.arguments())
            else:
                node = self._without_brackets(name, start)
        if exponent is None:
            return node
        if tree_text(exponent) == "-1":
            argument = tree_text(node).removeprefix(name)
            raise two_meanings(self.since(start), f"1/{name}{argument}", f"a{name}{argument}")
        return operation("^", node, exponent)

    def _without_brackets(self, name: str, start: int) -> Node:
        """The argument of a circular function runs to the first variable, as in ``sin 2 pi x``."""
        braced = self.peek() == "{"
        run = [self.power()]

        def varies() -> bool:
            names = [node.value for node in run[-1].walk() if node.kind in ("name", "call")]
            return any(each not in self.scope.constants and each != "pi" for each in names)

        while name in _CIRCULAR and not (braced or varies() or self.token.gap >= WIDE_SPACE):
            if not self.at_factor() or self._at_function():
                break
            run.append(self.power())
        if not (braced and varies()):
            self.require_end(start, lambda inner: self.called(name, (inner,)), times(*run))
        return self.called(name, (times(*run),))

    def _at_function(self) -> bool:
        return self.scope.is_function(self.peek()) or (self.peek(), self.peek(1)) == ("e", "^")

    def require_end(self, start: int, apply: Callable[[Node], Node], operand: Node) -> None:
        """Refuse a factor after an operand without brackets, unless it is a function or a derivative."""
        place = self.position
        sign = self.take("*", "/", "·")
        if (sign or self.at_factor()) and not (self._at_function() or self.at_derivative()):
            factor = self.formula(FACTOR)
            factor = operation("/", factor) if sign == "/" else factor
            meanings = times(apply(operand), factor), apply(times(operand, factor))
            raise two_meanings(self.since(start), *map(tree_text, meanings))
        self.position = place

    def unexpected(self) -> ExpressionError:
        before, token = self.tokens[self.position - 1 : self.position + 1]
        if token.text in KEYWORDS:
            return ExpressionError(
                f"{token.text!r} has no meaning here", "for pieces write where(x < 0.5, 1, 0)"
            )
        if before.text in FUNCTION_NAMES - {"gamma"} and token.kind != "operator":
            return ExpressionError(f"a function needs brackets, as in {before.text}({token.text})")
        if token.kind == "number" or token.text in BRACKETS:
            left = "(...)" if before.kind == "operator" else before.text
            right = "(...)" if token.kind == "operator" else token.text
            power = "" if before.kind == "number" else f", and for a power {left}^{right}"
            remedy = f"for a product write {left}*{right}{power}"
            if "[" in (each.text for each in self.tokens[: self.position]):
                remedy += "; a matrix is [[a, b], [c, d]]"
            return ExpressionError(f"an operator is missing before {right}", remedy)
        remedy = {
            ",": "decimals take a point, as in 0.5",
            ";": "a matrix is written [[a, b], [c, d]]",
            ".": "write a product with *, and a matrix product with @",
            ":": "give the formula alone, without a name or lambda before it",
        }.get(token.text, "write a derivative as u_x, or as (...)_x" if token.text[:1] == "_" else "")
        return ExpressionError(f"{token.text!r} is out of place after {before.text!r}", remedy)
