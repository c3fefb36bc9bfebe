"""Zero, the identity, and operators put together from others."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

from opvar import engines, rules
from opvar.errors import OpvarError
from opvar.kernels.polynomial import PolynomialKernel
from opvar.operators import Opvar
from opvar.origins import recorded
from opvar.scalars import is_scalar
from opvar.spaces import Space, to_interval, to_space


def zero(range: Any = 1, source: Any = None, *, domain: Any = (0, 1)) -> Opvar:
    """Return zero, square by default. A size is a count of functions or ``(finite, functions)``."""
    spaces = to_space(range), to_space(range if source is None else source)
    return Opvar._from_blocks(rules.zeros(PolynomialKernel, *spaces, to_interval(domain)))


def identity(size: Any = 1, *, domain: Any = (0, 1)) -> Opvar:
    """Return the identity on ``size`` functions, or on ``R^n × L2^m`` for ``size=(n, m)``."""
    return Opvar._from_blocks(engines.identity_blocks(to_space(size), to_interval(domain)))


@recorded
def block(rows: Sequence[Sequence[Any]]) -> Opvar:
    """Join a table of operators into one.

    The result's finite part is that of every row (or column) in turn, and likewise its functions.
    ``None`` or 0 is a zero block, and another number is that multiple of the identity.

    >>> V = Opvar(R1=1)
    >>> block([[V, 0], [2, V]]) == Opvar(R0=[[0, 0], [2, 0]], R1=[[1, 0], [0, 1]])
    True
    """
    if not (
        isinstance(rows, list | tuple) and rows and all(isinstance(row, list | tuple) and row for row in rows)
    ):
        raise OpvarError("block takes a list of rows, such as [[A, B], [C, D]]")
    if len({len(row) for row in rows}) > 1:
        raise OpvarError("the rows of a block operator differ in length", "write 0 for a zero block")
    cells = {(i, j): cell for i, row in enumerate(rows) for j, cell in enumerate(row) if not _is_blank(cell)}
    for index, cell in cells.items():
        if not (is_scalar(cell) or isinstance(cell, Opvar)):
            if hasattr(cell, "_block"):
                return cell._block(rows)
            raise OpvarError(f"block {index} is a {type(cell).__name__}", "give an Opvar, a number or None")
    operators = {index: cell for index, cell in cells.items() if isinstance(cell, Opvar)}
    ranges, sources = line_spaces(operators, len(rows), 0), line_spaces(operators, len(rows[0]), 1)
    domain = next(iter(operators.values())).domain
    for i, j in cells.keys() - operators.keys():
        operators[i, j] = zero(ranges[i], sources[j], domain=domain) + cells[i, j]
    above, before = offsets(ranges), offsets(sources)
    unified = engines.unify([operator._blocks for operator in operators.values()])
    parts = [(above[i], before[j], blocks) for (i, j), blocks in zip(operators, unified, strict=True)]
    return Opvar._from_blocks(rules.assemble(type(unified[0].P), above[-1], before[-1], domain, parts))


def block_diag(*operators: Opvar) -> Opvar:
    """Join operators along the diagonal."""
    if len(operators) == 1 and isinstance(operators[0], list | tuple):
        operators = tuple(operators[0])
    return block([[op if i == j else None for j in range(len(operators))] for i, op in enumerate(operators)])


def _is_blank(cell: Any) -> bool:
    return cell is None or (is_scalar(cell) and bool(cell == 0))


def line_spaces(operators: dict[tuple[int, int], Any], count: int, axis: int) -> list[Space]:
    """Return the space that the operators in each row (axis 0) or each column (axis 1) agree on."""
    line = ("row", "column")[axis]
    spaces: dict[int, Space] = {}
    for index, operator in operators.items():
        space = operator.source if axis else operator.range
        if spaces.setdefault(index[axis], space) != space:
            raise OpvarError(
                f"the shapes in {line} {index[axis]} do not match: block {index} "
                f"{('returns', 'takes')[axis]} {space}, but an earlier one {spaces[index[axis]]}"
            )
    if missing := set(range(count)) - spaces.keys():
        raise OpvarError(
            f"{line} {min(missing)} has no operator to give its size", "put opvar.zero(...) in it"
        )
    return [spaces[k] for k in range(count)]


def offsets(spaces: Sequence[Space]) -> list[Space]:
    """Return how many components come before each space, and at the end the total."""
    return list(accumulate(spaces, lambda p, q: Space(p[0] + q[0], p[1] + q[1]), initial=Space(0, 0)))
