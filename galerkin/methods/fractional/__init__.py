"""The method "fractional": spectral bases on a box, after Zayernouri, Ainsworth and Karniadakis."""

from galerkin.methods.fractional.method import discretize, prepare

__all__ = ["discretize", "prepare"]
