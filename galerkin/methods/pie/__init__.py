"""The method "pie": a Galerkin method on the partial integral equation, after Peet and Peet (2024)."""

from galerkin.methods.pie.method import discretize
from galerkin.methods.pie.problem import prepare, prepare_pie

__all__ = ["discretize", "prepare", "prepare_pie"]
