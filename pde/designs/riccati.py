"""The H-infinity and H2 laws of a matrix plant. An infinite level stands for H2.

Output feedback is a state feedback and then an estimator of it, which is a state feedback for the adjoint
(Doyle, Glover, Khargonekar and Francis, 1989). Every D may be nonzero, and the controller has none.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from opvar.numerics.riccati import stabilizing_solution
from pde.designs.models import GeneralizedPlant, StateSpace

# The least level is found to this relative width.
_WIDTH = 5e-5
# A level this far below that of the H2 law counts as zero.
_ZERO = 1e-6


class Saddle(NamedTuple):
    """The best control ``f = control x``, and the worst disturbance ``level w = worst x``.

    ``|z|² - level² |w|²`` is, up to a derivative, the form `weight` in the distances from those two.
    """

    control: np.ndarray
    worst: np.ndarray
    weight: np.ndarray


def saddle_point(plant: GeneralizedPlant, level: float) -> Saddle | None:
    """Return the state feedback that keeps the gain below the level, if there is one."""
    count = plant.B1.shape[1] * (level < math.inf)
    B, D = (np.hstack([w[:, :count] / level, f]) for w, f in ((plant.B1, plant.B2), (plant.D11, plant.D12)))
    weight = D.conj().T @ D - np.diag(np.arange(B.shape[1]) < count)
    if np.linalg.eigvalsh(weight[:count, :count]).max(initial=-1) >= 0:
        return None
    cross = plant.C1.conj().T @ D
    X = stabilizing_solution(plant.A, B, plant.C1.conj().T @ plant.C1, weight, cross)
    if X is None:
        return None
    worst, control = np.split(-np.linalg.solve(weight, (X @ B + cross).conj().T), [count])
    # X is positive exactly if the control alone stabilizes.
    if np.linalg.eigvals(plant.A + plant.B2 @ control).real.max(initial=-1) >= 0:
        return None
    return Saddle(control, worst, weight)


def output_feedback(plant: GeneralizedPlant, level: float) -> StateSpace | None:
    """Return the controller of full order that keeps the gain below the level, if there is one."""
    if (saddle := saddle_point(plant, level)) is None:
        return None
    estimation = plant if level == math.inf else _estimation_problem(plant, saddle, level)
    if (dual := saddle_point(estimation.dual(), level if level == math.inf else 1.0)) is None:
        return None
    F, L = saddle.control, dual.control.conj().T
    A = estimation.A + plant.B2 @ F + L @ (estimation.C2 + plant.D22 @ F)
    return StateSpace(A, -L, F, np.zeros_like(plant.D22.T))


def _estimation_problem(plant: GeneralizedPlant, saddle: Saddle, level: float) -> GeneralizedPlant:
    """Complete the squares to ``|v|² - |r|²``. The gain from r to v must then stay below 1."""
    count, weight = len(saddle.worst), saddle.weight
    root = np.linalg.cholesky(weight[count:, count:]).conj().T
    cross = np.linalg.solve(root.conj().T, weight[count:, :count])
    spread = np.linalg.inv(np.linalg.cholesky(cross.conj().T @ cross - weight[:count, :count]).conj().T)
    B1, D21 = plant.B1 / level, plant.D21 / level
    A, C2 = plant.A + B1 @ saddle.worst, plant.C2 + D21 @ saddle.worst
    return GeneralizedPlant(
        A, B1 @ spread, plant.B2, -root @ saddle.control, C2, cross @ spread, root, D21 @ spread, plant.D22
    )


def full_loop(plant: GeneralizedPlant, level: float, measured: bool) -> StateSpace | None:
    """Return the closed loop under the output feedback if `measured`, and else under the state feedback."""
    try:
        if measured:
            controller = output_feedback(plant, level)
            return controller and plant.closed(controller)
        saddle = saddle_point(plant, level)
    except np.linalg.LinAlgError:  # A control without cost, or a measurement without noise.
        return None
    if saddle is None:
        return None
    return StateSpace(
        plant.A + plant.B2 @ saddle.control, plant.B1, plant.C1 + plant.D12 @ saddle.control, plant.D11
    )


def least_level(loop_at: Callable[[float], StateSpace | None], h2: bool, guess: float = math.inf) -> float:
    """Return the least norm of a closed loop, or infinity. A good `guess` saves most of the bisection."""
    if not h2 and 0 < guess < math.inf:
        for width in (_WIDTH, 30 * _WIDTH):
            lower, upper = guess / (1 + width / 2), guess * (1 + width / 2)
            if loop_at(upper) and not loop_at(lower):
                return _bisected(loop_at, lower, upper)
    loop = loop_at(math.inf)
    norm = loop.norm(h2) if loop else math.inf
    if h2 or not 0 < norm < math.inf:
        return norm
    lower = norm / 2
    while loop_at(lower):
        if lower < _ZERO * norm:
            return 0.0
        lower *= lower / norm
    return _bisected(loop_at, lower, norm)


def _bisected(loop_at: Callable[[float], StateSpace | None], lower: float, upper: float) -> float:
    while upper > lower * (1 + _WIDTH):
        middle = math.sqrt(lower * upper)
        lower, upper = (lower, middle) if loop_at(middle) else (middle, upper)
    return math.sqrt(lower * upper)
