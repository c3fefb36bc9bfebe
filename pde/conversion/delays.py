"""Moved."""

from pde.conversion.rewrites.delays import as_transport
from pde.conversion.rewrites.delays import record_delays as noted

__all__ = ["as_transport", "noted"]
