"""What an integrator returns: the readout as a Chebyshev series in time on each step."""

import attrs
import numpy as np

from opvar.numerics.cosines import chebyshev_rows


@attrs.frozen(eq=False)
class Trajectory:
    """A piecewise polynomial in time with vector values.

    Attributes:
        times: the edges of the steps.
        coefficients: ``[step, j, row]``, the factors of ``T_j`` with the step mapped to [-1, 1].
        errors: for each step, the relative error that the step itself shows.
        work: a count of the arithmetic that it took, in units of roughly a nanosecond.
    """

    times: np.ndarray
    coefficients: np.ndarray
    errors: np.ndarray
    work: float

    def times_at(self, shares: np.ndarray) -> np.ndarray:
        """Return in order the times at the given shares of every step, none past its step by rounding."""
        edges = self.times
        return np.minimum(edges[:-1, None] + np.diff(edges)[:, None] * shares, edges[1:, None]).ravel()

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """Return the values as ``[time, row]``. At an edge the earlier step counts."""
        steps = np.searchsorted(self.times[1:-1], times)
        lower, upper = self.times[steps], self.times[steps + 1]
        rows = chebyshev_rows(
            ((times - lower) - (upper - times)) / (upper - lower), self.coefficients.shape[1]
        )
        if len(self.coefficients) == 1:
            return rows @ self.coefficients[0]
        chunk = max(1, 2**20 // self.coefficients[0].size)
        parts = (slice(k, k + chunk) for k in range(0, len(times), chunk))
        return np.concatenate([(rows[part, None] @ self.coefficients[steps[part]])[:, 0] for part in parts])
