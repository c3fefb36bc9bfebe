"""Example 4 of Lewis (1989): a heat equation with forcing infinite at x = 0, solved for all t > 0 at once.

The solution is t^1.5 exp(-t) x log(x). The first four rows are the thesis's Table 4.

Run: python examples/sinc.py
"""

import math
import warnings

import numpy as np

import galerkin
import pde

system = pde.System(
    """
    u_t = u_xx + t^1.5*exp(-t)*((1.5/t - 1)*x*log(x) - 1/x)
    u(0, t) = u(1, t) = 0
    u(x, 0) = 0
    """,
    domain=(0, 1),
)
warnings.simplefilter("ignore", galerkin.AccuracyWarning)  # these degrees are too low for the default tol
print("  M       h    error  published")
for degree, published in {4: "4.0e-03", 8: "1.1e-03", 16: "2.1e-04", 32: "2.6e-05", 128: ""}.items():
    sol = galerkin.solve(system, t_end=math.inf, degree=degree, alpha=0.5, beta=0.5, gamma=1, delta=1)
    h, (m_x, n_x, m_t, n_t) = sol.details["step"], sol.details["limits"]
    x = 1 / (1 + np.exp(-h * np.arange(-m_x, n_x + 1)))[:, None]
    t = np.exp(h * np.arange(-m_t, n_t + 1))
    error = np.abs(sol["u"](x, t) - t**1.5 * np.exp(-t) * x * np.log(x)).max()
    print(f"{degree:3}  {h:.4f}  {error:.1e}    {published}")
