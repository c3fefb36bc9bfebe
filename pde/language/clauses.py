"""What may follow an equation: a range such as ``for 0 < x < 1``, or a place such as ``at x = 0``."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import attrs
import sympy

from opvar.expressions import t
from opvar.expressions.builder import Builder
from opvar.expressions.calculus import parse_tokens
from opvar.expressions.scope import Scope
from opvar.expressions.syntax import Node, call, integer
from opvar.expressions.text import tree_text
from opvar.expressions.tokens import BRACKETS, Token, closing, joined, split_at
from pde.binding import Binding
from pde.equation import naming
from pde.errors import EquationError
from pde.language.declarations import Declarations, Definition
from pde.language.mistakes import not_a_variable
from pde.language.names import Vocabulary
from pde.language.source import Source
from pde.language.statements import CLAUSE_WORDS, INEQUALITIES, MAX_EQUATIONS, Sentence, Statement
from pde.model import vector_of

_FILLERS = (*CLAUSE_WORDS, "all", "every", "each", "the")
_INFINITE = ("inf", "oo", "Infinity", "infinity")
_FORMS = "write a range as 0 < x < 1, x in (0, 1) or t > 0, and a place as at x = 0"


class Range(NamedTuple):
    """An end is None where it is not given. `statement` is None for a range that stands alone."""

    text: str
    variable: str
    lower: Node | None
    upper: Node | None
    statement: Statement | None = None


def with_clauses(
    sentences: Sequence[Sentence], declarations: Declarations, scope: Scope
) -> tuple[Source, list[Range]]:
    """Return the source, with equations taken at their places and with typed histories, and the ranges."""
    statements, ranges, history = list[Statement](), list[Range](), dict(declarations.history)
    for own, clauses in sentences:
        places: dict[str, list[Node]] = {}
        found: list[Range] = []
        faces: list[dict[str, Node]] = [{}]
        for clause in _with_shared_ranges([part for whole in clauses for part in _parts(whole)], scope):
            with naming(joined(clause)):
                words = list(itertools.dropwhile(lambda token: token.text in _FILLERS, clause))
                if joined(words).replace(" ", "") in ("boundary", "∂Omega"):
                    faces = [{name: end} for name, ends in declarations.ends.items() for end in ends]
                elif len(split_at(words, (*INEQUALITIES, "in"))) > 1 or _is_region(words, clause):
                    found += _ranges(words, joined(clause), scope)
                else:
                    _add_place(words, places, scope, bool(own))
        if any(each.variable == "t" and each.upper == integer(0) for each in found):
            history.update(_history(statement, history, scope) for statement in own)
            own, found = [], [each for each in found if each.variable != "t"]
        if len(statements) + len(own) * len(faces) * math.prod(map(len, places.values())) > MAX_EQUATIONS:
            raise EquationError(f"there are more equations than the limit of {MAX_EQUATIONS}")
        points = [dict(zip(places, values, strict=True)) for values in itertools.product(*places.values())]
        statements += [_placed(each, face | point) for each in own for face in faces for point in points]
        ranges += [each._replace(statement=own[0] if own else None) for each in found]
    return Source(tuple(statements), attrs.evolve(declarations, history=history)), ranges


def _parts(clause: list[Token]) -> Iterator[list[Token]]:
    """Take apart ``(0 < x < 1, t > 0)`` and ``at x = 0 for t > 0``."""
    if clause[0].text == "(" and closing(clause, 0) == len(clause) - 1:
        return filter(None, split_at(clause[1:-1], (",", "&")))
    first, *rest = split_at(clause[1:], ("for", "at", "when", "or"))
    return filter(None, [clause[:1] + first, *rest])


def _with_shared_ranges(clauses: list[list[Token]], scope: Scope) -> list[list[Token]]:
    """Give x the range of y in ``x, y in (0, 1)``."""
    for place in reversed(range(len(clauses) - 1)):
        *words, last = clauses[place]
        is_bare = scope.is_variable(last.text) and all(word.text in _FILLERS for word in words)
        if is_bare and [token.text for token in clauses[place + 1][1:2]] == ["in"]:
            clauses[place] = [last, *clauses[place + 1][1:]]
    return clauses


def _is_region(words: list[Token], clause: list[Token]) -> bool:
    return clause[0].text in ("in", "on") and bool(words) and words[0].text in (*BRACKETS, "Omega")


def _add_place(words: list[Token], places: dict[str, list[Node]], scope: Scope, has_equation: bool) -> None:
    *named, value = split_at(words, ("=",))
    if len(named) > 1 or not (named or places) or (named and len(named[0]) != 1):
        raise EquationError("this is no equation, no range and no place", _FORMS)
    if not has_equation:
        raise EquationError("a place must follow its equation on the same line", "write u = 0 at x = 0")
    variable = named[0][0].text if named else list(places)[-1]
    if variable not in scope.variables:
        raise not_a_variable(variable)
    places.setdefault(variable, []).append(parse_tokens(value, scope))


def _placed(statement: Statement, point: Mapping[str, Node]) -> Statement:
    text, *sides = statement
    for variable, value in point.items():
        text += f" at {variable} = {tree_text(value)}"
        sides = [s if s.kind == "constant" else call("subs", s, Node("name", variable), value) for s in sides]
    return Statement(text, *sides)


def _history(statement: Statement, given: Mapping[str, Definition], scope: Scope) -> tuple[str, Node]:
    text, lhs, rhs = statement
    with naming(text):
        is_plain = all(node.kind == "name" and node.value in scope.variables for node in lhs.operands)
        if lhs.kind not in ("name", "call") or scope.stem(lhs.value) != lhs.value or not is_plain:
            raise EquationError("the past is given for a whole state", "write z(t) = cos(t) for t <= 0")
        if lhs.value in given:
            raise EquationError(f"the history of {lhs.value} is given twice", "keep one")
    return lhs.value, rhs


def _ranges(words: list[Token], text: str, scope: Scope) -> list[Range]:
    def end(tokens: list[Token]) -> Node | None:
        is_infinite = joined(tokens).lstrip("+- ") in _INFINITE
        return Node("name", "inf") if is_infinite else parse_tokens(tokens, scope)

    sides = split_at(words, INEQUALITIES)
    if len(sides) == 1:
        return [Range(text, name, end(a), end(b)) for name, (a, b) in _memberships(words, scope)]
    signs = {token.text[0] for token in words if token.text in INEQUALITIES}
    sides = sides[::-1] if signs == {">"} else sides
    single = [place for place, side in enumerate(sides) if len(side) == 1 and side[0].kind == "name"]
    named = [place for place in single if sides[place][0].text in scope.variables]
    named = named or [place for place in single if scope.is_free(sides[place][0].text)][:1]
    if len(signs) > 1 or len(named) != 1 or len(sides) > 2 + (named[0] == 1):
        raise EquationError("this is no range of one variable", _FORMS)
    (place,) = named
    lower = end(sides[place - 1]) if place else None
    upper = end(sides[place + 1]) if place + 1 < len(sides) else None
    return [Range(text, sides[place][0].text, lower, upper)]


def _memberships(words: list[Token], scope: Scope) -> Iterator[tuple[str, list[list[Token]]]]:
    """Read ``x in (0, 1)``, ``(x, t) in (0, 1)*(0, inf)`` or ``(0, 1)^2``."""
    *named, region = split_at(words, ("in",))
    names = [token.text for part in named for token in part if token.kind == "name"]
    intervals: list[list[list[Token]]] = []
    for factor in split_at(region, ("*", "x")):
        base, *power = split_at(factor, ("^",))
        count = joined(power[0]).strip("(){}") if power else "1"
        ends = split_at(base[1:-1], ",")
        if joined(base) == "Omega":
            intervals += [[]] * len(scope.space)
        elif len(ends) == 2 and base[0].text in BRACKETS and count in ("1", "2", "3"):
            intervals += [ends] * int(count)
        else:
            raise EquationError("this is no interval", _FORMS)
    variables = names or [*(scope.space or ["x"]), "t"][: len(intervals)]
    if len(variables) != len(intervals):
        raise EquationError(f"there are {len(intervals)} intervals for {', '.join(variables)}", _FORMS)
    return ((name, ends) for name, ends in zip(variables, intervals, strict=True) if ends)


def check_ranges(ranges: Sequence[Range], vocabulary: Vocabulary) -> None:
    """Refuse a range of a variable that the system does not have."""
    for each in ranges:
        if each.variable != "t" and each.variable not in vocabulary.declarations.ends:
            ends = ", ".join(tree_text(end) if end else "..." for end in (each.lower, each.upper))
            domain = f"({ends})" if each.variable == "x" else f'{{"{each.variable}": ({ends})}}'
            with naming(each.text):
                raise EquationError(
                    f"{each.variable} is not a variable of the domain", f"give domain={domain}"
                )


def check_ends(ranges: Sequence[Range], vocabulary: Vocabulary, binding: Binding) -> None:
    """Refuse a range that is not the whole domain, nor the interval of a state in its equation."""
    builder = Builder({symbol.name: value for symbol, value in binding.values.items()})
    for each in ranges:
        variable = vocabulary.variables[each.variable]
        with naming(each.text):
            if variable == t:
                if each.lower not in (None, integer(0)):
                    raise EquationError(
                        "an equation holds for all t > 0",
                        "write a switch as where(t < 1, a, b), and the past as z(t) = ... for t <= 0",
                    )
                continue
            if Node("name", "inf") in (each.lower, each.upper):
                raise EquationError("the domain must be finite", "end it where the solution has settled")
            ends = [
                end and binding.at_end(builder.formula(end), variable) for end in (each.lower, each.upper)
            ]
            allowed = [binding.space[variable], *_own_intervals(each.statement, vocabulary, binding)]
            if not any(all(map(_is_end, ends, interval)) for interval in allowed):
                raise EquationError(
                    f"this range is not the domain, {allowed[0][0]} < {each.variable} < {allowed[0][1]}",
                    "change domain=; or give a state that lives on a part of it in intervals=, and write a "
                    "formula with pieces as where(x < 0.5, a, b)",
                )


def _is_end(given: sympy.Expr | None, end: sympy.Expr) -> bool:
    return given is None or given == end


def _own_intervals(statement: Statement | None, vocabulary: Vocabulary, binding: Binding) -> list:
    if statement is None:
        return list(binding.intervals.values())
    nodes = (node for side in statement[1:] for node in side.walk() if node.kind in ("name", "call"))
    stems = {vocabulary.word(node.value).stem for node in nodes}
    return [ends for name, ends in binding.intervals.items() if vector_of(name) in stems]
