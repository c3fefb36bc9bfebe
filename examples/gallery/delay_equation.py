"""The delay equation z'(t) = -z(t - 1), against the method of steps and Lambert's W.

Run: python examples/gallery/delay_equation.py
"""

import math

from scipy.special import lambertw

import galerkin
import pde

system = pde.System("z_t(t) = -z(t - 1); z(0) = 1")
solution = galerkin.solve(system, t_end=5)
roots = galerkin.eigenvalues(system, k=2)

by_steps = sum((-1) ** k * (5 - (k - 1)) ** k / math.factorial(k) for k in range(6))
print(f"z(5) = {solution['z'](5):.12f}, by steps {by_steps:.12f}; rightmost roots {roots}")
assert abs(solution["z"](5) - by_steps) < 1e-10
assert abs(roots[0] - lambertw(-1)) < 1e-10
