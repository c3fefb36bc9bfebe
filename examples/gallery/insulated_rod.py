"""A rod with insulated ends evens out and keeps its heat.

Run: python examples/gallery/insulated_rod.py
"""

import numpy as np

import galerkin
import pde

rod = pde.System(
    "u_t = u_xx; u_x(0, t) = 0; u_x(1, t) = 0; u(x, 0) = 2 + cos(pi*x)",
    domain=(0, 1),
    outputs={"heat": "integral(u(s, t), s, 0, 1)"},
)
solution = galerkin.solve(rod, t_end=1)

drift = abs(solution["heat"](np.linspace(0, 1, 11)) - 2).max()
error = abs(solution["u"](0, 0.1) - (2 + np.exp(-0.1 * np.pi**2)))
print(f"drift of the heat {drift:.1e}, error of u(0, 0.1) {error:.1e}")
assert drift < 1e-12 and error < 1e-10
