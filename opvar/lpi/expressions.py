"""Expressions in decision variables. They are formulas until the search has chosen a degree."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import attrs

from opvar import operands
from opvar.building import block, identity, line_spaces, zero
from opvar.checker.enclosed import Enclosed
from opvar.checker.operators import is_zero
from opvar.lpi import work
from opvar.lpi.affine import Affine
from opvar.lpi.errors import LpiError
from opvar.lpi.operations import (
    ADD,
    ADJOINT,
    COMPOSE,
    NEGATE,
    NUMBER,
    TIMES,
    TRACE,
    Constant,
    Operation,
    joining,
    on_one_interval,
    selecting,
)
from opvar.lpi.variables import Variable
from opvar.operators import Opvar
from opvar.scalars import is_scalar, to_exact
from opvar.spaces import Space
from opvar.support.budget import Budget

# A skew part past this relative size is a mistake, and not rounding.
SKEW = 1e-8
Value = TypeVar("Value")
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

    _rule: Variable | Constant | Operation
    _parts: tuple[Expression, ...]
    # The zero operator of the same shape, on which the algebra checks each step. A scalar has none.
    _shape: Opvar | None
    _variables: frozenset[Variable] = frozenset()

    __array_ufunc__ = None
    _op_priority = 101.0
    __iter__ = None

    def __add__(self, other: Any) -> Expression:
        if not _is_operand(other):
            return NotImplemented
        left, right = self, _read(other) if is_scalar(other) or not operands.is_matrix(other) else None
        if right is None:
            right = _matrix(other) if self._shape is None else constant(self._shape + other)
        if left._shape is not None or right._shape is not None:
            left, right = _beside(left, right._shape), _beside(right, left._shape)
            left._shape + right._shape  # type: ignore[operator]
        return _node(ADD, (left, right), left._shape)

    __radd__ = __add__

    def __neg__(self) -> Expression:
        return _node(NEGATE, (self,), self._shape)

    def __pos__(self) -> Expression:
        return self

    def __sub__(self, other: Any) -> Expression:
        return -(-self + other) if _is_operand(other) else NotImplemented

    def __rsub__(self, other: Any) -> Expression:
        return (-self).__add__(other)

    def __mul__(self, other: Any) -> Expression:
        if not _is_operand(other):
            return NotImplemented
        scaled, factor = sorted((self, _read(other)), key=lambda part: part._shape is None)
        if scaled._variables and factor._variables:
            raise LpiError(_PRODUCT)
        if factor._shape is not None:
            raise operands.ProductError("* is for scalars; compose operators with @")
        return _node(TIMES, (scaled, factor), scaled._shape)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Expression:
        if not is_scalar(other) or other == 0:
            raise LpiError("an expression can be divided only by a number that is not zero")
        return self * (1 / to_exact(other))

    def __rtruediv__(self, other: Any) -> Expression:
        raise LpiError("division by a decision variable is not linear; multiply through by it")

    def __pow__(self, exponent: Any) -> Expression:
        if is_scalar(exponent) and exponent == 1:
            return self
        raise LpiError(_PRODUCT)

    def __matmul__(self, other: Any) -> Expression:
        if self._shape is not None and operands.is_matrix(other):
            other = identity(self._shape.source, domain=self._shape.domain) @ other
        return _composed(self, _read(other)) if _is_operand(other) else NotImplemented

    def __rmatmul__(self, other: Any) -> Expression:
        if self._shape is not None and operands.is_matrix(other):
            other = other @ identity(self._shape.range, domain=self._shape.domain)
        return _composed(_read(other), self) if _is_operand(other) else NotImplemented

    def adjoint(self) -> Expression:
        """Return the adjoint."""
        return _node(ADJOINT, (self,), self._shape and self._shape.H)

    H = property(adjoint)

    def trace(self) -> Expression:
        """Return the trace, a scalar. The operator must have no multiplier."""
        if self._shape is None:
            return self
        operands.require_square(self._shape._blocks, "a trace")
        return _node(TRACE, (self,), None)

    def __getitem__(self, key: Any) -> Expression:
        if self._shape is None:
            raise LpiError("a scalar has no rows or columns")
        rows, columns = operands.selection(key, self._shape.range, self._shape.source)
        return _node(selecting(rows, columns), (self,), self._shape[key])

    @staticmethod
    def _block(rows: Sequence[Sequence[Any]]) -> Expression:
        """Do the work of ``opvar.block`` for a table that holds an expression."""
        given = {(i, j): cell for i, row in enumerate(rows) for j, cell in enumerate(row) if cell is not None}
        cells = {index: _read(cell) for index, cell in given.items() if not (is_scalar(cell) and cell == 0)}
        shapes = {index: cell._shape for index, cell in cells.items() if cell._shape is not None}
        domain = next((shape.domain for shape in shapes.values()), (0, 1))
        ranges, sources = _line_spaces(shapes, len(rows), len(rows[0]))
        table = [[zero(down, across, domain=domain) for across in sources] for down in ranges]
        for i, j in cells:
            cells[i, j] = cells[i, j] + table[i][j]
        return _node(joining(tuple(cells), ranges, sources), tuple(cells.values()), block(table))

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
        shape = self._shape
        kind = "scalar" if shape is None else f"operator from {shape.source} to {shape.range}"
        return f"<Expression: {kind}, in {len(self._variables)} variable(s)>"


@attrs.frozen(eq=False)
class Constraint:
    """``expression >= 0``, ``> 0`` (coercive) or ``== 0``."""

    expression: Expression
    relation: str

    @property
    def space(self) -> Space:
        """Where an inequality's operator acts."""
        return NUMBER if self.expression._shape is None else self.expression._shape.range

    @property
    def is_known(self) -> bool:
        """Whether it holds no variable, and is an equality or compares self-adjoint operators."""
        if self.expression._variables:
            return False
        F = evaluate([self.expression], {}, Budget())[0]
        skew, size = (
            (part.magnitudes(1).max(initial=0) for part in (F - F.H, F)) if self.relation != "==" else (0, 0)
        )
        return bool(skew <= SKEW * size)

    def __bool__(self) -> bool:
        raise LpiError(
            "a constraint is neither true nor false: pass it to Program.require, and write a <= X <= b as two"
        )


