"""The ten-dimensional row of Table 1 in Zayernouri, Ainsworth and Karniadakis (2015), against bare NumPy.

Run: python -m benchmarks.fractional
"""

import warnings
from functools import reduce

import numpy as np

import galerkin
from benchmarks.measure import best_time, peak_megabytes, report
from tests.galerkin.fractional_cases import hypercube, largest_error

DIMENSION, DEGREE = 10, 5


def bare_contractions() -> np.ndarray:
    """The paper's solver with nothing around it: into the eigenvectors, one division, and back."""
    random = np.random.default_rng(0)
    vectors = random.normal(size=(DEGREE, DEGREE)) + 1j * random.normal(size=(DEGREE, DEGREE))
    values = np.ones(DEGREE**DIMENSION, complex)
    for _ in range(DIMENSION):
        values = values.reshape(DEGREE, -1).T @ vectors
    values = values.ravel() / reduce(np.add.outer, [1 + vectors[0]] * DIMENSION).ravel()
    for _ in range(DIMENSION):
        values = values.reshape(DEGREE, -1).T @ vectors
    return values


def main() -> None:
    warnings.simplefilter("ignore", galerkin.AccuracyWarning)

    def from_text() -> galerkin.Solution:
        return galerkin.solve(hypercube(DIMENSION)[0], t_end=1, degree=DEGREE)

    solution, peak = from_text(), peak_megabytes(from_text)
    error = largest_error(solution["u"], hypercube(DIMENSION)[1], 4)
    points = np.random.default_rng(1).random((DIMENSION, 1000))
    ours, bare = (best_time(job, repeats=3, budget=10) for job in (from_text, bare_contractions))
    report(
        f"Fractional advection in {DIMENSION} dimensions at N = {DEGREE}, from text, with its error estimate",
        ["error", "seconds", "bare contractions, seconds", "ratio", "peak GB", "1,000 values, seconds"],
        [[error, ours, bare, ours / bare, peak / 1e3, best_time(lambda: solution["u"](*points), repeats=2)]],
    )


if __name__ == "__main__":
    main()
