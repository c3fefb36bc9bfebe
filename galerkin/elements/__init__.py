"""The method "elements": Chebyshev elements for nonlinear parabolic systems, after Berzins and Dew (1981)."""

from galerkin.elements.method import misfit, solve

__all__ = ["misfit", "solve"]
