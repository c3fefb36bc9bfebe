"""Linear systems of every kind, each with a solution found without the solver."""

import math

import numpy as np
import scipy.linalg
import scipy.special
from numpy import cos, exp, pi, sin
from scipy.optimize import brentq

from tests.galerkin.solved import Case, sine_series

UNIT = (0, 1)
ZERO_ENDS = "u(0, t) = 0; u(1, t) = 0; "
PINNED = "u(0, t) = 0; u_xx(0, t) = 0; u(L, t) = 0; u_xx(L, t) = 0; "
J0 = scipy.special.jn_zeros(0, 1)[0]
TIP = brentq(lambda k: k * np.tan(k) - 1, 0.1, 1.5, xtol=1e-16)
STEEL = (pi / 3) ** 2 * math.sqrt(2e11 * 8e-6 / 78)
YEAR = 31557600
WAVE = math.sqrt(pi / YEAR / 1e-6)


def lagged_decay(t):
    """Solve z' = -z(t - 1) from the constant past 1, by the method of steps."""
    return sum((-1) ** k * np.maximum(t - k + 1, 0) ** k / math.factorial(k) for k in range(12))


def by_steps(rule, past, t):
    """Solve with delay 1 in polynomials; ``rule`` maps one interval's polynomial to the next one's slope."""
    pieces = [np.polynomial.Polynomial([past])]
    for _ in range(int(np.max(t)) + 1):
        pieces.append(rule(pieces[-1]).integ(k=pieces[-1](1)))
    return np.array([pieces[int(time) + 1](time % 1) for time in np.ravel(t)]).reshape(np.shape(t))


def distributed_delay(t):
    """Solve z' = -(the integral of z over the last unit), which is z'' = z(t - 1) - z, with z'(0) = -1."""
    blocks = 5
    generator = np.zeros((2 * blocks + 2, 2 * blocks + 2))
    for k in range(2, 2 * blocks + 2, 2):
        generator[k, k + 1], generator[k + 1, k], generator[k + 1, k - 2] = 1, -1, 1
    start = np.array([1.0, 0, 1, -1] + [0] * (2 * blocks - 2))
    for k in range(4, 2 * blocks + 2, 2):
        start[k : k + 2] = (scipy.linalg.expm(generator) @ start)[k - 2 : k]
    return np.array([(scipy.linalg.expm(generator * (time % 1)) @ start)[2 * int(time) + 2] for time in t])


def switched_on(x, t):
    """Solve the heat equation from rest with u(1, t) = 1 for t > 0."""
    return np.where(t > 0, x + sine_series(lambda k: 2 * cos(k) / k)(x, np.maximum(t, 0)), 0)


def root_driven(x, t):
    """Solve the heat equation from rest with u(1, t) = sqrt(t), by images of the half-line's solution."""

    def half_line(depth):
        z = depth / np.sqrt(4 * np.maximum(t, 1e-100))
        return np.sqrt(t) * (exp(-(z**2)) - np.sqrt(pi) * z * scipy.special.erfc(z))

    return sum(half_line(k - x) - half_line(k + x) for k in range(1, 21, 2))


def heated_half(x, t):
    """Solve the heat equation from rest with a unit source on x < 1/2."""
    steady = np.where(x < 0.5, 3 * x / 8 - x**2 / 2, (1 - x) / 8)
    return steady - sine_series(lambda k: 2 * (1 - cos(k / 2)) / k**3)(x, t)


