"""Sub-diffusion of a sine, and the four-dimensional rows of Table 1 in Zayernouri, Ainsworth and Karniadakis.

The first is caputo(u, t, 1/2) = u_xx, whose solution sin(pi x) erfcx(pi^2 sqrt(t)) is not smooth at t = 0.
The second is advection of order 1/2 in t, x, y and z, with the solution (t (1 + x) (1 + y) (1 + z))^2.4.

Run: python examples/fractional.py
"""

import warnings

import numpy as np
from scipy.special import erfcx

import galerkin
import pde

slow = pde.System("caputo(u, t, 0.5) = u_xx; u(0, t) = u(1, t) = 0; u(x, 0) = sin(pi*x)", domain=(0, 1))
u = galerkin.solve(slow, t_end=1)["u"]
print("     t     u(1/2, t)    error")
for time in (1e-8, 1e-4, 1e-2, 1):
    print(f"{time:6.0e}  {u(0.5, time):.10f}  {abs(u(0.5, time) - erfcx(np.pi**2 * time**0.5)):.1e}")

advection = pde.System(
    """
    rl(u, t, 0.5) + rl(u, x, 0.5) + rl(u, y, 0.5) + rl(u, z, 0.5) =
        gamma(3.4)/gamma(2.9)*(t*(1 + x)*(1 + y)*(1 + z))^2.4
        * (t^-0.5 + (1 + x)^-0.5 + (1 + y)^-0.5 + (1 + z)^-0.5)
    u(-1, y, z, t) = u(x, -1, z, t) = u(x, y, -1, t) = 0
    u(x, y, z, 0) = 0
    """,
    domain={"x": (-1, 1), "y": (-1, 1), "z": (-1, 1)},
)
x, y, z, t = np.ix_(*[np.linspace(-1, 1, 21)] * 3, np.linspace(0, 1, 21))
exact = (t * (1 + x) * (1 + y) * (1 + z)) ** 2.4
warnings.simplefilter("ignore", galerkin.AccuracyWarning)  # these degrees are too low for the default tol
print("\nN     error  published")
for degree, published in {2: 0.576869, 3: 0.034706, 4: 0.003990, 5: 0.0009071}.items():
    u = galerkin.solve(advection, t_end=1, degree=degree, basis="jacobi")["u"]
    print(f"{degree}  {np.abs(u(x, y, z, t) - exact).max() / exact.max():.2e}   {published:.2e}")
