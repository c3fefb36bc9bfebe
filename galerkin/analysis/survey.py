"""Which eigenvalues at one degree are the system's, and which of those lie furthest right."""

from collections.abc import Callable, Iterator

import attrs
import numpy as np

from galerkin.analysis.plant import MARGINAL, Plant
from galerkin.analysis.refinement import all_eigenvalues, refined
from galerkin.spectra.comparison import DEFECTIVE_SPLIT, cluster_of, movements, ranked
from opvar.numerics import EPS

# A value has converged once it moves by less than this share of itself.
TOLERANCE = 1e-8
# A value that moves by less than this from one degree to the next is worth refining.
NEARLY = 1e-3
# The usual relative rounding of a value before it is refined.
_NOISE = 1e-11
# That of a refined value.
_ROUNDING = 1e-12
# Values below this share of the plant's rate are compared on that scale, and not on their own.
_NEAR_ZERO = 0.1
# The quantile of the sizes that stands for a fast value: the highest ones are erratic.
_TYPICAL = 0.7
# A value past this multiple of a fast one, or else of the plant's rate, is infinite.
_INFINITE = 1e3, 1e7
# An error that was seen once may be this many times as large.
_SAFETY = 10
# A mode within this share of an eigenvalue of the finite states alone belongs to those.
_RELATED = 0.2

# The values with the highest score are wanted.
Score = Callable[[np.ndarray], np.ndarray]
SCORES: dict[str, Score] = {"real": np.real, "size": lambda values: -np.abs(values)}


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


def survey(
    plant: Plant, k: int, degrees: tuple[int, int], values: np.ndarray, before: np.ndarray, score: Score
) -> Survey:
    """Go through the values at the first degree from the best score down, and check them at the second."""
    sizes, moved, scores = np.abs(values) + _NEAR_ZERO * plant.rate, movements(values, before), score(values)
    nearly = (moved <= NEARLY * sizes) | (not plant.functions)
    typical = float(np.sort(sizes)[int(_TYPICAL * len(sizes))]) if len(sizes) else plant.rate
    # Algebraic equations give eigenvalues at infinity, which rounding brings in to some huge number.
    finite = sizes < max(
        min(_INFINITE[0] * typical, _INFINITE[1] * plant.rate), plant.rate * plant.surface_degree**4
    )
    if not nearly.any():
        order = np.argsort(-scores)
        return Survey(degrees[0], [], values[order[finite[order]]], values[:0], False, typical)
    refiner = _Refiner(plant, *degrees, values)

    def visit(noise: float | np.ndarray) -> dict[int, Mode | None]:
        seen: dict[int, Mode | None] = {}
        count, errors = 0, np.minimum(moved, _SAFETY * TOLERANCE * sizes) + noise * sizes
        # With fewer candidates than k, all values are seen, and their exact order is of no use.
        for index in ranked(values, scores, errors) if nearly.sum() >= k else np.argsort(-scores).tolist():
            seen[index] = refiner.mode(index) if nearly[index] else None
            count += seen[index] is not None
            if count == k:
                break
        return seen

    seen = visit(_NOISE)
    # Refining shows how noisy the rough values are. That noise must not decide which come first.
    noise = max((abs(mode.value - values[i]) / sizes[i] for i, mode in seen.items() if mode), default=0.0)
    floor = min(max(_SAFETY**2 * noise, _NOISE), TOLERANCE)
    if any(not mode and abs(values[i].real) < NEARLY * abs(values[i].imag) for i, mode in seen.items()):
        # Fast modes that seem to grow very slowly may do so by rounding alone.
        rounded = all_eigenvalues(plant.at(degrees[0]).jittered, plant.rate)
        seen = visit(floor + np.minimum(_SAFETY * movements(values, rounded) / sizes, NEARLY))
    elif floor > _SAFETY * _NOISE:
        seen = visit(floor)
    modes = [mode for mode in seen.values() if mode]
    doubts = [index for index, mode in seen.items() if not mode and (nearly[index] or finite[index])]
    found = np.array([mode.value for mode in modes], complex)
    errors = np.array([mode.error for mode in modes]) + _ROUNDING * (np.abs(found) + _NEAR_ZERO * plant.rate)
    edge = score(found).min(initial=np.inf)
    if score is np.real and len(found) == k:
        doubts += [i for i in _unsure(plant, values, before, edge) if i not in seen and not refiner.mode(i)]
    unseen = nearly.copy()
    unseen[list(seen)] = False
    faster = unseen & (np.abs(values) > (1 + _SAFETY * NEARLY) * np.abs(found).max(initial=0))
    better = unseen & (scores - _NOISE * sizes > edge)
    return Survey(
        degree=degrees[0],
        modes=[modes[index] for index in ranked(found, score(found), errors)],
        doubts=values[doubts],
        steady_doubts=values[[index for index in doubts if nearly[index]]],
        outranked=bool(faster.any() and not better.any()),
        typical=typical,
    )


def _unsure(plant: Plant, values: np.ndarray, before: np.ndarray, edge: float) -> Iterator[int]:
    """Yield the modes of the finite states that may cross `edge` once the functions can follow them.

    A fast oscillator with a long delay looks stable at every degree too low for its waves.
    """
    for own in plant.lumped_eigenvalues if len(values) and len(before) else ():
        index = int(np.abs(values - own).argmin())
        now, then = values[index], before[np.abs(before - own).argmin()]
        reach = _SAFETY * max(abs(now - then), abs(now - own))
        lossless = abs(now.real - then.real) <= MARGINAL * abs(own)
        if abs(now - own) < _RELATED * abs(own) and now.real + reach > edge and not lossless:
            yield index


class _Refiner:
    """Refines the eigenvalues of one degree as they are asked for, each together with its cluster."""

    def __init__(self, plant: Plant, degree: int, check: int, values: np.ndarray) -> None:
        self.levels, self.rate, self.values = (plant.at(degree), plant.at(check)), plant.rate, values
        self.real = not any(np.iscomplexobj(matrix) for matrix in (self.levels[0].M, self.levels[0].A))
        self.known: dict[int, Mode | None] = {}
        self.tried_loosely: set[int] = set()

    def mode(self, index: int) -> Mode | None:
        """Return the mode that a value converges to, or None."""
        size = abs(self.values[index]) + _NEAR_ZERO * self.rate
        if index not in self.known and index not in self.tried_loosely:
            members = cluster_of(self.values, index, DEFECTIVE_SPLIT * size)
            self.tried_loosely.update(members)
            if len(members) > 1:
                distances = np.abs(self.values - self.values[members].mean())
                gap = np.delete(distances, members).min(initial=size)
                # Too near a defective eigenvalue, its generalized eigenvectors would drown in rounding.
                modes = self._converged(members, 3 * distances[members].max() + NEARLY * gap, size)
                if all(modes):
                    self._remember(members, modes)
        if index not in self.known:
            members = cluster_of(self.values, index, _NOISE * size)
            self._remember(members, self._converged(members, _ROUNDING * size, size))
        return self.known[index]

    def _converged(self, members: np.ndarray, offset: float, size: float) -> list[Mode | None]:
        modes = refined(*self.levels, self.values[members], offset, size)
        limits = TOLERANCE * np.abs(modes.values) + _ROUNDING * self.rate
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
        noise = _SAFETY * EPS * (abs(value) + self.rate)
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
