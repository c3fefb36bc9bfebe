"""Random delay and parabolic plants, and their optima by Chebyshev collocation and SciPy's Riccati solver.

``python -m tests.pde.random_plants 20`` makes every kind of design for 20 plants of each family, and tallies.
"""

import collections
import sys
import time
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.polynomial import chebyshev

import pde

# How each design is asked for, and how far above the optimum it may come out.
DESIGNS = {
    "state feedback": (lambda p: pde.hinf_controller(p.unmeasured, control="f"), 1.06),
    "slack=0.01": (lambda p: pde.hinf_controller(p.unmeasured, control="f", slack=0.01), 1.015),
    "observer": (lambda p: pde.hinf_observer(p.system, measured="y", control="f"), 1.06),
    "output feedback": (lambda p: pde.hinf_controller(p.system, control="f", measured="y"), 1.15),
    "H2 state feedback": (lambda p: pde.h2_controller(p.unmeasured, control="f"), 1.01),
    "H2 observer": (lambda p: pde.h2_observer(p.system, measured="y", control="f"), 1.01),
    "H2 output feedback": (lambda p: pde.h2_controller(p.system, control="f", measured="y"), 1.01),
}


class Plant(NamedTuple):
    """``x' = A x + b w + B f``, with the outputs ``(c x + d f, effort f)`` and ``y = C x + noise n``."""

    system: pde.System
    unmeasured: pde.System
    A: np.ndarray
    b: np.ndarray
    B: np.ndarray
    c: np.ndarray
    d: float
    C: np.ndarray
    effort: float
    noise: float


def differentiation(count, length):
    """The nodes from 0 to length, the differentiation matrix, and the row that evaluates at any point."""
    nodes = -np.cos(np.pi * np.arange(count) / (count - 1))
    to_series = np.linalg.inv(chebyshev.chebvander(nodes, count - 1))
    derivative = chebyshev.chebvander(nodes, count - 2) @ chebyshev.chebder(to_series) * 2 / length
    return length * (nodes + 1) / 2, derivative, to_series


def systems(text, domain, z, y, effort, noise):
    outputs = {"z": z, "effort": f"{effort}*f(t)"}
    measured = {**outputs, "y": f"{y} + {noise}*n(t)"}
    return (
        pde.System(text, domain, inputs=["w", "n", "f"], outputs=measured),
        pde.System(text, domain, inputs=["w", "f"], outputs=outputs),
    )


def delay_plant(seed):
    """Two or three states with a delay. In every third plant the control is delayed too."""
    random = np.random.default_rng(seed)
    size, count, late = 2 + seed % 2, 14, seed % 3 == 0
    A0, A1 = random.normal(size=(2, size, size)).round(2) * np.array([1, 0.5])[:, None, None]
    b, B, c, C = random.normal(size=(4, size)).round(2)
    tau, effort, noise = random.uniform(0.2, 1, 3).round(2)

    def total(row, time="t"):
        return " + ".join(f"({value})*z{k}({time})" for k, value in enumerate(row))

    control = f"f(t - {tau})" if late else "f(t)"
    text = [
        f"z{k}_t(t) = {total(A0[k])} + {total(A1[k], f't - {tau}')} + ({b[k]})*w(t) + ({B[k]})*{control}"
        for k in range(size)
    ]
    transport = -differentiation(count, tau)[1]
    A = np.kron(transport, np.eye(size))
    A[:size] = np.hstack([A0, np.zeros((size, size * (count - 2))), A1])
    b, B, c_row, C_row = (np.pad(vector, (0, len(A) - size)) for vector in (b, B, c, C))
    if late:
        A = scipy.linalg.block_diag(A, transport[1:, 1:])
        A[: len(B), -1], B = B, np.append(0 * B, transport[1:, 0])
        b, c_row, C_row = (np.pad(vector, (0, count - 1)) for vector in (b, c_row, C_row))
    return Plant(
        *systems(text, None, total(c), total(C), effort, noise), A, b, B, c_row, 0, C_row, effort, noise
    )


