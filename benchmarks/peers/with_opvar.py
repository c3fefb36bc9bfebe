"""The race's problems in opvar, from the text."""

from typing import Any

import numpy as np
import sympy

import galerkin
import pde
from pde.conversion.assembly import clear_caches

from . import problems
from .problems import PROBLEMS, Ladder

SYSTEMS: dict[str, dict[str, Any]] = {
    "heat": {
        "equations": """
            u_t = nu*u_xx
            u(-1, t) = sin(-k + pi/8)*exp(-nu*k^2*t)
            u_x(1, t) = k*cos(k + pi/8)*exp(-nu*k^2*t)
            u(x, 0) = sin(k*x + pi/8)""",
        "domain": (-1, 1),
        "parameters": {"nu": problems.NU, "k": problems.K},
    },
    "wave": {
        "equations": """
            u_tt = c^2*u_xx
            u(-1, t) = sin(-1 - c*t)
            u_t(1, t) + c*u_x(1, t) = 0
            u(x, 0) = sin(x)
            u_t(x, 0) = -c*cos(x)""",
        "domain": (-1, 1),
        "parameters": {"c": problems.SPEED},
    },
    "beam": {
        "equations": """
            u_tt = -c*u_xxxx
            u(0, t) = u_x(0, t) = u_xx(2, t) = u_xxx(2, t) = 0
            u(x, 0) = cosh(b*x) - cos(b*x) + r*(sin(b*x) - sinh(b*x))
            u_t(x, 0) = 0""",
        "domain": (0, 2),
        "parameters": {"c": problems.STIFFNESS, "b": problems.BETA, "r": problems.RATIO},
    },
    "flow": {
        "equations": """
            u_xxt - u_t = (u_xxxx - 2*u_xx + u)/R - 1j*(1 - x^2)*(u_xx - u) - 2j*u
            u(-1, t) = u_x(-1, t) = u(1, t) = u_x(1, t) = 0""",
        "domain": (-1, 1),
        "parameters": {"R": problems.REYNOLDS},
    },
    "front": {
        "equations": """
            u_t + u*u_x = nu*u_xx
            u(0, t) = 1
            u(1, t) = 0
            u(x, 0) = (1 - tanh((x - 0.25)/(4*nu)))/2""",
        "domain": (0, 1),
        "parameters": {"nu": problems.VISCOSITY},
    },
}


def before_each_run() -> None:
    """Forget the last run, so that each one pays for its own parsing and conversion."""
    clear_caches()
    sympy.core.cache.clear_cache()


def evolve(name: str, tol: float) -> tuple[Any, Any]:
    system, t_end = pde.System(**SYSTEMS[name]), PROBLEMS[name].t_end
    lower, upper = SYSTEMS[name]["domain"]
    points = np.linspace(lower, upper, 2001 if name == "front" else 41)
    return points, galerkin.solve(system, t_end, tol=tol, progress=False)["u"](points, t_end)


def flow() -> tuple[Any, Any]:
    return 0, galerkin.eigenvalues(pde.System(**SYSTEMS["flow"]), k=1)[0]


LADDERS = [
    *(
        Ladder(name, "", evolve, [(name, 10.0**-k) for k in range(4, 13)])
        for name in ("heat", "wave", "beam")
    ),
    Ladder("flow", "", flow, [()]),
    Ladder("front", "", evolve, [("front", 10.0**-k) for k in range(2, 9)]),
]
