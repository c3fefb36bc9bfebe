"""A string with a damper d at one end. Every mode decays at the rate artanh(d).

Run: python examples/gallery/boundary_damper.py
"""

import numpy as np

import galerkin
import pde

string = pde.System(
    "u_tt = u_xx; u(0, t) = 0; u_x(1, t) = -d*u_t(1, t)", domain=(0, 1), parameters={"d": 0.5}
)
for d in (0.2, 0.5, 0.8):
    rates = galerkin.eigenvalues(string.subs({"d": d}), k=4)
    print(f"d = {d}: decay rates {-rates.real}")
    assert np.allclose(-rates.real, np.arctanh(d), rtol=1e-10, atol=0)
