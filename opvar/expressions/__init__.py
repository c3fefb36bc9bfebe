"""Formulas: from text to SymPy without running any code, and from SymPy to NumPy."""

from opvar.expressions.features import breakpoints
from opvar.expressions.formulas import parse_expression
from opvar.expressions.numeric import vectorize
from opvar.expressions.symbols import s, t, x
from opvar.expressions.text import to_text

__all__ = ["breakpoints", "parse_expression", "s", "t", "to_text", "vectorize", "x"]
