"""Heat with a feedback that acts half a time unit late. With r = q^2, q sinh(q) = -exp(-r/2).

Run: python examples/gallery/delayed_feedback.py
"""

import numpy as np

import galerkin
import pde

rod = pde.System("u_t = u_xx; u_x(0, t) = 0; u_x(1, t) = -u(0, t - 0.5)", domain=(0, 1))
r = galerkin.eigenvalues(rod, k=4)

q = np.sqrt(r)
print("rightmost roots:", r)
assert len(r) == 4 and np.allclose(q * np.sinh(q), -np.exp(-r / 2), rtol=1e-9, atol=0)
