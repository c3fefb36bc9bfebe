"""The pencil of a system at one degree."""

from collections.abc import Iterator
from functools import cache, cached_property

import attrs
import numpy as np
import scipy.sparse

from galerkin.integrators.factorization import Combinations, dense
from galerkin.integrators.problem import Matrix
from opvar.numerics import EPS

# Assembly leaves entries up to this share of their row's largest where the exact ones are 0.
_ROUNDING = 1e-12
# The random factors for matrices of up to this many entries are drawn only once.
_KEPT_NOISE = 10_000
# The tail of a series is this share of it, and two more terms, one of each parity.
_TAIL_SHARE = 1 / 8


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
        return Level(self.degree, _jittered(self.M, 0), _jittered(self.A, 1), self.functions)

    def blocks(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return M and A on each set of unknowns that couples to no other, such as the even polynomials."""
        size = self.M.shape[0]
        sizes = [int(own.searchsorted(size)) for own, _, _ in self._parts]
        return [(M[:n, :n], A[:n, :n]) for n, (_, M, A) in zip(sizes, self._parts, strict=True) if n]

    @cached_property
    def _parts(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        if self.whole is not None:
            return self.whole._parts
        M, A = dense(self.M), dense(self.A)
        first, second = (size > _ROUNDING * size.max(axis=1, keepdims=True) for size in (abs(M), abs(A)))
        return [(own, M[own][:, own], A[own][:, own]) for own in _components(first | second)]

    def tail(self, vectors: np.ndarray) -> np.ndarray:
        """Return the coefficients of the highest degrees, which are small where a function is resolved."""
        return vectors[len(vectors) - self.functions * (2 + int(_TAIL_SHARE * self.degree)) :]


def _components(linked: np.ndarray) -> Iterator[np.ndarray]:
    """Return the connected components of a graph. Each node takes the least label among its neighbours."""
    labels = np.arange(len(linked))
    linked = linked | linked.T | (labels == labels[:, None])
    while True:
        least = np.where(linked, labels, len(labels)).min(axis=1)
        if (least == labels).all():
            return (
                np.flatnonzero(labels == label) for label in np.flatnonzero(labels == np.arange(len(labels)))
            )
        while (least[least] != least).any():
            least = least[least]
        labels = least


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
