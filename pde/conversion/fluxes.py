"""Moved."""

from pde.conversion.rewrites.fluxes import read_system

__all__ = ["read_system"]
