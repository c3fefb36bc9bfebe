"""Berzins and Dew (1981): the errors of their Tables 1 and 2, their problem (6.1), and a steep Burgers front.

Run with ``python examples/elements.py``. It prints the figures and saves elements.png.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import galerkin
import pde


def eigenvalue_errors(m, shape, wavenumbers):
    """Return the relative errors of three decay rates on one element of degree 8."""
    snapshots = []
    for k in wavenumbers:
        text = f"u_t = dx(x^m*u_x)/x^m; u_x(0, t) = 0; u(1, t) = 0; u(x, 0) = {shape}(k*x)"
        mode = pde.System(text, (0, 1), parameters={"m": m, "k": k})
        with warnings.catch_warnings(
            action="ignore", category=galerkin.AccuracyWarning
        ):  # degree 8 misses tol
            u = galerkin.solve(mode, 0.2, method="elements", degree=8, tol=1e-12)["u"]
        snapshots.append(u(np.linspace(0, 0.9, 10), [[0.15], [0.2]]))
    early, late = np.transpose(snapshots, (1, 2, 0))
    rates = np.sort(-np.log(np.linalg.eigvals(np.linalg.lstsq(early, late)[0])) / 0.05)
    return np.abs(rates / wavenumbers**2 - 1)


for title, m, shape, first, published in [
    ("Table 1 (b)(ii)", 0, "cos", 0.5, "8.61e-11 2.46e-06 1.24e-04"),
    ("Table 2 (b)(i) ", 2, "sinc", 1.0, "3.53e-08 4.32e-06 3.59e-04"),
]:
    errors = eigenvalue_errors(m, shape, np.pi * (first + np.arange(3)))
    print(title, " here", *(f"{error:.2e}" for error in errors), " published", published)

sphere = pde.System(
    """
    u_t = dx(x^2*where(x < 0.5, 5, 1)*u_x)/x^2 - where(x < 0.5, 1000, 1)*exp(u)
    u_x(0, t) = 0
    u(1, t) = 1
    u(x, 0) = 0
    """,
    domain=(0, 1),
)
layered = galerkin.solve(sphere, t_end=0.3)
print(f"\nProblem (6.1): {layered}\nu at x = 0, 0.25, 0.5, 0.75")
for t in (0.05, 0.3):
    print(f"t = {t:<5}", *(f"{value:13.9f}" for value in layered["u"](np.arange(4) / 4, t)))

burgers = pde.System(
    "u_t + u*u_x = nu*u_xx; u(0, t) = 1; u(1, t) = 0; u(x, 0) = (1 - tanh((x - 0.25)/(4*nu)))/2",
    domain=(0, 1),
    parameters={"nu": 1e-3},
)
front = galerkin.solve(burgers, t_end=1.0)
xs = np.linspace(0, 1, 2001)
error = np.abs(front["u"](xs, 1.0) - (1 - np.tanh((xs - 0.75) / 4e-3)) / 2).max()
print(f"\nBurgers' front: error {error:.1e} in {front.details['steps']} steps")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
layered.plot(kind="snapshots", times=[0.001, 0.01, 0.05, 0.3], ax=left)
front.plot(kind="snapshots", times=[0, 0.33, 0.66, 1], ax=right)
left.set_title("Problem (6.1): a sphere of two layers")
right.set_title("Burgers' front, viscosity 0.001")
figure.savefig("elements.png", dpi=120)
