"""Time and memory of a steady solve and of one time step, from degree 1e4 to 1e5.

Run with ``python -m benchmarks.large_degree``. Both should grow about ten times.
"""

from functools import partial

import numpy as np

import galerkin
import pde
from benchmarks.measure import best_time, in_turns, peak_megabytes, report

DEGREES = (10_000, 100_000)
STEP = 0.01
STEADY = "(2 + cos(x))*u_xx + x*u = (2 + cos(x) + x)*exp(x); u(0) = 1; u_x(1) = exp(1)"
HEAT = """
    u_t = (2 + cos(x))*u_xx - (3 + cos(x))*u
    u(0, t) = exp(-t); u_x(1, t) = exp(1 - t); u(x, 0) = exp(x)
"""


def steady(degree: int) -> float:
    """Solve, and return the error."""
    u = galerkin.solve(pde.System(STEADY, domain=(0, 1)), degree=degree)["u"]
    xs = np.linspace(0, 1, 11)
    return float(np.abs(u(xs) - np.exp(xs)).max())


def one_step(degree: int) -> float:
    """Take one step of the default integrator, and return the error."""
    u = galerkin.solve(pde.System(HEAT, domain=(0, 1)), STEP, degree=degree, dt=STEP, progress=False)["u"]
    xs = np.linspace(0, 1, 11)
    return float(np.abs(u(xs, STEP) - np.exp(xs - STEP)).max())


def main() -> None:
    rows = []
    for name, job in (("steady solve", steady), ("time step", one_step)):
        jobs = [partial(job, degree) for degree in DEGREES]
        short, long = in_turns([partial(best_time, each, repeats=1) for each in jobs], 4)
        small, large = map(peak_megabytes, jobs)
        rows.append((name, short, long, long / short, small, large, large / small, jobs[1]()))
    header = ("job", "s at 1e4", "s at 1e5", "ratio", "MB at 1e4", "MB at 1e5", "ratio", "error at 1e5")
    report("Large degree, with smooth coefficients, from the text", header, rows)


if __name__ == "__main__":
    main()
