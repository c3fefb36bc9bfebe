"""Chebyshev and Legendre series: the tools that every method shares."""
