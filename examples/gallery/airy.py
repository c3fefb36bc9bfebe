"""A steady problem with a turning point: 1e-6 u'' = x u, solved by Ai(100 x).

Run: python examples/gallery/airy.py
"""

import numpy as np
from scipy.special import airy

import galerkin
import pde

system = pde.System("1e-6*u_xx - x*u = 0; u(-1) = airyai(-100); u(1) = airyai(100)", domain=(-1, 1))
solution = galerkin.solve(system)

x = np.linspace(-1, 1, 2001)
error = abs(solution["u"](x) - airy(100 * x)[0]).max()
print(f"degree {solution.degree}, error {error:.1e}")
assert error < 1e-9
