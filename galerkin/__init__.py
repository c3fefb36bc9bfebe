"""Matrices and numbers: discretize operators, solve systems, and find their spectra."""

from galerkin.errors import AccuracyWarning, GalerkinError, MethodError, SolveError
from galerkin.solution import Solution

__all__ = ["AccuracyWarning", "GalerkinError", "MethodError", "Solution", "SolveError"]
