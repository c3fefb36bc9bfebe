"""A rod driven at one end and measured at the other. Its transfer function is 1/cosh(sqrt(s)).

Run: python examples/gallery/inputs_and_outputs.py
"""

import numpy as np

import galerkin
import pde

plant = pde.System(
    "u_t = u_xx; u(0, t) = w(t); u_x(1, t) = 0; u(x, 0) = 0",
    domain=(0, 1),
    inputs=["w"],
    outputs={"y": "u(1, t)"},
)
step = galerkin.solve(plant, t_end=1, inputs={"w": "1"})["y"](1)
gain = galerkin.transfer_function(plant)(2j).item()

k = np.pi * (np.arange(5) + 0.5)
print(f"step response at t = 1: {step:.10f}; gain at frequency 2: {gain:.10f}")
assert abs(step - (1 - np.sum(2 * np.sin(k) / k * np.exp(-(k**2))))) < 1e-9
assert abs(gain - 1 / np.cosh(np.sqrt(2j))) < 1e-10
