"""Error estimates from the differences between solutions of rising degree."""

import warnings

import numpy as np

from galerkin.errors import AccuracyWarning, SolveError
from galerkin.solution import Solution

ROUNDING = 1e-15
# If a search ends with solutions this far apart, even their size is unknown, and so is the error.
NO_DIGIT = 0.5
_SLOWEST_RATIO = 0.9


def size(values: np.ndarray) -> float:
    """Return the largest modulus, or 1 for a solution that is zero."""
    largest = float(np.abs(values).max())
    if not np.isfinite(largest):
        raise SolveError("The solution grows beyond the range of floating point. Lower t_end.")
    return largest or 1.0


def difference(values: np.ndarray, better: np.ndarray) -> float:
    """Return the largest difference, relative to the size of the better values."""
    return max(float(np.abs(values - better).max()) / size(better), ROUNDING)


def remaining(earlier: float, later: float) -> float:
    """Return the sum of all further differences, if they go on falling as the last two did.

    With degrees in a constant ratio that is right for an algebraic rate, and safe for any faster one.
    """
    ratio = min(later / earlier, _SLOWEST_RATIO if later > 1e3 * ROUNDING else 0.5)
    return later * ratio / (1 - ratio)


def warn_if_missed(solution: Solution, tol: float, cause: str) -> None:
    """Warn, at the line that called solve, if the estimate is above the tolerance."""
    if solution.error_estimate > tol:
        warnings.warn(
            f'Method "{solution.method}" misses tol = {tol:g}: the error is about '
            f"{solution.error_estimate:.1e} at degree {solution.degree}. {cause}",
            AccuracyWarning,
            stacklevel=4,
        )
