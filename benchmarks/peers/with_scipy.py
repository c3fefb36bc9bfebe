"""The race's problems by Chebyshev collocation, with the boundary values eliminated, and SciPy's solvers."""

from typing import Any

import numpy as np
import scipy.linalg
from scipy.integrate import solve_ivp
from scipy.special import roots_legendre

from . import problems
from .problems import PROBLEMS, Ladder


def chebyshev(degree: int, lower: float = -1, upper: float = 1) -> tuple[np.ndarray, np.ndarray]:
    """Return the Chebyshev points, rising, and the matrix that differentiates values at them."""
    points = lower + (upper - lower) * np.sin(np.pi * np.arange(degree + 1) / (2 * degree)) ** 2
    weights = (-1.0) ** np.arange(degree + 1)
    weights[[0, -1]] /= 2
    matrix = weights / weights[:, None] / (points[:, None] - points + np.eye(degree + 1))
    return points, matrix - np.diag(matrix.sum(axis=1))


def eliminate(conditions: np.ndarray, fixed: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the free indices, and the maps from free values and from boundary data to all values."""
    size = conditions.shape[1]
    free = np.delete(np.arange(size), fixed)
    lift = np.zeros((size, len(fixed)))
    lift[fixed] = np.linalg.inv(conditions[:, fixed])
    return free, np.eye(size)[:, free] - lift @ conditions[:, free], lift


def integrate(name: str, rate: Any, jacobian: Any, start: np.ndarray, method: str, tol: float) -> np.ndarray:
    if method == "DOP853":
        options = {}
    else:
        options = {"jac": jacobian if callable(jacobian) or method != "LSODA" else lambda t, y: jacobian}
    t_end, atol = PROBLEMS[name].t_end, tol * np.abs(start).max()
    return solve_ivp(rate, (0, t_end), start, method=method, rtol=tol, atol=atol, **options).y[:, -1]


def heat(method: str, degree: int, tol: float) -> tuple[Any, Any]:
    x, D = chebyshev(degree)
    free, extend, lift = eliminate(np.array([np.eye(degree + 1)[0], D[-1]]), [0, degree])
    operator = problems.NU * (D @ D)[free]
    A, forcing = operator @ extend, operator @ lift @ [problems.heat(-1, 0), problems.heat_slope(1, 0)]
    decay = problems.NU * problems.K**2

    def rate(t: float, u: np.ndarray) -> np.ndarray:
        return A @ u + forcing * np.exp(-decay * t)

    return x[free], integrate("heat", rate, A, problems.heat(x[free], 0), method, tol)


def wave(method: str, degree: int, tol: float) -> tuple[Any, Any]:
    """The unknowns are u at every point but the first, and u_t inside; the outflow condition moves u(1)."""
    x, D = chebyshev(degree)
    c, inside = problems.SPEED, degree - 1
    on_u = np.vstack([np.zeros((inside, degree + 1)), -c * D[-1:], c**2 * (D @ D)[1:-1]])
    A, forcing = np.hstack([on_u[:, 1:], np.eye(degree + inside, inside)]), on_u[:, 0]
    A[inside:, degree:] = 0

    def rate(t: float, state: np.ndarray) -> np.ndarray:
        return A @ state + forcing * np.sin(-1 - c * t)

    start = np.concatenate([np.sin(x[1:]), -c * np.cos(x[1:-1])])
    return x[1:], integrate("wave", rate, A, start, method, tol)[:degree]


def beam(method: str, degree: int, tol: float) -> tuple[Any, Any]:
    """Collocate at Gauss points: replacing the rows next to the ends makes unstable modes."""
    x, D = chebyshev(degree, 0, 2)
    D2 = D @ D
    conditions = np.array([np.eye(degree + 1)[0], D[0], D2[-1], D2[-1] @ D])
    free, extend, _ = eliminate(conditions, [0, 1, degree - 1, degree])
    vander = np.polynomial.chebyshev.chebvander
    resample = vander(roots_legendre(len(free))[0], degree) @ np.linalg.inv(vander(x - 1, degree))
    fourth = np.linalg.solve(resample @ extend, resample @ D2 @ D2 @ extend)
    # The velocity is in units of the frequency, so that one absolute tolerance suits both halves.
    frequency, zeros = problems.BETA**2 * np.sqrt(problems.STIFFNESS), np.zeros_like(fourth)
    A = np.block([[zeros, frequency * np.eye(len(free))], [-problems.STIFFNESS / frequency * fourth, zeros]])
    start = np.concatenate([problems.beam(x[free], 0), zeros[0]])
    return x[free], integrate("beam", lambda t, state: A @ state, A, start, method, tol)[: len(free)]


def flow(degree: int) -> tuple[Any, Any]:
    """The unknown is u / (1 - x^2), zero at the ends, so both conditions hold and no mode is spurious."""
    x, D = chebyshev(degree)
    D2 = D @ D
    D3, weight, inside = D2 @ D, 1 - x[:, None] ** 2, slice(1, -1)
    fourth = (weight * (D3 @ D) - 8 * x[:, None] * D3 - 12 * D2)[inside, inside] / weight[inside, 0]
    identity = np.eye(degree - 1)
    mass = D2[inside, inside] - identity
    A = (fourth - 2 * mass - identity) / problems.REYNOLDS - 1j * weight[inside] * mass - 2j * identity
    rates = scipy.linalg.eigvals(np.linalg.solve(mass, A))
    return 0, rates[rates.real.argmax()]


def front(method: str, degree: int, tol: float) -> tuple[Any, Any]:
    x, D = chebyshev(degree, 0, 1)
    diffusion = problems.VISCOSITY * (D @ D)[1:-1]
    slope, A = D[1:-1, 1:-1].copy(), diffusion[:, 1:-1].copy()
    forcing = diffusion[:, 0] - D[1:-1, 0] / 2

    def rate(t: float, u: np.ndarray) -> np.ndarray:
        return A @ u - slope @ (u * u / 2) + forcing

    start = problems.front(x[1:-1], 0)
    return x[1:-1], integrate("front", rate, lambda t, u: A - slope * u, start, method, tol)


def _ladder(name: str, run: Any, method: str, rungs: list[tuple[int, float]]) -> Ladder:
    return Ladder(name, method, run, [(method, degree, 10.0**-digits) for degree, digits in rungs])


_HEAT = [(12, 5), (14, 6), (16, 8), (18, 9), (20, 9.5), (20, 10), (20, 11), (22, 12), (24, 13)]
_WAVE = [(8, 5), (10, 7), (12, 8), (12, 9), (12, 9.5), (12, 10), (12, 11), (14, 12), (14, 13)]
_BEAM = [(12, 4), (14, 6), (16, 7), (18, 8), (19, 8.5), (19, 9), (19, 10), (19, 11), (20, 12)]
_FRONT = [(300, 4), (500, 5), (700, 6), (900, 7), (1100, 8), (1300, 9)]
LADDERS = [
    *(
        _ladder(name, run, method, rungs)
        for name, run, rungs in (("heat", heat, _HEAT), ("wave", wave, _WAVE), ("beam", beam, _BEAM))
        for method in ("Radau", "LSODA", "DOP853")
    ),
    Ladder("flow", "eigvals", flow, [(degree,) for degree in range(40, 101, 4)]),
    *(_ladder("front", front, method, _FRONT) for method in ("Radau", "BDF")),
]
