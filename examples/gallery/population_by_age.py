"""A population by age x, whose births are an integral boundary condition.

Its growth rate r solves Lotka's equation: the integral of 6 x exp(-(r + 1/2) x) over the ages is 1.

Run: python examples/gallery/population_by_age.py
"""

import numpy as np
from scipy.integrate import quad

import galerkin
import pde

population = pde.System("u_t + u_x = -u/2; u(0, t) = integral(6*s*u(s, t), s, 0, 1)", domain=(0, 1))
(r,) = galerkin.eigenvalues(population, k=1).real

births = quad(lambda x: 6 * x * np.exp(-(r + 0.5) * x), 0, 1)[0]
print(f"growth rate {r:.12f}, Lotka's integral {births:.12f}")
assert abs(births - 1) < 1e-10
