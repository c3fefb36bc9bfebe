"""The semidefinite solvers on our programs, each in a fresh process with nothing compiled yet.

Run with: python -m benchmarks.sdp_solvers
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import pde
from benchmarks.measure import report
from benchmarks.proofs import GAINS, THRESHOLDS, TIMOSHENKO, plant
from opvar.lpi.solvers import SOLVERS

LIMIT_SECONDS = 45
LAYERS = "u_tt = dx(where(x < 0.5, 1, 4)*u_x) - u_t; u(0, t) = 0; u(1, t) = 0"


def jobs(solver: str) -> dict[str, Callable[[], Any]]:
    heat = plant(THRESHOLDS["heat, zero ends"][0].format(9.86))
    wave, output, _ = GAINS["wave"]
    return {
        "heat, first call": lambda: pde.stability(heat, solver=solver),
        "heat, again": lambda: pde.stability(heat, solver=solver),
        "gain of a wave": lambda: pde.hinf_gain(plant(wave, "w", y=output), solver=solver),
        "Timoshenko beam": lambda: pde.stability(plant(TIMOSHENKO), solver=solver),
        "wave in two layers": lambda: pde.stability(plant(LAYERS), solver=solver),
    }


def work(solver: str) -> None:
    for job in jobs(solver).values():
        start = time.process_time()
        found = job()
        value = f" ({found.value:.6g})" if hasattr(found, "value") else ""
        print(f"{time.process_time() - start:.2g}{value if found else ' (not certified)'}", flush=True)


def row(solver: str) -> list[str]:
    if not find_spec(solver):
        return [solver, *["not installed"] * len(jobs(solver))]
    with tempfile.TemporaryDirectory() as cache:
        command, environment = [sys.executable, "-m", __spec__.name, solver], {"NUMBA_CACHE_DIR": cache}
        try:
            output = subprocess.run(
                command,
                stdout=subprocess.PIPE,
                env=os.environ | environment,
                timeout=LIMIT_SECONDS,
                check=False,
            ).stdout
        except subprocess.TimeoutExpired as stopped:
            output = stopped.stdout or b""
    cells = output.decode().splitlines()
    return [solver, *cells, *["unfinished"] * (len(jobs(solver)) - len(cells))]


def main() -> None:
    report("Semidefinite solvers, CPU seconds", ["solver", *jobs("")], map(row, SOLVERS))


if __name__ == "__main__":
    work(sys.argv[1]) if sys.argv[1:] else main()
