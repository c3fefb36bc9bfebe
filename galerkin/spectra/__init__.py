"""Norms, singular values and eigenvalues, of operators and of systems, converged without a given degree."""
