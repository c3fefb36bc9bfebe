"""Heuristics that propose witnesses. Nothing here is trusted: `pde.proofs.claims` and the checker decide."""
