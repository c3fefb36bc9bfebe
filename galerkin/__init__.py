"""Matrices and numbers: discretize operators, solve systems, and find their spectra."""

from galerkin.analysis.state_space import state_space
from galerkin.analysis.transfer import TransferFunction, transfer_function
from galerkin.eigen import eigenpairs, eigenvalues
from galerkin.errors import AccuracyWarning, GalerkinError, MethodError, SolveError
from galerkin.matrices.coefficients import from_coefficients, to_coefficients
from galerkin.matrices.discretize import discretize
from galerkin.plots.diagnostics import plot_convergence, plot_sparsity
from galerkin.solution import Solution, load
from galerkin.solve import solve
from galerkin.spectra.norms import norm, singular_values, svd

__all__ = [
    "AccuracyWarning",
    "GalerkinError",
    "MethodError",
    "Solution",
    "SolveError",
    "TransferFunction",
    "discretize",
    "eigenpairs",
    "eigenvalues",
    "from_coefficients",
    "load",
    "norm",
    "plot_convergence",
    "plot_sparsity",
    "singular_values",
    "solve",
    "state_space",
    "svd",
    "to_coefficients",
    "transfer_function",
]
