"""The pencil of a system at one degree."""

from functools import cache, cached_property

import attrs
import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from galerkin.integrators.factorization import Combinations, dense
from galerkin.integrators.problem import Matrix
from opvar.numerics import EPS

# Assembly leaves entries up to this share of their row's largest where the exact ones are 0.
_ROUNDING = 1e-12
# The random factors for matrices of up to this many entries are drawn only once.
_KEPT_NOISE = 10_000


@attrs.frozen(eq=False, slots=False)
class Level:
    """The pencil ``(M, A)`` at one degree. Its unknowns are ordered by degree.

    It may be the corner of a `whole` one of a higher degree.
    """

    degree: int
    M: Matrix
    A: Matrix
    functions: int
    whole: "Level | None" = None

    @cached_property
    def shifted(self) -> Combinations:
        """Factors ``p M + q A``."""
        return Combinations(self.M, self.A)

    @cached_property
    def jittered(self) -> "Level":
        """The same with each entry rounded anew. Two degrees share their rounding, which hides it."""
        return Level(self.degree, _jittered(self.M, 0), _jittered(self.A, 1), self.functions, self)

    @property
    def blocks(self) -> list["Level"]:
        """The parts that do not couple, such as the even and the odd polynomials of a symmetric problem."""
        labels = self._labels
        if not labels.any():
            return [self]
        M, A = dense(self.M), dense(self.A)
        chosen = (np.flatnonzero(labels == label) for label in set(labels.tolist()))
        return [Level(self.degree, M[own[:, None], own], A[own[:, None], own], 0) for own in chosen]

    @cached_property
    def _labels(self) -> np.ndarray:
        if self.whole is not None:
            return self.whole._labels[: self.M.shape[0]]
        sizes = [np.abs(dense(matrix)) for matrix in (self.M, self.A)]
        first, second = (size > _ROUNDING * size.max(axis=1, keepdims=True) for size in sizes)
        rows, columns = np.nonzero(first | second)
        starts = np.searchsorted(rows, np.arange(len(first) + 1))
        graph = scipy.sparse.csr_array(
            (np.ones(len(rows)), columns.astype(np.int32), starts.astype(np.int32)), first.shape
        )
        return scipy.sparse.csgraph.connected_components(graph, connection="weak")[1]

    def tail(self, vectors: np.ndarray) -> np.ndarray:
        """Return the coefficients of the highest degrees, which are small where a function is resolved."""
        return vectors[len(vectors) - self.functions * (2 + self.degree // 8) :]


def _jittered(matrix: Matrix, seed: int) -> Matrix:
    result = matrix.copy()
    entries = result.data if scipy.sparse.issparse(result) else result
    count = entries.size
    noise = _kept_noise(_KEPT_NOISE, seed)[:count] if count <= _KEPT_NOISE else _noise(count, seed)
    entries *= noise.reshape(entries.shape)
    return result


def _noise(count: int, seed: int) -> np.ndarray:
    return 1 + 3 * EPS * (np.random.default_rng(seed).random(count) - 0.5)


_kept_noise = cache(_noise)
