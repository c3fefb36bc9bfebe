"""The method "pie": a Galerkin method on the partial integral equation, after Peet and Peet (2024)."""

from galerkin.methods.pie.method import misfit, solve

__all__ = ["misfit", "solve"]
