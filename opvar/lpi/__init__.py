"""Linear inequalities between partial integral operators, solved in floats and then checked exactly."""

from opvar.lpi.errors import LpiError
from opvar.lpi.expressions import Expression
from opvar.lpi.program import Program
from opvar.lpi.questions import norm_bound, prove_positive
from opvar.lpi.solution import Solution

__all__ = ["Expression", "LpiError", "Program", "Solution", "norm_bound", "prove_positive"]
