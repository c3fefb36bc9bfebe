"""Solve one problem, and judge the answer against its known solution."""

import enum
import math
import time
import warnings
from typing import NamedTuple

import numpy as np

import galerkin
import pde
from opvar.errors import ExplainedError

# An answer without a warning may be off by this many tolerances.
ALLOWED = 100
# A field warns at the times that its estimate leaves out. Up to this share, they are not looked at.
_MOST_ROUGH = 0.1


class Verdict(enum.Enum):
    RIGHT = "right"
    WARNED = "warned"
    REFUSED = "refused"
    WRONG = "silently wrong"
    FOREIGN = "foreign exception"
    STOPPED = "out of time"


class Trial(NamedTuple):
    verdict: Verdict
    seconds: float
    note: str


def tried(problem):
    """Return the verdict on a problem, the processor time of its solve, and what was seen."""
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", galerkin.AccuracyWarning)
        try:
            system = pde.System(problem.text, **problem.system)
            solution = galerkin.solve(system, progress=False, **problem.solve)
            seconds = time.process_time() - start
            error = max(
                _error(solution[name], exact, problem.places) for name, exact in problem.exact.items()
            )
        except ExplainedError as refusal:
            return Trial(Verdict.REFUSED, time.process_time() - start, str(refusal))
        except Exception as crash:
            return Trial(Verdict.FOREIGN, time.process_time() - start, repr(crash))
    tol = problem.solve["tol"]
    note = f"{solution.method}: tol {tol:g}, estimate {solution.error_estimate:.1e}, error {error:.1e}"
    if caught:
        return Trial(Verdict.WARNED, seconds, f"{note}. {caught[0].message}")
    return Trial(Verdict.RIGHT if error <= ALLOWED * tol else Verdict.WRONG, seconds, note)


def _error(field, exact, places):
    """Return the largest error over the largest value, on a grid that includes the narrow features."""
    if not field.variables:
        return abs(field() / exact() - 1)
    axes = []
    for variable, (lower, upper) in zip(field.variables, field.ranges, strict=True):
        shares = np.concatenate(
            [np.linspace(0, 1, 38 if field.variables[2:] else 98), places.get(variable, [])]
        )
        if math.isinf(upper):
            upper = places["span"]
            shares = np.append(shares, [3, 10, 100])
        first = places["first"] * (variable == "t")
        axes.append(lower + (upper - lower) * np.clip(shares, first, None if variable == "t" else 1))
    size = np.abs(exact(*np.ix_(*axes))).max()
    if sum(stop - start for start, stop in field.rough_times) < _MOST_ROUGH * np.ptp(field.ranges[-1]):
        for start, stop in field.rough_times:
            axes[-1] = axes[-1][(axes[-1] <= start) | (axes[-1] >= stop)]
    grid = np.ix_(*axes)
    return np.nan_to_num(np.abs(field(*grid) - exact(*grid)).max() / size, nan=math.inf)
