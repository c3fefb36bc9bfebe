"""Eigenvalues of a pencil: all of them roughly, and chosen ones to full accuracy."""

import attrs
import numpy as np
import scipy.linalg

from galerkin.analysis.plant import Level, dense
from galerkin.errors import GalerkinError
from galerkin.integrators.factorization import SingularMatrixError, Solve
from galerkin.spectra.comparison import defective_mean, movements

# An eigenvector counts as resolved while its highest coefficients are below this share of it.
_TAIL = 1e-3


def all_eigenvalues(level: Level, rate: float) -> np.ndarray:
    """Return the finite eigenvalues, from the inverse about a point near the slow ones.

    There the stiff modes become the small eigenvalues, and their rounding errors cannot swamp the others.
    """
    shift, solve = _factor_near(level, 0.7391 * rate, 0.1 * rate)
    inverted = scipy.linalg.eigvals(solve(dense(level.M).T.copy()).T, overwrite_a=True, check_finite=False)
    return shift + 1 / inverted[np.abs(inverted) > 1e-14 * np.abs(inverted).max(initial=0)]


def _factor_near(level: Level, shift: complex, step: float) -> tuple[complex, Solve]:
    """Return a shift and the solver of ``A - shift M``, stepping aside from an exact eigenvalue."""
    for attempt in range(4):
        moved = shift + step * (8**attempt - 1)
        try:
            return moved, level.shifted.factor(-moved, 1.0)
        except SingularMatrixError:
            continue
    raise GalerkinError(
        "The equations do not determine the states: every number is an eigenvalue. "
        "Look for an equation that follows from the others."
    )


@attrs.frozen(eq=False)
class Modes:
    """Eigenvalues that lie close together, their eigenvectors as columns, and their estimated errors.

    The error of a value whose eigenvector is not resolved is infinite.
    """

    values: np.ndarray
    vectors: np.ndarray
    errors: np.ndarray


def refined(coarse: Level, fine: Level, guesses: np.ndarray, offset: float) -> Modes:
    """Refine a cluster of the coarse eigenvalues on both levels, by inverse iteration from ``offset`` away."""
    centre = guesses.mean()
    shift = (centre if abs(centre.imag) > offset else centre.real) + offset
    before = scipy.linalg.eigvals(_restriction(coarse, shift, offset, len(guesses))[0])
    # On a single level, as for an ODE, a second shift shows what rounding does.
    matrix, basis = _restriction(fine, shift + offset * (fine is coarse), offset, len(guesses))
    values, mixing = scipy.linalg.eig(matrix)
    if merged := defective_mean(values, before, floor=1e-5 * offset):
        return _multiple(fine, matrix, basis, *merged, offset)
    vectors = basis @ mixing
    resolved = np.linalg.norm(fine.tail(vectors), axis=0) <= _TAIL
    return Modes(values, vectors, np.where(resolved, movements(values, before), np.inf))


def _restriction(level: Level, shift: complex, step: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the pencil on its invariant subspace nearest the shift, and an orthonormal basis of that."""
    shift, solve = _factor_near(level, shift, step)
    basis = np.random.default_rng(level.M.shape[0]).standard_normal((level.M.shape[0], count))
    for _ in range(3):
        basis = _orthonormal(solve((level.M @ basis).T).T)
    inverted = basis.conj().T @ solve((level.M @ basis).T).T
    return shift * np.eye(count) + np.linalg.pinv(inverted, rcond=0), basis


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    if columns.shape[1] == 1:
        return columns / (np.linalg.norm(columns) or 1)
    return np.linalg.qr(columns)[0]


def _multiple(
    level: Level, matrix: np.ndarray, basis: np.ndarray, value: complex, error: float, offset: float
) -> Modes:
    """Return the modes of one multiple eigenvalue, counting only the directions that are resolved."""
    count = len(matrix)
    _, sizes, directions = np.linalg.svd(np.vstack([level.tail(basis), np.zeros((count, count))]))
    smooth = directions[sizes <= _TAIL].conj().T
    errors = np.where(np.arange(count) < smooth.shape[1], error, np.inf)
    if smooth.shape[1]:
        # A Jordan block has one eigenvector, which stands for each of its repeats.
        _, sizes, directions = np.linalg.svd((matrix - value * np.eye(count)) @ smooth)
        basis = basis @ smooth @ directions[sizes <= max(sizes[-1], 0.1 * offset)].conj().T
    return Modes(np.full(count, value), basis[:, np.arange(count) % basis.shape[1]], errors)
