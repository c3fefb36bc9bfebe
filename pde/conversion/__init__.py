"""From a linear system to its partial integral equation."""

from pde.conversion.checks.redundancy import independent_conditions
from pde.conversion.pipeline import convert, to_pie
from pde.conversion.reading import Declarations

__all__ = ["Declarations", "convert", "independent_conditions", "to_pie"]
