"""The examples of Peet and Peet (2024), with their exact solutions."""

import numpy as np
import sympy
from scipy.optimize import brentq

from tests.galerkin.solved import Case

K = 5 * np.pi / 4
HEAT = Case(
    """
    u_t = 0.5*u_xx
    u(-1, t) = sin(-5*pi/4 + pi/8)*exp(-0.5*(5*pi/4)^2*t)
    u_x(1, t) = 5*pi/4*cos(5*pi/4 + pi/8)*exp(-0.5*(5*pi/4)^2*t)
    u(x, 0) = sin(5*pi/4*x + pi/8)
    """,
    (-1, 1),
    0.1,
    {"u": lambda x, t: np.sin(K * x + np.pi / 8) * np.exp(-0.5 * K**2 * t)},
)


def bump(x):
    return np.exp(-(x**2) / 0.08) / (0.2 * np.sqrt(2 * np.pi))


def bump_text(x):
    return f"exp(-({x})^2/0.08)/(0.2*sqrt(2*pi))"


def slope_text(x):
    return f"(-({x})/0.04)*{bump_text(x)}"


def cantilever(mode, first_order):
    beta = brentq(
        lambda b: np.cos(2 * b) + 1 / np.cosh(2 * b), (mode - 1) * np.pi / 2, mode * np.pi / 2, xtol=1e-16
    )
    ratio = float((np.cos(2 * beta) + np.cosh(2 * beta)) / (np.sin(2 * beta) + np.sinh(2 * beta)))
    # cosh - r sinh magnifies the rounding of r, so the system gets it to 30 digits.
    b = sympy.Float(2 * beta, 30)
    precise = sympy.Rational((sympy.cos(b) + sympy.cosh(b)) / (sympy.sin(b) + sympy.sinh(b)))
    omega, system = np.sqrt(2) * beta**2, {"parameters": {"b": sympy.Rational(beta), "r": precise, "c": 2}}

    def shape(x, sign=1):
        # cosh - ratio sinh, without the cancellation that the typed formula has.
        growing = (np.sin(2 * beta) - np.cos(2 * beta) - np.exp(-2 * beta)) / (
            np.sin(2 * beta) + np.sinh(2 * beta)
        )
        hyperbolic = np.exp(-beta * x) + growing * np.sinh(beta * x)
        return hyperbolic + sign * (ratio * np.sin(beta * x) - np.cos(beta * x))

    if first_order:
        text = """
            v_t = -c*u_xx
            u_t = v_xx
            v(0, t) = 0
            v_x(0, t) = 0
            u(2, t) = 0
            u_x(2, t) = 0
            v(x, 0) = 0
            u(x, 0) = b^2*(cosh(b*x) + cos(b*x) - r*(sin(b*x) + sinh(b*x)))
        """
        exact = {
            "u": lambda x, t: beta**2 * shape(x, -1) * np.cos(omega * t),
            "v": lambda x, t: -omega * shape(x) * np.sin(omega * t),
        }
        return Case(text, (0, 2), 0.1, exact, system)
    text = """
        u_tt = -c*u_xxxx
        u(0, t) = 0
        u_x(0, t) = 0
        u_xx(2, t) = 0
        u_xxx(2, t) = 0
        u(x, 0) = cosh(b*x) - cos(b*x) + r*(sin(b*x) - sinh(b*x))
        u_t(x, 0) = 0
    """
    return Case(text, (0, 2), 0.1, {"u": lambda x, t: shape(x) * np.cos(omega * t)}, system)


EXAMPLES = {
    "1a": HEAT,
    "1b": Case(
        "u_t = x*u_xx\n u(0, t) = 0\n u(2, t) = -4*t - 4\n u(x, 0) = -x^2",
        (0, 2),
        0.1,
        {"u": lambda x, t: -2 * x * t - x**2},
    ),
    **{f"2, mode {mode}": cantilever(mode, False) for mode in range(1, 5)},
    **{f"2, mode {mode}, first order": cantilever(mode, True) for mode in range(1, 5)},
    "3a": Case(
        f"u_t + 4*u_x = 0\n u(-1, t) = {bump_text('-1 - 4*t')}\n u(x, 0) = {bump_text('x')}",
        (-1, 1),
        0.1,
        {"u": lambda x, t: bump(x - 4 * t)},
    ),
    "3b": Case(
        "u_t + 4*u_x = 0\n u(-1, t) = sin(-1 - 4*t)\n u(x, 0) = sin(x)",
        (-1, 1),
        100,
        {"u": lambda x, t: np.sin(x - 4 * t)},
    ),
    "4a, splitting": Case(
        f"""
        u_tt = 16*u_xx
        u(-1, t) = ({bump_text("-1 - 4*t")} + {bump_text("-1 + 4*t")})/2
        u_x(1, t) = ({slope_text("1 - 4*t")} + {slope_text("1 + 4*t")})/2
        u(x, 0) = {bump_text("x")}
        u_t(x, 0) = 0
        """,
        (-1, 1),
        0.1,
        {"u": lambda x, t: (bump(x - 4 * t) + bump(x + 4 * t)) / 2},
    ),
    "4a, to the right": Case(
        f"""
        u_tt = 16*u_xx
        u(-1, t) = {bump_text("-1 - 4*t")}
        u_x(1, t) = {slope_text("1 - 4*t")}
        u(x, 0) = {bump_text("x")}
        u_t(x, 0) = -4*{slope_text("x")}
        """,
        (-1, 1),
        0.1,
        {"u": lambda x, t: bump(x - 4 * t)},
    ),
    "4b": Case(
        """
        u_tt = 16*u_xx
        u(-1, t) = sin(-1 - 4*t)
        u_t(1, t) + 4*u_x(1, t) = 0
        u(x, 0) = sin(x)
        u_t(x, 0) = -4*cos(x)
        """,
        (-1, 1),
        100,
        {"u": lambda x, t: np.sin(x - 4 * t)},
    ),
}
