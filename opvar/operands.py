"""What may stand beside an operator in an expression, and the checks on it."""

from __future__ import annotations

from typing import Any

import numpy as np
import sympy

from opvar import engines, rules
from opvar.accuracy import limit_growth_off_triangle
from opvar.comparison import without_rounding
from opvar.errors import OpvarError
from opvar.expressions import s, x
from opvar.kernels.base import Placement
from opvar.reading import read_blocks
from opvar.rules import Blocks
from opvar.scalars import is_scalar, to_exact, to_number, vanishes
from opvar.spaces import Interval, Space

MAX_POWER = 1000


class ProductError(OpvarError, TypeError):
    """``*`` or ``/`` was used where composition is meant."""


class ComponentError(OpvarError, IndexError):
    """An index selects no component."""


def is_matrix(value: Any) -> bool:
    return isinstance(value, np.ndarray | sympy.MatrixBase | list) or hasattr(value, "toarray")


def compose(left: Blocks, right: Blocks) -> Blocks:
    if left.source != right.range:
        raise OpvarError(
            f"cannot compose: the left operator takes {left.source}, but the right one returns "
            f"{right.range}; the shapes must match"
        )
    product = rules.compose(*engines.unify([left, right]))
    return product if engines.is_exact(product) else limit_growth_off_triangle(product)


def summand(value: Any, beside: Blocks) -> Blocks | None:
    """Read a number as that multiple of the identity, and a matrix as acting on the components."""
    if is_scalar(value):
        if value == 0:
            return rules.zeros(type(beside.P), beside.range, beside.source, beside.P.domain)
        require_square(beside, "adding a multiple of the identity")
        unit = engines.identity_blocks(beside.range, beside.P.domain)
        exact = engines.parameters(beside)
        return engines.scale(unit, to_exact(value) if exact else value)
    return factor(value, beside.range, beside, 0) if is_matrix(value) else None


def factor(value: Any, space: Space, beside: Blocks, axis: int) -> Blocks | None:
    """Read a constant matrix as an operator whose range (axis 0) or source (axis 1) is the space."""
    if is_scalar(value):
        return (
            summand(value, engines.identity_blocks(space, beside.P.domain))
            if value != 0
            else _zero(space, beside)
        )
    if not is_matrix(value):
        return None
    if np.ndim(value) == 1:
        value = np.asarray(value).reshape((1, -1) if axis else (-1, 1))
    matrix = _constant(value, beside)
    if matrix.shape[axis] != sum(space):
        raise OpvarError(
            f"a matrix of shape {matrix.shape} does not fit the {sum(space)} components of {space}"
        )
    domain = beside.P.domain
    if not (space.finite and space.functions):
        return read_blocks({"P" if space.finite else "R0": matrix}, domain, None, None, None)
    head, tail = range(space.finite), range(space.finite, sum(space))
    if len(set(matrix.shape)) > 1 or not (
        matrix.take(head, tail).is_zero and matrix.take(tail, head).is_zero
    ):
        raise OpvarError(
            f"a matrix on {space} may not mix the finite part with the functions", "use an Opvar"
        )
    return read_blocks(
        {"P": matrix.take(head, head), "R0": matrix.take(tail, tail)}, domain, None, None, None
    )


def _zero(space: Space, beside: Blocks) -> Blocks:
    return rules.zeros(type(beside.P), space, space, beside.P.domain)


def _constant(value: Any, beside: Blocks) -> Any:
    return read_blocks(
        {"P": value}, beside.P.domain, True if engines.parameters(beside) else None, None, None
    ).P


def multiples(value: Any, blocks: Blocks) -> Blocks:
    """Return the matrix of operators ``value[i, j] * blocks``."""
    matrix = _constant(value, blocks)
    if matrix.shape == (1, 1):
        return compose(_diagonal(matrix, blocks.range), blocks)
    if (sum(blocks.range), sum(blocks.source)) != (1, 1):
        raise ProductError("* is for scalars", "multiply a matrix and a matrix-valued operator with @")
    count = matrix.shape[1]
    range_, source = (Space(count * n, count * m) for n, m in (blocks.range, blocks.source))
    copies = [(Space(k, k), Space(k, k), blocks) for k in range(count)]
    diagonal = rules.assemble(type(blocks.P), range_, source, blocks.P.domain, copies)
    return compose(
        read_blocks({"P" if range_.finite else "R0": matrix}, matrix.domain, None, None, None), diagonal
    )


def _diagonal(number: Any, space: Space) -> Blocks:
    parts = {"P": space.finite, "R0": space.functions}
    kernels = {
        name: type(number).assemble((n, n), number.domain, [Placement(k, k, number) for k in range(n)])
        for name, n in parts.items()
    }
    return read_blocks(kernels, number.domain, None, None, None)


def require_square(blocks: Blocks, purpose: str) -> None:
    if blocks.range != blocks.source:
        raise OpvarError(
            f"{purpose} needs a square operator, but this one maps {blocks.source} to {blocks.range}"
        )


def selection(key: Any, range: Space, source: Space) -> list[tuple[list[int], list[int]]]:
    """Split the indices of rows, and of columns, into those in the finite part and among the functions."""
    keys = key if isinstance(key, tuple) else (key, slice(None))
    if len(keys) != 2:
        raise ComponentError("an operator takes two indices, [rows, columns]")
    result = []
    for index, space in zip(keys, (range, source), strict=True):
        try:
            chosen = np.arange(sum(space))[index].reshape(-1).tolist()
        except (IndexError, TypeError):
            raise ComponentError(
                f"the index {index!r} does not fit the {sum(space)} components of {space}"
            ) from None
        result.append(
            ([k for k in chosen if k < space.finite], [k - space.finite for k in chosen if k >= space.finite])
        )
    return result


def without_multiplier(blocks: Blocks, consequence: str) -> Blocks:
    """Refuse a multiplier, except one that is only the rounding left by an earlier step."""
    if (multiplier := without_rounding(blocks.R0, blocks)).is_zero:
        return blocks._replace(R0=multiplier)
    raise OpvarError(
        f"the multiplier R0 is not zero, so {consequence}, which a function in L2 does not have",
        "compose with an integral operator first, or select the rows without a multiplier",
    )


def same_point(first: sympy.Expr, second: sympy.Expr) -> bool:
    if first == second or (first.is_Rational and second.is_Rational):
        return bool(first == second)
    if first.is_number and second.is_number:
        return to_number(first) == to_number(second)
    return vanishes(first - second)


def require_inside(point: sympy.Expr, domain: Interval) -> None:
    if point.has(x, s, sympy.I) or (point - domain.lower).is_negative or (point - domain.upper).is_positive:
        raise OpvarError(
            f"the point {point if not point.is_Rational else float(point)} is outside the domain {domain}"
        )
