"""A cylinder cools at the squared zeros of J0, a sphere at (k pi)^2. The centre needs no condition.

Run: python examples/gallery/cylinder_and_sphere.py
"""

import numpy as np
from scipy.special import jn_zeros

import galerkin
import pde

body = pde.System("u_t = u_xx + m*u_x/x; u(1, t) = 0", domain=(0, 1), parameters={"m": 1})
cylinder = galerkin.eigenvalues(body, k=4)
sphere = galerkin.eigenvalues(body.subs({"m": 2}), k=4)

print(f"cylinder: {cylinder}\nsphere:   {sphere}")
assert np.allclose(cylinder, -(jn_zeros(0, 4) ** 2), rtol=1e-10, atol=0)
assert np.allclose(sphere, -((np.pi * np.arange(1, 5)) ** 2), rtol=1e-10, atol=0)
