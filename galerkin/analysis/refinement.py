"""Eigenvalues of a pencil: all of them roughly, and chosen ones to full accuracy."""

import attrs
import numpy as np

from galerkin.analysis.level import Level
from galerkin.errors import GalerkinError
from galerkin.integrators.factorization import SingularMatrixError, Solve, dense
from galerkin.spectra.comparison import defective_mean, movements

# An eigenvector counts as resolved while its highest coefficients are below this share of it.
_TAIL = 1e-3
# Inverse iteration has found an invariant subspace once a step leaves it by less than this.
_RESIDUAL = 1e-7
# An eigenvalue of the inverse this far below the largest is 0 but for rounding.
_INFINITE = 1e-14


def factor_near_slow_modes(level: Level, rate: float) -> tuple[complex, Solve]:
    """Return a real shift of the size of the slow eigenvalues, and the solver of ``A - shift M``.

    In that inverse the stiff modes are small, so that their rounding errors cannot swamp the others.
    """
    return _factor_near(level, 0.7391 * rate, 0.1 * rate)


def all_eigenvalues(level: Level, rate: float) -> np.ndarray:
    """Return the finite eigenvalues."""
    shifts, parts = [], []
    for block in level.blocks:
        shift, solve = factor_near_slow_modes(block, rate)
        parts.append(np.linalg.eigvals(solve(dense(block.M).T.copy()).T))
        shifts += [shift] * len(parts[-1])
    inverted = np.concatenate(parts, dtype=complex)
    finite = np.abs(inverted) > _INFINITE * np.abs(inverted).max(initial=0)
    return np.array(shifts)[finite] + 1 / inverted[finite]


def _factor_near(level: Level, shift: complex, step: float) -> tuple[complex, Solve]:
    """Return a shift and the solver of ``A - shift M``, stepping aside from an exact eigenvalue."""
    for attempt in range(4):
        moved = shift + step * (8**attempt - 1)
        try:
            return moved, level.shifted.factor(-moved, 1.0)
        except SingularMatrixError:
            continue
    raise GalerkinError(
        "the equations do not determine the states: every number is an eigenvalue",
        "look for an equation that follows from the others",
    )


@attrs.frozen(eq=False)
class Modes:
    """Eigenvalues that lie close together, their eigenvectors as columns, and their estimated errors.

    The error of a value whose eigenvector is not resolved is infinite.
    """

    values: np.ndarray
    vectors: np.ndarray
    errors: np.ndarray


def refined(coarse: Level, fine: Level, guesses: np.ndarray, offset: float, size: float) -> Modes:
    """Refine a cluster of eigenvalues on both levels, by inverse iteration from ``offset`` away."""
    centre = guesses.mean()
    shift = (centre if abs(centre.imag) > 1e-3 * offset else centre.real) + offset
    before = _eig(_restriction(coarse.jittered, shift, offset, len(guesses))[0])[0]
    matrix, basis, residual = _restriction(fine, shift, offset, len(guesses))
    values, mixing = _eig(matrix)
    if residual > _RESIDUAL:
        return Modes(values, basis, np.full(len(values), np.inf))
    if merged := defective_mean(values, before, floor=1e-14 * size):
        return _multiple(fine, matrix, basis, *merged, size)
    vectors = basis @ mixing
    resolved = np.linalg.norm(fine.tail(vectors), axis=0) <= _TAIL
    return Modes(values, vectors, np.where(resolved, movements(values, before), np.inf))


def _eig(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return (matrix[0], np.ones((1, 1))) if len(matrix) == 1 else np.linalg.eig(matrix)


def _restriction(
    level: Level, shift: complex, step: float, count: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the pencil on its invariant subspace nearest the shift, a basis of that, and the residual."""
    shift, solve = _factor_near(level, shift, step)
    # Any start will do that has a part of every mode.
    image = np.sin(np.arange(1.0, level.M.shape[0] * count + 1) ** 2).reshape(-1, count)
    for _ in range(4 if count == 1 else 7):
        basis = _orthonormal(image)
        image = solve((level.M @ basis).T).T
    inverted = basis.conj().T @ image
    residual = float(np.linalg.norm(image - basis @ inverted) / np.linalg.norm(image))
    matrix = shift * np.eye(count) + (1 / inverted if count == 1 else np.linalg.pinv(inverted, rcond=0))
    return matrix, basis, residual


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    if columns.shape[1] == 1:
        return columns / (np.linalg.norm(columns) or 1)
    return np.linalg.qr(columns)[0]


def _multiple(
    level: Level, matrix: np.ndarray, basis: np.ndarray, value: complex, error: float, size: float
) -> Modes:
    """Return the modes of one multiple eigenvalue, counting only the directions that are resolved."""
    count = len(matrix)
    _, sizes, directions = np.linalg.svd(np.vstack([level.tail(basis), np.zeros((count, count))]))
    smooth = directions[sizes <= _TAIL].conj().T
    errors = np.where(np.arange(count) < smooth.shape[1], error, np.inf)
    if smooth.shape[1]:
        # A Jordan block has one eigenvector, which stands for each of its repeats.
        _, sizes, directions = np.linalg.svd((matrix - value * np.eye(count)) @ smooth)
        basis = basis @ smooth @ directions[sizes <= max(sizes[-1], 1e-7 * size)].conj().T
    return Modes(np.full(count, value), basis[:, np.arange(count) % basis.shape[1]], errors)
