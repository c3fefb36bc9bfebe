"""A discrete, a neutral and a distributed delay in one equation, and its characteristic roots.

Run: python examples/gallery/mixed_delays.py
"""

import numpy as np

import galerkin
import pde

system = pde.System("z_t(t) - 0.2*z_t(t - 0.5) = -3*z(t - 1) + integral(z(t - s), s, 0, 2)")
r = galerkin.eigenvalues(system, k=4)

residual = r * (1 - 0.2 * np.exp(-r / 2)) + 3 * np.exp(-r) - (1 - np.exp(-2 * r)) / r
print("rightmost roots:", r)
assert len(r) == 4 and abs(residual).max() < 1e-9
