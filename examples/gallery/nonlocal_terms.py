"""Diffusion with a Volterra term, a Fredholm term and a boundary value in the equation.

The coefficients are chosen so that the solution is exp(x - t).

Run: python examples/gallery/nonlocal_terms.py
"""

import numpy as np

import galerkin
import pde

system = pde.System(
    """
    u_t = u_xx - (2 + x)*u + integral(exp(x - s)*u(s, t), s, 0, x) + integral(s*u(s, t), s, 0, 1) - u(0, t)
    u(0, t) = exp(-t)
    u_x(1, t) = u(1, t)
    u(x, 0) = exp(x)
    """,
    domain=(0, 1),
)
solution = galerkin.solve(system, t_end=1)

x = np.linspace(0, 1, 11)
error = abs(solution["u"](x, 1) - np.exp(x - 1)).max()
print(f"error {error:.1e}")
assert error < 1e-10
