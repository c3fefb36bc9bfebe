"""The method "elements": Chebyshev elements for nonlinear parabolic systems, after Berzins and Dew (1981)."""

from galerkin.methods.elements.method import discretize
from galerkin.methods.elements.scope import prepare

__all__ = ["discretize", "prepare"]
