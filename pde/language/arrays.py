"""Vectors and matrices of syntax trees, and their products."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import flint
import numpy as np
import sympy

from opvar.expressions import guarded
from opvar.expressions.limits import MAX_NODES
from opvar.expressions.numeric import constant_value
from opvar.expressions.syntax import Node, operation
from opvar.numerics.exact import from_fmpq, to_fmpq
from pde.errors import EquationError
from pde.language.from_sympy import exact_number

ZERO, ONE = Node("constant", sympy.S.Zero), Node("constant", sympy.S.One)
_SHORT_BITS = 128  # Longer numbers are multiplied one by one, under the limit on their size.


class Array(NamedTuple):
    """The entries row by row. A vector or matrix of one entry is a scalar, of shape ()."""

    shape: tuple[int, ...]
    entries: tuple[Node, ...]
    holds_unknown: bool = False

    @classmethod
    def of(cls, shape: Sequence[int], entries: Iterable[Node], holds_unknown: bool) -> "Array":
        return cls(tuple(shape) if math.prod(shape) > 1 else (), tuple(entries), holds_unknown)

    @property
    def size(self) -> str:
        """The shape in words."""
        if len(self.shape) == 2:
            return "a {} by {} matrix".format(*self.shape)
        return f"a vector of size {self.shape[0]}" if self.shape else "a scalar (size 1)"

    def flattened(self) -> "Array":
        """Return a single row or column as a vector, and any other array as it is."""
        return self._replace(shape=(len(self.entries),)) if 1 in self.shape else self

    def transposed(self) -> "Array":
        """The transpose of a vector is a row."""
        rows, columns = (*self.shape, 1, 1)[:2]
        entries = (self.entries[row * columns + column] for column in range(columns) for row in range(rows))
        return Array.of((columns, rows), entries, self.holds_unknown)


def is_zero(node: Node) -> bool:
    return node.kind == "constant" and node.value is sympy.S.Zero


def total(terms: Sequence[Node]) -> Node:
    """Return the sum, without its zeros, and with numbers added up."""
    terms = [term for term in terms if not is_zero(term)]
    if all(term.kind == "constant" for term in terms):
        return Node("constant", guarded.add([term.value for term in terms]))
    return terms[0] if len(terms) == 1 else operation("+", *terms)


def product(left: Node, right: Node) -> Node:
    if left.kind == right.kind == "constant":
        return Node("constant", guarded.multiply([left.value, right.value]))
    for number, other in ((left, right), (right, left)):
        if number.kind == "constant" and number.value in (sympy.S.Zero, sympy.S.One):
            return other if number.value is sympy.S.One else ZERO
    return operation("*", *(left.operands if left[:2] == ("operator", "*") else [left]), right)


def _numeric_product(left: Sequence[Node], right: Sequence[Node], inner: int) -> list[sympy.Expr] | None:
    """Multiply matrices of plain numbers: exactly if all are short fractions, and else in floats."""
    if not all(node.kind == "constant" and node.value.is_Number for node in (*left, *right)):
        return None
    if any(node.value.is_Float for node in (*left, *right)):
        a, b = (np.array([constant_value(node.value) for node in nodes]) for nodes in (left, right))
        with np.errstate(all="ignore"):
            return list(map(exact_number, (a.reshape(-1, inner) @ b.reshape(inner, -1)).ravel().tolist()))
    if any(max(abs(node.value.p), node.value.q) >> _SHORT_BITS for node in (*left, *right)):
        return None
    p, q = ([to_fmpq(node.value) for node in nodes] for nodes in (left, right))
    exact = flint.fmpq_mat(len(p) // inner, inner, p) * flint.fmpq_mat(inner, len(q) // inner, q)
    return list(map(from_fmpq, exact.entries()))


def matrix_product(left: Array, right: Array) -> Array | None:
    """Return ``left @ right`` as in NumPy, with a scalar as a vector of size 1; None if the sizes differ."""
    *rows, inner = left.shape or (1,)
    other, *columns = right.shape or (1,)
    if inner != other:
        return None
    width = math.prod(columns)
    if (numbers := _numeric_product(left.entries, right.entries, inner)) is not None:
        return Array.of((*rows, *columns), (Node("constant", number) for number in numbers), False)
    if math.prod(rows) * inner * width > MAX_NODES:
        raise EquationError(f"a matrix product is past the limit of {MAX_NODES} terms")
    entries = []
    for start in range(0, len(left.entries), inner):
        row = [
            (k, entry) for k, entry in enumerate(left.entries[start : start + inner]) if not is_zero(entry)
        ]
        entries += [total([product(a, right.entries[k * width + j]) for k, a in row]) for j in range(width)]
    return Array.of((*rows, *columns), entries, left.holds_unknown or right.holds_unknown)
