"""The method "elements": Chebyshev elements for nonlinear parabolic systems, after Berzins and Dew (1981)."""

from galerkin.methods.elements.method import solve
from galerkin.methods.elements.reduction import misfit

__all__ = ["misfit", "solve"]
