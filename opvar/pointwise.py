"""An operator's value at a point inside the interval, where its kernel changes from R1 to R2."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NoReturn

import attrs
import numpy as np
import sympy

from opvar import engines, rules
from opvar.errors import OpvarError
from opvar.expressions import x
from opvar.scalars import to_number

if TYPE_CHECKING:
    from opvar.operators import Opvar


@attrs.frozen(repr=False)
class PointValue:
    """``(z, u) ↦ Q2(c) z + ∫_a^c R1(c, s) u(s) ds + ∫_c^b R2(c, s) u(s) ds``, from ``operator.at(c)``.

    It can be applied, scaled and composed. With a kernel in two pieces it is not itself an ``Opvar``,
    but each of its ``pieces`` is one.
    """

    operator: Opvar
    point: sympy.Expr

    __array_ufunc__ = None
    _op_priority = 100.0

    @property
    def pieces(self) -> tuple[Opvar, Opvar]:
        """The operators on ``(a, c)`` and on ``(c, b)`` that add up to this one. The first holds P."""
        blocks, domain = self.operator._blocks, self.operator.domain
        before, after = (rules.evaluate(blocks, self.point, triangle) for triangle in ("R1", "R2"))
        after = after._replace(P=after.P - after.P)
        return (
            self.operator._from_blocks(engines.restricted(before, (domain.lower, self.point))),
            self.operator._from_blocks(engines.restricted(after, (self.point, domain.upper))),
        )

    def __call__(self, *arguments: Any) -> Any:
        image = self.operator(*arguments)
        if isinstance(image, sympy.Expr | sympy.MatrixBase):
            return image.subs(x, self.point)
        return image(np.real(to_number(self.point)))

    def __matmul__(self, other: Any) -> Any:
        return (self.operator @ other).at(self.point)

    def __rmatmul__(self, other: Any) -> Any:
        if isinstance(other, type(self.operator)):
            self._refuse()
        return (other @ self.operator).at(self.point)

    def __mul__(self, factor: Any) -> Any:
        return (self.operator * factor).at(self.point)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Any:
        return (self.operator / divisor).at(self.point)

    def __neg__(self) -> PointValue:
        return PointValue(-self.operator, self.point)

    def __add__(self, other: Any) -> Any:
        if not (isinstance(other, PointValue) and other.point == self.point):
            self._refuse()
        return (self.operator + other.operator).at(self.point)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def _refuse(self) -> NoReturn:
        raise OpvarError(
            f"the value at {self.point} has a kernel in two pieces, so the result would be no operator "
            f"on {self.operator.domain}; work with its .pieces, which are operators on the two subintervals"
        )

    adjoint = _refuse
    H = property(_refuse)

    def __repr__(self) -> str:
        return f"{self.operator!r}.at({str(self.point)!r})"

    def __str__(self) -> str:
        return f"The sum of two pieces:\n{self.pieces[0]}\n{self.pieces[1]}"
