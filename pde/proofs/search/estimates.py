"""Rough eigenvalues and gains from polynomials of low degree. They steer a search, and prove nothing."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from opvar.numerics.riccati import h2_norm
from opvar.support.budget import Budget
from pde.proofs.plant import Plant, zero_rows
from pde.proofs.search.sections import balancing, legendre_matrix, spread
from pde.proofs.search.work import spend_on_floats

# Two degrees must agree on an eigenvalue, a gain and an H2 norm to these relative differences.
_SAME_MODE, _SAME_GAIN, _SAME_NORM = 1e-6, 1e-3, 1e-4
# Two H2 norms that differ by less than this share are compared at higher degrees, at most so many times.
_NEAR_NORM, _REFINEMENTS = 2e-2, 2
# An eigenfunction is resolved if its last coefficients are below this share of its largest.
_RESOLVED = 1e-4
# A real part below this share of the size of an eigenvalue cannot be told from zero.
_ON_AXIS = 1e-11
# Past this many rows the QZ algorithm is too slow, and past the second number so is doubling the degree.
_QZ_ROWS, _MOST_ROWS = 200, 260
_SLOW_MODES = 3


class Matrices(NamedTuple):
    T: np.ndarray
    A: np.ndarray
    Tw: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray

    def gain(self, frequency: float) -> float:
        """Return the largest singular value of the transfer function; infinite at a pole."""
        point = 1j * frequency
        _, _, states, singular = scipy.linalg.lapack.zgesv(point * self.T - self.A, self.B - point * self.Tw)
        response = self.C @ states + self.D
        return np.inf if singular or not np.isfinite(response).all() else float(np.linalg.norm(response, 2))

    def impulse_norm(self, shift: float) -> float:
        """Return the H2 norm, with the modes at infinity left out; NaN if there seems to be none."""
        # With R = (shift T - A)⁻¹ T, the modes at infinity are the null space of R.
        pencil = shift * self.T - self.A
        R, driven, moved = (np.linalg.solve(pencil, part) for part in (self.T, self.B, self.Tw))
        form, vectors, count = scipy.linalg.schur(R, "complex", sort=lambda z: abs(z) * shift > 1e-9)
        coupling = (
            scipy.linalg.solve_sylvester(form[:count, :count], -form[count:, count:], form[:count, count:])
            if 0 < count < len(R)
            else form[:count, count:]
        )
        inverse = np.linalg.inv(form[:count, :count])
        left = inverse @ np.hstack([np.eye(count), coupling]) @ vectors.conj().T
        A = shift * np.eye(count) - inverse
        norm = h2_norm(A, left @ driven - A @ left @ moved, self.C @ vectors[:, :count])
        return norm if np.isfinite(norm) else np.nan

    def spectrum(self, vectors: bool) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            if len(self.T) <= _QZ_ROWS:
                found = scipy.linalg.eig(self.A, self.T, right=vectors)
                values, columns = found if vectors else (found, found[None])
            else:
                shift = 0.0137 * np.abs(self.A).max() / np.abs(self.T).max()
                found = scipy.linalg.eig(np.linalg.solve(self.A - shift * self.T, self.T), right=vectors)
                values, columns = found if vectors else (found, found[None])
                values = shift + 1 / values
        return values[np.isfinite(values)], columns[:, np.isfinite(values)]


class Mode(NamedTuple):
    """An eigenvalue that does not seem to decay. It is `marginal` if it may lie on either side."""

    value: complex
    marginal: bool


class Estimate:
    """What two degrees agree on."""

    def __init__(self, plant: Plant, budget: Budget) -> None:
        self.plant, self.budget = plant, budget
        self.finite, self.functions = plant.space
        self._scales = balancing(plant)
        self.counts = (18, 26) if self.functions <= 8 else (10, 14) if self.functions <= 24 else (8, 11)
        self._discretize()
        while self._is_doubtful() and 2 * len(self.fine.T) <= _MOST_ROWS:
            self.counts = 2 * self.counts[0], 2 * self.counts[1]
            self._discretize()

    def _discretize(self) -> None:
        rows = self.finite + self.functions * self.counts[1]
        spend_on_floats(self.budget, (200 if rows <= _QZ_ROWS else 40) * rows**3)
        self.coarse, self.fine = map(self._matrices, self.counts)
        self._rough, (self._values, vectors) = self.coarse.spectrum(False)[0], self.fine.spectrum(True)
        sizes = np.sort(np.abs(self._rough))
        sizes = sizes[sizes > 1e-9 * sizes[len(sizes) // 2]] if len(sizes) else sizes
        # The size of the eigenvalue of a slow mode, but not of the slowest, which may be near zero.
        self.rate = (
            float(sizes[min(self.functions + self.finite // 2, len(sizes) - 1)]) if len(sizes) else 1.0
        )
        self._errors = np.abs(self._values[:, None] - self._rough).min(axis=1, initial=np.inf)
        tails = np.abs(vectors[len(vectors) - 3 * self.functions :]).max(axis=0, initial=0)
        self._kept = tails < _RESOLVED * np.abs(vectors).max(axis=0, initial=0)
        self._kept &= self._errors <= _SAME_MODE * (np.abs(self._values) + self.rate)

    def _is_doubtful(self) -> bool:
        """Whether a mode may grow that the degree does not resolve, as with a long delay."""
        unknown = self._values[~self._kept]
        slow = unknown[np.abs(unknown) < np.median(np.abs(self._values))] if len(unknown) else unknown
        growing = (slow.real > 1e-6 * (np.abs(slow) + self.rate)).any() or not self._kept.any()
        return bool(self.functions and growing and self.abscissa <= 0)

    def _matrices(self, count: int) -> Matrices:
        plant, (rows, columns) = self.plant, self._scales
        states = spread(zero_rows(plant.W.H), plant.source, count)
        rows, columns = spread(rows, plant.space, count)[:, None], spread(columns, plant.source, count)
        if not states.all():
            columns[~states] = legendre_matrix(plant.input_norm, count).diagonal().real ** -0.5
        T, A = (rows * legendre_matrix(operator, count) * columns for operator in (plant.T, plant.A))
        C = np.zeros((0, len(states)))
        if sum(plant.C.range):
            C = np.sqrt(np.abs(legendre_matrix(plant.output_norm, count)).diagonal())[:, None]
            C = C * legendre_matrix(plant.C, count) * columns
        return Matrices(T[:, states], A[:, states], T[:, ~states], A[:, ~states], C[:, states], C[:, ~states])

    @property
    def modes(self) -> np.ndarray:
        """The eigenvalues whose eigenfunctions are resolved."""
        return self._values[self._kept]

    @property
    def abscissa(self) -> float:
        return float(self.modes.real.max(initial=-np.inf))

    def lasting_mode(self, decay: float = 0.0) -> Mode | None:
        """Return an eigenvalue that seems not to decay at the given rate."""
        values, errors = self.modes, self._errors[self._kept]
        noise = _ON_AXIS * (np.abs(values) + self.rate)
        growing = values[values.real + decay > 3 * errors + noise]
        if len(growing):
            return Mode(complex(growing[np.argmax(growing.real)]), False)
        # An eigenvalue of infinite multiplicity has no resolved eigenfunction, but comes more often.
        zeros = [np.sum(np.abs(each + decay) < 1e-7 * self.rate) for each in (self._rough, self._values)]
        if zeros[1] >= zeros[0] + 3:
            return Mode(complex(-decay), True)
        near = values[(np.abs(values.real + decay) <= 2 * noise) & (errors <= noise)]
        return Mode(complex(near[np.argmin(np.abs(near))]), True) if len(near) else None

    def resonances(self, count: int) -> np.ndarray:
        """Return the frequencies of the modes that are nearest to the imaginary axis."""
        values = self.modes[self.modes.imag >= 0] if np.isrealobj(self.fine.A) else self.modes
        return values[np.argsort(-values.real / (np.abs(values) + self.rate))[:count]].imag

    def slow_modes(self, decay: float) -> dict[complex, float]:
        """Return the few shifted eigenvalues that decay far slower than `rate`, and by what factor."""
        values = self.modes[self.modes.imag >= 0] + float(decay)
        values = values[np.argsort(-values.real)[:_SLOW_MODES]]
        return {complex(each): self.rate / -each.real for each in values if -self.rate / 4 < each.real < 0}

    @cached_property
    def peak(self) -> tuple[float, float]:
        """The largest gain that was found, and its frequency."""
        spend_on_floats(self.budget, 150 * (4 * len(self.fine.T) ** 3 + 1e6))
        grid = self.rate * np.geomspace(1e-3, 1e2 if self.functions else 1e6, 50)
        both_signs = any(np.iscomplexobj(matrix) for matrix in self.fine)
        grid = np.unique(np.concatenate([[0], grid, -grid, self.resonances(40)]))
        grid = grid[both_signs | (grid >= 0)]
        gains = np.array([self._agreed(frequency) for frequency in grid])
        padded = np.pad(gains, 1)
        tops = np.flatnonzero((gains >= padded[:-2]) & (gains >= padded[2:]) & (gains > 0.8 * gains.max()))
        found = [(float(gains.max()), float(grid[gains.argmax()]))]
        for best in tops[np.argsort(-gains[tops])[:3]] if np.isfinite(gains).all() else ():
            bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
            options = {"xatol": (1e-7 if grid[best] else 1e-2) * (bounds[1] - bounds[0])}
            least = scipy.optimize.minimize_scalar(lambda w: -self._agreed(w), bounds=bounds, options=options)
            found.append((float(-least.fun), float(least.x)))
        return max(found)

    @cached_property
    def impulse_norm(self) -> float | None:
        """The H2 norm, if two degrees agree on it. A fast loop through the boundary needs higher ones."""
        spend_on_floats(self.budget, 300 * len(self.fine.T) ** 3)
        try:
            coarse, fine = (matrices.impulse_norm(self.rate) for matrices in (self.coarse, self.fine))
            count = self.counts[1]
            for _ in range(_REFINEMENTS):
                count += count // 2
                rows = self.finite + self.functions * count
                if not _SAME_NORM * fine <= abs(coarse - fine) < _NEAR_NORM * fine or rows > _MOST_ROWS:
                    break
                spend_on_floats(self.budget, 200 * rows**3)
                coarse, fine = fine, self._matrices(count).impulse_norm(self.rate)
        except np.linalg.LinAlgError:
            return None
        return fine if abs(coarse - fine) < _SAME_NORM * fine else None

    def _agreed(self, frequency: float) -> float:
        coarse, fine = self.coarse.gain(frequency), self.fine.gain(frequency)
        return (
            min(coarse, fine)
            if coarse == fine or abs(coarse - fine) <= _SAME_GAIN * min(coarse, fine)
            else 0.0
        )