def parabolic_plant(seed):
    """Diffusion with drift and reaction. The control is in the domain, or the flux or the value at x = 1."""
    random = np.random.default_rng(seed)
    count, place = 28, seed % 3
    a0, a1, effort, noise = random.uniform(0.2, 1, 4).round(2)
    drift, p1, q1, c1 = random.uniform(-1, 1, 4).round(2)
    r0, r1 = random.uniform(0, 12 * a0, 2).round(1)
    inside = f" + (1 + ({q1})*x)*f(t)" * (place == 0)
    text = [
        f"u_t = ({a0} + {a1}*x)*u_xx + ({drift})*u_x + ({r0} + {r1}*x)*u + (1 + ({p1})*x)*w(t){inside}",
        "u(0, t) = 0",
        ["u(1, t) = 0", "u_x(1, t) = f(t)", "u(1, t) = f(t)"][place],
    ]
    z, y = f"integral((1 + ({c1})*s)*u(s, t), s, 0, 1)", "u(1, t)" if place == 1 else "u(0.4, t)"
    x, D, to_series = differentiation(count, 1)
    # The values at all nodes, from those inside and from f.
    one = np.eye(count)
    conditions = np.vstack([one[0], one[1:-1], D[-1] if place == 1 else one[-1]])
    of_state, of_control = np.linalg.inv(conditions)[:, 1:-1], np.linalg.inv(conditions)[:, -1] * (place > 0)
    operator = ((a0 + a1 * x)[:, None] * D @ D + drift * D + np.diag(r0 + r1 * x))[1:-1]
    mean = chebyshev.chebval(1, chebyshev.chebint(to_series, lbnd=-1)) / 2 * (1 + c1 * x)
    sensor = chebyshev.chebval(1 if place == 1 else -0.2, to_series)
    B = operator @ of_control + (1 + q1 * x[1:-1]) * (place == 0)
    matrices = operator @ of_state, 1 + p1 * x[1:-1], B, mean @ of_state, mean @ of_control, sensor @ of_state
    return Plant(*systems(text, (0, 1), z, y, effort, noise), *matrices, effort, noise)


def riccati(A, b, B, c, d, effort, level):
    """The stabilizing solution of the state feedback's equation if it is positive, or None."""
    inputs, weight = np.column_stack([b / level, B]), np.diag([-1, d**2 + effort**2])
    cross = np.column_stack([0 * c, d * c])
    try:
        X = scipy.linalg.solve_continuous_are(A, inputs, np.outer(c, c), weight, s=cross)
    except (np.linalg.LinAlgError, ValueError):
        return None
    worst = np.linalg.eigvals(A - inputs @ np.linalg.solve(weight, (X @ inputs + cross).T))
    solved = worst.real.max() < -1e-6 and np.linalg.eigvalsh(X)[0] > -1e-7 * np.abs(X).max()
    return X if solved else None


def optimum(plant, design):
    """By the two Riccati equations and the coupling condition of Doyle, Glover, Khargonekar and Francis."""
    _, _, A, b, B, c, d, C, effort, noise = plant

    def solutions(level):
        X = riccati(A, b, B, c, d, effort, level) if "observer" not in design else 0 * A
        Y = riccati(A.T, c, C, b, 0, noise, level) if "observer" in design or "output" in design else 0 * A
        return X, Y

    if "H2" in design:
        X, Y = solutions(np.inf)
        estimated = c if "observer" in design else (X @ B + d * c) / np.hypot(d, effort)
        return np.sqrt(b @ X @ b + estimated @ Y @ estimated)
    lower, upper = 1e-3, 1e5
    while upper > 1.0002 * lower:
        level = np.sqrt(lower * upper)
        X, Y = solutions(level)
        reached = X is not None and Y is not None and np.abs(np.linalg.eigvals(X @ Y)).max() < level**2
        lower, upper = (lower, level) if reached else (level, upper)
    return upper


def tally(count):
    results = collections.defaultdict(list)
    for family in (delay_plant, parabolic_plant):
        for seed in range(count):
            plant = family(seed)
            for name, (make, allowed) in DESIGNS.items():
                start = time.process_time()
                design = make(plant)
                seconds, least = time.process_time() - start, optimum(plant, name)
                results[name].append((design.value / least, abs(design.optimum / least - 1), seconds))
                if not 0.999 <= design.value / least <= allowed or abs(design.optimum / least - 1) > 2e-3:
                    print(
                        family.__name__,
                        seed,
                        name,
                        f"optimum {least:.6g} against {design.optimum:.6g}:",
                        design,
                    )
    for name, rows in results.items():
        ratios, errors, seconds = np.transpose(rows)
        within = np.sum((ratios >= 0.999) & (ratios <= DESIGNS[name][1]))
        print(
            f"{name}: {within} of {len(rows)} within {DESIGNS[name][1]}, worst {ratios.max():.4f}; "
            f"optimum off by at most {errors.max():.1e}; slowest {seconds.max():.1f} s"
        )


if __name__ == "__main__":
    tally(int(sys.argv[1]))
