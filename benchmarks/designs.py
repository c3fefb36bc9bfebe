"""Designs, from the text of the plant to the checked certificate of the closed loop."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

import pde
from benchmarks.measure import report

MEAN = "integral(u(s, t), s, 0, 1)"
# Each plant has its equations and its outputs.
PLANTS = {
    "two states, a delay": (
        "a_t(t) = 2*a(t) + b(t) - a(t - 0.3) - 0.5*w + 3*f; b_t(t) = -b(t) - a(t - 0.3) + b(t - 0.3) + w + f",
        ["a - 0.5*b", "f"],
    ),
    "two states, a long delay": (
        "a_t(t) = -a(t - 0.99) - b(t - 0.99) + w; b_t(t) = b(t) - 0.9*b(t - 0.99) + w + f",
        ["b", "0.1*f"],
    ),
    "varying diffusion": ("u_t = 3*u + (x^2 + 0.2)*u_xx + x*f + x^2*w; u(0, t) = u_x(1, t) = 0", [MEAN, "f"]),
    "delayed value at an end": ("u_t = u_xx + u + w; u(0, t) = 0; u(1, t) = f(t - 1)", [MEAN, "f"]),
    "beam, free control": (
        "a_t = -0.1*b_xx + f(x, t) + x^2*w; b_t = a_xx; a(0, t) = a_x(0, t) = b(1, t) = b_x(1, t) = 0",
        ["integral((1 - s)*b(s, t), s, 0, 1)"],
    ),
}


def plant(name: str) -> pde.System:
    text, outputs = PLANTS[name]
    named = {f"z{k}": output for k, output in enumerate(outputs)}
    return pde.System(text, (0, 1) if "_xx" in text else None, inputs=["w", "f"], outputs=named)


def six_states() -> pde.System:
    random = np.random.default_rng(0)
    shapes = {"A": (6, 6), "Ad": (6, 6), "B": (6, 3)}
    return pde.System(
        "z_t(t) = A@z(t) + 0.5*Ad@z(t - 1) + B@f(t) + w(t)",
        parameters={name: random.normal(size=shape).round(2) for name, shape in shapes.items()},
        inputs=["w", "f"],
        outputs={"state": "z(t)", "effort": "f(t)"},
    )


def rod() -> pde.System:
    outputs = {"z": MEAN, "effort": "0.1*f(t)", "y": "u(0.5, t) + 0.1*n(t)"}
    text = "u_t = u_xx + 5*u + w(t); u(0, t) = 0; u_x(1, t) = f(t)"
    return pde.System(text, (0, 1), inputs=["w", "n", "f"], outputs=outputs)


def row(name: str, system: Callable[[], pde.System], design: Any, **options: Any) -> list[object]:
    start = time.perf_counter()
    found = design(system(), control="f", **options)
    seconds = time.perf_counter() - start
    ratio = f"{found.value / found.optimum:.4f}" if found.optimum else "-"
    call = ", ".join([design.__name__, *(f"{key}={value!r}" for key, value in options.items())])
    return [name, f"`{call}`", f"{found.optimum:.5g}", f"{found.value:.5g}", ratio, found.rigor, seconds]


def main() -> None:
    rows = [row(name, lambda name=name: plant(name), pde.hinf_controller) for name in PLANTS]
    rows += [
        row("two states, a delay", lambda: plant("two states, a delay"), pde.hinf_controller, slack=0.01),
        row("varying diffusion", lambda: plant("varying diffusion"), pde.h2_controller),
        row("six states, three controls, a delay", six_states, pde.hinf_controller),
        row("six states, three controls, a delay", six_states, pde.h2_controller),
        row("unstable rod", rod, pde.hinf_observer, measured="y"),
        row("unstable rod", rod, pde.hinf_controller, measured="y"),
    ]
    report("Designs", ["plant", "design", "optimum", "proved", "ratio", "rigor", "seconds"], rows)


if __name__ == "__main__":
    main()