SMOOTH = {
    "insulated": Case(
        "u_t = u_xx; u_x(0, t) = 0; u_x(1, t) = 0; u(x, 0) = 2 + cos(pi*x)",
        UNIT,
        1,
        {"u": lambda x, t: 2 + cos(pi * x) * exp(-(pi**2) * t)},
    ),
    "periodic transport": Case(
        "u_t + u_x = 0; u(0, t) = u(1, t); u(x, 0) = exp(sin(2*pi*x))",
        UNIT,
        10,
        {"u": lambda x, t: exp(sin(2 * pi * (x - t)))},
    ),
    "periodic wave": Case(
        """u_tt = u_xx; u(0, t) = u(1, t); u_x(0, t) = u_x(1, t)
        u(x, 0) = exp(sin(2*pi*x)); u_t(x, 0) = 0""",
        UNIT,
        10,
        {"u": lambda x, t: (exp(sin(2 * pi * (x - t))) + exp(sin(2 * pi * (x + t)))) / 2},
    ),
    "schroedinger": Case(
        "1j*u_t = -u_xx; " + ZERO_ENDS + "u(x, 0) = sin(pi*x) + sin(3*pi*x)",
        UNIT,
        1,
        {"u": lambda x, t: sum(sin(k * x) * exp(-1j * k * k * t) for k in (pi, 3 * pi))},
    ),
    "third order": Case(
        """u_t + u_xxx = 0; u(0, t) = sin(8*t); u(1, t) = sin(2 + 8*t); u_x(1, t) = 2*cos(2 + 8*t)
        u(x, 0) = sin(2*x)""",
        UNIT,
        2,
        {"u": lambda x, t: sin(2 * x + 8 * t)},
    ),
    "tip mass": Case(
        "u_tt = u_xx; u(0, t) = 0; u_tt(1, t) = -u_x(1, t); u(x, 0) = sin(k*x); u_t(x, 0) = 0",
        UNIT,
        20,
        {"u": lambda x, t: sin(TIP * x) * cos(TIP * t)},
        {"parameters": {"k": TIP}},
    ),
    "damper": Case(
        """u_tt = u_xx; u(0, t) = 0; u_x(1, t) = -2*u_t(1, t)
        u(x, 0) = sinh(r*x); u_t(x, 0) = r*sinh(r*x)""",
        UNIT,
        10,
        {"u": lambda x, t: np.sinh(-math.atanh(0.5) * x) * exp(-math.atanh(0.5) * t)},
        {"parameters": {"r": -math.atanh(0.5)}},
    ),
    "free beam": Case(
        """u_tt = -u_xxxx + 2; u_xx(0, t) = 0; u_xxx(0, t) = 0; u_xx(1, t) = 0; u_xxx(1, t) = 0
        u(x, 0) = 1; u_t(x, 0) = x""",
        UNIT,
        3,
        {"u": lambda x, t: 1 + x * t + t**2},
    ),
    "operator on the time derivative": Case(
        "u_t - u_xxt = u_xx; " + ZERO_ENDS + "u(x, 0) = sin(pi*x)",
        UNIT,
        3,
        {"u": lambda x, t: sin(pi * x) * exp(-(pi**2) / (1 + pi**2) * t)},
    ),
    "algebraic state": Case(
        "u_t = u_xx + p; p_xx = u; " + ZERO_ENDS + "p(0, t) = 0; p(1, t) = 0; u(x, 0) = sin(pi*x)",
        UNIT,
        0.5,
        {"p": lambda x, t: -sin(pi * x) / pi**2 * exp(-(pi**2 + pi**-2) * t)},
    ),
    "cylinder": Case(
        "u_t = u_xx + u_x/x; u_x(0, t) = 0; u(1, t) = 0; u(x, 0) = f(x)",
        UNIT,
        0.5,
        {"u": lambda x, t: scipy.special.j0(J0 * x) * exp(-(J0**2) * t)},
        {"parameters": {"f": lambda x: scipy.special.j0(J0 * x)}},
    ),
    "ODE at the end": Case(
        """u_t = u_xx; u_x(0, t) = 0; u(1, t) = z(t); z_t(t) = u_x(1, t)/tan(1)
        u(x, 0) = cos(x); z(0) = cos(1)""",
        UNIT,
        2,
        {"u": lambda x, t: cos(x) * exp(-t), "z": lambda t: cos(1) * exp(-t)},
    ),
    "ODEs alone": Case(
        "z_tt(t) + z(t) = cos(t); z(0) = 0; z_t(0) = 0", None, 50, {"z": lambda t: t * sin(t) / 2}
    ),
    "interior value": Case(
        """u_t = u_xx + u(0.3, t) - exp(-t)*sin(0.3)
        u(0, t) = 0; u(1, t) = sin(1)*exp(-t); u(x, 0) = sin(x)""",
        UNIT,
        2,
        {"u": lambda x, t: sin(x) * exp(-t)},
    ),
    "integral terms": Case(
        """u_t = u_xx + integral(exp(x - s)*u(s, t), s, 0, x) - x*exp(x + t); u(0, t) = exp(t)
        integral(u(s, t), s, 0, 1) = (exp(1) - 1)*exp(t); u(x, 0) = exp(x)""",
        UNIT,
        1,
        {"u": lambda x, t: exp(x + t)},
    ),
    "diffusivity in time": Case(
        "u_t = (1 + sin(5*t)/2)*u_xx; " + ZERO_ENDS + "u(x, 0) = sin(pi*x)",
        UNIT,
        1,
        {"u": lambda x, t: sin(pi * x) * exp(-(pi**2) * (t + (1 - cos(5 * t)) / 10))},
    ),
    "coefficient in x and t": Case(
        """u_t = (2 + sin(x*t))*u_xx + (2 + sin(x*t))*sin(x + t) + cos(x + t)
        u(0, t) = sin(t); u(1, t) = sin(1 + t); u(x, 0) = sin(x)""",
        UNIT,
        3,
        {"u": lambda x, t: sin(x + t)},
    ),
    "Robin condition in time": Case(
        """u_t = u_xx; u(0, t) = 0; u_x(1, t) + (1 + t^2)*u(1, t) = (cos(1) + (1 + t^2)*sin(1))*exp(-t)
        u(x, 0) = sin(x)""",
        UNIT,
        2,
        {"u": lambda x, t: sin(x) * exp(-t)},
    ),
    "growth": Case(
        "u_t = u_xx + 30*u; " + ZERO_ENDS + "u(x, 0) = sin(pi*x)",
        UNIT,
        5,
        {"u": lambda x, t: sin(pi * x) * exp((30 - pi**2) * t)},
    ),
    "short waves": Case(
        "u_t = u_xx/10000; " + ZERO_ENDS + "u(x, 0) = sin(pi*x) + 1e-6*sin(100*pi*x)",
        UNIT,
        0.1,
        {
            "u": lambda x, t: sum(
                a * sin(k * x) * exp(-k * k * t / 1e4) for a, k in [(1, pi), (1e-6, 100 * pi)]
            )
        },
    ),
    "a faint burst at the inflow": Case(
        "u_t + u_x = 0; u(0, t) = 1 + 1e-6*sin(300*t)*exp(-(8*(t - 1))^2); u(x, 0) = 1",
        UNIT,
        2,
        {"u": lambda x, t: 1 + 1e-6 * sin(300 * (t - x)) * exp(-((8 * (t - x - 1)) ** 2))},
    ),
    "outputs": Case(
        "u_t = u_xx; " + ZERO_ENDS + "u(x, 0) = sin(pi*x)",
        UNIT,
        0.5,
        {
            "mean": lambda t: 2 / pi * exp(-(pi**2) * t),
            "flux": lambda t: pi * exp(-(pi**2) * t),
            "slope": lambda x, t: pi * cos(pi * x) * exp(-(pi**2) * t),
        },
        {
            "outputs": {
                "mean": "integral(u(s, t), s, 0, 1)",
                "flux": "u_x(0, t)",
                "slope": "u_x(x, t)",
                "none": "u_x(0.5, t)",
            }
        },
    ),
    "distributed input": Case(
        "u_t = u_xx + w(x, t); u(0, t) = sin(t); u(1, t) = g(t); u(x, 0) = sin(x)",
        UNIT,
        5,
        {"u": lambda x, t: sin(x + t)},
        {"inputs": ["w", "g"]},
        {"inputs": {"w": lambda x, t: sin(x + t) + cos(x + t), "g": "sin(1 + t)"}},
    ),
}

