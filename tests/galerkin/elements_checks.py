"""What the tests of the method "elements" share: a solve, and its check against a closed form."""

import numpy as np

import galerkin
import pde


def solved(text, t_end=None, domain=(0, 1), *, system=None, **options):
    options = {"method": "elements", "progress": False, **options}
    return galerkin.solve(pde.System(text, domain, **(system or {})), t_end, **options)


def error_of(field, exact):
    """Return the largest relative error, close to the ends and to t = 0 too, outside the reported layers.

    Those may take a hundredth of the time in all, so that a solver cannot pass by calling everything rough.
    """
    assert sum(stop - start for start, stop in field.rough_times) <= 0.01 * np.ptp(field.ranges[-1:] or [0])
    axes = []
    for variable, (lower, upper) in zip(field.variables, field.ranges, strict=True):
        near = np.logspace(-8, 0, 25)
        shares = np.r_[np.linspace(0, 1, 401 if variable == "x" else 24), near, 1 - near[:-1]]
        points = lower + (upper - lower) * shares
        if variable == "t":
            points = points[points > 0]
            for start, stop in field.rough_times:
                points = points[(points <= start) | (points >= stop)]
        axes.append(np.minimum(points, upper))
    grid = np.meshgrid(*axes, indexing="ij", sparse=True)
    with np.errstate(all="ignore"):
        expected = exact(*grid)
    return np.abs(field(*grid) - expected).max() / np.abs(expected).max()


def assert_solves(solution, tol=1e-10, **exact):
    """The solution meets the tolerance, and its estimate is honest."""
    assert solution.error_estimate <= tol
    for name, formula in exact.items():
        assert error_of(solution[name], formula) <= min(tol, 10 * solution.error_estimate), name
