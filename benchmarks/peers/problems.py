"""The five problems of the race and their exact answers. Only NumPy is used, as every peer imports this."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

# Example 1a of Peet and Peet (2024): u_t = NU u_xx, with u given at x = -1 and u_x at x = 1.
NU, K, PHASE = 0.5, 5 * np.pi / 4, np.pi / 8
# Example 4b: u_tt = SPEED^2 u_xx, with u given at x = -1 and an outflow condition at x = 1.
SPEED = 4.0
# Example 2: u_tt = -STIFFNESS u_xxxx on [0, 2], clamped and free, from rest in its third mode.
STIFFNESS, BETA = 2.0, 7.854757438237613 / 2
RATIO = (np.cos(2 * BETA) + np.cosh(2 * BETA)) / (np.sin(2 * BETA) + np.sinh(2 * BETA))
# Plane Poiseuille flow at wavenumber 1, and its leading growth rate.
REYNOLDS, GROWTH_RATE = 10_000, 0.00373967062298 - 0.23752648882047j
# u_t + u u_x = VISCOSITY u_xx on [0, 1], with a front that starts at x = 1/4.
VISCOSITY = 1e-3


def heat(x: Any, t: float) -> Any:
    return np.sin(K * x + PHASE) * np.exp(-NU * K**2 * t)


def heat_slope(x: Any, t: float) -> Any:
    return K * np.cos(K * x + PHASE) * np.exp(-NU * K**2 * t)


def wave(x: Any, t: float) -> Any:
    return np.sin(x - SPEED * t)


def beam(x: Any, t: float) -> Any:
    shape = np.cosh(BETA * x) - np.cos(BETA * x) + RATIO * (np.sin(BETA * x) - np.sinh(BETA * x))
    return shape * np.cos(BETA**2 * np.sqrt(STIFFNESS) * t)


def front(x: Any, t: float) -> Any:
    return (1 - np.tanh((x - t / 2 - 0.25) / (4 * VISCOSITY))) / 2


class Problem(NamedTuple):
    title: str
    target: float
    t_end: float
    exact: Callable[[Any, float], Any]

    def error(self, points: np.ndarray, values: np.ndarray) -> float:
        """Return the largest error at the solver's own points, relative to the largest value."""
        exact = self.exact(points, self.t_end)
        return float(np.abs(values - exact).max() / np.abs(exact).max())


PROBLEMS = {
    "heat": Problem("Heat, Example 1a", 1e-10, 0.1, heat),
    "wave": Problem("Wave, Example 4b, to t = 100", 1e-10, 100.0, wave),
    "beam": Problem("Cantilever, third mode", 1e-10, 0.1, beam),
    "flow": Problem("Orr-Sommerfeld", 1e-10, 0.0, lambda x, t: GROWTH_RATE),
    "front": Problem("Burgers' front", 1e-6, 0.5, front),
}


class Ladder(NamedTuple):
    """One set-up of a solver: ``run(*rung)`` returns points and values, more accurately for later rungs."""

    problem: str
    setup: str
    run: Callable[..., tuple[Any, Any]]
    rungs: Sequence[tuple[Any, ...]]
