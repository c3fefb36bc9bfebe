"""The heat equation with boundary data that change in time: Example 1a of Peet and Peet (2024).

    u_t = nu u_xx on [-1, 1], with u given at the left end and u_x at the right end.

Run with ``python examples/heat.py``, or ``make demo``. It prints the partial integral equation and the error
against the exact solution, and saves a picture as heat.png.
"""

import numpy as np

import galerkin
import pde

heat = pde.System(
    """
    u_t = nu*u_xx
    u(-1, t) = sin(pi/8 - k)*exp(-nu*k^2*t)
    u_x(1, t) = k*cos(pi/8 + k)*exp(-nu*k^2*t)
    u(x, 0) = sin(k*x + pi/8)
    """,
    domain=(-1, 1),
    parameters={"nu": 0.5, "k": "5*pi/4"},
)
print(heat.to_pie())

solution = galerkin.solve(heat, t_end=0.1, tol=1e-12)
print(f"\n{solution}")

k = 5 * np.pi / 4
xs, ts = np.linspace(-1, 1, 201)[:, None], np.linspace(0, 0.1, 101)
exact = np.sin(k * xs + np.pi / 8) * np.exp(-0.5 * k**2 * ts)
print(f"Largest error against the exact solution: {np.abs(solution['u'](xs, ts) - exact).max():.1e}")

solution.plot().savefig("heat.png", dpi=150)
print("Saved heat.png")
