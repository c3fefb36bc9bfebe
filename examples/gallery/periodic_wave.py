"""A wave on a ring is back at its start after every period.

Run: python examples/gallery/periodic_wave.py
"""

import numpy as np

import galerkin
import pde

ring = pde.System(
    """
    u_tt = u_xx
    u(0, t) = u(2*pi, t)
    u_x(0, t) = u_x(2*pi, t)
    u(x, 0) = exp(sin(x))
    u_t(x, 0) = -cos(x)*exp(sin(x))
    """,
    domain=(0, "2*pi"),
)
solution = galerkin.solve(ring, t_end=20 * np.pi)

x = np.linspace(0, 2 * np.pi, 101)
error = abs(solution["u"](x, 20 * np.pi) - np.exp(np.sin(x))).max()
print(f"distance from the start after 10 periods: {error:.1e}")
assert error < 1e-10
