"""One equation of a system."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import attrs
import sympy

from opvar.errors import ExpressionError
from opvar.expressions.shortcuts import negated, total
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


@contextmanager
def naming(text: str) -> Iterator[None]:
    """Put the text of an equation in front of any error raised about it."""
    try:
        yield
    except ExpressionError as error:
        raise EquationError(f"in {quote(text)}: {error}") from None
    except PdeError as error:
        raise type(error)(f"in {quote(text)}: {error}") from None