UNITS = {
    "steel beam": Case(
        "m*u_tt = -E*I*u_xxxx; " + PINNED + "u(x, 0) = 0.001*sin(pi*x/L); u_t(x, 0) = 0",
        (0, 3),
        0.5,
        {"u": lambda x, t: 1e-3 * sin(pi * x / 3) * cos(STEEL * t)},
        {"parameters": {"E": 2e11, "I": 8e-6, "m": 78, "L": 3}},
    ),
    "film": Case(
        "u_t = 1e-9*u_xx; u(0, t) = 0; u_x(1e-6, t) = 0; u(x, 0) = 1e-12*sin(5e5*pi*x)",
        (0, 1e-6),
        1e-3,
        {"u": lambda x, t: 1e-12 * sin(5e5 * pi * x) * exp(-250 * pi**2 * t)},
    ),
    "year": Case(
        """u_t = 1e-6*u_xx; u(0, t) = 300 + cos(2*pi*t/Y)
        u(10, t) = 300 + exp(-10*k)*cos(2*pi*t/Y - 10*k)
        u(x, 0) = 300 + exp(-k*x)*cos(k*x)""",
        (0, 10),
        YEAR,
        {"u": lambda x, t: 300 + exp(-WAVE * x) * cos(2 * pi * t / YEAR - WAVE * x)},
        {"parameters": {"Y": YEAR, "k": WAVE}},
    ),
    "stress and velocity": Case(
        "8000*v_t = p_x; p_t = 2e11*v_x; v(0, t) = 0; v(1, t) = 0; v(x, 0) = 1e-6*sin(pi*x); p(x, 0) = 0",
        UNIT,
        2e-3,
        {
            "v": lambda x, t: 1e-6 * sin(pi * x) * cos(5000 * pi * t),
            "p": lambda x, t: 40 * cos(pi * x) * sin(5000 * pi * t),
        },
    ),
    "far from the origin": Case(
        "u_t = u_xx; u(1000, t) = 0; u(1001, t) = 0; u(x, 0) = sin(pi*(x - 1000))",
        (1000, 1001),
        0.3,
        {"u": lambda x, t: sin(pi * (x - 1000)) * exp(-(pi**2) * t)},
    ),
}

