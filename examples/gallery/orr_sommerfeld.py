"""Plane Poiseuille flow at Re = 10000 and wavenumber 1: an operator on the time derivative, complex.

The one unstable mode grows at the rate 0.00373967 - 0.23752649j.

Run: python examples/gallery/orr_sommerfeld.py
"""

import galerkin
import pde

flow = pde.System(
    """
    u_xxt - u_t = (u_xxxx - 2*u_xx + u)/Re - 1j*((1 - x^2)*(u_xx - u) + 2*u)
    u(-1, t) = 0
    u(1, t) = 0
    u_x(-1, t) = 0
    u_x(1, t) = 0
    """,
    domain=(-1, 1),
    parameters={"Re": 10000},
)
rates = galerkin.eigenvalues(flow, k=3)

print("growth rates:", rates)
assert abs(rates[0] - (0.00373967 - 0.23752649j)) < 1e-8
