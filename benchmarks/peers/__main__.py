"""Race opvar against its peers: ``python -m benchmarks.peers [problem ...]``. Draws peers.png.

Each peer runs on one thread in a process of its own, from .venv-dedalus or .venv-pypde if ``make peers`` has
made them. One that is not installed is skipped.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections import defaultdict
from itertools import zip_longest
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.measure import report
from benchmarks.peers.problems import PROBLEMS

ROOT = Path(__file__).parents[2]
# The module that runs each peer, its environment, and an import that shows it is installed.
PEERS = {
    "opvar": ("with_opvar", None, "galerkin"),
    "SciPy": ("with_scipy", None, "scipy"),
    "Dedalus": ("with_dedalus", ".venv-dedalus", "dedalus"),
    "py-pde": ("with_py_pde", ".venv-pypde", "pde.grids"),
}
# For each round, the seconds of one run at which a ladder ends. A machine's speed drifts, so the peers take
# turns, and each short run keeps its best time of all rounds.
ROUNDS = (20, 0.5, 0.5, 0.5)
Runs = dict[tuple[str, str, str], list[tuple[float, float]]]


def race(peer: str, chosen: list[str], patience: float) -> Runs | None:
    """Return the errors and times of each problem, peer and set-up; None if the peer is not installed."""
    module, environment, probe = PEERS[peer]
    own = ROOT / (environment or "") / "bin" / "python"
    python = str(own) if environment and own.exists() else sys.executable
    settings = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "1"}
    # The workers run away from the checkout, where `pde` would hide py-pde.
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(ROOT / "benchmarks", Path(folder) / "benchmarks")
        settings["PYTHONPATH"] = "" if environment else str(ROOT)
        if subprocess.run(
            [python, "-c", f"import {probe}"], cwd=folder, env=settings, capture_output=True
        ).returncode:
            return None
        command = [python, "-m", "benchmarks.peers.worker", module, str(patience), *chosen]
        lines = subprocess.check_output(command, cwd=folder, env=settings, text=True).splitlines()
    runs: Runs = defaultdict(list)
    for problem, setup, error, seconds in (json.loads(line) for line in lines if line.startswith("[")):
        runs[problem, peer, setup].append((error, seconds))
    return runs


def time_at(target: float, runs: list[tuple[float, float]]) -> float | None:
    """Return the time at the target error, interpolated so that a coarse ladder costs a peer nothing."""
    if not runs[-1][0] <= target:
        return None
    if len(runs) == 1:
        return runs[0][1]
    errors, times = np.log([runs[-1], runs[-2]]).T
    return float(np.exp(np.interp(np.log(target), errors, times)))


def rows(runs: Runs) -> list[list[object]]:
    table: list[list[object]] = []
    for name, problem in PROBLEMS.items():
        ours = time_at(problem.target, runs[name, "opvar", ""]) if (name, "opvar", "") in runs else None
        for (other, peer, setup), ladder in runs.items():
            if other == name:
                seconds = time_at(problem.target, ladder)
                best = min(ladder)
                result = 1e3 * seconds if seconds else f"not reached: {best[0]:.1e} in {1e3 * best[1]:.0f}"
                ratio = seconds / ours if seconds and ours else ""
                table.append(
                    [problem.title, f"{problem.target:.0e}", f"{peer} {setup}".strip(), result, ratio]
                )
    return table


def draw(runs: Runs, chosen: list[str]) -> None:
    figure, axes = plt.subplots(
        1, len(chosen), figsize=(3.4 * len(chosen), 3.8), layout="constrained", squeeze=False
    )
    for name, panel in zip(chosen, axes[0], strict=True):
        for peer in PEERS:
            ladders = [(key[2], ladder) for key, ladder in runs.items() if key[:2] == (name, peer)]
            for (setup, ladder), style in zip(ladders, ("o-", "s--", "^:"), strict=False):
                errors, times = np.array([run for run in ladder if run[0] < 1]).reshape(-1, 2).T
                colour = f"C{list(PEERS).index(peer)}"
                panel.loglog(times, errors, style, color=colour, markersize=4, label=f"{peer} {setup}")
        panel.axhline(PROBLEMS[name].target, color="gray", linewidth=0.8)
        panel.set(title=PROBLEMS[name].title, xlabel="seconds")
        panel.tick_params(which="minor", labelbottom=False)
        panel.legend(fontsize=7)
    axes[0, 0].set_ylabel("relative error")
    figure.savefig("peers.png", dpi=90)


def main() -> None:
    chosen = sys.argv[1:] or list(PROBLEMS)
    runs: Runs = {}
    present = list(PEERS)
    for patience in ROUNDS:
        for peer in tuple(present):
            if (found := race(peer, chosen, patience)) is None:
                present.remove(peer)
            for key, ladder in (found or {}).items():
                pairs = zip_longest(runs.get(key, []), ladder, fillvalue=(np.inf, np.inf))
                runs[key] = [min(pair, key=lambda run: run[1]) for pair in pairs]
    skipped = [["all", "", peer, "skipped: not installed", ""] for peer in PEERS if peer not in present]
    report("Against the peers", ["problem", "error", "solver", "ms", "times opvar's"], rows(runs) + skipped)
    draw(runs, chosen)


if __name__ == "__main__":
    main()
