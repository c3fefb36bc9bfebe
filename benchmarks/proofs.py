"""Known thresholds and gains against what is proved, and the time for many states, from text to certificate.

Run with: python -m benchmarks.proofs
"""

import math
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import sympy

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
    "heat, 1e-9 from π²": (
        "u_t = u_xx + {}*u; " + ZERO_ENDS,
        *(sympy.N(sympy.pi**2 * (1 + sympy.Rational(k, 10**9)), 20) for k in (-1, 1)),
    ),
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
SIZES = 5, 10, 20, 50
# How far the rightmost eigenvalue of the large systems is from the imaginary axis.
GAP = 0.1


def plant(text: str, inputs: str = "", **outputs: str) -> pde.System:
    return pde.System(text, (0, 1), inputs=inputs.split(), outputs=outputs)


def timed(job: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return job(), time.process_time() - start


def stability_rows() -> Iterator[tuple]:
    cases = {f"{name}, {v}": text.format(v) for name, (text, *values) in THRESHOLDS.items() for v in values}
    pde.stability(plant(STABLE["heat and an ODE"].replace("-z(t)", "-2*z(t)")))  # The imports are not timed.
    for name, text in (cases | STABLE).items():
        found, seconds = timed(lambda text=text: pde.stability(plant(text)))
        yield name, found.certified, found.rigor or "", seconds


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


def _with_ports(
    text: str, domain: Any, output: str, parameters: dict[str, np.ndarray]
) -> Callable[[], pde.System]:
    rng, size = np.random.default_rng(0), len(parameters["A"])
    parameters |= {"B": rng.normal(size=(size, 2)), "C": rng.normal(size=(2, size))}
    return partial(pde.System, text, domain, parameters=parameters, inputs=["w"], outputs={"y": output})


def diffusions(size: int) -> Callable[[], pde.System]:
    """Fully coupled reactions, for which ``P = I`` fails. The modes are sines, so the spectrum is known."""
    rng = np.random.default_rng(1)
    D, A = np.diag(rng.uniform(0.5, 2, size)), 20 * rng.normal(size=(size, size)) / size**0.5
    abscissa = max(np.linalg.eigvals(A - (k * np.pi) ** 2 * D).real.max() for k in range(1, 8))
    A -= (abscissa + GAP) * np.eye(size)
    assert np.linalg.eigvalsh(A + A.T - 2 * np.pi**2 * D)[-1] > 0
    return _with_ports(f"u_t = D@u_xx + A@u + B@w(t); {ZERO_ENDS}", (0, 1), f"C@{MEAN}", {"A": A, "D": D})


def delays(size: int) -> Callable[[], pde.System]:
    """Full matrices, shifted until ten Legendre moments of the past put the abscissa at the gap."""
    rng, one = np.random.default_rng(1), np.eye(size)
    A, lagged = (factor * rng.normal(size=(size, size)) / size**0.5 for factor in (1, 2))
    k = np.arange(10)
    roots = np.sqrt(2 * k + 1)
    transport = np.outer(roots, roots) * (2 * (k < k[:, None]) * ((k + k[:, None]) % 2) - 1)
    past = [np.kron((roots * (-1) ** k)[:, None], one), np.kron(transport, one)]

    def excess(shift: float) -> float:
        return np.linalg.eigvals(np.block([[A - shift * one, np.kron(roots, lagged)], past])).real.max() + GAP

    A -= scipy.optimize.brentq(excess, -3, 12, xtol=1e-3) * one
    return _with_ports("z_t(t) = A@z(t) + Ad@z(t - 1) + B@w(t)", None, "C@z(t)", {"A": A, "Ad": lagged})


def three_delays() -> pde.System:
    rng = np.random.default_rng(2)
    matrices = {
        f"A{k}": rng.normal(size=(6, 6)) / 24**0.5 - (0.9 if k else 0.3) * np.eye(6) for k in range(4)
    }
    text = "z_t(t) = A0@z(t) + A1@z(t - tau) + A2@z(t - tau/2) + A3@z(t - 0.3*tau)"
    return pde.System(text, parameters={**matrices, "tau": 0.9})


def peak_gigabytes() -> float | str:
    """The most memory that the process has held so far, where the platform tells."""
    if sys.platform != "linux":
        return ""
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def scale_rows() -> Iterator[tuple]:
    for family in (diffusions, delays):
        times = []
        for size in SIZES:
            build = family(size)
            found, seconds = timed(lambda build=build: pde.stability(build()))
            times.append(seconds)
            power = math.log(seconds / times[0]) / math.log(size / SIZES[0]) if size > SIZES[0] else ""
            yield family.__name__, size, found.rigor or found.reason, seconds, power, peak_gigabytes()


def large_rows() -> Iterator[tuple]:
    for family in (diffusions, delays):
        build = family(20)
        found, seconds = timed(lambda build=build: pde.hinf_gain(build()))
        yield (
            f"H∞ gain, 20 {family.__name__}",
            found.rigor,
            f"{found.value / found.estimate - 1:.1e} above",
            seconds,
        )
    found, seconds = timed(lambda: pde.stability(three_delays()))
    yield "six states, three delays", found.rigor, "stable at 0.9", seconds
    found, seconds = timed(lambda: pde.stability_margin(three_delays(), "tau", (0, 3)))
    yield "their delay margin", found.rigor, f"{found.value:.6g}, covered: {found.covered}", seconds


def main() -> None:
    report("Stability", ["system", "certified", "rigor", "CPU s"], stability_rows())
    report("Upper bounds", ["quantity", "proved", "true", "excess", "CPU s"], bound_rows())
    report("Many states", ["family", "states", "rigor", "CPU s", "power of growth", "peak GB"], scale_rows())
    report("Gains and margins", ["task", "rigor", "result", "CPU s"], large_rows())


if __name__ == "__main__":
    main()
