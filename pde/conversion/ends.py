"""Moved."""

from pde.conversion.rewrites.ends import without_poles

__all__ = ["without_poles"]
