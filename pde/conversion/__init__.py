"""From a linear system to its partial integral equation."""

from pde.conversion.checks.redundancy import independent_conditions
from pde.conversion.pipeline import convert, to_pie
from pde.conversion.rewrites.fluxes import read_system

__all__ = ["convert", "independent_conditions", "read_system", "to_pie"]
