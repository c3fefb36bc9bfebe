"""Rough eigenvalues and gains from polynomials of low degree. They steer a search, and prove nothing."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from opvar import Opvar
from opvar.lpi.affine import Affine
from opvar.lpi.polynomials import section
from opvar.lpi.scaling import balancing_logs
from pde.proofs.plant import Plant

_AGREEMENT = 1e-6


def matrix_of(operator: Opvar, count: int) -> np.ndarray:
    """Return the operator on `count` orthonormal polynomials for each function."""
    return section(Affine.of(operator), count)[0]


class Matrices(NamedTuple):
    T: np.ndarray
    A: np.ndarray
    Tw: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray

    def response(self, point: complex) -> np.ndarray:
        factors = scipy.linalg.lapack.zgesv(point * self.T - self.A, self.B - point * self.Tw)
        return self.C @ factors[2] + self.D

    def impulse_norm(self) -> float:
        if self.Tw.any() or self.D.any() or np.linalg.cond(self.T) > 1e13:
            return np.nan
        A, B = np.linalg.solve(self.T, self.A), np.linalg.solve(self.T, self.B)
        if np.linalg.eigvals(A).real.max() >= -1e-12 * np.abs(A).max():
            return np.nan
        gramian = scipy.linalg.solve_continuous_lyapunov(A, -B @ B.conj().T)
        return float(np.sqrt(abs(np.trace(self.C @ gramian @ self.C.conj().T))))

    def gain(self, frequency: float) -> float:
        response = self.response(1j * frequency)
        return float(np.linalg.norm(response, 2)) if np.isfinite(response).all() else np.nan


class Estimate:
    """What two degrees agree on."""

    def __init__(self, plant: Plant) -> None:
        self.finite, self.functions = plant.T.source
        self.counts = (18, 26) if self.functions <= 8 else (10, 14)
        rows, columns = _balancing(plant)
        self.coarse, self.fine = (self._matrices(plant, count, rows, columns) for count in self.counts)

    def _matrices(self, plant: Plant, count: int, rows: np.ndarray, columns: np.ndarray) -> Matrices:
        repeats = [1] * self.finite + [count] * self.functions
        rows, columns = np.repeat(rows, repeats)[:, None], np.repeat(columns, repeats)
        T, A, Tw, B, C, D = (matrix_of(getattr(plant, name), count) for name in Matrices._fields)
        return Matrices(rows * T * columns, rows * A * columns, rows * Tw, rows * B, C * columns, D)

    @cached_property
    def _spectra(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            rough = scipy.linalg.eigvals(self.coarse.A, self.coarse.T)
            values, vectors = scipy.linalg.eig(self.fine.A, self.fine.T)
        return rough[np.isfinite(rough)], values[np.isfinite(values)], vectors[:, np.isfinite(values)]

    @cached_property
    def rate(self) -> float:
        """The size of the eigenvalue of a slow mode, but not of the slowest, which may be near zero."""
        sizes = np.sort(np.abs(self._spectra[0]))
        sizes = sizes[sizes > 1e-9 * sizes[len(sizes) // 2]] if len(sizes) else sizes
        return float(sizes[min(self.functions + self.finite // 2, len(sizes) - 1)]) if len(sizes) else 1.0

    @cached_property
    def _modes(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues whose eigenfunctions are resolved, and their errors."""
        rough, values, vectors = self._spectra
        errors = np.abs(values[:, None] - rough).min(axis=1, initial=np.inf)
        tails = np.abs(vectors[self.finite :]).reshape(self.functions, self.counts[1], len(values))[:, -3:]
        resolved = tails.max(axis=(0, 1), initial=0) < 1e-4 * np.abs(vectors).max(axis=0, initial=0)
        kept = resolved & (errors <= _AGREEMENT * (np.abs(values) + self.rate))
        return values[kept], errors[kept]

    @property
    def abscissa(self) -> float:
        return float(self._modes[0].real.max(initial=-np.inf))

    def lasting_mode(self, decay: float = 0.0) -> complex | None:
        """Return an eigenvalue that seems not to decay at the given rate."""
        values, errors = self._modes
        values = values[values.real + decay >= -errors - 1e-13 * (np.abs(values) + self.rate)]
        return complex(values[np.argmax(values.real)]) if len(values) else None

    @cached_property
    def peak(self) -> float:
        """The largest gain that was found at any frequency."""
        values = self._modes[0]
        resonances = values[np.argsort(np.abs(values))][:40].imag
        grid = self.rate * np.geomspace(1e-3, 1e2 if self.functions else 1e6, 50)
        both_signs = any(np.iscomplexobj(matrix) for matrix in self.fine)
        grid = np.unique(np.concatenate([[0], grid, -grid, resonances]))
        grid = grid[both_signs | (grid >= 0)]
        gains = np.array([self._agreed(frequency) for frequency in grid])
        best = int(np.argmax(gains))
        bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        options = {"xatol": 1e-5 * (bounds[1] - bounds[0])}
        found = scipy.optimize.minimize_scalar(lambda w: -self._agreed(w), bounds=bounds, options=options)
        return float(max(gains[best], -found.fun))

    @cached_property
    def impulse_norm(self) -> float | None:
        """The H2 norm, if the two degrees agree on it."""
        coarse, fine = self.coarse.impulse_norm(), self.fine.impulse_norm()
        return fine if abs(coarse - fine) < 1e-4 * fine else None

    def _agreed(self, frequency: float) -> float:
        coarse, fine = self.coarse.gain(frequency), self.fine.gain(frequency)
        return min(coarse, fine) if abs(coarse - fine) <= 1e-3 * fine else 0.0


def _balancing(plant: Plant) -> tuple[np.ndarray, np.ndarray]:
    """Return scales for the rows and columns of the pencil, without which physical units spoil it."""
    sizes = np.concatenate([Affine.of(operator).magnitudes(1) for operator in (plant.T, plant.A)])
    count, (side, row, column) = sizes.shape[1], sizes.nonzero()
    places = np.column_stack([row, count + column, 2 * count + side])
    scales = np.exp2(np.round(balancing_logs(places, sizes[side, row, column], 2 * count + 2)))
    return scales[:count], scales[count : 2 * count]
