"""Eigenvalues of a pencil: all of them roughly, and chosen ones to full accuracy."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import attrs
import numpy as np

from galerkin.analysis.level import Level
from galerkin.errors import GalerkinError
from galerkin.integrators.factorization import SingularMatrixError, Solve
from galerkin.spectra.comparison import defective_mean, movements

# An eigenvector counts as resolved while its highest coefficients are below this share of it.
_TAIL = 1e-3
# Inverse iteration has found an invariant subspace once a step leaves it by less than this.
_RESIDUAL = 1e-7
# Two values this close need no finer estimate of their error.
_AGREED = 1e-10
# And two this close are one multiple value.
_EQUAL = 1e-14
# Steps of inverse iteration for one value, and for a cluster, whose shift lies further away.
_STEPS = 4, 7
# An eigenvalue of the inverse this far below the largest is 0 but for rounding.
_INFINITE = 1e-14
# In units of the rate: a shift that is special to no system, and how far to move it if it is an eigenvalue.
_SHIFT, _SHIFT_STEP = 0.7391, 0.1

Inverse = TypeVar("Inverse")


def factor_near_slow_modes(level: Level, rate: float) -> tuple[complex, Solve]:
    """Return a real shift of the size of the slow eigenvalues, and the solver of ``A - shift M``.

    In that inverse the stiff modes are small, so that their rounding errors cannot swamp the others.
    """
    return _factor_near(level, _SHIFT * rate, _SHIFT_STEP * rate)


def all_eigenvalues(level: Level, rate: float) -> np.ndarray:
    """Return the finite eigenvalues."""
    shift, inverses = _beside(partial(_inverses, level.blocks()), _SHIFT * rate, _SHIFT_STEP * rate)
    inverted = np.concatenate([np.linalg.eigvals(inverse) for inverse in inverses], dtype=complex)
    sizes = np.abs(inverted)
    return shift + 1 / inverted[sizes > _INFINITE * sizes.max(initial=0)]


def resolves_slow_response(level: Level, rate: float) -> bool:
    """Whether the response to a smooth load at a slow rate is resolved. Modes have the same thin layers."""
    if not level.functions:
        return True
    lowest = level.M.shape[0] - level.functions * level.degree
    response = factor_near_slow_modes(level, rate)[1](level.M[:, :lowest].sum(axis=1)[None])[0]
    return bool(np.linalg.norm(level.tail(response)) <= _TAIL * np.linalg.norm(response))


def _inverses(blocks: list[tuple[np.ndarray, np.ndarray]], shift: complex) -> list[np.ndarray]:
    """Return ``(A - shift M)^-1 M`` for each block."""
    inverses = []
    for M, A in blocks:
        # Pivoting compares rows, so they are brought to one size; powers of two add no rounding.
        shifted = A - shift * M
        scales = np.ldexp(1.0, -np.frexp(np.abs(shifted).max(axis=1, keepdims=True))[1])
        inverses.append(np.linalg.solve(scales * shifted, scales * M))
    return inverses


def _factor_near(level: Level, shift: complex, step: float) -> tuple[complex, Solve]:
    return _beside(lambda moved: level.shifted.factor(-moved, 1.0), shift, step)


def _beside(invert: Callable[[complex], Inverse], shift: complex, step: float) -> tuple[complex, Inverse]:
    """Return a shift and what `invert` makes of it, stepping aside from an exact eigenvalue."""
    for attempt in range(4):
        moved = shift + step * (8**attempt - 1)
        try:
            return moved, invert(moved)
        except (SingularMatrixError, np.linalg.LinAlgError):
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
    # A real shift keeps the arithmetic real.
    shift = (centre if abs(centre.imag) > offset / 2 else centre.real) + offset
    matrix, basis, residual = _restriction(fine, shift, offset, len(guesses))
    values, mixing = _eig(matrix)
    if residual > _RESIDUAL:
        return Modes(values, basis, np.full(len(values), np.inf))
    # A guess has a rounding of its own, so if it agrees already, refining it on its level adds nothing.
    before = guesses
    if len(guesses) > 1 or abs(values[0] - guesses[0]) > _AGREED * abs(values[0]):
        before = _eig(_restriction(coarse.jittered, shift, offset, len(guesses))[0])[0]
    if merged := defective_mean(values, before, floor=_EQUAL * size):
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
    for _ in range(_STEPS[count > 1]):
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
        basis = basis @ smooth @ directions[sizes <= max(sizes[-1], _RESIDUAL * size)].conj().T
    return Modes(np.full(count, value), basis[:, np.arange(count) % basis.shape[1]], errors)
