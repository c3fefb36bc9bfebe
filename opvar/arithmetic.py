"""Python's arithmetic signs for operators."""

import numbers
from typing import Any, Self

from opvar import engines, operands, rules
from opvar.errors import OpvarError
from opvar.origins import recorded
from opvar.rules import Blocks
from opvar.scalars import is_scalar


class Arithmetic:
    """The signs ``+ - * / @ **`` of a value that is made of six blocks."""

    __slots__ = ()

    @classmethod
    def _from_blocks(cls, blocks: Blocks) -> Self:
        raise NotImplementedError

    @property
    def _blocks(self) -> Blocks:
        raise NotImplementedError

    def inverse(self) -> Self:
        """Return the inverse, which a negative power needs."""
        raise NotImplementedError

    @recorded
    def __add__(self, other: Any) -> Self:
        """Add an operator, a constant matrix, or a number that stands for a multiple of the identity."""
        blocks = other._blocks if isinstance(other, Arithmetic) else operands.summand(other, self._blocks)
        if blocks is None:
            return NotImplemented
        own = self._blocks
        if (blocks.range, blocks.source) != (own.range, own.source):
            raise OpvarError(
                f"cannot add operators of different shapes: one maps {own.source} to {own.range}, "
                f"the other {blocks.source} to {blocks.range}"
            )
        return self._from_blocks(rules.add(*engines.unify([own, blocks])))

    __radd__ = __add__

    @recorded
    def __neg__(self) -> Self:
        return self._from_blocks(self._blocks.map(lambda kernel: -kernel))

    def __pos__(self) -> Self:
        return self

    def __sub__(self, other: Any) -> Self:
        if isinstance(other, Arithmetic):
            return self + -other
        negated = (-self).__add__(other)
        return NotImplemented if negated is NotImplemented else -negated

    def __rsub__(self, other: Any) -> Self:
        return (-self).__add__(other)

    @recorded
    def __mul__(self, other: Any) -> Self:
        """Multiply by a scalar. A constant matrix times a scalar operator is a matrix of its multiples."""
        if isinstance(other, Arithmetic):
            raise operands.ProductError("* is for scalars", "compose operators with @")
        if is_scalar(other):
            return self._from_blocks(engines.scale(self._blocks, other))
        if operands.is_matrix(other):
            return self._from_blocks(operands.multiples(other, self._blocks))
        return NotImplemented

    __rmul__ = __mul__

    @recorded
    def __truediv__(self, other: Any) -> Self:
        if isinstance(other, Arithmetic):
            raise operands.ProductError("/ is for scalars", "write A @ B.inverse()")
        if not is_scalar(other):
            return NotImplemented
        return self._from_blocks(engines.scale(self._blocks, other, divide=True))

    @recorded
    def __matmul__(self, other: Any) -> Self:
        """Compose: ``(A @ B)(u) == A(B(u))``. A constant matrix acts on the components."""
        right = (
            other._blocks
            if isinstance(other, Arithmetic)
            else operands.factor(other, self._blocks.source, self._blocks, 0)
        )
        return NotImplemented if right is None else self._from_blocks(operands.compose(self._blocks, right))

    @recorded
    def __rmatmul__(self, other: Any) -> Self:
        left = operands.factor(other, self._blocks.range, self._blocks, 1)
        return NotImplemented if left is None else self._from_blocks(operands.compose(left, self._blocks))

    def __pow__(self, exponent: int) -> Self:
        if not isinstance(exponent, numbers.Integral) or abs(exponent) > operands.MAX_POWER:
            raise OpvarError(f"a power must be a whole number up to {operands.MAX_POWER}, not {exponent!r}")
        operands.require_square(self._blocks, "a power")
        if exponent == 0:
            unit = engines.identity_blocks(self._blocks.range, self._blocks.P.domain)
            return self._from_blocks(engines.convert(unit, type(self._blocks.P)))
        # One factor at a time: squaring would cancel more digits in floating point.
        result = base = self if exponent > 0 else self.inverse()
        for _ in range(abs(exponent) - 1):
            result = base @ result
        return result
