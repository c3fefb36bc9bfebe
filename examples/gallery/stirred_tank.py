"""A slab heats a stirred tank: an ODE state at one end. The rates -k^2 solve k tan(k) = 1.

Run: python examples/gallery/stirred_tank.py
"""

import numpy as np

import galerkin
import pde

slab = pde.System(
    """
    u_t = u_xx
    z_t(t) = -u_x(1, t)
    u(0, t) = 0
    u(1, t) = z(t)
    """,
    domain=(0, 1),
)
rates = galerkin.eigenvalues(slab, k=3)

k = np.sqrt(-rates.real)
print("rates:", rates, "  k tan(k):", k * np.tan(k))
assert np.allclose(k * np.tan(k), 1, rtol=1e-9, atol=0)
