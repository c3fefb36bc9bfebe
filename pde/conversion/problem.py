"""Moved to rows.py."""

from pde.conversion.rows import ONE, ZERO, Interval, Row, Term, Variable, integrated
from pde.conversion.rows import LinearSystem as Problem

__all__ = ["ONE", "ZERO", "Interval", "Problem", "Row", "Term", "Variable", "integrated"]
