"""Walks over the graph of an expression, once the search has chosen a degree."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from opvar.lpi.affine import Affine
from opvar.lpi.expressions import Expression
from opvar.lpi.variables import Variable


def evaluate(roots: Sequence[Expression], values: Mapping[Variable, Affine]) -> list[Affine]:
    """Return the expressions with an operator in place of each variable."""
    done: dict[int, Affine] = {}
    for node in _ordered(roots):
        rule = node._rule
        if isinstance(rule, Variable | Affine):
            done[id(node)] = values[rule] if isinstance(rule, Variable) else rule
        else:
            done[id(node)] = rule(*(done[id(part)] for part in node._parts))
    return [done[id(root)] for root in roots]


def has_complex_data(roots: Sequence[Expression]) -> bool:
    return any(isinstance(node._rule, Affine) and node._rule.is_complex for node in _ordered(roots))


def _ordered(roots: Iterable[Expression]) -> Iterator[Expression]:
    """Yield each node once, after its parts. A long sum is too deep for recursion."""
    seen, pending = set(), [(root, False) for root in roots]
    while pending:
        node, ready = pending.pop()
        if ready:
            yield node
        elif id(node) not in seen:
            seen.add(id(node))
            pending += [(node, True), *((part, False) for part in node._parts)]
