"""A square membrane with three fixed edges and a free one: its modes, and its motion after a push.

Run: python examples/membrane.py
"""

import numpy as np

import galerkin
import pde

membrane = pde.System(
    """
    u_tt = u_xx + u_yy
    u(0, y, t) = u(x, 0, t) = u(x, 1, t) = 0
    u_x(1, y, t) = 0
    u(x, y, 0) = 0
    u_t(x, y, 0) = sin(pi*x/2)^5*sin(pi*y)^3
    """,
    domain={"x": (0, 1), "y": (0, 1)},
)

values, modes = galerkin.eigenpairs(membrane, k=6)
print("frequencies / pi:", (values.imag[values.imag > 0] / np.pi).round(10))
print("exact:           ", np.hypot([0.5, 1.5, 0.5], [1, 1, 2]).round(10))

motion = galerkin.solve(membrane, t_end=2)
print(motion)

modes[2].plot(part="real").savefig("membrane_mode.png", dpi=150)
motion.plot(times=[0.25, 0.75, 1.25, 1.75]).savefig("membrane.png", dpi=150)
print("Saved membrane_mode.png and membrane.png")
