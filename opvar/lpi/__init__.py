"""Linear inequalities between partial integral operators, solved and then checked."""

from opvar.lpi.errors import LpiError
from opvar.lpi.expressions import Expression
from opvar.lpi.norms import norm_bound
from opvar.lpi.program import Program
from opvar.lpi.solution import Solution

__all__ = ["Expression", "LpiError", "Program", "Solution", "norm_bound"]
