"""Write equations with vectors and matrices as one scalar equation for each component.

The components of z are called z[0], z[1], and so on. A state or input takes its size from the matrices and
vectors that it meets, and is a scalar if it meets none.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import attrs
import numpy as np
import sympy

from opvar.errors import ExpressionError
from opvar.expressions.callables import call_on_arrays, value_shape
from opvar.expressions.limits import MAX_NESTING, MAX_NODES
from opvar.expressions.syntax import Node, operation, tree_size
from opvar.expressions.text import index_label, tree_text
from opvar.expressions.tokens import two_meanings
from pde.equation import naming
from pde.errors import EquationError
from pde.language.arrays import ZERO, Array, is_zero, matrix_product, product, total
from pde.language.declarations import Declarations, Definition, Lambda
from pde.language.names import Vocabulary, find_unknowns
from pde.language.statements import Statement
from pde.language.values import MAX_SIZE
from pde.model import Variables

MAX_COMPONENTS = 10_000
# Where a callable is tried, to learn the shape of its value: in the domain, and at no special point.
_PROBE = 0.618


class SizeError(EquationError):
    """The sizes of vectors or matrices do not fit."""


@attrs.frozen
class ScalarForm:
    """A system without vectors: its statements and names, and the variables of its states and inputs."""

    statements: tuple[Statement, ...]
    vocabulary: Vocabulary
    states: Mapping[str, Variables]
    inputs: Mapping[str, Variables]
    vectors: Mapping[str, tuple[str, ...]] = attrs.field(factory=dict)


def scalar_form(statements: tuple[Statement, ...], vocabulary: Vocabulary) -> ScalarForm:
    form = ScalarForm(statements, vocabulary, *find_unknowns(statements, vocabulary))
    declared = vocabulary.declarations
    definitions = (*declared.parameters.values(), *declared.history.values(), *declared.outputs.values())
    trees = [each.body if isinstance(each, Lambda) else each for each in definitions]
    trees += [side for statement in statements for side in statement[1:]]
    if declared.sizes or any(has_arrays(tree) for tree in trees if isinstance(tree, Node)):
        return _Expansion(form).scalar_form()
    return form


def has_arrays(tree: Node) -> bool:
    return any(
        node.kind == "index" or (node.kind in ("list", "operator") and node.value in ("[", "{", "@", "T"))
        for node in tree.walk()
    )


@attrs.frozen
class Entry:
    """One entry of a callable that returns a whole vector or matrix."""

    function: Callable[..., Any]
    name: str
    shape: tuple[int, ...]
    index: tuple[int, ...]

    def __call__(self, *points: Any) -> Any:
        return call_on_arrays(self.function, self.name, *points, shape=self.shape)[(..., *self.index)]


def _entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    indices = itertools.product(*map(range, shape))
    return [f"{name}[{','.join(map(str, index))}]" for index in indices] if shape else [name]


def _shown(node: Node) -> str:
    text = tree_text(node)
    return text if len(text) <= 60 else text[:57] + "..."


class _Expansion:
    """Sizes are found by expanding everything, until a pass finds no new one."""

    def __init__(self, form: ScalarForm) -> None:
        self.form, self.vocabulary = form, form.vocabulary
        self.declared = form.vocabulary.declarations
        self.unknowns = {**form.states, **form.inputs}
        self.sizes = dict(self.declared.sizes)
        self.least: dict[str, int] = {}  # the sizes that the indices need
        self.entries: dict[str, Definition] = {}  # the scalar parameters
        self.known: dict[int, Array] = {}  # by the identity of a tree that holds no unknown
        self.parameters: dict[str, Array] = {}
        self.pending: list[str] = []
        if strangers := sorted(self.sizes.keys() - self.unknowns.keys() - self.declared.outputs.keys()):
            raise EquationError(
                f"sizes= names {strangers[0]}, which is no state, input or output",
                f"those are: {', '.join([*self.unknowns, *self.declared.outputs])}",
            )

    def scalar_form(self) -> ScalarForm:
        declared = self.declared
        jobs: list[Callable[[], Any]] = [
            lambda each=each: self._statement(each) for each in self.form.statements
        ]
        jobs += [lambda name=name: self._output(name) for name in declared.outputs]
        jobs += [lambda name=name: self._history(name) for name in declared.history]
        while True:
            before, results, errors = dict(self.sizes), [], []
            for job in jobs:
                try:
                    results.append(job())
                except SizeError as error:
                    errors.append(error)
            if self.sizes == before:
                self.sizes = {**self.least, **self.sizes}
            if self.sizes == before:
                break
        if errors:
            raise errors[0]
        rows = iter(results)
        statements = tuple(row for _ in self.form.statements for row in next(rows))
        outputs = {name: next(rows) for name in declared.outputs}
        history = {component: past for _ in declared.history for component, past in next(rows).items()}
        self._require_small([side for row in statements for side in row[1:]], len(statements))
        self._require_small([tree for each in outputs.values() for tree in each.values()], 0)
        vectors = {name: tuple(self._components(name)) for name in self.unknowns}
        vectors |= {name: tuple(components) for name, components in outputs.items()}
        declarations = self._declarations(vectors, outputs, history)

        def spread(variables: Mapping[str, Variables]) -> dict[str, Variables]:
            return {component: variables[name] for name in variables for component in vectors[name]}

        return ScalarForm(
            statements,
            Vocabulary(declarations, self.vocabulary.variables),
            spread(self.form.states),
            spread(self.form.inputs),
            {name: components for name, components in vectors.items() if len(components) > 1},
        )

    def _declarations(
        self,
        vectors: Mapping[str, Sequence[str]],
        outputs: Mapping[str, Any],
        history: Mapping[str, Definition],
    ) -> Declarations:
        def scalars(ends: tuple[Node, Node]) -> tuple[Node, Node]:
            lower, upper = (self._scalar(end, "an end of the domain") for end in ends)
            return lower, upper

        declared = self.declared
        for name in declared.parameters:
            with naming(f"the parameter {name}"):
                self._parameter(name, None)
        return Declarations(
            {name: scalars(ends) for name, ends in declared.ends.items()},
            self.entries,
            tuple(component for name in declared.inputs for component in vectors[name]),
            {component: tree for each in outputs.values() for component, tree in each.items()},
            history,
            {
                component: scalars(ends)
                for name, ends in declared.intervals.items()
                for component in vectors.get(name, (name,))
            },
        )

    @staticmethod
    def _require_small(trees: list[Node], rows: int) -> None:
        if rows > MAX_COMPONENTS:
            raise EquationError(f"written by components, the equations pass the limit of {MAX_COMPONENTS}")
        if tree_size(operation("+", *trees)) > MAX_NODES:
            raise EquationError(f"written by components, the equations pass the limit of {MAX_NODES} symbols")

    def _components(self, name: str) -> list[str]:
        size = self.sizes.get(name, 1)
        return _entry_names(name, (size,) if size > 1 else ())

    # The parts of a system.

    def _statement(self, statement: Statement) -> list[Statement]:
        text, *sides = statement
        with naming(text):
            shape, (left, right) = self._matched(sides, strict=True)
            self._require_vector(shape)
        if not shape:
            return [Statement(text, left.entries[0], right.entries[0])]
        rows = enumerate(zip(*(self._spread(side, shape) for side in (left, right)), strict=True))
        return [Statement(f"{text}, row {k}", *row) for k, row in rows if not all(map(is_zero, row))]

    def _output(self, name: str) -> dict[str, Node]:
        tree = self.declared.outputs[name]
        with naming(f"output {name}"):
            value = self._of_size(tree, self.sizes.get(name), name)
        return dict(zip(_entry_names(name, value.shape), value.entries, strict=True))

    def _history(self, name: str) -> dict[str, Definition]:
        past, components = self.declared.history[name], self._components(name)
        with naming(f"the history of {name}"):
            if callable(past) and len(components) > 1:
                point = self._probe()[-len(self.unknowns[name]) : -1]
                if not value_shape(past, name, [*point, 0.0]):
                    return dict.fromkeys(components, past)
                shape = (len(components),)
                return {each: Entry(past, name, shape, (k,)) for k, each in enumerate(components)}
            tree = past.body if isinstance(past, Lambda) else past
            if not isinstance(tree, Node) or name not in self.unknowns:
                return {name: past}
            value = self.expand(tree).flattened()
            self._require_vector(value.shape)
            if value.shape and self.sizes.setdefault(name, *value.shape) != value.shape[0]:
                raise SizeError(f"it is {value.size}, but {name} has size {self.sizes[name]}")
        components = self._components(name)
        entries = [self._definition(entry, past) for entry in self._spread(value, (len(components),))]
        return dict(zip(components, entries, strict=True))

    def _of_size(self, tree: Node, size: int | None, name: str) -> Array:
        value = (self._grown(tree, size) if size else self.expand(tree)).flattened()
        self._require_vector(value.shape)
        if size and len(value.entries) != size:
            raise SizeError(f"{_shown(tree)} is {value.size}, but {name} has size {size}")
        return value

    @staticmethod
    def _require_vector(shape: tuple[int, ...]) -> None:
        if len(shape) > 1:
            raise SizeError(
                "a {} by {} matrix stands where a vector belongs".format(*shape),
                "multiply it by a vector, with @",
            )

    def _scalar(self, node: Node, role: str) -> Node:
        value = self.expand(node)
        if value.shape:
            raise SizeError(f"{role} is a scalar, but {_shown(node)} is {value.size}")
        return value.entries[0]

    # Formulas.

    def expand(self, node: Node) -> Array:
        if node.kind in ("constant", "callable"):
            return Array((), (node,))
        if id(node) in self.known:
            return self.known[id(node)]
        if node.kind in ("name", "call") and (value := self._named(node)) is not None:
            return value
        if node.kind == "index":
            value = self._indexed(node)
        elif node.kind == "list" and node.value != "(":
            value = self._listed(node)
        elif node[:2] == ("operator", "T"):
            value = self.expand(node.operands[0]).transposed()
        elif node[:2] == ("operator", "*"):
            value = self._product(node)
        else:
            value = self._by_entries(node)
        if not value.holds_unknown and node.kind != "name":
            self.known[id(node)] = value
        return value

    def _named(self, node: Node) -> Array | None:
        stem = self.vocabulary.word(node.value).stem
        suffix = node.value[len(stem) :]
        if stem in self.unknowns:
            point = tuple(self._scalar(each, f"an argument of {stem}") for each in node.operands)
            names = self._components(stem)
            return Array.of((len(names),), (Node(node.kind, name + suffix, point) for name in names), True)
        if stem not in self.declared.parameters:
            return None
        value = self._parameter(stem, len(node.operands) if node.kind == "call" else None)
        arguments = [self.expand(each) for each in node.operands]
        holds_unknown = value.holds_unknown or any(each.holds_unknown for each in arguments)
        if not value.shape and value.entries[0] == Node("name", stem):
            return self._by_entries(node)._replace(holds_unknown=holds_unknown)
        if not (suffix or arguments):
            return value
        if "'" in suffix and len(value.shape) == 2:
            raise EquationError(f"{stem}' has two meanings", f"write {stem}.T, or a derivative as {stem}_x")
        is_plain = not holds_unknown and all(each.kind in ("name", "constant") for each in node.operands)
        is_table = len(value.shape) == 1 and value.shape[0] not in self.sizes.values()
        if (
            arguments
            and (is_table or not is_plain)
            and all(entry.kind == "constant" for entry in value.entries)
        ):
            raise SizeError(
                f"{stem} is an array of numbers, and no function",
                f"write {stem}@(...) for a product, and give a table as a callable that uses np.interp",
            )
        # A callable of a vector takes its components one by one.
        point = tuple(entry for each in arguments for entry in each.entries)
        entries = [
            Node(node.kind, entry.value + suffix, point)
            if entry.kind == "name"
            else ZERO
            if suffix
            else entry
            for entry in value.entries
        ]
        return Array(value.shape, tuple(entries), holds_unknown)

    def _parameter(self, name: str, count: int | None) -> Array:
        """Return the entries of a parameter: each a number, or the name of a scalar parameter."""
        if name in self.parameters:
            return self.parameters[name]
        definition = self.declared.parameters[name]
        tree = definition.body if isinstance(definition, Lambda) else definition
        if callable(definition) and count and (shape := self._shape_of(definition, name, count)):
            entries = [Node("callable", Entry(definition, name, shape, i)) for i in np.ndindex(shape)]
            value = Array.of(shape, entries, False)
        elif not isinstance(tree, Node):
            self.entries[name] = definition
            return Array((), (Node("name", name),))
        elif name in self.pending or len(self.pending) > MAX_NESTING // 4:
            raise EquationError(
                f"the parameters {' -> '.join([*self.pending, name])} define each other, "
                f"or form a chain past the limit of {MAX_NESTING // 4}"
            )
        else:
            self.pending.append(name)
            try:
                value = self.expand(tree)
            finally:
                self.pending.pop()
        is_array = value.shape or (isinstance(tree, Node) and tree.kind == "list")
        names = _entry_names(name, value.shape or (1,)) if is_array else [name]
        entries = []
        for label, entry in zip(names, value.entries, strict=True):
            if entry.kind != "constant" or label == name:
                self.entries[label] = self._definition(entry, definition)
                entry = Node("name", label)
            entries.append(entry)
        if names != [name]:
            self.entries.pop(name, None)
        value = value._replace(entries=tuple(entries))
        if not value.holds_unknown:
            self.parameters[name] = value
        return value

    @staticmethod
    def _definition(entry: Node, whole: Definition) -> Definition:
        if entry.kind == "callable":
            return entry.value
        return Lambda(whole.arguments, entry) if isinstance(whole, Lambda) else entry

    def _probe(self) -> list[float]:
        point = []
        for lower, upper in self.declared.ends.values():
            ends = [
                float(end.value) for end in (lower, upper) if end.kind == "constant" and end.value.is_real
            ]
            point.append(ends[0] + _PROBE * (ends[1] - ends[0]) if len(ends) == 2 else (ends or [_PROBE])[0])
        return [*point, _PROBE]

    def _shape_of(self, function: Callable[..., Any], name: str, count: int) -> tuple[int, ...]:
        if isinstance(function, sympy.FunctionClass):
            return ()
        with suppress(ExpressionError):  # It fails again where it is used, if it does.
            shape = value_shape(function, name, (self._probe() * count)[:count])
            if len(shape) > 2 or max(shape, default=0) > MAX_SIZE:
                raise EquationError(f"{name} returns an array of shape {shape}, which is no vector or matrix")
            return shape if math.prod(shape) > 1 else ()
        return ()

    def _listed(self, node: Node) -> Array:
        """``[[a, b], [c, d]]`` is a matrix, and ``[p, q]`` stacks its vectors."""
        items = [self.expand(item).flattened() for item in node.operands]
        entries = [entry for item in items for entry in item.entries]
        is_matrix = all(item.kind == "list" for item in node.operands)
        if any(len(item.shape) > 1 for item in items) or len(entries) > MAX_SIZE ** (1 + is_matrix):
            raise SizeError(f"a list holds scalars or vectors, up to the limit of {MAX_SIZE} components")
        if is_matrix and len(widths := sorted({len(item.entries) for item in items})) > 1:
            raise SizeError(f"a matrix has rows of {widths[0]} and of {widths[-1]} entries")
        shape = (len(items), len(entries) // len(items)) if is_matrix else (len(entries),)
        return Array.of(shape, entries, any(item.holds_unknown for item in items))

    def _indexed(self, node: Node) -> Array:
        array, *indices = node.operands
        names, index = set(self._unsized(array)), indices[0]
        if len(names) == 1 and index.kind == "constant" and 0 < index.value < MAX_SIZE:
            (name,) = names
            self.least[name] = max(self.least.get(name, 1), int(index.value) + 1)
        value = self.expand(array)
        places = np.arange(len(value.entries)).reshape(value.shape or [1] * len(indices))
        keys = [
            slice(*(end.value and int(end.value) for end in each.operands))
            if each.operands
            else int(each.value)
            for each in indices
        ]
        with suppress(IndexError):
            if (chosen := places[tuple(keys)]).size:
                return Array.of(chosen.shape, (value.entries[k] for k in chosen.flat), value.holds_unknown)
        raise SizeError(
            f"{_shown(array)} is {value.size}, and has no component [{index_label(indices)}]",
            "components count from 0",
        )

    def _by_entries(self, node: Node) -> Array:
        """Apply a sign, a function or an operation to each entry."""
        if not node.operands:
            return Array((), (node,))
        is_sum = node[:2] == ("operator", "+")
        shape, values = self._matched(node.operands, strict=is_sum)
        if shape and node[:2] == ("call", "Abs"):
            inner = _shown(node.operands[0])
            raise two_meanings(
                f"|{inner}|", f"abs({inner}) for each entry", f"sqrt({inner}@{inner}) for the length"
            )
        if node.value in ("min", "max") and len(values) == 1:
            return Array((), (node._replace(operands=values[0].entries),), values[0].holds_unknown)
        if len(shape) == 2 and not (is_sum or node.value in ("-", "/", "diff", "subs", "integral")):
            raise EquationError(
                f"{_shown(node)} has two meanings for a matrix",
                "write a power as A@A, and give any other matrix function as a parameter",
            )
        rows = zip(*(self._spread(value, shape) for value in values), strict=True)
        if is_sum and shape:
            entries = list(map(total, rows))
        elif node[:2] == ("operator", "-") and shape:
            entries = [
                Node("constant", -e.value) if e.kind == "constant" else operation("-", e) for (e,) in rows
            ]
        else:
            entries = [node._replace(operands=row) for row in rows]
        return Array(shape, tuple(entries), any(value.holds_unknown for value in values))

    def _matched(self, nodes: Sequence[Node], strict: bool) -> tuple[tuple[int, ...], list[Array]]:
        """Return the common shape and the values. A scalar fits any; if `strict`, only one that is known."""
        values = [self.expand(node) for node in nodes]
        if len({value.shape for value in values} - {()}) > 1 or (
            strict and any(v.holds_unknown for v in values)
        ):
            values = [value.flattened() for value in values]
        leader = next((k for k, value in enumerate(values) if value.shape), 0)
        shape = values[leader].shape
        for k, node in enumerate(nodes if shape else ()):
            if strict and not values[k].shape and len(shape) == 1:
                values[k] = self._grown(node, *shape).flattened()
            if values[k].shape != shape and (values[k].shape or (strict and values[k].holds_unknown)):
                terms = (f"{_shown(nodes[i]).lstrip('-')} is {values[i].size}" for i in sorted((leader, k)))
                remedy = "" if values[k].shape else "multiply the scalar by a vector, or give sizes="
                raise SizeError(", but ".join(terms), remedy)
        return shape, values

    @staticmethod
    def _spread(value: Array, shape: tuple[int, ...]) -> tuple[Node, ...]:
        return value.entries if value.shape else value.entries * math.prod(shape)

    def _product(self, node: Node) -> Array:
        first, *factors = node.operands
        left = self.expand(first)
        for place, factor in enumerate(factors, 1):
            before = operation("*", *node.operands[:place])
            is_matmul = factor[:2] == ("operator", "@")
            is_dot = factor[:2] == ("operator", "·")
            operand = factor.operands[0] if is_matmul or is_dot else factor
            right, later = self.expand(operand), factors[place:]
            is_matmul = is_matmul or bool(is_dot and left.shape and right.shape)
            if len(left.shape) == 2 and not is_matmul:
                # A*z is the matrix product. A*B*z is one too, but A*B alone might go entry by entry.
                acts_later = any(self.expand(each).holds_unknown for each in later if each.value != "@")
                if len(right.shape) == 2 and not (
                    acts_later or right.holds_unknown or 1 in left.shape + right.shape
                ):
                    raise self._entrywise_or_not(before, operand)
                is_last = not acts_later and all(each[:2] != ("operator", "@") for each in later)
                is_matmul = factor.value != "/" and bool(right.shape or (right.holds_unknown and is_last))
            elif len(right.shape) == 2 and left.shape and not is_matmul and 1 not in right.shape:
                raise self._entrywise_or_not(before, operand)
            if is_matmul:
                left = self._matrix_product(before, left, operand, right)
            else:
                left = self._entrywise(before, left, operand, right)
        return left

    @staticmethod
    def _entrywise_or_not(left: Node, right: Node) -> EquationError:
        a, b = _shown(left), _shown(right)
        return EquationError(
            f"{a}*{b} has two meanings",
            f"write {a}@{b} for the matrix product; a vector times one needs brackets, as in z*(A@z)",
        )

    def _matrix_product(self, before: Node, left: Array, operand: Node, right: Array) -> Array:
        if left.shape and not right.shape:
            right = self._grown(operand, left.shape[-1])
        elif right.shape and not left.shape and len(before.operands) == 1:
            left = self._grown(before.operands[0], right.shape[0])
        if (result := matrix_product(left, right)) is None:
            a, b = _shown(before), _shown(operand)
            remedy = f"write {a}*{b} to multiply by a scalar" if not (left.shape and right.shape) else ""
            raise SizeError(f"in {a}@{b}, {a} is {left.size}, but {b} is {right.size}", remedy)
        return result

    def _entrywise(self, before: Node, left: Array, operand: Node, right: Array) -> Array:
        if left.shape and right.shape:
            left, right = left.flattened(), right.flattened()
            if left.shape != right.shape:
                raise SizeError(
                    f"{_shown(before)} is {left.size}, but its factor {_shown(operand)} is {right.size}"
                )
        shape = left.shape or right.shape
        entries = map(product, self._spread(left, shape), self._spread(right, shape))
        return Array(shape, tuple(entries), left.holds_unknown or right.holds_unknown)

    # Sizes.

    def _grown(self, node: Node, size: int) -> Array:
        """Return the value, after giving the size to the unknowns that can make it a vector."""
        if not self.expand(node).shape:
            self._give_size(node, size)
        return self.expand(node)

    def _give_size(self, node: Node, size: int) -> None:
        if node[:2] in (("operator", "+"), ("operator", "-")):
            for term in node.operands:
                self._give_size(term, size)
        elif len(names := set(self._unsized(node))) == 1:
            self.sizes[names.pop()] = size
        elif names and node[:2] == ("operator", "*"):
            factors = [factor for factor in node.operands if any(self._unsized(factor))]
            if len(factors) == 1:
                self._give_size(factors[0], size)

    def _unsized(self, node: Node, seen: frozenset[str] = frozenset()) -> Iterator[str]:
        """Yield the unknowns without a size whose size would be that of the node."""
        if node.kind in ("index", "list") or any(each[:2] == ("operator", "@") for each in node.operands):
            return
        if node.kind in ("name", "call"):
            stem = self.vocabulary.word(node.value).stem
            if stem in self.unknowns:
                yield from [stem] * (stem not in self.sizes)
                return
            if isinstance(definition := self.declared.parameters.get(stem), Node) and stem not in seen:
                yield from self._unsized(definition, seen | {stem})
        for operand in node.operands:
            yield from self._unsized(operand, seen)
