"""A cantilever that carries a mass as heavy as itself. Its frequencies b^2 solve the equation below.

Run: python examples/gallery/tip_mass.py
"""

import numpy as np

import galerkin
import pde

beam = pde.System(
    """
    u_tt = -u_xxxx
    u(0, t) = 0
    u_x(0, t) = 0
    u_xx(1, t) = 0
    u_xxx(1, t) = u_tt(1, t)
    """,
    domain=(0, 1),
)
rates = galerkin.eigenvalues(beam, k=6)

b = np.sqrt(rates.imag[rates.imag > 0])
residual = 1 / np.cosh(b) + np.cos(b) + b * (np.cos(b) * np.tanh(b) - np.sin(b))
print("frequencies:", b**2)
assert len(b) == 3 and abs(residual).max() < 1e-9
