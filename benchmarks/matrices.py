"""Assembly of an operator's matrix against its degree. Run: python -m benchmarks.matrices"""

from functools import partial

import galerkin
from benchmarks.measure import best_time, in_turns, peak_megabytes, report
from opvar import Opvar, s, x

GREEN = Opvar(R1=s * (1 - x), R2=x * (1 - s))
OPERATORS = {"Green's operator": GREEN, "exp(x) times it": Opvar(R0="exp(x)") @ GREEN}


def main() -> None:
    rows = []
    for name, operator in OPERATORS.items():
        jobs = [partial(galerkin.discretize, operator, degree) for degree in (10_000, 100_000)]
        short, long = in_turns([partial(best_time, job, repeats=1) for job in jobs], 5)
        small, large = map(peak_megabytes, jobs)
        rows.append([name, long, long / short, large, large / small])
    header = ["operator", "seconds at 1e5", "times that at 1e4", "MB at 1e5", "times that at 1e4"]
    report("discretize: growth with the degree", header, rows)


if __name__ == "__main__":
    main()
