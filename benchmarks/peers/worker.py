"""Climb one peer's ladders in that peer's environment, and print each run as a line of JSON."""

import json
import sys
from functools import partial
from importlib import import_module
from types import ModuleType

from ..measure import best_time
from .problems import PROBLEMS, Ladder


def climb(peer: ModuleType, ladder: Ladder, patience: float) -> None:
    """Go up to the target, or until a run takes more than `patience` seconds."""
    problem = PROBLEMS[ladder.problem]
    ladder.run(*ladder.rungs[0])  # imports and first-call compilation
    for rung in ladder.rungs:
        if hasattr(peer, "prepare"):
            peer.prepare(*rung)
        answers: list[tuple] = []
        job = partial(lambda into, rung: into.append(ladder.run(*rung)), answers, rung)
        seconds = best_time(job, repeats=50, budget=0.3, before=getattr(peer, "before_each_run", None))
        error = problem.error(*answers[-1])
        print(json.dumps([ladder.problem, ladder.setup, error, seconds]), flush=True)
        if error <= problem.target or seconds > patience:
            return


if __name__ == "__main__":
    module = import_module(f"{__package__}.{sys.argv[1]}")
    for chosen in module.LADDERS:
        if chosen.problem in (sys.argv[3:] or PROBLEMS):
            climb(module, chosen, float(sys.argv[2]))
