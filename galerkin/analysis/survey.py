"""Which eigenvalues at one degree are the system's, and which of those lie furthest right."""

import attrs
import numpy as np

from galerkin.analysis.plant import Plant
from galerkin.analysis.refinement import refined
from galerkin.spectra.comparison import DEFECTIVE_SPLIT, cluster_of, movements, ranked

TOLERANCE = 1e-8
# A value that moves by less than this from one degree to the next is worth refining.
NEARLY = 1e-3


@attrs.frozen(eq=False)
class Mode:
    """A converged eigenvalue, and its eigenvector at the given degree."""

    value: complex
    error: float
    vector: np.ndarray
    degree: int


@attrs.frozen(eq=False)
class Survey:
    """What one degree shows.

    Attributes:
        modes: the rightmost converged modes, at most k.
        doubts: the values that rank ahead of the last of k modes, or of any, but have not converged.
        steady_doubts: those of them that hardly moved since the degree before.
        outranked: whether faster modes than the chosen ones are in sight, and none further right.
        typical: the size of a fast eigenvalue, whose growth with the degree tells the system's type.
    """

    degree: int
    modes: list[Mode]
    doubts: np.ndarray
    steady_doubts: np.ndarray
    outranked: bool
    typical: float

    @property
    def values(self) -> np.ndarray:
        return np.array([mode.value for mode in self.modes], complex)


def survey(plant: Plant, k: int, degrees: tuple[int, int], values: np.ndarray, before: np.ndarray) -> Survey:
    """Go through the values at the first degree from the right, and check them at the second."""
    sizes, moved = np.abs(values) + 0.1 * plant.rate, movements(values, before)
    nearly = (moved <= NEARLY * sizes) | (not plant.functions)
    typical = float(np.sort(sizes)[int(0.7 * len(sizes))]) if len(sizes) else plant.rate
    slack = np.minimum(moved, 1e-7 * sizes) + 1e-11 * sizes
    refiner = _Refiner(plant, *degrees, values)
    modes: list[Mode] = []
    doubts, unseen = [], nearly.copy()
    for index in ranked(values, values.real, slack):
        unseen[index] = False
        if nearly[index] and (mode := refiner.mode(index)):
            modes.append(mode)
        # Algebraic equations give eigenvalues at infinity, which rounding brings in to some huge number.
        elif nearly[index] or sizes[index] < min(1e3 * typical, 1e7 * plant.rate):
            doubts.append(index)
        if len(modes) == k:
            break
    found = np.array([mode.value for mode in modes], complex)
    errors = np.array([mode.error for mode in modes]) + 1e-12 * np.abs(found) + 1e-13 * plant.rate
    faster = unseen & (np.abs(values) > 1.01 * np.abs(found).max(initial=0))
    further_right = unseen & (values.real - 1e-11 * sizes > found.real.min(initial=np.inf))
    return Survey(
        degree=degrees[0],
        modes=[modes[index] for index in ranked(found, found.real, errors)],
        doubts=values[doubts],
        steady_doubts=values[[index for index in doubts if nearly[index]]],
        outranked=bool(faster.any() and not further_right.any()),
        typical=typical,
    )


class _Refiner:
    """Refines the eigenvalues of one degree as they are asked for, each together with its cluster."""

    def __init__(self, plant: Plant, degree: int, check: int, values: np.ndarray) -> None:
        self.levels, self.rate, self.values = (plant.at(degree), plant.at(check)), plant.rate, values
        self.real = not any(np.iscomplexobj(matrix) for matrix in (self.levels[0].M, self.levels[0].A))
        self.known: dict[int, Mode | None] = {}
        self.tried_loosely: set[int] = set()

    def mode(self, index: int) -> Mode | None:
        """Return the mode that a value converges to, or None."""
        size = abs(self.values[index]) + 0.1 * self.rate
        if index not in self.known and index not in self.tried_loosely:
            members = cluster_of(self.values, index, DEFECTIVE_SPLIT * size)
            self.tried_loosely.update(members)
            if len(members) > 1:
                distances = np.abs(self.values - self.values[members].mean())
                gap = np.delete(distances, members).min(initial=size)
                # Too near a defective eigenvalue, its generalized eigenvectors would drown in rounding.
                modes = self._converged(members, 3 * distances[members].max() + 1e-3 * gap, size)
                if all(modes):
                    self._remember(members, modes)
        if index not in self.known:
            members = cluster_of(self.values, index, 1e-11 * size)
            self._remember(members, self._converged(members, 1e-12 * size, size))
        return self.known[index]

    def _converged(self, members: np.ndarray, offset: float, size: float) -> list[Mode | None]:
        modes = refined(*self.levels, self.values[members], offset, size)
        limits = TOLERANCE * np.abs(modes.values) + 1e-12 * self.rate
        found = [
            Mode(
                self._tidy(modes.values[i]),
                modes.errors[i],
                modes.vectors[:, i],
                self.levels[1].degree,
            )
            for i in np.flatnonzero(modes.errors <= limits)
        ]
        return [*found, *[None] * (len(members) - len(found))]

    def _tidy(self, value: complex) -> complex:
        """Drop a real or imaginary part that is only rounding."""
        noise = 2e-15 * (abs(value) + self.rate)
        return complex(*(part if abs(part) > noise else 0.0 for part in (value.real, value.imag)))

    def _remember(self, members: np.ndarray, modes: list[Mode | None]) -> None:
        # Converged modes go to the members that rank first.
        order = members[np.argsort(-self.values[members].real, kind="stable")]
        by_rank = sorted(modes, key=lambda mode: -mode.value.real if mode else np.inf)
        self.known.update(zip(order.tolist(), by_rank, strict=True))
        if self.real and np.all(self.values[members].imag > 0):
            mirrored = np.flatnonzero(movements(self.values, self.values[members].conj()) == 0)
            for index, mode in zip(mirrored[np.argsort(-self.values[mirrored].real)], by_rank, strict=False):
                self.known[index] = mode and attrs.evolve(
                    mode, value=mode.value.conjugate(), vector=mode.vector.conj()
                )
