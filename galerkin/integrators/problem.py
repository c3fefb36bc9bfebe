"""The semi-discrete problem that every integrator takes, and the trajectory that it returns."""

from collections.abc import Callable
from typing import Any, TypeVar

import attrs
import numpy as np

from opvar.numerics.chebyshev import CHUNK, chebyshev_table
from opvar.numerics.piecewise import locate

# A NumPy array or a SciPy sparse array.
Matrix = Any
# Maps a flat array of times to an array with one row for each time.
OfTime = Callable[[np.ndarray], np.ndarray]
_Value = TypeVar("_Value")


def remembering(function: Callable[[np.ndarray], _Value]) -> Callable[[np.ndarray], _Value]:
    """Keep the last value of a function of times: the three sides of a step ask for the same ones in turn."""
    last: dict[bytes, _Value] = {}

    def remembered(times: np.ndarray) -> _Value:
        key = times.tobytes()
        if key not in last:
            last.clear()
            last[key] = function(times)
        return last[key]

    return remembered


def apply(matrix: Matrix, vectors: np.ndarray) -> np.ndarray:
    """Return the matrix times each vector along the last axis."""
    if vectors.ndim < 3 and isinstance(matrix, np.ndarray):
        return vectors @ matrix.T
    flat = vectors.reshape(-1, vectors.shape[-1])
    product = flat @ matrix.T if isinstance(matrix, np.ndarray) else (matrix @ flat.T).T
    return product.reshape(*vectors.shape[:-1], matrix.shape[0])


@attrs.frozen(eq=False)
class Driven:
    """The known part ``matrix @ signals(t)``. The sides of one problem share their signals."""

    matrix: Matrix
    signals: OfTime

    def __call__(self, times: np.ndarray) -> np.ndarray:
        return apply(self.matrix, self.signals(times))


@attrs.frozen(eq=False)
class Side:
    """The map ``a -> (matrix + sum_j weights(t)[j] * parts[j]) @ a + known(t)``."""

    matrix: Matrix
    known: OfTime | None = None
    parts: tuple[Matrix, ...] = ()
    weights: OfTime | None = None

    @property
    def varying(self) -> bool:
        """Whether the matrix depends on time, or is otherwise not the one that `frozen` returns."""
        return bool(self.parts)

    def known_at(self, times: np.ndarray) -> np.ndarray:
        """Return ``known`` as ``[*times.shape, row]``."""
        if self.known is None:
            return np.zeros((*times.shape, self.matrix.shape[0]))
        return self.known(times.ravel()).reshape(*times.shape, -1)

    def frozen(self, times: np.ndarray) -> Matrix:
        """Return the matrix in the middle of some times."""
        if self.weights is None:
            return self.matrix
        weights = self.weights(np.array([times[0] + times[-1]]) / 2)[0]
        return sum((weight * part for weight, part in zip(weights, self.parts, strict=True)), self.matrix)

    def linear_at(self, times: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return the function that applies the matrix at each time to the vector of that time."""
        if self.weights is None:
            return lambda vectors: apply(self.matrix, vectors)
        weights = self.weights(times).T[..., None]
        if isinstance(self.matrix, np.ndarray):
            matrices = self.matrix + np.tensordot(weights[..., 0].T, self.parts, 1)
            return lambda vectors: (matrices @ vectors[..., None])[..., 0]
        return lambda vectors: sum(
            (weight * apply(part, vectors) for weight, part in zip(weights, self.parts, strict=True)),
            apply(self.matrix, vectors),
        )


@attrs.frozen(eq=False)
class Delay:
    """Says that some columns hold the readout's ``rows`` at ``t - delay``, or ``history`` there before 0."""

    delay: float
    rows: np.ndarray
    history: OfTime


@attrs.frozen(eq=False)
class SemidiscreteDae:
    """``d/dt left(a) = right(a)`` from ``left(a) = start`` at t = 0, observed through ``readout(a)``.

    The differentiated quantity is what is stepped, so the mass matrix may be singular and the known part
    on the left may jump. With delays, each side has further columns after those of ``a``: the delayed
    values, in the order of ``delays``. The unknowns rise in degree, with ``functions`` of them for each.
    The sum of ``energy * |left(a)|^2`` is the square of a norm in which a stable problem may well decay.
    """

    left: Side
    right: Side
    readout: Side
    start: np.ndarray
    delays: tuple[Delay, ...] = ()
    functions: int = 0
    energy: np.ndarray | float = 1.0

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return len(self.start)

    @property
    def sides(self) -> tuple[Side, Side, Side]:
        """The left side, the right side and the readout."""
        return self.left, self.right, self.readout

    @property
    def varying(self) -> bool:
        """Whether a matrix depends on time."""
        return self.left.varying or self.right.varying or self.readout.varying


@attrs.frozen
class Segment:
    """A stretch of time with smooth data, which ``steps`` equal steps or more are sure to see in full."""

    start: float
    stop: float
    steps: int = 1


@attrs.frozen(eq=False)
class Trajectory:
    """A piecewise polynomial in time with vector values.

    Attributes:
        times: the edges of the steps.
        coefficients: ``[step, j, row]``, the factors of ``T_j`` with the step mapped to [-1, 1].
        errors: for each step, the relative error that the step itself shows.
        work: the seconds that it took, as `opvar.support.budget` counts them.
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
        steps, places = locate(self.times, times)
        rows = chebyshev_table(places, self.coefficients.shape[1])
        if len(self.coefficients) == 1:
            return rows @ self.coefficients[0]
        chunk = max(1, CHUNK // self.coefficients[0].size)
        parts = (slice(k, k + chunk) for k in range(0, len(times), chunk))
        return np.concatenate([(rows[part, None] @ self.coefficients[steps[part]])[:, 0] for part in parts])
