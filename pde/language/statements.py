"""Cut the user's input into equations, each a pair of syntax trees."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import sympy

from opvar.errors import ExpressionError
from opvar.expressions.limits import MAX_CHARACTERS
from opvar.expressions.syntax import BRACKETS, Node, parse_tokens
from opvar.expressions.tokens import Token, line_at, normalize, quote, tokenize
from pde.equation import naming
from pde.errors import EquationError
from pde.language.from_sympy import exact_number, tree_of

MAX_EQUATIONS = 1000
_CONTINUING = frozenset("+-*/^=")
_DEPTH_CHANGES = {**dict.fromkeys(BRACKETS, 1), **dict.fromkeys(BRACKETS.values(), -1)}


class Statement(NamedTuple):
    text: str
    lhs: Node
    rhs: Node


def read_statements(equations: Any) -> tuple[Statement, ...]:
    """Read one string, or a list of strings and ``sympy.Eq``."""
    if isinstance(equations, str | sympy.Eq):
        equations = [equations]
    if not isinstance(equations, Iterable) or isinstance(equations, bytes | dict):
        raise EquationError(
            f"equations are a string, a list of strings or a list of sympy.Eq, not {type(equations).__name__}"
        )
    statements: list[Statement] = []
    length = 0
    for item in equations:
        if isinstance(item, str):
            length += len(item) + 1
            if length > MAX_CHARACTERS:
                raise EquationError(f"the equations are longer than the limit of {MAX_CHARACTERS} characters")
            statements.extend(_from_text(item))
        else:
            statements.append(_from_sympy(item))
        if len(statements) > MAX_EQUATIONS:
            raise EquationError(f"there are more equations than the limit of {MAX_EQUATIONS}")
    if not statements:
        raise EquationError("there are no equations; write one on each line, as in u_t = u_xx")
    return tuple(statements)


def read_formula(value: Any, label: str) -> Node:
    """Read a parameter, an output or a history: a number, a string or a SymPy expression."""
    with naming(f"{label} = {value}" if isinstance(value, str) else label):
        if isinstance(value, str):
            return parse_tokens(tokenize(normalize(value)))
        return tree_of(value) if isinstance(value, sympy.Basic) else Node("constant", exact_number(value))


def _from_sympy(item: Any) -> Statement:
    if isinstance(item, bool | sympy.logic.boolalg.BooleanAtom):
        raise EquationError(f"an equation is plain {item}; write sympy.Eq(left, right), not left == right")
    if not isinstance(item, sympy.Eq):
        raise EquationError(f"an equation is a string or a sympy.Eq, not {type(item).__name__}")
    with naming("a sympy.Eq"):
        sides = tree_of(item.lhs), tree_of(item.rhs)
    return Statement(sympy.sstr(item.lhs, order="none") + " = " + sympy.sstr(item.rhs, order="none"), *sides)


def _from_text(raw: str) -> Iterator[Statement]:
    try:
        text = normalize(raw)
        tokens = tokenize(text)
    except ExpressionError as error:
        raise EquationError(str(error)) from None
    for group in _groups(text, tokens):
        shown = " ".join(
            line.partition("#")[0].strip() for line in text[group[0].start : group[-1].end].split("\n")
        )
        with naming(shown):
            sides = [parse_tokens(side) for side in _split(group, ("=",))]
            if len(sides) < 2:
                advice = "; decimals take a point, as in 0.5" if group[0].kind == "number" else ""
                if any(token.text in ("<", "<=", ">", ">=") for token in group):
                    advice = "; the range of x is given as domain=(a, b), and that of t to solve()"
                raise EquationError(f"an equation needs an = sign{advice}")
        # In a = b = c, each side equals the last.
        yield from (Statement(shown, side, sides[-1]) for side in sides[:-1])


def _split(tokens: list[Token], separators: tuple[str, ...]) -> list[list[Token]]:
    """Split at the separators that stand outside all brackets."""
    parts: list[list[Token]] = [[]]
    depth = 0
    for token in tokens:
        depth += _DEPTH_CHANGES.get(token.text, 0)
        if depth <= 0 and token.text in separators:
            parts.append([])
        elif token.kind != "break":
            parts[-1].append(token)
    return parts


def _groups(text: str, tokens: list[Token]) -> list[list[Token]]:
    """Return the tokens of each equation. One that is plainly unfinished goes on in the next line."""
    _check_brackets(text, tokens)
    lines: list[list[Token]] = []
    for line in filter(None, _split(tokens, ("\n",))):
        carries_on = line[0].text in _CONTINUING and len(_split(line[1:], ("=",))) == 1
        if lines and (carries_on or lines[-1][-1].text in _CONTINUING):
            lines[-1].extend(line)
        else:
            lines.append(line)
    return [group for line in lines for group in _split(line, (";", ",")) if group]


def _check_brackets(text: str, tokens: list[Token]) -> None:
    opened = []
    for token in tokens:
        if token.text in BRACKETS:
            opened.append(token)
        elif token.text in _DEPTH_CHANGES:
            if not opened:
                raise EquationError(
                    f"in {quote(line_at(text, token.start))}: a {token.text!r} closes nothing"
                )
            opened.pop()
    if opened:
        first = opened[0]
        raise EquationError(f"in {quote(line_at(text, first.start))}: a {first.text!r} is never closed")
