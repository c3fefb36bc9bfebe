"""From a linear system to its partial integral equation."""

from pde.conversion.pipeline import convert, to_pie
from pde.conversion.reading import Declarations

__all__ = ["Declarations", "convert", "to_pie"]
