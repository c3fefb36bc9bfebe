"""Example 1a of Peet and Peet from its text, against hand-written Chebyshev collocation with SciPy's Radau.

Run with ``python -m benchmarks.collocation``. Each solver takes its cheapest setting that reaches 1e-12.
The second row changes a parameter of a system that has been solved, and solves it again.
"""

from functools import partial

import numpy as np

import galerkin
import pde
from benchmarks.measure import best_time, in_turns, report
from benchmarks.peers import with_opvar, with_scipy
from benchmarks.peers.problems import NU, PROBLEMS

TARGET = 1e-12


def solved_again() -> tuple[float, float]:
    """Return the error and the time of a solve after ``subs``. Each run has a fresh, solved system."""
    problem, points = PROBLEMS["heat"], np.linspace(-1, 1, 41)
    arguments = with_opvar.SYSTEMS["heat"]
    systems, answers = [], []

    def solve_first() -> None:
        with_opvar.before_each_run()
        systems.append(pde.System(**{**arguments, "parameters": {**arguments["parameters"], "nu": 0.3}}))
        galerkin.solve(systems[-1], problem.t_end, tol=TARGET, progress=False)

    def solve_again() -> None:
        solution = galerkin.solve(systems[-1].subs({"nu": NU}), problem.t_end, tol=TARGET, progress=False)
        answers.append(solution["u"](points, problem.t_end))

    seconds = best_time(solve_again, repeats=5, before=solve_first)
    return problem.error(points, answers[-1]), seconds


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
        rows.append((name, error, partial(best_time, job, before=with_opvar.before_each_run)))
    rows.insert(1, ("opvar, after subs", solved_again()[0], lambda: solved_again()[1]))
    times = in_turns([timer for *_, timer in rows], 50)
    table = [(*row[:2], 1e3 * seconds, seconds / times[0]) for row, seconds in zip(rows, times, strict=True)]
    report("Example 1a to an error of 1e-12", ("solver", "error", "ms", "time over ours"), table)


if __name__ == "__main__":
    main()
