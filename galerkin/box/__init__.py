"""Galerkin's method on a box, in tensor products of polynomials: for simulation, spectra and responses."""
