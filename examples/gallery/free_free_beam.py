"""A beam with both ends free: two rigid motions, then the roots of cos(b) cosh(b) = 1.

Run: python examples/gallery/free_free_beam.py
"""

import numpy as np
from scipy.optimize import brentq

import galerkin
import pde

beam = pde.System(
    "u_tt = -u_xxxx; u_xx(0, t) = 0; u_xxx(0, t) = 0; u_xx(1, t) = 0; u_xxx(1, t) = 0", domain=(0, 1)
)
rates = galerkin.eigenvalues(beam, k=8)

frequencies = rates.imag[rates.imag > 1]
expected = [brentq(lambda b: np.cos(b) * np.cosh(b) - 1, b, b + 1) ** 2 for b in (4, 7)]
print("frequencies:", frequencies)
assert np.allclose(frequencies, expected, rtol=1e-10, atol=0)
