"""The degree that shows a mode bound to an end, as under a Robin condition that feeds its state."""

import math
from collections.abc import Iterator

from pde.conversion.generic import generic_value
from pde.conversion.problem import Problem


def surface_degree(problem: Problem) -> int:
    """Return a degree at which the thinnest such mode is in sight. Below it, the end looks fixed."""
    return math.ceil(2 * math.sqrt(max(_steepnesses(problem), default=0)))


def _steepnesses(problem: Problem) -> Iterator[float]:
    """Yield kappa times the length for each condition that ``exp(-kappa * distance)`` meets."""
    a, b = problem.domain
    for row in problem.pointwise:
        static = {term.probe: term for term in row.terms if term.at_point and not term.dt}
        for (name, dx, end), term in static.items():
            # A higher derivative at the same end would balance them both instead.
            if (lower := static.get((name, dx - 1, end))) and (name, dx + 1, end) not in static:
                inward = b - a if end == a else a - b
                kappa = complex(generic_value(inward * lower.coefficient / term.coefficient))
                if kappa.real > 0:
                    yield kappa.real
