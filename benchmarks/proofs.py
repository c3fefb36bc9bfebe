"""Known thresholds, norms and gains against what is proved, and designs against their frequency response.

Run with: python -m benchmarks.proofs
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
from opvar import Opvar, lpi

MEAN = "integral(u(s, t), s, 0, 1)"
ZERO_ENDS, MIXED_ENDS = "u(0, t) = 0; u(1, t) = 0", "u(0, t) = 0; u_x(1, t) = 0"
VARIABLE = "u_t = dx((x^3 - x^2 + 2)*u_x) + (-0.5*x^3 + 1.3*x^2 - 1.5*x + 0.7 + {})*u"
DAMPER = "u(0, t) = 0; u_x(1, t) = -0.5*u_t(1, t)"
TIMOSHENKO = (
    "w_tt = dx(w_x - p); p_tt = p_xx + w_x - p; w(0, t) = p(0, t) = 0; "
    "p_x(1, t) = -p_t(1, t); w_x(1, t) - p(1, t) = -w_t(1, t)"
)
THRESHOLDS = {
    "heat, zero ends": ("u_t = u_xx + {}*u; " + ZERO_ENDS, 9.86, 9.87),
    "heat, mixed ends": ("u_t = u_xx + {}*u; " + MIXED_ENDS, 2.466, 2.468),
    "variable coefficients": (f"{VARIABLE}; {MIXED_ENDS}", 4.65, 4.66),
    "delay": ("z_t(t) = -z(t - {})", 1.56, 1.58),
}
STABLE = {
    "wave with a damper": f"u_tt = u_xx; {DAMPER}",
    "Timoshenko beam": TIMOSHENKO,
    "2×2 hyperbolic": "u_t = -u_x + v/2; v_t = 2*v_x + u/2; u(0, t) = v(0, t)/2; v(1, t) = u(1, t)/2",
    "heat and an ODE": "z_t(t) = -z(t) + u_x(0, t); u_t = u_xx; u(0, t) = z(t); u(1, t) = 0",
}
GAINS = {
    "transport": ("u_t = -u_x + w; u(0, t) = 0", MEAN, 0.5),
    "heat": (f"u_t = u_xx + x*w; {MIXED_ENDS}", MEAN, 5 / 24),
    "wave": (f"u_tt = u_xx + w; {DAMPER}", "integral(u_t(s, t), s, 0, 1)", 0.8418771),
    "variable coefficients": (f"{VARIABLE.format(4.6)} + w; {MIXED_ENDS}", "u(1, t)", 23.7058),
}


def plant(text: str, inputs: str = "", **outputs: str) -> pde.System:
    return pde.System(text, (0, 1), inputs=inputs.split(), outputs=outputs)


def timed(job: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return job(), time.process_time() - start


def stability_rows() -> Iterator[tuple]:
    cases = {f"{name}, {v}": text.format(v) for name, (text, *values) in THRESHOLDS.items() for v in values}
    for name, text in (cases | STABLE).items():
        found, seconds = timed(partial(pde.stability, plant(text)))
        yield name, found.certified, found.margin or "", found.residual or "", seconds


def bound_rows() -> Iterator[tuple]:
    green = Opvar(R1="s*(x - 1)", R2="x*(s - 1)")
    jobs = {
        "Volterra norm": (partial(lpi.norm_bound, Opvar(R1=1)), 2 / math.pi),
        "Poincaré constant": (partial(lpi.norm_bound, green, relative_to=green.diff()), 1 / math.pi),
    }
    for name, (text, output, truth) in GAINS.items():
        jobs[f"gain, {name}"] = partial(pde.hinf_gain, plant(text, "w", y=output)), truth
    for name, (job, truth) in jobs.items():
        found, seconds = timed(job)
        yield name, f"{found.value:.8g}", f"{truth:.8g}", found.value / truth - 1, seconds


def design_rows() -> Iterator[tuple]:
    rod, control = "u_t = u_xx + 10*u + w", partial(pde.hinf_controller, control="f")
    through_ode = f"{rod}; u(0, t) = 0; u(1, t) = b(t); b_t(t) = f"
    jobs = {
        "control in the domain": partial(control, plant(f"{rod} + f; {ZERO_ENDS}", "w f", z=MEAN, e="0.1*f")),
        "control through an ODE": partial(control, plant(through_ode, "w f", z=MEAN, e="0.1*f")),
        "observer from u_x(1)": partial(
            pde.hinf_observer,
            plant(f"{rod}; {ZERO_ENDS}", "w n", z=MEAN, y="u_x(1, t) + 0.1*n"),
            measured="y",
        ),
    }
    for name, job in jobs.items():
        found, seconds = timed(job)
        response = galerkin.transfer_function(found.closed_loop)
        peak = max(
            np.linalg.norm(np.atleast_2d(response(1j * w)), 2) for w in [0, *np.geomspace(0.1, 1e3, 60)]
        )
        abscissa = float(galerkin.eigenvalues(found.closed_loop, k=2).real.max())
        yield name, f"{found.value:.6g}", f"{peak:.6g}", abscissa, seconds


def main() -> None:
    report("Stability", ["system", "certified", "margin", "residual", "CPU s"], stability_rows())
    report("Upper bounds", ["quantity", "proved", "true", "excess", "CPU s"], bound_rows())
    report("Designs", ["loop", "promised gain", "peak response", "growth rate", "CPU s"], design_rows())


if __name__ == "__main__":
    main()
