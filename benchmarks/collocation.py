"""Example 1a of Peet and Peet from its text, against hand-written Chebyshev collocation with SciPy's Radau.

Run with ``python -m benchmarks.collocation``. Each solver takes its cheapest setting that reaches 1e-12.
"""

from functools import partial

from benchmarks.measure import best_time, report
from benchmarks.peers import with_opvar, with_scipy
from benchmarks.peers.problems import PROBLEMS

TARGET = 1e-12


def main() -> None:
    settings = {
        "opvar, from the text": [partial(with_opvar.evolve, "heat", TARGET)],
        "collocation with solve_ivp, Radau": [
            partial(with_scipy.heat, "Radau", degree, 10.0**-digits)
            for digits in (9, 9.5, 10, 10.5, 11, 12, 13)
            for degree in (20, 22, 24)
        ],
    }
    rows = []
    for name, jobs in settings.items():
        errors = ((job, PROBLEMS["heat"].error(*job())) for job in jobs)
        job, error = next(pair for pair in errors if pair[1] <= TARGET)
        rows.append((name, error, best_time(job, repeats=100, before=with_opvar.before_each_run)))
    table = [(name, error, 1e3 * seconds, seconds / rows[0][2]) for name, error, seconds in rows]
    report("Example 1a to an error of 1e-12", ("solver", "error", "ms", "time over ours"), table)


if __name__ == "__main__":
    main()
