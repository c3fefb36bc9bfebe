"""What the parser knows about names, on which the meaning of ``x(1 - x)``, ``du/dt`` and ``αu`` depends."""

import functools
import itertools
import re
import unicodedata
from collections.abc import Sequence

import attrs

from opvar.expressions.dialects import ALIASES, INTEGRALS
from opvar.expressions.functions import FUNCTION_NAMES, OPERATIONS
from opvar.expressions.latex import GREEK
from opvar.expressions.tokens import NO_GAP, Token, closing, spelled, split_at, two_meanings

# Words of prose, which are never taken for factors unless they are declared.
KEYWORDS = frozenset({"for", "if", "else", "when", "at", "in", "on", "with", "where", "otherwise"})
_LONGEST_RUN = 24  # Longer names are not searched for factors.
_DOTS = {"\u0307": "t", "\u0308": "tt"}
_DOTTED = re.compile("(.)([\u0307\u0308]+)((?:[_0-9]\\w*)?)('*)")
_GREEK_LETTERS = frozenset(GREEK.values())


@attrs.frozen
class Scope:
    """The names that have a meaning before a text is read.

    Attributes:
        variables: the independent variables; `space` lists those of space.
        dummies: the variables of integration.
        declared: the parameters and inputs; `constants` are the parameters that are plainly no functions.
        states: the unknown functions, as far as they are known.
        open: whether any other name is a parameter, as in a kernel.
        conventions: whether a name that is none of these has its usual meaning, as e, Pi and Δu do.
        arrays: whether there are vectors or matrices.
    """

    variables: frozenset[str] = frozenset()
    space: tuple[str, ...] = ()
    dummies: frozenset[str] = frozenset()
    declared: frozenset[str] = frozenset()
    constants: frozenset[str] = frozenset()
    states: frozenset[str] = frozenset()
    open: bool = False
    conventions: bool = False
    arrays: bool = False
    latex: bool = False
    mathematica: bool = False

    def is_variable(self, name: str) -> bool:
        return name in self.variables or name in self.dummies

    def is_free(self, name: str) -> bool:
        """Return whether the user has given the name no meaning."""
        return not (name in self.declared or name in self.states or self.is_variable(name))

    def is_function(self, name: str) -> bool:
        return self.is_free(name) and (name in FUNCTION_NAMES or self.is_alias(name))

    def is_alias(self, name: str) -> bool:
        """Return whether the name is another program's word for a function or an operation."""
        return name in ALIASES and (self.conventions or self.open) and self.is_free(name)

    def may_be_unknown(self, name: str) -> bool:
        """Return whether the name can stand for a state or a derivative of one."""
        known = name in self.declared or name == "pi" or self.is_variable(name) or self.is_function(name)
        return not (known or self.open or name in OPERATIONS or (name[0] == "d" and self.spells(name[1:])))

    def spells(self, suffix: str) -> tuple[str, ...]:
        """Return the variables that `suffix` is made of, as x and t for "xt"; else nothing."""
        found, rest = self.leading_variables(suffix)
        return () if rest else found

    def leading_variables(self, text: str) -> tuple[tuple[str, ...], str]:
        """Return the variables with which `text` begins, and the rest of it."""
        pattern, found = _alternatives(self.variables | self.dummies), list[str]()
        while match := pattern.match(text):
            found.append(match[0])
            text = text[match.end() :]
        return tuple(found), text

    def stem(self, name: str) -> str:
        """Return the name without its derivatives."""
        stem = name.rstrip("'")
        while stem not in self.declared and self.spells((parts := stem.rpartition("_"))[2]) and parts[0]:
            stem = parts[0]
        return stem

    def respelled(self, tokens: Sequence[Token]) -> list[Token]:
        """Return the tokens with dots written as derivatives, and run-together names taken apart."""
        result: list[Token] = []
        for token in tokens:
            if result and result[-1].text == "Delta" and f"Delta{token.text}" in self.declared:
                result[-1] = result[-1]._replace(text=f"Delta{token.text}")
                continue
            first, *rest = self.factors(token.typed) if token.kind == "name" else [token.typed]
            if first == token.typed:
                result.append(token)
                continue
            result.append(token._replace(text=spelled(first), typed=first))
            result += [token._replace(text=spelled(name), typed=name, gap=NO_GAP) for name in rest]
        return result

    def factors(self, typed: str) -> list[str]:
        """Return the known names that `typed` is a product of, or `typed` alone.

        Names are cut beside a Greek letter, and anywhere in LaTeX. Otherwise a forgotten parameter could pass
        for a product, so only letters before a derivative are cut, as in ``uu_x``, and variables before a
        function, as in ``xe^x``.
        """
        if self._is_known(spelled(typed)) or len(typed) > _LONGEST_RUN:
            return [typed]
        if not self.conventions and "π" not in typed:
            return [typed]
        if not self.open and undotted(typed) != typed:
            return [undotted(typed)]
        ways = [way for way in self._cuts(typed, 0, {}) if self._is_plausible(way)]
        if len(ways) > 1:
            raise two_meanings(spelled(typed), *(spelled("*".join(way)) for way in ways[:2]))
        return ways[0] if ways else [typed]

    def _is_known(self, name: str) -> bool:
        stem = self.stem(name)
        if not self.is_free(stem) or name == "pi" or name in OPERATIONS or name in KEYWORDS:
            return True
        return self.is_function(name) or (name[:1] == "d" and not self.is_free(name[1:]) and len(name) > 1)

    def _cuts(self, typed: str, start: int, done: dict[int, list[list[str]]]) -> list[list[str]]:
        """Return the first few ways to cut the rest of `typed` into known names."""
        if start == len(typed):
            return [[]]
        if start not in done:
            done[start] = []
            for end in range(start + 1, len(typed) + 1):
                if self._is_factor(typed[start:end], typed[end:]):
                    done[start] += [[typed[start:end], *way] for way in self._cuts(typed, end, done)][:4]
        return done[start]

    def _is_factor(self, typed: str, rest: str) -> bool:
        name = spelled(typed)
        if self.open:
            beside_greek = not rest or not _GREEK_LETTERS.isdisjoint(typed[-1] + rest[0]) or self.latex
            greek = typed in _GREEK_LETTERS and typed not in "Δδ" and not rest[:1].isdigit()
            parameter = self.conventions and (greek or (self.latex and len(typed) == 1 and typed.isalpha()))
            is_value = name == "pi" or self.is_variable(name)
            return beside_greek and (
                is_value or parameter or (self.conventions and not rest and self._is_known(name))
            )
        if rest and self.stem(name) in self.states and self.leading_variables(spelled(rest))[0]:
            return False  # ux is no product, but a derivative that lacks its _
        if self.is_function(name) and rest and name != "Delta":
            return typed in _GREEK_LETTERS and not self.is_free(name)
        return self._is_known(name) or name in ("e", "Delta")

    def _is_plausible(self, way: list[str]) -> bool:
        name = spelled("".join(way))
        if self.open:
            return any(self._is_known(spelled(factor)) for factor in way) and name not in GREEK
        if not self.conventions or (name in GREEK and not self.latex):
            return False
        pairs = itertools.pairwise(way)
        if self.latex or all(not _GREEK_LETTERS.isdisjoint(left[-1] + right[0]) for left, right in pairs):
            return True
        last = spelled(way[-1])
        if last == "e" or self.is_function(last):
            return all(map(self.is_variable, way[:-1]))
        return all(len(factor) == 1 for factor in way[:-1]) and last != self.stem(last) in self.states


