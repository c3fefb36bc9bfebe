"""Assembly of an operator's matrix against its degree. Run: python -m benchmarks.matrices"""

import tracemalloc
from functools import partial

import galerkin
from benchmarks.measure import best_time, report
from opvar import Opvar, s, x

GREEN = Opvar(R1=s * (1 - x), R2=x * (1 - s))
OPERATORS = {"Green's operator": GREEN, "exp(x) times it": Opvar(R0="exp(x)") @ GREEN}


def cost(operator: Opvar, degree: int) -> tuple[float, float]:
    """Return the seconds and the peak megabytes of one assembly."""
    job = partial(galerkin.discretize, operator, degree)
    seconds = best_time(job, repeats=3)
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


def main() -> None:
    rows = []
    for name, operator in OPERATORS.items():
        low, high = cost(operator, 10_000), cost(operator, 100_000)
        rows.append([name, high[0], high[0] / low[0], high[1], high[1] / low[1]])
    header = ["operator", "seconds at 1e5", "times that at 1e4", "MB at 1e5", "times that at 1e4"]
    report("discretize: growth with the degree", header, rows)


if __name__ == "__main__":
    main()