HEAT = "u_t = u_xx; " + ZERO_ENDS
HAT, STEP = sine_series(lambda k: 4 * sin(k / 2) / k**2), sine_series(lambda k: 2 * (1 - cos(0.3 * k)) / k)
DRIVEN = "u_t = u_xx; u(0, t) = 0; u(1, t) = w(t); u(x, 0) = 0"
ROUGH = {
    "constant start": Case(
        HEAT + "u(x, 0) = 1", UNIT, 0.1, {"u": sine_series(lambda k: 2 * (1 - cos(k)) / k)}, since=1e-3
    ),
    "parabola": Case(
        HEAT + "u(x, 0) = x*(1 - x)",
        UNIT,
        0.1,
        {"u": sine_series(lambda k: 4 * (1 - cos(k)) / k**3)},
        since=1e-3,
    ),
    "hat": Case(HEAT + "u(x, 0) = 0.5 - abs(x - 0.5)", UNIT, 0.1, {"u": HAT}, since=1e-3),
    "step": Case(HEAT + "u(x, 0) = where(x < 0.3, 1, 0)", UNIT, 0.1, {"u": STEP}, since=1e-3),
    "step as a callable": Case(
        HEAT + "u(x, 0) = f(x)",
        UNIT,
        0.1,
        {"u": STEP},
        {"parameters": {"f": lambda x: 1.0 if x < 0.3 else 0.0}},
        since=1e-3,
    ),
    "staircase with too many corners to cut": Case(
        HEAT + "u(x, 0) = floor(20*x)",
        UNIT,
        0.1,
        {"u": sine_series(lambda k: 2 * sum(cos(k * j / 20) - cos(k) for j in range(1, 20)) / k)},
        since=5e-3,
    ),
    "narrow bump": Case(
        HEAT + "u(x, 0) = exp(-((x - 0.37)/1e-4)^2)",
        UNIT,
        0.1,
        {"u": sine_series(lambda k: 2e-4 * np.sqrt(pi) * sin(0.37 * k) * exp(-((5e-5 * k) ** 2)))},
        since=1e-3,
    ),
    "jump at the end": Case(
        DRIVEN.replace("w(t)", "where(t < 0.2, 0, 1)"), UNIT, 0.3, {"u": lambda x, t: switched_on(x, t - 0.2)}
    ),
    "short pulse in a callable": Case(
        DRIVEN,
        UNIT,
        1,
        {"u": lambda x, t: switched_on(x, t - 0.3001) - switched_on(x, t - 0.3011)},
        {"inputs": ["w"]},
        {"inputs": {"w": lambda t: float(0.3001 < t < 0.3011)}},
    ),
    "root at the end": Case(DRIVEN.replace("w(t)", "sqrt(t)"), UNIT, 1, {"u": root_driven}, since=1e-3),
    "heated half": Case(
        "u_t = u_xx + where(x < 0.5, 1, 0); " + ZERO_ENDS + "u(x, 0) = 0",
        UNIT,
        1,
        {"u": heated_half},
        since=1e-3,
    ),
    "heated half by an input": Case(
        "u_t = u_xx + w(x, t); " + ZERO_ENDS + "u(x, 0) = 0",
        UNIT,
        1,
        {"u": heated_half},
        {"inputs": ["w"]},
        {"inputs": {"w": lambda x, t: 1.0 * (x < 0.5)}},
        since=1e-3,
    ),
}

