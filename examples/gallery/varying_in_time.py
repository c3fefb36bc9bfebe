"""A diffusivity and a Robin condition that vary in time.

The solution is x^2 + 2 T + 1, where T = t + 1 - cos(t) is the integral of the diffusivity.

Run: python examples/gallery/varying_in_time.py
"""

import numpy as np

import galerkin
import pde

rod = pde.System(
    """
    u_t = (1 + sin(t))*u_xx
    u_x(0, t) = 0
    u_x(1, t) = u(1, t)/(2 + t - cos(t))
    u(x, 0) = x^2 + 1
    """,
    domain=(0, 1),
)
solution = galerkin.solve(rod, t_end=2)

x = np.linspace(0, 1, 11)
error = abs(solution["u"](x, 2) - (x**2 + 2 * (3 - np.cos(2)) + 1)).max()
print(f"error {error:.1e}")
assert error < 1e-9
