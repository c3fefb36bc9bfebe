"""Systems of equations as written on paper, and their partial integral equations."""

from pde.conversion.explain import explain_conversion
from pde.errors import EquationError, IllPosedError, PdeError, UnsupportedError
from pde.pie import Pie
from pde.system import System

__all__ = [
    "EquationError",
    "IllPosedError",
    "PdeError",
    "Pie",
    "System",
    "UnsupportedError",
    "explain_conversion",
]
