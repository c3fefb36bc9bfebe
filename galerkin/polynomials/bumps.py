"""The points to pass to ``resolve`` as ``bumps``."""

from opvar.bumps import bump_points

__all__ = ["bump_points"]
