"""The rightmost eigenvalues of a system, by raising the degree until nothing further right is in doubt."""

import itertools
import warnings
from collections.abc import Iterator

import attrs
import numpy as np

from galerkin.analysis.plant import Plant
from galerkin.analysis.refinement import Modes, all_eigenvalues, refined
from galerkin.errors import AccuracyWarning, GalerkinError
from galerkin.spectra.comparison import DEFECTIVE_SPLIT, cluster_of, movements, ranked

_TOLERANCE = 1e-8
# A value that moves by less than this from one degree to the next is worth refining.
_NEARLY = 1e-3
_USUAL_SIZE, _MOST_SIZE = 800, 4000
# That there are fewer eigenvalues than were asked for is believed only from this degree on.
_THOROUGH_DEGREE = 100


@attrs.frozen(eq=False)
class Mode:
    """A converged eigenvalue, and its eigenvector at the given degree."""

    value: complex
    error: float
    vector: np.ndarray
    degree: int


@attrs.frozen(eq=False)
class _Survey:
    """What one degree shows.

    Attributes:
        modes: the rightmost converged modes, at most k.
        doubts: the values that rank ahead of the last of k modes, or of any, but have not converged.
        steady_doubts: those of them that hardly moved since the degree before.
        outranked: whether a faster mode than all the chosen ones is known to rank behind them.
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


def rightmost_modes(plant: Plant, k: int, *, sharp: bool = False) -> list[Mode]:
    """Return up to k converged modes, the largest real part first. ``sharp`` refines their vectors further."""
    spectra = ((degree, all_eigenvalues(plant.at(degree), plant.rate)) for degree in _degrees(plant, k))
    surveys: list[_Survey] = []
    for (_, before), (degree, values) in itertools.pairwise(spectra):
        surveys.append(_survey(plant, k, degree, values, before, _finer(degree)))
        if not plant.functions or _is_settled(surveys, k, plant.rate):
            break
    else:
        warnings.warn(_complaint(surveys, k), AccuracyWarning, stacklevel=4)
    if sharp and plant.functions:
        # An eigenvalue converges about twice as fast as its eigenfunction.
        again = _survey(plant, k, degree, values, before, 3 * degree)
        if len(again.modes) == len(surveys[-1].modes):
            return again.modes
    return surveys[-1].modes


def _finer(degree: int) -> int:
    return degree + degree // 2


def _degrees(plant: Plant, k: int) -> Iterator[int]:
    degree = max(16, 6 + k // max(plant.functions, 1), plant.detail // 2)
    if plant.size(_finer(_finer(degree))) > _MOST_SIZE:
        raise GalerkinError(
            f"{k} eigenvalue(s) of this system need matrices of more than {_MOST_SIZE} rows. Ask for fewer."
        )
    most = min(_MOST_SIZE, max(_USUAL_SIZE, plant.size(6 * degree)))
    while plant.size(degree) <= most:
        yield degree
        degree = _finer(degree)


def _survey(plant: Plant, k: int, degree: int, values: np.ndarray, before: np.ndarray, check: int) -> _Survey:
    sizes, moved = np.abs(values) + 0.1 * plant.rate, movements(values, before)
    nearly = (moved <= _NEARLY * sizes) | (not plant.functions)
    refiner = _Refiner(plant, degree, check, values)
    modes, doubts = [], []
    for index in ranked(values, values.real, np.minimum(moved, 1e-7 * sizes) + 1e-11 * sizes):
        if mode := nearly[index] and refiner.mode(index):
            modes.append(mode)
        # Algebraic equations give eigenvalues at infinity, which rounding brings in to some huge number.
        elif nearly[index] or sizes[index] < 1e7 * plant.rate:
            doubts.append(index)
        if len(modes) == k:
            break
    found = np.array([mode.value for mode in modes], complex)
    errors = np.array([mode.error for mode in modes]) + 1e-11 * np.abs(found) + 1e-13 * plant.rate
    return _Survey(
        degree=degree,
        modes=[modes[index] for index in ranked(found, found.real, errors)],
        doubts=values[doubts],
        steady_doubts=values[[index for index in doubts if nearly[index]]],
        outranked=bool(np.any(np.abs(values[nearly]) > 1.01 * np.abs(found).max(initial=0))),
        typical=float(np.quantile(sizes, 0.7)) if len(sizes) else plant.rate,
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
                spread = np.abs(self.values[members] - self.values[members].mean()).max()
                modes = self._converged(members, 3 * spread + 1e-6 * size)
                if all(modes):
                    self._remember(members, modes)
        if index not in self.known:
            members = cluster_of(self.values, index, 1e-11 * size)
            self._remember(members, self._converged(members, 1e-12 * size))
        return self.known[index]

    def _converged(self, members: np.ndarray, offset: float) -> list[Mode | None]:
        modes: Modes = refined(*self.levels, self.values[members], offset)
        limits = _TOLERANCE * np.abs(modes.values) + 1e-12 * self.rate
        found = [
            Mode(
                self._tidy(modes.values[i]),
                modes.errors[i],
                modes.vectors[:, i],
                self.levels[1].matrices.degree,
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


def _is_settled(surveys: list[_Survey], k: int, rate: float) -> bool:
    last = surveys[-1]
    if len(last.modes) == k and len(last.doubts) == 0:
        return last.outranked or (len(surveys) > 1 and _agree(surveys[-2], last, rate))
    if len(surveys) < 3 or not all(_agree(earlier, last, rate) for earlier in surveys[-3:-1]):
        return False
    if np.any(
        movements(last.steady_doubts, surveys[-2].steady_doubts) <= _NEARLY * np.abs(last.steady_doubts)
    ):
        return False
    if len(last.modes) < k:
        # Only a hyperbolic system, whose discrete eigenvalues grow like the degree, can run out of true ones.
        thorough = last.degree >= _THOROUGH_DEGREE or len(last.modes) + len(last.doubts) > _USUAL_SIZE / 2
        if not (thorough and (0.5 < _growth(surveys) < 1.5 or len(last.doubts) == 0)):
            return False
    # What a discretization invents at the limit of its resolution runs off as the degree grows.
    edge = last.values.real.min(initial=np.inf) if len(last.modes) < k else -np.inf
    nearest = [
        np.abs(survey.doubts[survey.doubts.real >= edge]).min(initial=np.inf) for survey in surveys[-3:]
    ]
    return (nearest[2] >= 1.2 * nearest[1] and nearest[2] >= 1.5 * nearest[0]) or nearest[2] == np.inf


def _agree(first: _Survey, second: _Survey, rate: float) -> bool:
    if len(first.modes) != len(second.modes):
        return False
    return np.allclose(first.values, second.values, rtol=10 * _TOLERANCE, atol=1e-11 * rate)


def _growth(surveys: list[_Survey]) -> float:
    """Return the power of the degree with which the fast eigenvalues grow."""
    first, last = surveys[max(len(surveys) - 3, 0)], surveys[-1]
    return float(np.log(last.typical / first.typical) / np.log(last.degree / first.degree))


def _complaint(surveys: list[_Survey], k: int) -> str:
    last = surveys[-1]
    opening = (
        f"Only {len(last.modes)} of {k} eigenvalues converged by degree {last.degree}"
        if len(last.modes) < k
        else f"These eigenvalues converged, but at degree {last.degree} they may not be the rightmost"
    )
    if _growth(surveys) < 0.5:
        cause = "The spectrum is bounded, and seems to have a continuous part or a point of accumulation"
    elif len(last.modes) == k and np.abs(last.values).max() > 1.2 * np.abs(surveys[-2].values).max(initial=0):
        cause = "The real parts keep rising with the frequency, so there may be no rightmost eigenvalue"
    else:
        cause = (
            "Others are too sensitive to rounding (as under strong advection, which u = exp(c*x)*w removes), "
            "need a higher degree, or belong to a continuous spectrum"
        )
    near = last.steady_doubts if len(last.steady_doubts) else last.doubts
    return f"{opening}. {cause}." + (f" The first value in doubt is near {near[0]:.4g}." if len(near) else "")
