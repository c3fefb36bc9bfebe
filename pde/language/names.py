"""Find which names in the equations are states, and which variables each state and input takes."""

import functools
import re
from collections.abc import Iterator, Mapping, Sequence, Set
from typing import NamedTuple

import attrs
import sympy

from opvar.expressions import t, x
from opvar.expressions.functions import FUNCTION_NAMES, OPERATIONS
from opvar.expressions.limits import MAX_ORDER
from opvar.expressions.syntax import Node
from pde.equation import naming
from pde.errors import EquationError
from pde.language.declarations import Declarations
from pde.language.mistakes import not_declared, wrong_arguments
from pde.language.statements import Statement
from pde.model import Variables


class Word(NamedTuple):
    """A name taken apart: ``u_xx`` is the stem u with derivatives x and x, and ``u''`` has two primes."""

    stem: str
    derivatives: tuple[str, ...] = ()
    primes: int = 0


class _Use(NamedTuple):
    text: str
    word: Word
    arity: int | None
    arguments: tuple[Node, ...] = ()


@attrs.frozen
class Vocabulary:
    """The names whose meaning is fixed before the equations are read."""

    declarations: Declarations
    variables: Mapping[str, sympy.Symbol]
    _words: dict[str, Word] = attrs.field(init=False, factory=dict, eq=False, repr=False)

    def is_declared(self, name: str) -> bool:
        return name in self.declarations.parameters or name in self.declarations.inputs

    def is_free(self, name: str) -> bool:
        return not (self.is_declared(name) or name in self.variables or name == "pi")

    def derivatives(self, suffix: str) -> tuple[str, ...]:
        """Return the variables that `suffix` spells, or nothing if it spells anything else."""
        found = _variable_pattern(tuple(self.variables)).findall(suffix)
        return tuple(found) if "".join(found) == suffix else ()

    def word(self, name: str) -> Word:
        if name not in self._words:
            self._words[name] = self._taken_apart(name)
        return self._words[name]

    def _taken_apart(self, name: str) -> Word:
        stem = name.rstrip("'")
        primes, derivatives = len(name) - len(stem), list[str]()
        while not self.is_declared(stem):
            head, _, suffix = stem.rpartition("_")
            if not head or not self.derivatives(suffix):
                break
            stem = head
            derivatives += self.derivatives(suffix)
        if len(derivatives) + primes > MAX_ORDER:
            raise EquationError(f"the order of {name[:30]} is above the limit of {MAX_ORDER}")
        return Word(stem, tuple(derivatives), primes)

    def operator_variables(self, name: str) -> tuple[str, ...]:
        """Return the variables of a derivative operator such as dx or dxx; nothing for another name."""
        return self.derivatives(name[1:]) if name.startswith("d") and not self.is_declared(name) else ()


@functools.cache
def _variable_pattern(names: tuple[str, ...]) -> re.Pattern[str]:
    return re.compile("|".join(map(re.escape, sorted(names, key=len, reverse=True))))


def find_unknowns(
    statements: Sequence[Statement], vocabulary: Vocabulary
) -> tuple[dict[str, Variables], dict[str, Variables]]:
    """Return the variables of the states, in order of appearance, and of the inputs."""
    declarations = vocabulary.declarations
    others = [(f"output {name}", tree) for name, tree in declarations.outputs.items()]
    uses = list(_uses(_sides(statements), vocabulary))
    mentioned = {name for use in uses for name in (use.word.stem, *use.word.derivatives)}
    for name, definition in declarations.parameters.items():
        if name in mentioned and isinstance(definition, Node):
            mentioned |= {
                use.word.stem for use in _uses([(name, definition)], vocabulary) if use.arity is None
            }
    space = tuple(declarations.space.values())
    time = (t,) if "t" in mentioned or not space else ()
    if not space and "x" in mentioned & vocabulary.variables.keys():
        raise EquationError("the equations use x, so they need its interval, as in domain=(0, 1)")
    names = _state_names(statements, uses, vocabulary)
    uses += _uses(others, vocabulary)
    states = {name: _variables_of(name, uses, space, time, default=space + time) for name in names}
    inputs = {name: _variables_of(name, uses, space, time, default=time) for name in declarations.inputs}
    return states, inputs


def _uses(trees: Sequence[tuple[str, Node]], vocabulary: Vocabulary) -> Iterator[_Use]:
    for text, tree in trees:
        with naming(text):
            for node in _free_names(tree):
                arity = len(node.operands) if node.kind == "call" else None
                variables = vocabulary.operator_variables(node.value) if arity else ()
                if arity and node.value in ("diff", "rl", "caputo") and arity > 1:
                    variables = (str(node.operands[1].value),)
                if not variables:
                    yield _Use(text, vocabulary.word(node.value), arity, node.operands)
                    continue
                yield from (_Use(text, Word(variable), None) for variable in variables)
                if (operand := _whole(node.operands[0])).kind == "name":
                    yield _Use(text, Word(vocabulary.word(operand.value).stem, variables), None)


def _sides(statements: Sequence[Statement]) -> list[tuple[str, Node]]:
    return [(text, side) for text, *sides in statements for side in sides]


def _nodes(statements: Sequence[Statement]) -> Iterator[Node]:
    return (node for _, side in _sides(statements) for node in side.walk())


def _differentiated(uses: Sequence[_Use]) -> set[str]:
    return {use.word.stem for use in uses if use.word.derivatives or use.word.primes}


def _called(uses: Sequence[_Use]) -> set[str]:
    return {use.word.stem for use in uses if use.arity} - FUNCTION_NAMES - OPERATIONS


def _whole(node: Node) -> Node:
    """Return z for z[0], and any other node as it is."""
    return node.operands[0] if node.kind == "index" else node


