"""Where a cut of the domain lets polynomials on each side resolve a known function."""

import numpy as np

from galerkin.adaptive.data import Datum
from opvar.expressions import breakpoints

# A bump that one polynomial of this degree resolves is not worth two more pieces.
_AFFORDABLE_DEGREE = 400


def corners(datum: Datum) -> list[float]:
    """Return the places at which it jumps or bends at all times, and the feet of its narrow bumps."""
    if not datum.in_space or datum.domain is None:
        return []
    hidden = datum.shape.singularities
    if hidden and datum.in_time:
        # A corner that moves is somewhere else at other times.
        again = datum.resolved_at(0.97 * datum.probe_times).singularities
        hidden = [c for c in hidden if np.isclose(c, again, rtol=0, atol=1e-8 * np.ptp(datum.domain)).any()]
    return breakpoints(datum.expr, datum.variable, *datum.domain) + hidden + _feet(datum, *datum.domain)


def _feet(datum: Datum, lower: float, upper: float) -> list[float]:
    degree = datum.degree(1e-12)
    if degree is not None and degree <= _AFFORDABLE_DEGREE:
        return []
    points = np.array(datum.bumps(datum.variable, lower, upper))
    bumps = np.split(points, np.flatnonzero(np.diff(points) > 0.02 * (upper - lower)) + 1)
    feet = [foot for b in bumps if len(b) for foot in (b[0] - 2 * np.ptp(b), b[-1] + 2 * np.ptp(b))]
    return [float(foot) for foot in feet if lower < foot < upper]
