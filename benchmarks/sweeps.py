"""The time for one point of a 200-point sweep, against scripts that meet the same error at every point.

opvar reads the text once, and then pays for `subs` and a solve at its default tolerance, error estimate
included. Each peer takes the cheapest setting of benchmarks/peers that meets the error.
"""

import json
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measure import in_turns, report
from benchmarks.peers import problems, with_scipy
from benchmarks.peers.problems import PROBLEMS, Ladder

ROOT = Path(__file__).parents[1]
POINTS = 200
# The swept parameter: its name in the text and in problems.py, and its values.
SWEEPS = {
    "heat": ("nu", "NU", np.linspace(0.25, 0.75, POINTS)),
    "beam": ("c", "STIFFNESS", np.linspace(1.0, 3.0, POINTS)),
    "flow": ("R", "REYNOLDS", np.linspace(8000.0, 12000.0, POINTS)),
}
# Errors are taken at every so many points, and Dedalus is timed only there.
CHECKED = slice(None, None, POINTS // 4 - 1)
Run = Callable[[float], tuple[Any, Any]]


def peer_run(ladder: Ladder, rung: tuple, value: float) -> tuple[Any, Any]:
    setattr(problems, SWEEPS[ladder.problem][1], value)
    return ladder.run(*rung)


@cache
def growth_rate(reynolds: float) -> complex:
    """Return the leading eigenvalue of Orr-Sommerfeld, from the median over several high degrees."""
    ladder = Ladder("flow", "", with_scipy.flow, ())
    rates = np.array([peer_run(ladder, (degree,), reynolds)[1] for degree in range(72, 90, 2)])
    return complex(np.median(rates.real), np.median(rates.imag))


def worst_error(name: str, run: Run) -> float:
    errors = []
    for value in SWEEPS[name][2][CHECKED].tolist():
        points, values = run(value)
        setattr(problems, SWEEPS[name][1], value)
        is_flow = name == "flow"
        errors.append(
            abs(values / growth_rate(value) - 1) if is_flow else PROBLEMS[name].error(points, values)
        )
    return max(errors)


def seconds_per_point(run: Run, values: np.ndarray) -> float:
    start = time.process_time()
    for value in values.tolist():
        run(value)
    return (time.process_time() - start) / len(values)


def cheapest(name: str, ladders: Sequence[Ladder]) -> Run:
    """Return the quickest set-up that meets the error, or that comes within twice the least if none does."""
    errors: dict[Run, float] = {}
    for ladder in (each for each in ladders if each.problem == name):
        for run in (partial(peer_run, ladder, rung) for rung in ladder.rungs):
            errors[run] = worst_error(name, run)
            if errors[run] <= PROBLEMS[name].target:
                break
    least, target = min(errors.values()), PROBLEMS[name].target
    good = [run for run, error in errors.items() if error <= (target if least <= target else 2 * least)]
    return min(good, key=lambda run: seconds_per_point(run, SWEEPS[name][2][CHECKED]))


def opvar_sweep(name: str) -> Run:
    """Return a sweep over a new System, whose first point pays for the symbolic work."""
    import galerkin  # not in Dedalus's environment
    import pde
    from benchmarks.peers.with_opvar import SYSTEMS

    system, parameter, t_end = pde.System(**SYSTEMS[name]), SWEEPS[name][0], PROBLEMS[name].t_end
    points = np.linspace(*SYSTEMS[name]["domain"], 41)

    def run(value: float) -> tuple[Any, Any]:
        point = system.subs({parameter: value})
        if name == "flow":
            return 0, galerkin.eigenvalues(point, k=1)[0]
        return points, galerkin.solve(point, t_end)["u"](points, t_end)

    return run


def with_dedalus() -> None:
    from benchmarks.peers.with_dedalus import LADDERS

    run = cheapest("heat", LADDERS)
    seconds = min(seconds_per_point(run, SWEEPS["heat"][2][CHECKED]) for _ in range(2))
    print(json.dumps([worst_error("heat", run), seconds]))


def race(name: str) -> list[list[object]]:
    values, script = SWEEPS[name][2], cheapest(name, with_scipy.LADDERS)
    timers = [lambda: seconds_per_point(opvar_sweep(name), values), lambda: seconds_per_point(script, values)]
    ours, theirs = in_turns(timers, 1 if name == "beam" else 5)
    row = [PROBLEMS[name].title, 1e3 * ours, worst_error(name, opvar_sweep(name))]
    rows = [[*row, "SciPy", 1e3 * theirs, worst_error(name, script), theirs / ours]]
    if name == "heat":
        python = ROOT / ".venv-dedalus" / "bin" / "python"
        if not python.exists():
            return [*rows, [*row, "Dedalus", "skipped: not installed", "", ""]]
        command = [str(python), "-m", "benchmarks.sweeps", "--dedalus"]
        error, seconds = json.loads(subprocess.check_output(command, cwd=ROOT, text=True).splitlines()[-1])
        rows.append([*row, "Dedalus", 1e3 * seconds, error, seconds / ours])
    return rows


def main(chosen: Sequence[str] = ()) -> None:
    header = ["problem", "opvar, ms", "error", "peer", "ms", "error", "times opvar's"]
    report("One point of a sweep", header, [row for name in chosen or SWEEPS for row in race(name)])


if __name__ == "__main__":
    with_dedalus() if sys.argv[1:] == ["--dedalus"] else main(sys.argv[1:])