DELAYS = {
    "retarded": Case("z_t(t) = -z(t - 1); z(0) = 1", None, 10, {"z": lagged_decay}),
    "neutral": Case(
        "z_t(t) = 0.5*z_t(t - 1) - z(t - 1); z(0) = 1",
        None,
        8,
        {"z": lambda t: by_steps(lambda p: 0.5 * p.deriv() - p, 1, t)},
    ),
    "history": Case("z_t(t) = -z(t - pi/2); z(0) = 1", None, 40, {"z": cos}, {"history": {"z": "cos(t)"}}),
    "two, one short": Case(
        "z_t(t) = -0.5*exp(-0.001)*z(t - 0.001) - 0.5*exp(-1)*z(t - 1); z(0) = 1",
        None,
        10,
        {"z": lambda t: exp(-t)},
        {"history": {"z": "exp(-t)"}},
    ),
    "distributed": Case(
        "z_t(t) = -integral(z(t + s), s, -1, 0); z(0) = 1", None, 4, {"z": distributed_delay}
    ),
    "of a function": Case(
        "u_t = u_xx + pi^2*u - u(x, t - 1); " + ZERO_ENDS + "u(x, 0) = sin(pi*x)",
        UNIT,
        5,
        {"u": lambda x, t: sin(pi * x) * lagged_decay(t)},
    ),
    "of an input": Case(
        "z_t(t) = w(t - 1); z(0) = 0",
        None,
        5,
        {"z": lambda t: sin(np.maximum(t - 1, 0))},
        {"inputs": ["w"]},
        {"inputs": {"w": "cos(t)"}},
    ),
}


def airy(eps):
    def exact(x):
        return scipy.special.airy(x * eps ** (-1 / 3))[0]

    ends = {"left": float(exact(-1)), "right": float(exact(1)), "eps": eps}
    return Case(
        "eps*u_xx - x*u = 0; u(-1) = left; u(1) = right", (-1, 1), None, {"u": exact}, {"parameters": ends}
    )


STEADY = {
    "smooth": Case("u_xx = exp(x); u(0) = 0; u_x(1) = 0", UNIT, None, {"u": lambda x: exp(x) - 1 - np.e * x}),
    "boundary layer": Case(
        "1e-4*u_xx = u_x; u(0) = 0; u(1) = 1", UNIT, None, {"u": lambda x: exp((x - 1) * 1e4)}
    ),
    "step forcing": Case(
        "-u_xx = where(x < 0.5, 1, 0); u(0) = 0; u(1) = 0", UNIT, None, {"u": lambda x: heated_half(x, 100.0)}
    ),
    "insulated with reaction": Case(
        "u - u_xx = cos(pi*x); u_x(0) = 0; u_x(1) = 0", UNIT, None, {"u": lambda x: cos(pi * x) / (1 + pi**2)}
    ),
    "steel cantilever": Case(
        "2e11*8e-6*u_xxxx = -765; u(0) = 0; u_x(0) = 0; u_xx(3) = 0; u_xxx(3) = 0",
        (0, 3),
        None,
        {"u": lambda x: -765 / 1.6e6 * x**2 * (54 - 12 * x + x**2) / 24},
    ),
    "Volterra": Case("u = 1 + integral(u(s), s, 0, x)", UNIT, None, {"u": exp}),
    "Fredholm": Case(
        "u + integral(exp(x*s)*u(s), s, 0, 1) = exp(x) + (exp(x + 1) - 1)/(x + 1)", UNIT, None, {"u": exp}
    ),
    "near resonance": Case(
        "u_xx + 9.87*u = 1; u(0) = 0; u(1) = 0",
        UNIT,
        None,
        {"u": lambda x: (1 - cos(9.87**0.5 * (x - 0.5)) / cos(9.87**0.5 / 2)) / 9.87},
    ),
    "complex": Case(
        "u_xx + 10000*u = 0; u(0) = 1; u_x(1) = 100j*u(1)", UNIT, None, {"u": lambda x: exp(100j * x)}
    ),
    "Airy": airy(1e-5),
}
