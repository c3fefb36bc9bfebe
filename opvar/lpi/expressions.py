"""Expressions in decision variables. They are formulas until the search has chosen a degree."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np

from opvar import operands
from opvar.building import block, identity, line_spaces, zero
from opvar.lpi.affine import Affine
from opvar.lpi.errors import LpiError
from opvar.lpi.variables import Variable
from opvar.operators import Opvar
from opvar.scalars import is_scalar, to_expression, to_number
from opvar.spaces import Space

NUMBER = Space(1, 0)
_PRODUCT = (
    "a product of two decision variables is not linear. Fix one of them, or make the product a variable "
    "of its own, as in Z = K @ P"
)


@attrs.frozen(eq=False, repr=False)
class Expression:
    """A scalar or an operator that is affine in a program's variables.

    It combines with numbers, matrices and Opvars as an Opvar does. ``>=``, ``<=``, ``>``, ``<`` and ``==``
    give the constraints for `Program.require`.
    """

    _rule: Variable | Affine | Callable[..., Affine]
    _parts: tuple[Expression, ...]
    # The zero operator of the same shape, on which the algebra checks each step. A scalar has none.
    _shadow: Opvar | None
    _variables: frozenset[Variable] = frozenset()

    __array_ufunc__ = None
    _op_priority = 101.0
    __iter__ = None

    def __add__(self, other: Any) -> Expression:
        if not _is_operand(other):
            return NotImplemented
        left, right = self, _read(other) if is_scalar(other) or not operands.is_matrix(other) else None
        if right is None:
            right = _matrix(other) if self._shadow is None else constant(self._shadow + other)
        if left._shadow is not None or right._shadow is not None:
            left, right = _beside(left, right._shadow), _beside(right, left._shadow)
            left._shadow + right._shadow  # type: ignore[operator]
        return _node(operator.add, (left, right), left._shadow)

    __radd__ = __add__

    def __neg__(self) -> Expression:
        return _node(operator.neg, (self,), self._shadow)

    def __pos__(self) -> Expression:
        return self

    def __sub__(self, other: Any) -> Expression:
        return -(-self + other) if _is_operand(other) else NotImplemented

    def __rsub__(self, other: Any) -> Expression:
        return (-self).__add__(other)

    def __mul__(self, other: Any) -> Expression:
        if not _is_operand(other):
            return NotImplemented
        scaled, factor = sorted((self, _read(other)), key=lambda part: part._shadow is None)
        if scaled._variables and factor._variables:
            raise LpiError(_PRODUCT)
        if factor._shadow is not None:
            raise operands.ProductError("* is for scalars; compose operators with @")
        return _node(Affine.times, (scaled, factor), scaled._shadow)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Expression:
        if not is_scalar(other) or other == 0:
            raise LpiError("an expression can be divided only by a number that is not zero")
        return self * (1 / _number(other))

    def __rtruediv__(self, other: Any) -> Expression:
        raise LpiError("division by a decision variable is not linear; multiply through by it")

    def __pow__(self, exponent: Any) -> Expression:
        if is_scalar(exponent) and exponent == 1:
            return self
        raise LpiError(_PRODUCT)

    def __matmul__(self, other: Any) -> Expression:
        if self._shadow is not None and operands.is_matrix(other):
            other = identity(self._shadow.source, domain=self._shadow.domain) @ other
        return _composed(self, _read(other)) if _is_operand(other) else NotImplemented

    def __rmatmul__(self, other: Any) -> Expression:
        if self._shadow is not None and operands.is_matrix(other):
            other = other @ identity(self._shadow.range, domain=self._shadow.domain)
        return _composed(_read(other), self) if _is_operand(other) else NotImplemented

    def adjoint(self) -> Expression:
        """Return the adjoint."""
        return _node(operator.attrgetter("H"), (self,), self._shadow and self._shadow.H)

    H = property(adjoint)

    def trace(self) -> Expression:
        """Return the trace, a scalar. The operator must have no multiplier."""
        if self._shadow is None:
            return self
        operands.require_square(self._shadow._blocks, "a trace")
        return _node(_trace, (self,), None)

    def __getitem__(self, key: Any) -> Expression:
        if self._shadow is None:
            raise LpiError("a scalar has no rows or columns")
        rows, columns = operands.selection(key, self._shadow.range, self._shadow.source)
        return _node(partial(Affine.take, rows=rows, columns=columns), (self,), self._shadow[key])

    @staticmethod
    def _block(rows: Sequence[Sequence[Any]]) -> Expression:
        """Do the work of ``opvar.block`` for a table that holds an expression."""
        given = {(i, j): cell for i, row in enumerate(rows) for j, cell in enumerate(row) if cell is not None}
        cells = {index: _read(cell) for index, cell in given.items() if not (is_scalar(cell) and cell == 0)}
        shadows = {index: cell._shadow for index, cell in cells.items() if cell._shadow is not None}
        domain = next((shadow.domain for shadow in shadows.values()), (0, 1))
        ranges, sources = _line_spaces(shadows, len(rows), len(rows[0]))
        table = [[zero(down, across, domain=domain) for across in sources] for down in ranges]
        for i, j in cells:
            cells[i, j] = cells[i, j] + table[i][j]
        return _node(partial(_joined, tuple(cells), ranges, sources), tuple(cells.values()), block(table))

    def __ge__(self, other: Any) -> Constraint:
        return Constraint(self - other, ">=")

    def __le__(self, other: Any) -> Constraint:
        return Constraint(-self + other, ">=")

    def __gt__(self, other: Any) -> Constraint:
        return Constraint(self - other, ">")

    def __lt__(self, other: Any) -> Constraint:
        return Constraint(-self + other, ">")

    def __eq__(self, other: Any) -> Constraint:  # type: ignore[override]
        return Constraint(self - other, "==") if _is_operand(other) else NotImplemented

    __hash__ = object.__hash__

    def __repr__(self) -> str:
        shadow = self._shadow
        kind = "scalar" if shadow is None else f"operator from {shadow.source} to {shadow.range}"
        return f"<Expression: {kind}, in {len(self._variables)} variable(s)>"


@attrs.frozen(eq=False)
class Constraint:
    """``expression >= 0``, ``> 0`` (coercive) or ``== 0``."""

    expression: Expression
    relation: str

    def __bool__(self) -> bool:
        raise LpiError(
            "a constraint is neither true nor false: pass it to Program.require, and write a <= X <= b as two"
        )


def constant(value: Opvar) -> Expression:
    """Return an operator as an expression."""
    return Expression(Affine.of(value), (), zero(value.range, value.source, domain=value.domain))


def _node(rule: Callable[..., Affine], parts: tuple[Expression, ...], shadow: Opvar | None) -> Expression:
    return Expression(rule, parts, shadow, frozenset().union(*(part._variables for part in parts)))


def _is_operand(value: Any) -> bool:
    return isinstance(value, Expression | Opvar) or is_scalar(value) or operands.is_matrix(value)


def _read(value: Any) -> Expression:
    if isinstance(value, Expression | Opvar):
        return constant(value) if isinstance(value, Opvar) else value
    if is_scalar(value):
        return Expression(Affine.from_arrays(NUMBER, NUMBER, P=np.array([[_number(value)]])), (), None)
    if operands.is_matrix(value):
        return _matrix(value)
    raise LpiError(f"a {type(value).__name__} cannot stand in an expression; give an Opvar or a number")


def _number(value: Any) -> complex:
    return to_number(to_expression(value))


def _matrix(value: Any) -> Expression:
    return constant(Opvar(P=value))


def _beside(part: Expression, shadow: Opvar | None) -> Expression:
    """Read a scalar as that multiple of the identity, and a matrix on the interval of its neighbour."""
    if shadow is None:
        return part
    if part._shadow is not None:
        return _on_interval_of(part, shadow)
    if isinstance(part._rule, Affine) and part._rule.blocks.P.is_zero:
        return constant(shadow)
    return part * (shadow + 1)


def _on_interval_of(part: Expression, shadow: Opvar) -> Expression:
    own = part._shadow
    if own is None or own.range.functions or own.source.functions:
        return part
    return attrs.evolve(part, shadow=zero(own.range, own.source, domain=shadow.domain))


def _composed(left: Expression, right: Expression) -> Expression:
    if left._shadow is None or right._shadow is None:
        return left * right
    if left._variables and right._variables:
        raise LpiError(_PRODUCT)
    left = _on_interval_of(left, right._shadow)
    right = _on_interval_of(right, left._shadow)  # type: ignore[arg-type]
    return _node(operator.matmul, (left, right), left._shadow @ right._shadow)  # type: ignore[operator]


def _trace(part: Affine) -> Affine:
    if not part.blocks.R0.is_zero:
        raise LpiError("an operator with a multiplier has no trace; make the variable with multiplier=False")
    return part.trace()


def _line_spaces(shadows: dict[tuple[int, int], Opvar], height: int, width: int) -> list[list[Space]]:
    """Return the spaces of the rows and the columns. A line that holds only scalars is one number wide."""
    counts, number = (height, width), zero(NUMBER)
    fillers = [{(k, k): number for k in range(counts[axis])} for axis in (0, 1)]
    for index, axis in ((index, axis) for index in shadows for axis in (0, 1)):
        fillers[axis].pop((index[axis],) * 2, None)
    return [line_spaces({**shadows, **fillers[axis]}, counts[axis], axis) for axis in (0, 1)]


def _joined(
    places: Sequence[tuple[int, int]], ranges: Sequence[Space], sources: Sequence[Space], *cells: Affine
) -> Affine:
    return Affine.joined(dict(zip(places, cells, strict=True)), ranges, sources)
