"""The problems whose solutions are kept as files of version 1, in data/, with their closed forms.

Those files stand for the ones that users hold, so they are never written again. A new kind of field gets a
new problem here, and ``python -m tests.galerkin.saved_problems`` writes the files that are missing.
"""

import math
from collections.abc import Callable
from pathlib import Path

import attrs
import numpy as np
from scipy.special import erfc, erfcx

import galerkin
import pde


@attrs.frozen
class Saved:
    """`exact` holds a closed form for each field, which the file meets to `tol`."""

    text: str
    domain: object
    exact: dict[str, Callable]
    options: dict
    outputs: dict[str, str] | None = None
    tol: float = 1e-4


def _quenched(x, t):
    with np.errstate(divide="ignore"):
        width = 2 * np.sqrt(t)
        return sum(erfc((2 * k + x) / width) - erfc((2 * k + 2 - x) / width) for k in range(40))


SAVED = {
    "pie": Saved(
        "u_t = u_xx; u(0, t) = z(t); u_x(1, t) = -sin(1)*z(t); z_t(t) = -z(t); z(0) = 1; u(x, 0) = cos(x)",
        (0, 1),
        {"u": lambda x, t: np.exp(-t) * np.cos(x), "z": lambda t: np.exp(-t)},
        {"t_end": 1, "method": "pie"},
    ),
    "vector": Saved(
        "z[0]_t(t) = z[1](t); z[1]_t(t) = -z[0](t); z[0](0) = 0; z[1](0) = 1",
        None,
        {"z": lambda t: np.stack([np.sin(t), np.cos(t)], axis=-1)},
        {"t_end": 2},
    ),
    "tensor": Saved(
        "u_t = u_xx + u_yy; u(0, y, t) = u(1, y, t) = u(x, 0, t) = u(x, 1, t) = 0;"
        "u(x, y, 0) = sin(pi*x)*sin(pi*y)",
        {"x": (0, 1), "y": (0, 1)},
        {"u": lambda x, y, t: np.sin(np.pi * x) * np.sin(np.pi * y) * np.exp(-2 * np.pi**2 * t)},
        {"t_end": 0.1, "degree": 10},
    ),
    "dual-petrov": Saved(
        "(2 + x)*u_x + u = 2j*(2 + x); u(-1) = 1j",
        (-1, 1),
        {"u": lambda x: 1j * (2 + x)},
        {"method": "dual-petrov"},
    ),
    "elements": Saved(
        "u_t + u*u_x = 0.01*u_xx; u(0, t) = 1; u(1, t) = 0; u(x, 0) = (1 - tanh(25*(x - 0.35)))/2",
        (0, 1),
        {"u": lambda x, t: (1 - np.tanh(25 * (x - 0.35 - t / 2))) / 2},
        {"t_end": 0.5, "method": "elements"},
    ),
    "fractional-graded": Saved(
        "caputo(u, t, 0.5) = u_xx; u(0, t) = u(1, t) = 0; u(x, 0) = sin(pi*x)",
        (0, 1),
        {
            "u": lambda x, t: np.sin(np.pi * x) * erfcx(np.pi**2 * t**0.5),
            "y": lambda t: 1 + 2 * erfcx(np.pi**2 * t**0.5),
        },
        {"t_end": 1},
        {"y": "1 + 2*u(0.5, t)"},
    ),
    "fractional-jacobi": Saved(
        "rl(u, x, 0.5) - u_y = rl(x^4.25, x, 0.5)*(1 - y)^2 + 2*x^4.25*(1 - y); u(0, y) = u(x, 1) = 0",
        {"x": (0, 2), "y": (-1, 1)},
        {"u": lambda x, y: x**4.25 * (1 - y) ** 2},
        {"basis": "jacobi", "degree": 12},
    ),
    "sinc-endless": Saved(
        "u_t = u_xx; u(0, t) = 1; u(1, t) = 0; u(x, 0) = 0",
        (0, 1),
        {"u": _quenched},
        {"t_end": math.inf},
    ),
    "sinc-finite": Saved(
        "u_t = u_xx + x*(1 - x) + 2*t; u(0, t) = 1; u(1, t) = 1; u(x, 0) = 1",
        (0, 1),
        {"u": lambda x, t: 1 + t * x * (1 - x)},
        {"t_end": 2, "method": "sinc", "degree": 14},
    ),
}


def path_of(name):
    return Path(__file__).parent / "data" / f"{name}-v1.npz"


if __name__ == "__main__":
    for name, saved in SAVED.items():
        if not path_of(name).exists():
            system = pde.System(saved.text, saved.domain, outputs=saved.outputs)
            galerkin.solve(system, tol=saved.tol, **saved.options).save(path_of(name))
