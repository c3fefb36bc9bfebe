"""Linear systems on a box, by Galerkin's method in tensor products of polynomials and Radau steps in time."""

from galerkin.methods.tensor.method import discretize, prepare

__all__ = ["discretize", "prepare"]
