"""Operators as matrices on polynomial coefficients."""
