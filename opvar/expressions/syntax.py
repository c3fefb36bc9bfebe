"""The syntax tree of a formula, in which names have no meaning yet."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import sympy

from opvar.errors import ExpressionError
from opvar.expressions.limits import MAX_NESTING

COMPARISONS = ("<", "<=", ">", ">=", "=", "!=")
_MAX_DEPTH = 3 * MAX_NESTING  # a sum, a product and a call for each level of brackets


class Node(NamedTuple):
    """A node of one of these kinds, with its operands:

    - "constant": `value` is a SymPy number.
    - "name" and "call": `value` is the name.
    - "function": `value` is a SymPy function.
    - "operator": `value` is its sign. Sums and products are flat: ``a - b`` is +(a, -(b)), ``a/b`` is
      *(a, /(b)) and ``a@b`` is *(a, @(b)). "·" is @ between two vectors, and else *.
      "'" is a prime on a bracket, and "T" a transpose.
    - "list": `value` is the opening bracket.
    - "index": the operands are the array and its indices, each a formula or a "slice" of two.
    - "callable": `value` is a Python function that is an entry of an array.
    """

    kind: str
    value: Any
    operands: tuple["Node", ...] = ()

    def walk(self) -> Iterator["Node"]:
        """Yield this node and all below it, in reading order."""
        pending = [self]
        while pending:
            node = pending.pop()
            yield node
            pending += node.operands[::-1]


def operation(sign: str, *operands: Node) -> Node:
    return Node("operator", sign, operands)


def call(name: str, *operands: Node) -> Node:
    return Node("call", name, operands)


def integer(value: int) -> Node:
    return Node("constant", sympy.Integer(value))


def too_deep() -> ExpressionError:
    return ExpressionError(f"the nesting is deeper than the limit of {MAX_NESTING} levels")


def shallow(tree: Node) -> Node:
    """Return a tree that is deeper than its text, unless it is too deep to be walked by recursion."""
    level = [tree]
    for _ in range(_MAX_DEPTH):
        if not (level := list({id(each): each for node in level for each in node.operands}.values())):
            return tree
    raise too_deep()


def tree_size(tree: Node, sizes: dict[int, int] | None = None) -> int:
    """Return the number of nodes, counting a shared branch each time but visiting it once."""
    sizes = {} if sizes is None else sizes
    if id(tree) not in sizes:
        sizes[id(tree)] = 1 + sum(tree_size(node, sizes) if node.operands else 1 for node in tree.operands)
    return sizes[id(tree)]
