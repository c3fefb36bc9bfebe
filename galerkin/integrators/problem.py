"""The semi-discrete problem that every integrator takes."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

# A NumPy array or a SciPy sparse array.
Matrix = Any
# Maps a flat array of times to an array with one row for each time.
OfTime = Callable[[np.ndarray], np.ndarray]


def apply(matrix: Matrix, vectors: np.ndarray) -> np.ndarray:
    """Return the matrix times each vector along the last axis."""
    flat = vectors.reshape(-1, vectors.shape[-1])
    product = flat @ matrix.T if isinstance(matrix, np.ndarray) else (matrix @ flat.T).T
    return product.reshape(*vectors.shape[:-1], matrix.shape[0])


@attrs.frozen(eq=False)
class Side:
    """The map ``a -> (matrix + sum_j weights(t)[j] * parts[j]) @ a + known(t)``."""

    matrix: Matrix
    known: OfTime | None = None
    parts: tuple[Matrix, ...] = ()
    weights: OfTime | None = None

    def known_at(self, times: np.ndarray) -> np.ndarray:
        """Return ``known`` as ``[*times.shape, row]``."""
        if self.known is None:
            return np.zeros((*times.shape, self.matrix.shape[0]))
        return self.known(times.ravel()).reshape(*times.shape, -1)

    def frozen(self, time: float) -> Matrix:
        """Return the matrix at one time."""
        if self.weights is None:
            return self.matrix
        weights = self.weights(np.array([time]))[0]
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
class Problem:
    """``d/dt left(a) = right(a)`` from ``left(a) = start`` at t = 0, observed through ``readout(a)``.

    The differentiated quantity is what is stepped, so the mass matrix may be singular and the known part
    on the left may jump. With delays, each side has further columns after those of ``a``: the delayed
    values, in the order of ``delays``.
    """

    left: Side
    right: Side
    readout: Side
    start: np.ndarray
    delays: tuple[Delay, ...] = ()

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return len(self.start)

    @property
    def varying(self) -> bool:
        """Whether a matrix depends on time."""
        return any(side.parts for side in (self.left, self.right, self.readout))


@attrs.frozen
class Segment:
    """A stretch of time with smooth data, which ``steps`` equal steps or more are sure to see in full."""

    start: float
    stop: float
    steps: int = 1
