"""Climb one peer's ladders in that peer's environment, and print each run as a line of JSON."""

import json
import sys
from functools import partial
from importlib import import_module
from types import ModuleType

from ..measure import best_time
from .problems import PROBLEMS, Ladder

# A ladder ends at the target, or after a run longer than this.
PATIENCE_SECONDS = 20


def climb(peer: ModuleType, ladder: Ladder) -> None:
    problem = PROBLEMS[ladder.problem]
    ladder.run(*ladder.rungs[0])  # imports and first-call compilation
    for rung in ladder.rungs:
        if hasattr(peer, "prepare"):
            peer.prepare(*rung)
        answers: list[tuple] = []
        job = partial(lambda into, rung: into.append(ladder.run(*rung)), answers, rung)
        seconds = best_time(job, repeats=200, budget=1.0, before=getattr(peer, "before_each_run", None))
        error = problem.error(*answers[-1])
        print(json.dumps([ladder.problem, ladder.setup, error, seconds]), flush=True)
        if error <= problem.target or seconds > PATIENCE_SECONDS:
            return


if __name__ == "__main__":
    module = import_module(f"{__package__}.{sys.argv[1]}")
    for chosen in module.LADDERS:
        if chosen.problem in (sys.argv[2:] or PROBLEMS):
            climb(module, chosen)