def differentiated_in_time(statements: Sequence[Statement], vocabulary: Vocabulary) -> set[str]:
    """Return the names whose time derivative is written with a t, so that a prime on them means x."""
    names = set()
    for node in _nodes(statements):
        if node.kind not in ("name", "call"):
            continue
        if "t" in vocabulary.word(node.value).derivatives:
            names.add(vocabulary.word(node.value).stem)
        if node.value == "dt" or (
            node.value in ("diff", "caputo") and Node("name", "t") in node.operands[1:2]
        ):
            inner = (part for operand in node.operands[:1] for part in operand.walk())
            names |= {vocabulary.word(part.value).stem for part in inner if part.kind in ("name", "call")}
    return names


def likely_states(statements: Sequence[Statement], vocabulary: Vocabulary) -> tuple[set[str], set[str]]:
    """Return the undeclared names that are differentiated or stand alone on a left side, and those called."""
    uses = list(_uses(_sides(statements), vocabulary))
    lefts = [_whole(lhs) for _, lhs, _ in statements]
    plain = (Node("name", "t"), Node("name", "x"))
    governed = _differentiated(uses) | {
        vocabulary.word(lhs.value).stem
        for lhs in lefts
        if lhs.kind in ("name", "call") and all(operand in plain for operand in lhs.operands)
    }
    return set(filter(vocabulary.is_free, governed)), set(filter(vocabulary.is_free, _called(uses)))


def _free_names(tree: Node) -> Iterator[Node]:
    """Yield names and calls but for variables of integration: under an integral over t, t is not time."""
    pending = [(tree, frozenset[str]())]
    while pending:
        node, bound = pending.pop()
        if node.kind == "call" or (node.kind == "name" and node.value not in bound):
            yield node
        inner = bound
        if node[:2] == ("call", "integral") and len(node.operands) > 1 and node.operands[1].kind == "name":
            inner = bound | {node.operands[1].value}
        for index in reversed(range(len(node.operands))):
            pending.append((node.operands[index], inner if index < 2 else bound))


def with_arguments(tree: Node, names: Set[str], vocabulary: Vocabulary) -> Node:
    """Return the tree with each bare use of these functions of t written out, as z_t(t) for z_t."""
    if tree.kind == "name" and vocabulary.word(tree.value).stem in names:
        return Node("call", tree.value, (Node("name", "t"),))
    if tree[:2] == ("call", "integral") and len(tree.operands) > 1:
        names = names - {tree.operands[1].value}
    return tree._replace(
        operands=tuple(with_arguments(operand, names, vocabulary) for operand in tree.operands)
    )


def vocabulary_of(statements: Sequence[Statement], declarations: Declarations) -> Vocabulary:
    """Without a domain, x is a state if it is used as one, as in x_t(t) = -x(t - 1)."""
    if not declarations.space and any(
        node[:2] == ("call", "x") or (node.kind in ("name", "call") and re.match("x(_t+$|')", node.value))
        for node in _nodes(statements)
    ):
        return Vocabulary(declarations, {"t": t})
    return Vocabulary(declarations, {**(declarations.space or {"x": x}), "t": t})


def _state_names(statements: Sequence[Statement], uses: list[_Use], vocabulary: Vocabulary) -> list[str]:
    """A state is an undeclared name that is differentiated, given arguments, or defined from states."""
    is_free = vocabulary.is_free
    states = set(filter(is_free, _differentiated(uses) | _called(uses)))
    bare = {word.stem for _, word, arity, _ in uses if not arity and is_free(word.stem)}
    if not states and len(bare) == 1:  # as in dx(x*u) = 1, where no condition names the state
        states = bare
    defined = []  # each name that stands alone on a left side, with the names on the right
    for text, lhs, rhs in statements:
        name = vocabulary.word(left.value).stem if (left := _whole(lhs)).kind == "name" else "pi"
        if is_free(name) and name not in states:
            defined.append((text, name, {use.word.stem for use in _uses([(text, rhs)], vocabulary)}))
    sources = {*vocabulary.declarations.inputs}
    while fresh := {name for _, name, used in defined if name not in states and used & (states | sources)}:
        states |= fresh
    for text, name, _ in defined:
        if name not in states:
            with naming(text):
                raise not_declared(name, states=states)
    return list(dict.fromkeys(word.stem for _, word, *_ in uses if word.stem in states))


def _variables_of(
    name: str, uses: list[_Use], space: Variables, time: Variables, default: Variables
) -> Variables:
    own = [use for use in uses if use.word.stem == name]
    calls = [use for use in own if use.arity]
    in_space = any(variable != "t" for use in own for variable in use.word.derivatives)
    if edge := _edge_variables(own, space, time):
        variables = edge
    elif in_space or any(use.arity == len(space + time) for use in calls):
        variables = space + time
    elif calls or (any(use.word.primes for use in own) and not any(use.word.derivatives for use in own)):
        variables = time or space
    else:
        variables = default
    for use in calls:
        if use.arity != len(variables):
            with naming(use.text):
                raise wrong_arguments(name, variables, use.arguments, len(own) == 1)
    return variables


def _edge_variables(uses: list[_Use], space: Variables, time: Variables) -> Variables:
    """Return the variables of a function of some of the axes, such as p(x, t) on a square; else nothing."""
    count = max((use.arity or 0 for use in uses), default=0) - len(time)
    if not 0 < count < len(space):
        return ()
    named = {variable for use in uses for variable in use.word.derivatives} - {"t"}
    if len(named) < count:
        named |= {node.value for use in uses for node in use.arguments if node.kind == "name"}
    axes = tuple(axis for axis in space if axis.name in named)
    return axes + time if len(axes) == count else ()
