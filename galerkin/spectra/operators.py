"""The isolated eigenvalues of an operator."""

import itertools
from typing import Any

import attrs
import numpy as np
import scipy.linalg

from galerkin.errors import GalerkinError, warn_inaccurate
from galerkin.matrices.assembly import kernel_arrays
from galerkin.spectra.comparison import DEFECTIVE_SPLIT, cluster_of, defective_mean, movements, ranked
from galerkin.spectra.modes import combinations, without_rounding_phase
from galerkin.spectra.multiplier import Multiplier, graded_edges
from galerkin.spectra.sections import Section, sections
from opvar import Opvar

_TOLERANCE = 1e-8
# A value that moves by less than this share of its gap is taken for an eigenvalue that is still converging.
_NEARLY = 1e-4
_ROUNDING = 4e-15
# The search ends after this many sections in a row that bring nothing new, the last at least this large.
_PATIENCE, _LEAST_SIZE = 2, 100


@attrs.frozen(eq=False)
class _Spectrum:
    """The eigenvalues of one section, and its eigenvectors if they are wanted."""

    section: Section
    hermitian: bool
    values: np.ndarray
    vectors: np.ndarray | None

    @classmethod
    def of(cls, section: Section, with_vectors: bool) -> "_Spectrum":
        matrix = section.matrix
        hermitian = np.abs(matrix - matrix.conj().T).max() <= 5e-14 * np.abs(matrix).max()
        if with_vectors:
            values, vectors = (np.linalg.eigh if hermitian else scipy.linalg.eig)(matrix)
        else:
            values, vectors = (np.linalg.eigvalsh if hermitian else scipy.linalg.eigvals)(matrix), None
        return cls(section, hermitian, values.astype(complex), vectors)


def operator_eigenpairs(operator: Opvar, k: int, with_functions: bool) -> tuple[np.ndarray, list[Any]]:
    """Return up to k eigenvalues, the farthest from the essential spectrum first, and their functions."""
    if operator.source != operator.range:
        raise GalerkinError(
            f"An operator from {operator.source} to {operator.range} has no eigenvalues",
            "use singular_values for one that is not square",
        )
    # The spectrum of a Volterra operator is that of its multiplier. Its sections only show rounding.
    is_volterra = not operator.source.finite and (operator.R1.is_zero or operator.R2.is_zero)
    if 0 in operator.shape or is_volterra:
        return np.empty(0), []
    spectrum, values, chosen = _search(operator, k, with_functions)
    if spectrum.vectors is None or not chosen:
        return values[chosen], []
    vectors = spectrum.vectors[:, chosen]
    vectors = vectors @ combinations(values[chosen], vectors, real=np.isrealobj(spectrum.section.matrix))
    return values[chosen], [
        spectrum.section.element(without_rounding_phase(v), operator.source) for v in vectors.T
    ]


def _search(operator: Opvar, k: int, with_vectors: bool) -> tuple[_Spectrum, np.ndarray, list[int]]:
    multiplier = Multiplier(kernel_arrays(operator).R0[:, 0])
    spectra = (_Spectrum.of(s, with_vectors) for s in sections(operator, k, _cuts(multiplier)))
    best, idle = (0, 0), 0
    for coarse, fine in itertools.pairwise(spectra):
        values, gaps, errors, converged = _judge(fine, coarse, multiplier)
        nearly = (gaps > 0) & (errors <= _NEARLY * gaps) & ~converged
        order = [
            i for i in ranked(values, gaps, np.minimum(errors, _NEARLY * gaps) + 1e-13 * gaps) if gaps[i]
        ]
        chosen = [i for i in order if converged[i]][:k]
        if chosen == order[:k] and (len(chosen) == k or not operator.source.functions):
            return fine, values, chosen
        counts = int(converged.sum()), int((converged | nearly).sum())
        idle = 0 if counts[0] > best[0] or counts[1] > best[1] else idle + 1
        best = max(best[0], counts[0]), max(best[1], counts[1])
        missed = [i for i in order if converged[i] or nearly[i]][:k] != chosen
        settled = idle >= _PATIENCE or (len(chosen) == k and not missed)
        if settled and len(values) >= _LEAST_SIZE:
            break
    if missed or not (idle or len(chosen) == k):
        warn_inaccurate(
            "Some eigenvalues did not converge and are left out: they are too sensitive to rounding, "
            "or too close to the essential spectrum.",
            stacklevel=6,
        )
    return fine, values, chosen


def _cuts(multiplier: Multiplier) -> list[float]:
    def rightmost(points: np.ndarray) -> np.ndarray:
        return multiplier.eigenvalues(points).real.max(axis=-1)

    def leftmost(points: np.ndarray) -> np.ndarray:
        return -multiplier.eigenvalues(points).real.min(axis=-1)

    if len(multiplier.series) == 1:
        return []
    return [cut for edge in (rightmost, leftmost) for cut in graded_edges(edge, multiplier.grid, 1e-7)]


def _judge(fine: _Spectrum, coarse: _Spectrum, multiplier: Multiplier) -> tuple[np.ndarray, ...]:
    """Return the values, their distances from the essential spectrum, their errors, and which converged."""
    values, errors = fine.values.copy(), movements(fine.values, coarse.values)
    size = np.abs(fine.section.matrix).max()
    if multiplier.series.size == 0:
        return values, np.abs(values) + (size or 1), errors + _ROUNDING * size, np.ones(len(values), bool)
    gaps = multiplier.gaps(values, exact=errors <= 1e-6 * size)
    # Small values of a non-normal matrix are too easily equal by chance to be judged by rounding's level.
    gaps[gaps <= (1e-13 if fine.hermitian else 1e-7) * size] = 0
    if fine.hermitian:
        return (
            values,
            gaps,
            errors + _ROUNDING * size,
            (gaps > 0) & (errors <= _TOLERANCE * gaps + _ROUNDING * size),
        )
    for index in np.flatnonzero((errors > 1e-12 * gaps) & (errors <= DEFECTIVE_SPLIT * gaps)):
        members = cluster_of(fine.values, int(index), DEFECTIVE_SPLIT * gaps[index])
        if merged := defective_mean(fine.values[members], coarse.values):
            values[members], errors[members] = merged
    for part in (values.real, values.imag):
        part[np.abs(part) <= _ROUNDING * size] = 0
    return values, gaps, errors + _ROUNDING * size, (gaps > 0) & (errors <= _TOLERANCE * gaps)