def undotted(name: str) -> str:
    """Return z_t for a z with a dot above it, and any other name as it is."""
    match = not name.isascii() and _DOTTED.fullmatch(unicodedata.normalize("NFD", name))
    if not match:
        return name
    letter, dots, index, primes = match.groups()
    return f"{letter}{index}_{''.join(_DOTS[dot] for dot in dots)}{primes}"


@functools.cache
def _alternatives(names: frozenset[str]) -> re.Pattern[str]:
    return re.compile("|".join(map(re.escape, sorted(names, key=len, reverse=True))) or "(?!)")


def integration_variables(tokens: Sequence[Token]) -> set[str]:
    """Return the names over which the text integrates."""
    names, open_integrals = set(), 0
    for place, token in enumerate(tokens[:-1]):
        following = tokens[place + 1]
        if token.text == "∫":
            open_integrals += 1
        elif (token.text == "integral" or token.text in INTEGRALS) and following.text in ("(", "["):
            arguments = split_at(tokens[place + 2 : closing(tokens, place + 1)], ",")
            for argument in arguments[1:2] if token.text == "integral" else arguments[1:]:
                if argument is arguments[1] or (argument[:1] and argument[0].text in ("(", "{")):
                    names.update([each.text for each in argument if each.kind == "name"][:1])
        elif open_integrals and (variable := differential(tokens, place)):
            names.add(variable)
            open_integrals -= 1
    if open_integrals and (variable := differential(tokens, len(tokens) - 1)):
        names.add(variable)
    return names


def differential(tokens: Sequence[Token], place: int) -> str:
    """Return the variable if a differential such as ``ds`` or ``d s`` stands here, outside a derivative."""
    token = tokens[place]
    if token.kind != "name" or token.text[0] != "d" or (place and tokens[place - 1].text == "/"):
        return ""
    after = [*tokens[place + 1 : place + 3], Token("operator", ""), Token("operator", "")]
    name, following = (after[0].typed, after[1]) if token.text == "d" else (token.typed[1:], after[0])
    if following.text in ("/", "^") or (following.text == "(" and not following.gap):
        return ""
    return spelled(name) if re.fullmatch(r"[^\W\d_]\d?'?", name) or name in GREEK else ""


def is_mathematica(tokens: Sequence[Token], variables: frozenset[str]) -> bool:
    """Return whether square brackets hold arguments, as in u[x, t] and Sin[x], and so are no indices."""
    for place, token in enumerate(tokens[1:-2], 1):
        before = tokens[place - 1]
        if token.text == "[" and before.kind == "name" and not token.gap and before.text not in variables:
            arguments = split_at(tokens[place + 1 : closing(tokens, place)], ",")
            if len(before.text) > 1 and before.text[0].isupper() and before.text in ALIASES:
                return True
            if any(len(argument) == 1 and argument[0].text in variables for argument in arguments):
                return True
    return False
