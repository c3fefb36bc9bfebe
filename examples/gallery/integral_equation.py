"""An integral equation of the second kind whose kernel has a kink. Its solution is cos(1 - x)/cos(1).

Run: python examples/gallery/integral_equation.py
"""

import numpy as np

import galerkin
import pde

equation = pde.System("u = 1 + integral(min(x, s)*u(s), s, 0, 1)", domain=(0, 1))
solution = galerkin.solve(equation)

x = np.linspace(0, 1, 11)
error = abs(solution["u"](x) - np.cos(1 - x) / np.cos(1)).max()
print(f"error {error:.1e}")
assert error < 1e-12
