"""Problems whose data need long series or many pieces. Each should take under two seconds.

Run: python -m benchmarks.cliffs
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import brentq

import galerkin
import pde
from benchmarks.measure import best_time, report
from opvar import Opvar

SIZE = 1500
"""The number of points of the reference computations."""


def sheared_layer() -> complex:
    """Return the growth rate of the tearing mode of a magnetic field tanh(30 (x - 1/2))."""
    equations = """
        p_t = B*f + (p_xx - 100*p)/3000
        f_txx - 100*f_t = dx(dx(B))*p - B*(p_xx - 100*p) + (f_xxxx - 200*f_xx + 10000*f)/3000
        p(0, t) = p(1, t) = f(0, t) = f(1, t) = f_xx(0, t) = f_xx(1, t) = 0
    """
    system = pde.System(equations, (0, 1), parameters={"B": "tanh(30*(x - 0.5))"})
    return galerkin.eigenvalues(system, k=1)[0]


def sheared_layer_in_sines() -> complex:
    """The same by Galerkin's method. The mode is even in p, so only every second sine enters each state."""
    count = 250
    points = (np.arange(SIZE) + 0.5) / SIZE
    field = np.tanh(30 * (points - 0.5))
    rates = np.pi * (2 * np.arange(count) + [[1], [2]])
    p, f = np.sin(points[:, None] * rates[:, None]) * np.sqrt(2 / SIZE)
    minus_p, minus_f = rates**2 + 100
    drive = f.T @ (p * field[:, None] * (-1800 * (1 - field**2)[:, None] + minus_p))
    rows = [
        [np.diag(-minus_p / 3000), p.T @ (field[:, None] * f)],
        [-drive / minus_f[:, None], np.diag(-minus_f / 3000)],
    ]
    return max(np.linalg.eigvals(np.block(rows)), key=np.real)


def sharp_kernel() -> float:
    kernel = "exp(-50*abs(x - s))"
    return galerkin.eigenvalues(Opvar(R1=kernel, R2=kernel))[0]


def sharp_kernel_exactly() -> float:
    return 100 / (2500 + brentq(lambda w: w / 2 + np.arctan(w / 50) - np.pi / 2, 0, 4, xtol=1e-15) ** 2)


def love(a: float) -> float:
    """Return u(0) in Love's equation for two discs at the distance a."""
    system = pde.System(f"u(x) - integral({a}/({a}^2 + (x - s)^2)*u(s), s, -1, 1)/pi = 1", (-1, 1))
    return float(galerkin.solve(system)["u"](0.0))


def love_by_nystrom(a: float) -> float:
    nodes, weights = np.polynomial.legendre.leggauss(15)
    points = ((np.arange(-99, 100, 2)[:, None] + nodes) / 100).ravel()
    weights = np.tile(weights, 100) / 100
    kernel = a / (a**2 + (np.append(points, 0)[:, None] - points) ** 2) / np.pi * weights
    return 1 + kernel[-1] @ np.linalg.solve(np.eye(len(points)) - kernel[:-1], np.ones(len(points)))


TIMES = np.linspace(0, 1, 201)
SAMPLES = np.sin(2 * np.pi * TIMES)


def sampled_heat() -> float:
    system = pde.System("u_t = u_xx; u(0, t) = 0; u(1, t) = f(t); u(x, 0) = 0", (0, 1), inputs=["f"])
    return float(galerkin.solve(system, t_end=1, inputs={"f": (TIMES, SAMPLES)})["u"](0.5, 1.0))


def sampled_heat_in_sines() -> float:
    """With straight lines between the samples, each sine's amplitude is a sum of exponentials."""
    n = np.arange(1, 200_000, 2)[:, None]
    decay = np.exp(-((np.pi * n[:200]) ** 2) * (1 - TIMES))
    slopes = np.diff(SAMPLES) / np.diff(TIMES)
    sums = np.append(np.diff(decay) @ slopes, np.full(len(n) - 200, slopes[-1]))
    return SAMPLES[-1] / 2 - (2 * (-1.0) ** (n[:, 0] // 2) / (np.pi * n[:, 0]) ** 3) @ sums


CASES: dict[str, tuple[Callable[[], complex], Callable[[], complex]]] = {
    "eigenvalue, two states, coefficients tanh(30(x - 0.5))": (sheared_layer, sheared_layer_in_sines),
    "eigenvalues of the kernel exp(-50 abs(x - s))": (sharp_kernel, sharp_kernel_exactly),
    "Fredholm equation, a/(a² + (x - s)²), a = 0.05": (partial(love, 0.05), partial(love_by_nystrom, 0.05)),
    "the same, a = 0.03": (partial(love, 0.03), partial(love_by_nystrom, 0.03)),
    "heat with 201 samples as boundary data": (sampled_heat, sampled_heat_in_sines),
}


def main() -> None:
    rows = []
    for name, (job, reference) in CASES.items():
        values: list[complex] = []
        seconds = best_time(lambda job=job, values=values: values.append(job()), repeats=1)  # type: ignore[misc]
        rows.append([name, seconds, float(abs(values[0] / reference() - 1))])
    report("Long series and many pieces", ["problem", "seconds, first run", "relative error"], rows)


if __name__ == "__main__":
    main()
