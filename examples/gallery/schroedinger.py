"""A wave packet in a harmonic well swings to the other side in half a period, and keeps its norm.

Run: python examples/gallery/schroedinger.py
"""

import numpy as np

import galerkin
import pde

well = pde.System(
    """
    1j*u_t = -u_xx/2 + x^2*u/2
    u(-9, t) = 0
    u(9, t) = 0
    u(x, 0) = exp(-(x - 1)^2/2)
    """,
    domain=(-9, 9),
)
solution = galerkin.solve(well, t_end=np.pi)

x = np.linspace(-9, 9, 401)
u = solution["u"](x, np.pi)
drift = abs(np.trapezoid(abs(u) ** 2, x) / np.sqrt(np.pi) - 1)
error = abs(u + 1j * np.exp(-((x + 1) ** 2) / 2)).max()
print(f"drift of the norm {drift:.1e}, error {error:.1e}")
assert drift < 1e-10 and error < 1e-9
