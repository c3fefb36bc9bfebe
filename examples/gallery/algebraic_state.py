"""Cells u follow an attractant c that settles at once, so c has no time derivative.

The mode cos(pi x) grows at the rate pi^2 (12/(1 + pi^2) - 1).

Run: python examples/gallery/algebraic_state.py
"""

import numpy as np

import galerkin
import pde

cells = pde.System(
    """
    u_t = u_xx - 12*c_xx
    0 = c_xx - c + u
    u_x(0, t) = 0; u_x(1, t) = 0
    c_x(0, t) = 0; c_x(1, t) = 0
    u(x, 0) = cos(pi*x)
    """,
    domain=(0, 1),
)
solution = galerkin.solve(cells, t_end=1)

expected = np.exp(np.pi**2 * (12 / (1 + np.pi**2) - 1)) / (1 + np.pi**2)
print(f"c(0, 1) = {solution['c'](0, 1):.12f}, exactly {expected:.12f}")
assert abs(solution["c"](0, 1) - expected) < 1e-10
