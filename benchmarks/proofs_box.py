"""Proofs on a box and for a delayed field, from the text to the checked certificate.

Run with: python -m benchmarks.proofs_box
"""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import galerkin
import pde
from benchmarks.measure import report

SQUARE = {"x": (0, 1), "y": (0, 1)}
CUBE = {**SQUARE, "z": (0, 1)}
HEAT = "u_t = u_xx + u_yy"
EDGES = "; u(0,y,t) = 0; u(1,y,t) = 0; u(x,0,t) = 0; u(x,1,t) = 0"
FACES = "".join(f"; u({place},t) = 0" for place in ("0,y,z", "1,y,z", "x,0,z", "x,1,z", "x,y,0", "x,y,1"))
DRIFT = f"{HEAT} + 6*u_x + 8*x*u_y + (40*x*y + lam)*u{EDGES}"
DELAY = "u_t = u_xx + 1.9*u - u(x, t - lam); u(0,t) = 0; u(pi,t) = 0"
MEAN = "integral(integral(u(x,y,t), x, 0, 1), y, 0, 1)"


def timed(job: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return job(), time.process_time() - start


def stability(text: str, domain: Any, lam: float) -> Any:
    return pde.stability(pde.System(text, domain, parameters={"lam": lam}))


def thresholds() -> Iterator[list[Any]]:
    edge = -galerkin.eigenvalues(pde.System(DRIFT, SQUARE, parameters={"lam": 0}), k=1).real.max()
    cases = {
        "heat on a square": (f"{HEAT} + lam*u{EDGES}", SQUARE, 2 * math.pi**2, 19.73, 19.75),
        "heat in a cube": (f"{HEAT} + u_zz + lam*u{FACES}", CUBE, 3 * math.pi**2, 29.6, 29.62),
        "drift and a reaction in x*y": (DRIFT, SQUARE, edge, round(0.999 * edge, 3), round(1.001 * edge, 3)),
        "the delay of a field": (DELAY, (0, "pi"), math.acos(0.9) / math.sqrt(0.19), 1.03, 1.04),
    }
    for name, (text, domain, truth, *values) in cases.items():
        for value in values:
            proof, seconds = timed(partial(stability, text, domain, value))
            yield [name, f"{truth:.6g}", f"{value:g}", proof.rigor or "not certified", seconds]


def bounds() -> Iterator[list[Any]]:
    def plant() -> pde.System:
        return pde.System(f"{HEAT} + 15*u + w(x,y,t){EDGES}", SQUARE, inputs=["w"], outputs={"mean": MEAN})

    m, n = np.ogrid[1:2000:2, 1:2000:2]
    weights, rates = 8 / (math.pi**2 * m * n), math.pi**2 * (m**2 + n**2) - 15
    wave = f"u_tt + 2*u_t = u_xx + u_yy{EDGES}"
    cases = {
        "decay rate of a damped membrane": (
            1.0,
            lambda: pde.stability(pde.System(wave, SQUARE), decay_rate=True),
        ),
        "H-infinity gain of heat": (np.linalg.norm(weights / rates), lambda: pde.hinf_gain(plant())),
        "H2 norm of heat": (np.linalg.norm(weights / np.sqrt(2 * rates)), lambda: pde.h2_norm(plant())),
    }
    for name, (truth, job) in cases.items():
        proof, seconds = timed(job)
        value = getattr(proof, "value", None) or proof.decay_rate or math.nan
        yield [name, f"{truth:.6g}", f"{value:.6g}", proof.rigor or "not certified", seconds]


def main() -> None:
    report("Thresholds on a box", ["system", "threshold", "tried", "rigor", "CPU seconds"], thresholds())
    report("Rates and gains on a square", ["quantity", "truth", "proved", "rigor", "CPU seconds"], bounds())


if __name__ == "__main__":
    main()
