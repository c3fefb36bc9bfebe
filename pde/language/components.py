"""The components of a formula with vectors and matrices, and the sizes that it gives to its unknowns."""

import itertools
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from typing import Any

import attrs
import numpy as np
import sympy

from opvar.errors import ExpressionError
from opvar.expressions.callables import call_on_arrays, value_shape
from opvar.expressions.limits import MAX_NESTING
from opvar.expressions.syntax import Node, operation
from opvar.expressions.text import index_label, tree_text
from opvar.expressions.tokens import two_meanings
from pde.errors import EquationError
from pde.language.arrays import ZERO, Array, matrix_product, product, total
from pde.language.declarations import Definition, Lambda, body_of
from pde.language.names import Vocabulary
from pde.language.values import MAX_SIZE
from pde.model import vector_of

# Where a callable is tried, to learn the shape of its value: in the domain, and at no special point.
_PROBE = 0.618


class SizeError(EquationError):
    """The sizes of vectors or matrices do not fit."""


@attrs.frozen
class CallableEntry:
    """One entry of a callable that returns a whole vector or matrix."""

    function: Callable[..., Any]
    name: str
    shape: tuple[int, ...]
    index: tuple[int, ...]

    def __call__(self, *points: Any) -> Any:
        key: Any = (..., *self.index)
        return call_on_arrays(self.function, self.name, *points, shape=self.shape)[key]


@attrs.frozen
class _Packed:
    """A callable of vectors as one of their components. It is called point by point."""

    function: Callable[..., Any]
    shapes: tuple[tuple[int, ...], ...]

    def __call__(self, *components: Any) -> Any:
        numbers = iter([np.asarray(each).item() for each in components])
        arrays = (
            np.reshape(list(itertools.islice(numbers, math.prod(shape))), shape) for shape in self.shapes
        )
        return self.function(*(array[()] for array in arrays))


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    indices = itertools.product(*map(range, shape))
    return [f"{name}[{','.join(map(str, index))}]" for index in indices] if shape else [name]


def shown(node: Node) -> str:
    text = tree_text(node)
    return text if len(text) <= 60 else text[:57] + "..."


def spread(value: Array, shape: tuple[int, ...]) -> tuple[Node, ...]:
    """Return the entries, with a scalar repeated to fill the shape."""
    return value.entries if value.shape else value.entries * math.prod(shape)


def definition_of(entry: Node, whole: Definition) -> Definition:
    """Return the definition of one entry of a parameter or a history."""
    if entry.kind == "callable":
        return entry.value
    return Lambda(whole.arguments, entry) if isinstance(whole, Lambda) else entry


