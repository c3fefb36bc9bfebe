"""The method "sinc": a space-time Sinc-Galerkin method for the heat equation, after Lewis (1989)."""

from galerkin.methods.sinc.method import discretize, prepare

__all__ = ["discretize", "prepare"]
