"""Operators on a box: sums of tensor products of operators in one variable."""