class Expander:
    """An unknown is a scalar until it meets a matrix or a vector that needs another size."""

    def __init__(self, vocabulary: Vocabulary, unknowns: Collection[str]) -> None:
        self.vocabulary, self.declared, self.unknowns = vocabulary, vocabulary.declarations, unknowns
        self.sizes = dict(self.declared.sizes)
        self.least: dict[str, int] = {}  # the sizes that the indices need
        self.entries: dict[str, Definition] = {}  # the scalar parameters
        self.parameters: dict[str, Array] = {}
        self.called_with: dict[str, Sequence[tuple[int, ...]]] = {}
        self.known: dict[int, Array] = {}  # by the identity of a tree that holds no unknown
        self.pending: list[str] = []

    def forget_callables(self) -> None:
        """Their arguments may have grown, and their values with them."""
        for name in self.called_with:
            self.parameters.pop(name, None)
        self.entries = {k: v for k, v in self.entries.items() if vector_of(k) not in self.called_with}
        self.called_with, self.known = {}, {} if self.called_with else self.known

    def components(self, name: str) -> list[str]:
        size = self.sizes.get(name, 1)
        return entry_names(name, (size,) if size > 1 else ())

    def scalar(self, node: Node, role: str) -> Node:
        value = self.expand(node)
        if value.shape:
            raise SizeError(f"{role} is a scalar, but {shown(node)} is {value.size}")
        return value.entries[0]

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
            point = tuple(self.scalar(each, f"an argument of {stem}") for each in node.operands)
            names = self.components(stem)
            return Array.of((len(names),), (Node(node.kind, name + suffix, point) for name in names), True)
        if stem not in self.declared.parameters:
            return None
        arguments = [self.expand(each) for each in node.operands]
        value = self.parameter(stem, [each.shape for each in arguments])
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
        point = tuple(entry for each in arguments for entry in each.entries)

        def taken(entry: Node) -> Node:
            if entry.kind == "name":
                return Node(node.kind, entry.value + suffix, point)
            return ZERO if suffix else entry

        if any(each.shape for each in arguments) and not callable(self.declared.parameters[stem]):
            raise SizeError(f"the formulas of {stem} take no vector", f"write {stem} alone, or {stem}@(...)")
        return Array(value.shape, tuple(map(taken, value.entries)), holds_unknown)

    def parameter(self, name: str, shapes: Sequence[tuple[int, ...]] = ()) -> Array:
        """Return the entries of a parameter: each a number, or the name of a scalar parameter.

        `shapes` are those of its arguments, which a callable needs.
        """
        definition = self.declared.parameters[name]
        if callable(definition) and shapes and self.called_with.setdefault(name, shapes) != shapes:
            raise SizeError(f"{name} is called with arguments of different sizes", "declare it twice")
        if name in self.parameters:
            return self.parameters[name]
        tree = body_of(definition)
        if isinstance(tree, Node):
            value = self._of_formula(name, tree)
        elif callable(tree) and shapes and (probed := self._of_callable(name, tree, shapes)):
            value = probed
        else:
            self.entries[name] = definition
            return Array((), (Node("name", name),))
        is_array = value.shape or not isinstance(tree, Node) or tree.kind == "list"
        labels = entry_names(name, value.shape or (1,)) if is_array else [name]
        entries = list(value.entries)
        for place, (label, entry) in enumerate(zip(labels, value.entries, strict=True)):
            if entry.kind != "constant" or not is_array:
                self.entries[label], entries[place] = definition_of(entry, definition), Node("name", label)
        value = value._replace(entries=tuple(entries))
        if not value.holds_unknown:  # Its size may still change.
            self.parameters[name] = value
        return value

    def _of_formula(self, name: str, tree: Node) -> Array:
        if name in self.pending or len(self.pending) > MAX_NESTING // 4:
            raise EquationError(
                f"the parameters {' -> '.join([*self.pending, name])} define each other, "
                f"or form a chain past the limit of {MAX_NESTING // 4}"
            )
        self.pending.append(name)
        try:
            return self.expand(tree)
        finally:
            self.pending.pop()

    def _of_callable(
        self, name: str, function: Callable[..., Any], shapes: Sequence[tuple[int, ...]]
    ) -> Array | None:
        """Try the callable once. None stands for a function of numbers, which is applied to each entry."""
        if isinstance(function, sympy.FunctionClass | np.ufunc):
            return None
        function = _Packed(function, tuple(shapes)) if any(shapes) else function
        count = sum(map(math.prod, shapes))
        try:
            shape = value_shape(function, name, (self.probe() * count)[:count])
        except (ExpressionError, IndexError, AttributeError):  # It fails again where it is used, if it does.
            return None
        if len(shape) > 2 or max(shape, default=0) > MAX_SIZE:
            raise EquationError(f"{name} returns an array of shape {shape}, which is no vector or matrix")
        if math.prod(shape) == 1 and not any(shapes):
            return None
        return Array.of(
            shape,
            (Node("callable", CallableEntry(function, name, shape, i)) for i in np.ndindex(shape)),
            False,
        )

    def probe(self) -> list[float]:
        """Return a point of space and time at which a callable can be tried."""
        point = []
        for lower, upper in self.declared.ends.values():
            ends = [
                float(end.value) for end in (lower, upper) if end.kind == "constant" and end.value.is_real
            ]
            point.append(ends[0] + _PROBE * (ends[1] - ends[0]) if len(ends) == 2 else (ends or [_PROBE])[0])
        return [*point, _PROBE]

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
            f"{shown(array)} is {value.size}, and has no component [{index_label(indices)}]",
            "components count from 0",
        )

    def _by_entries(self, node: Node) -> Array:
        """Apply a sign, a function or an operation to each entry."""
        if not node.operands:
            return Array((), (node,))
        is_sum = node[:2] == ("operator", "+")
        shape, values = self.matched(node.operands, strict=is_sum)
        if shape and node[:2] == ("call", "Abs"):
            inner = shown(node.operands[0])
            raise two_meanings(
                f"|{inner}|", f"abs({inner}) for each entry", f"sqrt({inner}@{inner}) for the length"
            )
        if node.value in ("min", "max") and len(values) == 1:
            return Array((), (node._replace(operands=values[0].entries),), values[0].holds_unknown)
        if len(shape) == 2 and not (is_sum or node.value in ("-", "/", "diff", "subs", "integral")):
            raise EquationError(
                f"{shown(node)} has two meanings for a matrix",
                "write a power as A@A, and give any other matrix function as a parameter",
            )
        rows = zip(*(spread(value, shape) for value in values), strict=True)
        if is_sum and shape:
            entries = list(map(total, rows))
        elif node[:2] == ("operator", "-") and shape:
            entries = [
                Node("constant", -e.value) if e.kind == "constant" else operation("-", e) for (e,) in rows
            ]
        else:
            entries = [node._replace(operands=row) for row in rows]
        return Array(shape, tuple(entries), any(value.holds_unknown for value in values))

    def matched(self, nodes: Sequence[Node], strict: bool) -> tuple[tuple[int, ...], list[Array]]:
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
                values[k] = self.grown(node, *shape).flattened()
            if values[k].shape != shape and (values[k].shape or (strict and values[k].holds_unknown)):
                terms = (f"{shown(nodes[i]).lstrip('-')} is {values[i].size}" for i in sorted((leader, k)))
                remedy = "" if values[k].shape else "multiply the scalar by a vector, or give sizes="
                raise SizeError(", but ".join(terms), remedy)
        return shape, values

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
        a, b = shown(left), shown(right)
        return EquationError(
            f"{a}*{b} has two meanings",
            f"write {a}@{b} for the matrix product; a vector times one needs brackets, as in z*(A@z)",
        )

    def _matrix_product(self, before: Node, left: Array, operand: Node, right: Array) -> Array:
        if left.shape and not right.shape:
            right = self.grown(operand, left.shape[-1])
        elif right.shape and not left.shape and len(before.operands) == 1:
            left = self.grown(before.operands[0], right.shape[0])
        if (result := matrix_product(left, right)) is None:
            a, b = shown(before), shown(operand)
            remedy = f"write {a}*{b} to multiply by a scalar" if not (left.shape and right.shape) else ""
            raise SizeError(f"in {a}@{b}, {a} is {left.size}, but {b} is {right.size}", remedy)
        return result

    def _entrywise(self, before: Node, left: Array, operand: Node, right: Array) -> Array:
        if left.shape and right.shape:
            left, right = left.flattened(), right.flattened()
            if left.shape != right.shape:
                raise SizeError(
                    f"{shown(before)} is {left.size}, but its factor {shown(operand)} is {right.size}"
                )
        shape = left.shape or right.shape
        entries = map(product, spread(left, shape), spread(right, shape))
        return Array(shape, tuple(entries), left.holds_unknown or right.holds_unknown)

    # Sizes.

    def grown(self, node: Node, size: int) -> Array:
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
