"""Hold down a rod that heats itself, u_t = u_xx + 4 u, by an integrator that sets the flux at one end.

Run with: python examples/control.py. It prints the proofs and the law, and saves control.png.
"""

import galerkin
import pde

rod = pde.System(
    """
    u_t = u_xx + 4*u + w(t)
    u(0, t) = 0
    u_x(1, t) = b(t)
    b_t(t) = f(t)
    u(x, 0) = x*(2 - x)
    b(0) = 0
    """,
    domain=(0, 1),
    inputs=["w", "f"],
    outputs={"mean": "integral(u(s, t), s, 0, 1)", "effort": "0.1*f(t)"},
)
print("Open loop:", pde.stability(rod))

controller = pde.hinf_controller(rod, control="f")
print(controller.law)
print(controller)
print(controller.stability)
print("Slowest modes:", galerkin.eigenvalues(controller.closed_loop, k=2))

galerkin.solve(controller.closed_loop, t_end=2.0, tol=1e-6).plot().savefig("control.png")
