"""Cut the user's input into equations, each a pair of syntax trees, and the clauses that follow them."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import sympy

from opvar.errors import ExpressionError
from opvar.expressions.calculus import parse_tokens, scope_for
from opvar.expressions.limits import MAX_CHARACTERS
from opvar.expressions.scope import Scope
from opvar.expressions.syntax import Node
from opvar.expressions.text import tree_text
from opvar.expressions.tokens import (
    BRACKETS,
    DEPTH_CHANGES,
    SPACE,
    WIDE_SPACE,
    Token,
    Tokenized,
    closing,
    joined,
    line_at,
    quote,
    spelled,
    split_at,
    tokenize,
)
from pde.equation import naming
from pde.errors import EquationError
from pde.language.from_sympy import tree_of

MAX_EQUATIONS = 1000
INEQUALITIES = ("<", "<=", ">", ">=")
CLAUSE_WORDS = ("for", "at", "on", "in", "when", "if")
_CONTINUING = frozenset("+-*/^=@·")
_CONJUNCTIONS = {"with": "", "where": "", "given": "", "subject": "to", "such": "that"}


class Statement(NamedTuple):
    text: str
    lhs: Node
    rhs: Node


class Sentence(NamedTuple):
    """The statements of ``a = b = c``, and the tokens of each clause after it, such as ``for t > 0``."""

    statements: list[Statement]
    clauses: list[list[Token]]


def tokenized(equations: Any, declared: Collection[str]) -> list[Tokenized | Statement]:
    """Take one string, or a list of strings and ``sympy.Eq``, as far as it goes without knowing the names."""
    if isinstance(equations, str | sympy.Eq):
        equations = [equations]
    if not isinstance(equations, Iterable) or isinstance(equations, bytes | dict):
        raise EquationError(
            f"equations are a string, a list of strings or a list of sympy.Eq, not {type(equations).__name__}"
        )
    items: list[Tokenized | Statement] = []
    length = 0
    for item in equations:
        length += len(item) + 1 if isinstance(item, str) else 1
        if length > MAX_CHARACTERS:
            raise EquationError(f"the equations are longer than the limit of {MAX_CHARACTERS} characters")
        try:
            items.append(tokenize(item, declared) if isinstance(item, str) else _from_sympy(item))
        except ExpressionError as error:
            raise EquationError(error.cause, error.remedy) from None
    return items


def with_notation(items: Sequence[Tokenized | Statement], scope: Scope) -> Scope:
    """Return the scope with the variables of integration and the notation of all the texts."""
    texts = [item for item in items if isinstance(item, Tokenized)]
    return scope_for([token for text in texts for token in text.tokens], scope, any(t.latex for t in texts))


def read_sentences(items: Sequence[Tokenized | Statement], scope: Scope) -> list[Sentence]:
    sentences: list[Sentence] = []
    count = 0
    for item in items:
        for sentence in _from_text(item, scope) if isinstance(item, Tokenized) else [Sentence([item], [])]:
            sentences.append(sentence)
            count += len(sentence.statements)
            if count > MAX_EQUATIONS:
                raise EquationError(f"there are more equations than the limit of {MAX_EQUATIONS}")
    return sentences


def _from_sympy(item: Any) -> Statement:
    if isinstance(item, bool | sympy.logic.boolalg.BooleanAtom):
        raise EquationError(f"an equation is plain {item}", "write sympy.Eq(left, right), not left == right")
    if not isinstance(item, sympy.Eq):
        raise EquationError(f"an equation is a string or a sympy.Eq, not {type(item).__name__}")
    with naming("a sympy.Eq"):
        sides = tree_of(item.lhs), tree_of(item.rhs)
    return Statement(sympy.sstr(item.lhs, order="none") + " = " + sympy.sstr(item.rhs, order="none"), *sides)


def _from_text(source: Tokenized, scope: Scope) -> Iterator[Sentence]:
    """A clause belongs to the equation before it, if that is on the same line."""
    _check_brackets(source.text, source.tokens)
    for line in _lines(source.tokens):
        sentences: list[Sentence] = []
        for group in _groups(line, scope):
            cut = _clause_start(group, scope, follows=bool(sentences and sentences[-1].clauses))
            if cut:
                sentences.append(Sentence(_statements(group[:cut], source, scope), []))
            elif not sentences:
                sentences.append(Sentence([], []))
            if group[cut:]:
                sentences[-1].clauses.append(group[cut:])
        yield from sentences


def _lines(tokens: list[Token]) -> list[list[Token]]:
    """An equation goes on in the next line if it is plainly unfinished, or if its clause is there."""
    lines: list[list[Token]] = []
    for line in filter(None, split_at(tokens, ("\n",))):
        carries_on = line[0].text in _CONTINUING and len(split_at(line[1:], ("=",))) == 1
        if lines and (carries_on or lines[-1][-1].text in _CONTINUING):
            lines[-1] += [line[0]._replace(gap=SPACE), *line[1:]]
        elif lines and lines[-1][-1].text in CLAUSE_WORDS and _ends_in_word(lines[-1]):
            lines[-1] += line
        elif lines and (lines[-1][-1].text == "," or line[0].text in CLAUSE_WORDS):
            lines[-1] += [Token("operator", ","), *line]
        else:
            lines.append(line)
    return [part for line in lines for part in split_at(line, (";",)) if part]


def _ends_in_word(line: list[Token]) -> bool:
    """A name after a sign is an operand, even if it is called "on"."""
    return len(line) == 1 or line[-2].text not in _CONTINUING


def _groups(line: list[Token], scope: Scope) -> Iterator[list[Token]]:
    """Split at commas, "and" and full stops. Open the brackets round a list of equations."""
    heading, *rest = split_at(line, ":")
    if any(rest) and all(token.kind == "name" for token in heading):  # as in "Boundary conditions: ..."
        line = line[len(heading) + 1 :]
    for group in split_at(_without_conjunctions(line, scope), (",", "&", ":")):
        if len(group) > 2 and group[1].text == ":=":  # Maple's name for an equation
            is_label = any(token.text == "=" for token in group)
            group = group[2:] if is_label else [group[0], Token("operator", "="), *group[2:]]
        if not group:
            continue
        is_list = group[0].text in BRACKETS and closing(group, 0) == len(group) - 1
        if is_list and len(split_at(group[1:-1], ("=",))) > 1:
            yield from _groups(group[1:-1], scope)
        else:
            yield group


def _without_conjunctions(line: list[Token], scope: Scope) -> list[Token]:
    """Make commas of words such as "with" and "subject to"."""
    tokens = list(line)
    for place, (token, following) in enumerate(pairwise(line)):
        if token.text in _CONJUNCTIONS and following.kind != "operator" and scope.is_free(token.text):
            tokens[place] = Token("operator", ",")
            if following.text == _CONJUNCTIONS[token.text]:
                tokens[place + 1] = Token("operator", ",")
    return tokens


def _clause_start(group: list[Token], scope: Scope, follows: bool) -> int:
    """Return where the equation ends, and a range or a place begins. `follows` says that one came before."""
    if scope.is_variable(group[0].text) and (len(group) == 1 or group[1].text == "="):
        return 0 if len(group) == 1 or not any(map(scope.may_be_unknown, _names(group[2:]))) else len(group)
    texts = {token.text for token in group}
    if "=" in texts and texts.isdisjoint((*CLAUSE_WORDS, *INEQUALITIES)):
        return len(group)
    depth, is_equation, wide = 0, False, 0
    for place, token in enumerate(group):
        if depth == 0:
            after_operand = (
                place == 0 or group[place - 1].kind != "operator" or group[place - 1].text in ")]}|"
            )
            following = group[place + 1 : place + 2]
            is_word = token.text in CLAUSE_WORDS and scope.is_free(token.text) and after_operand
            # A state may be called "on", as in on(t) = 1.
            if is_word and following and (place or following[0].kind == "name" or "=" not in texts):
                is_membership = token.text == "in" and place and scope.is_variable(group[place - 1].text)
                if is_membership and is_equation and group[place - 1].gap >= WIDE_SPACE:
                    return place - 1
                return place if is_equation else 0
            if token.text in INEQUALITIES:
                return (wide or len(group)) if is_equation else 0
            if token.text == "(" and is_equation and token.gap and after_operand:
                inner = group[place + 1 : closing(group, place)]
                if place + len(inner) + 2 == len(group) and len(split_at(inner, (*INEQUALITIES, "in"))) > 1:
                    return place
            wide = place if token.gap >= WIDE_SPACE and is_equation and after_operand else wide
            is_equation = is_equation or token.text == "="
        depth += DEPTH_CHANGES.get(token.text, 0)
    is_range = group[0].text == "(" and len(split_at(group[1:-1], (*INEQUALITIES, "in"))) > 1
    is_place = follows and not any(map(scope.may_be_unknown, _names(group)))
    return 0 if not is_equation and (is_range or is_place) else len(group)


def _names(tokens: Sequence[Token]) -> list[str]:
    return [token.text for token in tokens if token.kind == "name"]


def _statements(group: list[Token], source: Tokenized, scope: Scope) -> list[Statement]:
    shown = spelled(" ".join(source.text[group[0].start : group[-1].end].split()))
    with naming(shown):
        parts = split_at(group, ("=",))
        call = group[2:] if [token.text for token in group[1:3]] == [".", "Eq"] else group
        if len(parts) == 1 and call[0].text == "Eq" and closing(call, 1) == len(call) - 1:
            parts = split_at(call[2:-1], ",")
        sides = [parse_tokens(side, scope) for side in parts]
        if len(sides) < 2:
            advice = "decimals take a point, as in 0.5" if group[0].kind == "number" else ""
            if re.search(r"\nu\b", source.text[max(group[0].start - 1, 0) : group[0].end + 1]):
                advice = r'if you typed \nu, write a raw string, r"...\nu..."'
            raise EquationError("an equation needs an = sign", advice)
        for middle in parts[1:-1]:
            _require_one_equation(middle)
        if source.latex or not shown.isascii():
            shown = " = ".join(map(tree_text, sides))
    # In a = b = c, each side equals the last.
    return [Statement(shown, side, sides[-1]) for side in sides[:-1]]


def _require_one_equation(middle: list[Token]) -> None:
    """In ``u(0, t) = 1 u(1, t) = 0``, the space may part two equations or two factors."""
    depth = 0
    for place, (before, token) in enumerate(pairwise(middle), 1):
        depth += DEPTH_CHANGES.get(before.text, 0)
        ends_operand = before.kind != "operator" or before.text in BRACKETS.values()
        if not depth and token.gap and ends_operand and (token.kind == "name" or token.text in "∂{|"):
            if before.text[0] == "_" or middle[max(place - 2, 0)].text in ("_", "∂", "^"):
                continue
            left, right = joined(middle[:place]), joined(middle[place:])
            raise EquationError(
                f"`{left} {right}` between two = signs has two meanings",
                f"write `{left}; {right}` for two equations, or `{left}*{right}` for a product",
            )


def _check_brackets(text: str, tokens: list[Token]) -> None:
    opened = []
    for token in tokens:
        if token.text in BRACKETS:
            opened.append(token)
        elif token.text in DEPTH_CHANGES:
            if not opened:
                raise EquationError(
                    f"in {quote(line_at(text, token.start))}: a {token.text!r} closes nothing"
                )
            opened.pop()
    if opened:
        first = opened[0]
        raise EquationError(f"in {quote(line_at(text, first.start))}: a {first.text!r} is never closed")
