"""The semidefinite solvers on programs of `opvar.lpi`, each in a fresh process with nothing compiled yet.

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

import numpy as np

from benchmarks.measure import report
from opvar import Opvar, lpi
from opvar.lpi.solvers import SOLVERS

LIMIT_SECONDS = 45
GREEN = Opvar(R1="s*(x - 1)", R2="x*(s - 1)")


def lyapunov(reaction: list[list[float]], solver: str) -> Any:
    """Find a Lyapunov operator for ``u_t = u_xx + reaction u`` with zero ends."""
    T = np.eye(len(reaction), dtype=int) * GREEN
    A, program = 1 + np.array(reaction) @ T, lpi.Program()
    P = program.positive(len(reaction))
    program.require(P >= 1, T.H @ P @ A + A.H @ P @ T <= -T.H @ T / 100)
    return program.solve(solver=solver)


def jobs(solver: str) -> dict[str, Callable[[], Any]]:
    return {
        "heat, first call": lambda: lyapunov([[9.8]], solver),
        "heat, again": lambda: lyapunov([[9.8]], solver),
        "Volterra norm": lambda: lpi.norm_bound(Opvar(R1=1), solver=solver),
        "Poincaré constant": lambda: lpi.norm_bound(GREEN, relative_to=GREEN.diff(), solver=solver),
        "three coupled rods": lambda: lyapunov([[9, 5, 0], [0, 8, 5], [0, 0, 9]], solver),
    }


def work(solver: str) -> None:
    for job in jobs(solver).values():
        start = time.process_time()
        found = job()
        value = f" ({found.value:.6g})" if found.value else ""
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
