"""A heater at one end, driven by a sensor inside. The rates -k^2 solve k sin(k) = g cos(0.3 k).

Run: python examples/gallery/thermostat.py
"""

import numpy as np

import galerkin
import pde

room = pde.System("u_t = u_xx; u_x(0, t) = 0; u_x(1, t) = -g*u(0.3, t)", domain=(0, 1), parameters={"g": 2})
rates = galerkin.eigenvalues(room, k=3)

k = np.sqrt(-rates)
print("rates:", rates)
assert len(k) == 3 and np.allclose(k * np.sin(k), 2 * np.cos(0.3 * k), rtol=1e-9, atol=0)
