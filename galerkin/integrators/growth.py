"""Growing modes, and the steps that they allow.

An L-stable step of length h damps every mode with a large ``|h λ|``, a growing one too. While that mode is
small, neither the error of the step nor a second run shows the loss. So the steps are bounded beforehand.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike
from scipy.linalg import lapack

from galerkin.integrators.factorization import dense
from galerkin.integrators.problem import Matrix, SemidiscreteDae

# A mode that grows less than tenfold stays within the tolerance if the steps, at a tenth of it, pass over it.
_HARMLESS_GROWTH = math.log(10)
# A mode is resolved if its last coefficients in space are below this share of its largest.
_RESOLVED_TAIL = 0.1
# Two computations of one eigenvalue agree to this share, unless it is an infinite one that has rounded.
_AGREEMENT = 0.1
# The error in the real part of an eigenvalue, relative to its modulus.
_REAL_PART_NOISE = 1e-13
# Eigenvalues of a continuous spectrum at two degrees are this close, in modulus and in real part.
_NEIGHBOURHOOD = 0.3
# The shift of the screening, times the duration. It is irregular, so that no simple problem has it as a rate.
_SHIFT = 2.2871
# The unknowns of the first section, and its least degree. The work of n unknowns is about 1e-8 n^3 seconds.
_FIRST_SECTION, _LEAST_DEGREE, _EIGENVALUE_WORK = 40, 6, 1e-8
_LARGEST_SECTION = 256
# Phases of a delay factor. Each stands for those from the second number up to it.
_PHASES = ((0.0, 0.0), (0.5, 0.25), (-0.5, 0.25), (np.pi / 2, 0.5), (-np.pi / 2, 0.5), (np.pi, np.pi / 2))
# The search is repeated once it can be this many times as large.
_LEAST_GAIN = 1.9


def growing(rates: ArrayLike, duration: float) -> np.ndarray:
    """Return whether each eigenvalue makes its mode grow enough within the duration to matter."""
    rates = np.asarray(rates)
    least = np.maximum(_HARMLESS_GROWTH / duration, _REAL_PART_NOISE * np.abs(rates))
    return np.isfinite(rates) & (rates.real > least)


def longest_step(rates: ArrayLike, stages: int, tol: float) -> float:
    """Return the longest Radau IIA step that follows modes with these eigenvalues; infinite for none.

    A step multiplies a mode by the Padé approximant of degree (s - 1, s) to ``exp(z)``, ``z = h λ``. Its
    relative error is about ``z^(2s) s! (s - 1)! / ((2s)! (2s - 1)!)``, which is kept to a hundredth of tol.

    >>> round(longest_step([500.0], 14, 1e-10), 4)
    0.0154
    """
    fastest = float(np.abs(rates).max(initial=0.0))
    if not fastest:
        return math.inf
    constant = (
        math.lgamma(stages + 1) + math.lgamma(stages) - math.lgamma(2 * stages + 1) - math.lgamma(2 * stages)
    )
    return math.exp((math.log(min(max(tol, 1e-14), 1e-6) / 100) - constant) / (2 * stages)) / fastest


class GrowingModes(NamedTuple):
    """Eigenvalues, and the absolute values ``[row, mode]`` of the readout of their eigenvectors."""

    rates: np.ndarray
    readouts: np.ndarray


_NO_MODES = GrowingModes(np.zeros(0, complex), np.zeros((0, 0)))


class GrowthSearch:
    """Finds the growing modes of one problem with its matrices frozen at one time, as its degree rises.

    The unknowns rise in degree, so a leading section of a pencil is the pencil at a lower degree. Sections
    double until the fastest growing mode stays the same. No eigenvalue is needed if the energy cannot grow.
    """

    def __init__(self, time: float, duration: float) -> None:
        self._time, self._duration = np.array([time]), duration
        self._size, self._dissipative_size, self._settled = 0, 0, True
        self._rates, self._vectors = _NO_MODES

    def modes(self, dae: SemidiscreteDae, work: float = 0.0, *, thorough: bool = False) -> GrowingModes:
        """Return the growing modes. With delays they have no readouts.

        The search goes past the first section as far as `work` seconds allow, or to the end if `thorough`.
        """
        first = max(_FIRST_SECTION, _LEAST_DEGREE * dae.functions) if dae.functions else dae.size
        largest = min(dae.size, max(first, _LARGEST_SECTION))
        affordable = min(int((work / _EIGENVALUE_WORK) ** (1 / 3)), largest)
        # Energy that grows only from some degree on marks a fine mode, which may not be resolved yet.
        reach = largest if thorough or self._dissipative_size else max(first, affordable)
        if min(reach, largest) >= _LEAST_GAIN * self._size or (not self._settled and largest > self._size):
            pencils = list(_pencils(dae, self._time))
            if not self._size or self._size == self._dissipative_size:
                if self._are_dissipative(pencils, largest, dae):
                    self._size = self._dissipative_size = largest
                    return _NO_MODES
                if first < largest and self._are_dissipative(pencils, first, dae):
                    self._dissipative_size, reach = first, largest
            self._search(pencils, max(reach, 2 * self._size), largest, dae)
        if not len(self._rates) or dae.delays:
            return GrowingModes(self._rates, _NO_MODES.readouts)
        vectors = self._vectors[: dae.size]
        return GrowingModes(self._rates, np.abs(dae.readout.frozen(self._time)[:, : len(vectors)] @ vectors))

    def _are_dissipative(self, pencils: list["_Pencil"], size: int, dae: SemidiscreteDae) -> bool:
        rate, weights = _HARMLESS_GROWTH / self._duration, np.broadcast_to(dae.energy, dae.size)[:size]
        return all(_is_dissipative(*each.section(size), weights, rate) for each in pencils)

    def _search(self, pencils: list["_Pencil"], size: int, largest: int, dae: SemidiscreteDae) -> None:
        while True:
            self._size, before = min(size, largest), np.abs(self._rates).max(initial=0.0)
            found = [_growing_pairs(each, self._size, dae.functions, self._duration) for each in pencils]
            self._rates, self._vectors = np.concatenate([rates for rates, _ in found]), found[0][1]
            self._settled = np.abs(self._rates).max(initial=0.0) <= (1 + _NEIGHBOURHOOD) * before
            if self._settled or size >= largest:
                return
            size *= 2


class _Pencil(NamedTuple):
    """(M, A), and the range of ``|λ|`` in which its eigenvalues stand for those of the problem."""

    mass: Matrix
    stiffness: Matrix
    least: float = 0.0
    most: float = math.inf

    def section(self, size: int) -> tuple[Matrix, Matrix]:
        return self.mass[:size, :size], self.stiffness[:size, :size]


def _is_dissipative(mass: Matrix, stiffness: Matrix, weights: np.ndarray, rate: float) -> bool:
    """Return whether the norm of ``M a`` grows slower than `rate`: ``Re M^H W (rate M - A)`` is definite."""
    form = (mass.conj().T * weights) @ (rate * mass - stiffness)
    cholesky = lapack.zpotrf if form.dtype.kind == "c" else lapack.dpotrf
    return not cholesky(dense(form + form.conj().T).T, overwrite_a=True, clean=False)[1]


def _pencils(problem: SemidiscreteDae, time: np.ndarray) -> Iterator[_Pencil]:
    """Yield the pencil of the problem, or several that stand for it.

    A delay multiplies its terms by ``exp(-λ τ)``, which is in the unit disc for a growing mode. That is
    ``1 - λ τ`` while ``|λ τ|`` is small, and has turned by the angle θ only if ``|λ τ| >= θ``.
    """
    size = problem.size
    left, right = problem.left.frozen(time), problem.right.frozen(time)
    if not problem.delays:
        yield _Pencil(left, right)
        return
    mass, stiffness = left[:, :size], right[:, :size]
    sources = problem.readout.frozen(time)[np.concatenate([each.rows for each in problem.delays])][:, :size]
    delays = np.concatenate([np.full(len(each.rows), each.delay) for each in problem.delays])
    past_mass, past_stiffness = left[:, size:] @ sources, right[:, size:] @ sources
    lagging = (right[:, size:] * delays) @ sources
    yield _Pencil(mass + past_mass + lagging, stiffness + past_stiffness, most=1 / delays.max())
    for angle, least in _PHASES:
        if angle >= 0 or "c" in (left.dtype.kind, right.dtype.kind):
            turn = math.cos(angle) if angle in (0.0, np.pi) else np.exp(-1j * angle)
            yield _Pencil(mass + turn * past_mass, stiffness + turn * past_stiffness, least / delays.max())


def _growing_pairs(
    pencil: _Pencil, size: int, functions: int, duration: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the growing eigenpairs of a leading section, without those that belong to the degree alone.

    Such spurious modes are unresolved, and move with the degree. Those of a continuous spectrum, as of
    ``u_t = x u``, are unresolved too, but have neighbours at half the degree.
    """
    mass, stiffness = map(dense, pencil.section(size))
    screened = _screened(mass, stiffness, duration)
    screened = screened[(np.abs(screened) >= pencil.least) & (np.abs(screened) <= pencil.most)]
    if not len(screened):
        return screened, np.zeros((size, 0))
    with np.errstate(all="ignore"):
        rates, vectors = scipy.linalg.eig(stiffness, mass)
    real = growing(rates, duration) & _has_neighbour(rates, screened, _AGREEMENT)
    if functions:
        sizes, half = np.abs(vectors), size - size // (2 * functions) * functions
        resolved = sizes[-2 * functions :].max(axis=0) <= _RESOLVED_TAIL * sizes.max(axis=0)
        coarser = _screened(mass[:half, :half], stiffness[:half, :half], duration)
        real &= resolved | _has_neighbour(rates, coarser, _NEIGHBOURHOOD)
    return rates[real], vectors[:, real]


def _screened(mass: np.ndarray, stiffness: np.ndarray, duration: float) -> np.ndarray:
    """Return the growing λ from the eigenvalues ``1/(λ - σ)`` of ``(A - σ M)^-1 M``: quicker than QZ."""
    shift = _SHIFT / duration
    with np.errstate(all="ignore"):
        try:
            rates = shift + 1 / np.linalg.eigvals(np.linalg.solve(stiffness - shift * mass, mass))
        except np.linalg.LinAlgError:  # A singular pencil, which the first step reports.
            return _NO_MODES.rates
        return rates[growing(rates, duration)]


def _has_neighbour(rates: np.ndarray, others: np.ndarray, share: float) -> np.ndarray:
    gaps = rates[:, None] - others
    return ((np.abs(gaps) <= share * np.abs(others)) & (np.abs(gaps.real) <= share * others.real)).any(axis=1)
