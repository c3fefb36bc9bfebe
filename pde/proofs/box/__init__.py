"""Proofs for systems in several space variables and for delayed fields; see docs/internals/checker.md."""

from pde.proofs.box.files import witness_from_data
from pde.proofs.box.questions import applies, search

__all__ = ["applies", "search", "witness_from_data"]
