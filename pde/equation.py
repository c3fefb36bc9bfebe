"""One equation of a system."""

from functools import cached_property

import attrs
import sympy

from opvar.errors import ExpressionError
from opvar.expressions.normal_form import negated, total
from opvar.expressions.tokens import quote
from pde.errors import EquationError, PdeError


@attrs.frozen
class Equation:
    """An equation's two sides, and its text as typed, for messages."""

    text: str = attrs.field(eq=False)
    lhs: sympy.Expr
    rhs: sympy.Expr

    @cached_property
    def residual(self) -> sympy.Expr:
        return total([self.lhs, negated(self.rhs)])


class naming:
    """Within this context, an error gets the text of its equation in front."""

    def __init__(self, text: str) -> None:
        self.text = text

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if isinstance(error, ExpressionError):
            raise EquationError(f"in {quote(self.text)}: {error.cause}", error.remedy) from None
        if isinstance(error, PdeError):
            error.cause = f"in {quote(self.text)}: {error.cause}"
