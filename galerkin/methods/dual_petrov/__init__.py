"""The dual-Petrov-Galerkin method of Shen and Wang (2007) for ``u_t + (a u)_x + b u = f``."""

from galerkin.methods.dual_petrov.method import discretize
from galerkin.methods.dual_petrov.model import prepare

__all__ = ["discretize", "prepare"]
