"""Roots of characteristic equations, and comparisons with independent answers."""

import numpy as np
from scipy.optimize import brentq

import galerkin


def roots(function, lower, upper, count):
    grid = np.linspace(lower, upper, 20000)
    values = function(grid)
    changes = np.flatnonzero(values[:-1] * values[1:] < 0)[:count]
    return np.array([brentq(function, grid[i], grid[i + 1], xtol=1e-15) for i in changes])


def undamped(frequencies):
    return np.outer(frequencies, [1j, -1j]).ravel()


def assert_spectrum(system, expected, **options):
    np.testing.assert_allclose(galerkin.eigenvalues(system, len(expected), **options), expected, rtol=1e-9)


def assert_solves(system, name, exact, t_end=None):
    """The error meets the default tolerance, and is at most 10 times its estimate."""
    sol = galerkin.solve(system, t_end)
    points = [np.linspace(*map(float, system.domain), 23)[:, None]] if system.space else []
    points += [np.array([t_end / 3, t_end])] if t_end else []
    expected = exact(*points)
    error = np.abs(sol[name](*points) - expected).max() / np.abs(expected).max()
    assert error <= min(1e-10, max(10 * sol.error_estimate, 1e-13))