def constant(value: Opvar | Enclosed) -> Expression:
    """Return an operator as an expression."""
    return Expression(Constant.of(value), (), zero(value.range, value.source, domain=value.domain))


def _node(rule: Operation, parts: tuple[Expression, ...], shape: Opvar | None) -> Expression:
    return Expression(rule, parts, shape, frozenset().union(*(part._variables for part in parts)))


def _is_operand(value: Any) -> bool:
    return isinstance(value, Expression | Opvar | Enclosed) or is_scalar(value) or operands.is_matrix(value)


def _read(value: Any) -> Expression:
    if isinstance(value, Expression | Opvar | Enclosed):
        return value if isinstance(value, Expression) else constant(value)
    if is_scalar(value):
        return Expression(Constant.of(Opvar(P=to_exact(value))), (), None)
    if operands.is_matrix(value):
        return _matrix(value)
    raise LpiError(f"a {type(value).__name__} cannot stand in an expression; give an Opvar or a number")


def _matrix(value: Any) -> Expression:
    return constant(Opvar(P=value))


def _beside(part: Expression, shape: Opvar | None) -> Expression:
    """Read a scalar as that multiple of the identity, and a matrix on the interval of its neighbour."""
    if shape is None:
        return part
    if part._shape is not None:
        return _on_interval_of(part, shape)
    if isinstance(part._rule, Constant) and is_zero(part._rule.exact.polynomial):
        return constant(shape)
    return part * (shape + 1)


def _on_interval_of(part: Expression, shape: Opvar) -> Expression:
    own = part._shape
    if own is None or own.range.functions or own.source.functions:
        return part
    return attrs.evolve(part, shape=zero(own.range, own.source, domain=shape.domain))


def _composed(left: Expression, right: Expression) -> Expression:
    if left._shape is None or right._shape is None:
        return left * right
    if left._variables and right._variables:
        raise LpiError(_PRODUCT)
    left = _on_interval_of(left, right._shape)
    right = _on_interval_of(right, left._shape)  # type: ignore[arg-type]
    return _node(COMPOSE, (left, right), left._shape @ right._shape)  # type: ignore[operator]


def _line_spaces(shapes: dict[tuple[int, int], Opvar], height: int, width: int) -> list[list[Space]]:
    """Return the spaces of the rows and the columns. A line that holds only scalars is one number wide."""
    counts, number = (height, width), zero(NUMBER)
    fillers = [{(k, k): number for k in range(counts[axis])} for axis in (0, 1)]
    for index, axis in ((index, axis) for index in shapes for axis in (0, 1)):
        fillers[axis].pop((index[axis],) * 2, None)
    return [line_spaces({**shapes, **fillers[axis]}, counts[axis], axis) for axis in (0, 1)]


def evaluate(roots: Sequence[Expression], values: Mapping[Variable, Affine], budget: Budget) -> list[Affine]:
    """Return the expressions in floats, with an operator in place of each variable."""

    def value(rule: Any, parts: Sequence[Affine]) -> Affine:
        if isinstance(rule, Operation):
            budget.spend(work.of_product(*parts) if rule == COMPOSE else 0.0)
            return rule.in_floats(*parts)
        return values[rule] if isinstance(rule, Variable) else rule.floats

    return _folded(roots, value)


def evaluate_exactly(root: Expression, values: Mapping[Variable, Enclosed], bounds: bool = True) -> Enclosed:
    """Return an expression exactly; without `bounds`, only the polynomials that stand in for formulas."""

    def value(rule: Any, parts: Sequence[Enclosed]) -> Enclosed:
        if isinstance(rule, Operation):
            return rule.exactly(*on_one_interval(parts))
        if isinstance(rule, Variable):
            return values[rule]
        return rule.exact if bounds else attrs.evolve(rule.exact, terms=())

    return _folded([root], value)[0]


def constants(roots: Sequence[Expression]) -> list[Constant]:
    """Return the known operators in the expressions."""
    return [node._rule for node in _ordered(roots) if isinstance(node._rule, Constant)]


def _folded(roots: Sequence[Expression], value: Callable[[Any, list[Value]], Value]) -> list[Value]:
    done: dict[int, Value] = {}
    for node in _ordered(roots):
        done[id(node)] = value(node._rule, [done[id(part)] for part in node._parts])
    return [done[id(root)] for root in roots]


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
