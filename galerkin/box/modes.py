"""Eigenvalues of the discrete equations on a box: all on a coarse grid, or those near a shift."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from galerkin.box.equations import BoxEquations, BoxProblem, Meshes
from galerkin.box.preconditioners import assembled
from galerkin.box.solver import BoxSolver
from galerkin.integrators.factorization import SingularMatrixError
from galerkin.spectra.comparison import movements

# The shift of a survey, in units of the slow rate. It is irregular, so that no simple problem has it.
_SHIFT = 0.7137
# Reciprocals of eigenvalues below this share of the largest belong to infinite ones.
_INFINITE = 1e-14
# An error of this size in the eigenvectors leaves its square in the eigenvalues.
_SEPARABLE = 1e-6
# A value of a survey is believed if a coarser one has a value within this share of it.
_NEIGHBOURHOOD = 0.3
# The relative residual at which a Ritz value has converged, and the largest Krylov space.
_RESIDUAL, _MOST_VECTORS = 2e-13, 320
# The blocks that are taken before the Ritz values inside a disc count as all that there are.
_LEAST_BLOCKS = 5


class Modes(NamedTuple):
    """Eigenvalues, and their vectors as ``[mode, unknown]`` if those were asked for."""

    values: np.ndarray
    vectors: np.ndarray

    def take(self, chosen: np.ndarray | list[int]) -> "Modes":
        return Modes(self.values[chosen], self.vectors[chosen])


class Pencil:
    """The equations without known parts, with their coefficients frozen at a time."""

    def __init__(self, equations: BoxEquations, time: float = 0.0, direct: bool = False) -> None:
        self.equations, self.solver = equations, BoxSolver(equations, direct)
        self.rows = self.solver.rows(np.array([time]), known=False)
        self.solver.freeze(self.rows)
        self.order = equations.problem.time_order

    @cached_property
    def rate(self) -> float:
        """The size of a slow eigenvalue."""
        return self.solver.modal.rate

    @cached_property
    def defect(self) -> float:
        return self.solver.modal_defect(_SHIFT * self.rate, self.rows)

    @property
    def separable(self) -> bool:
        """Whether the diagonal of the modal inverse gives the spectrum."""
        return self.defect < _SEPARABLE

    @cached_property
    def real(self) -> bool:
        return self.solver.is_real(self.rows)

    def modal_vectors(self, indices: np.ndarray) -> np.ndarray:
        """Return the products of eigenvectors along the axes that belong to some entries of the diagonal."""
        amplitudes = np.zeros((len(indices), self.solver.modal.entries))
        amplitudes[np.arange(len(indices)), indices] = 1
        return self.solver.modal.backward(amplitudes) if len(indices) else np.zeros((0, self.equations.size))

    def all_modes(self, with_vectors: bool = False) -> Modes:
        """Return the finite eigenvalues, by dense algebra."""
        matrices = assembled(self.equations, self.rows)
        assert matrices is not None
        size, shift = self.equations.size, _SHIFT * self.rate
        P0, P1, P2 = (*(each.toarray() for each in matrices), np.zeros(()), np.zeros(()))[:3]
        left, right = P0 + shift * P1 + shift**2 * P2, P1 + 2 * shift * P2 + 0 * P0
        if self.order == 2:
            # With y = (λ - shift) x / rate the problem is linear in λ.
            left = scipy.linalg.block_diag(left, -self.rate * np.eye(size))
            right = np.block([[right, self.rate * P2], [np.eye(size), 0 * P0]])
        scales = np.abs(left).max(axis=1, keepdims=True)
        # Rows without λ, as those of most conditions, add only infinite eigenvalues.
        moving = np.flatnonzero(right.any(axis=1))
        try:
            with np.errstate(all="ignore"):
                columns = np.linalg.solve(left / scales, np.eye(len(left))[:, moving])
                reduced = -(right / scales)[moving] @ columns
                reciprocals, vectors = (
                    np.linalg.eig(reduced) if with_vectors else (np.linalg.eigvals(reduced), 0)
                )
        except np.linalg.LinAlgError:
            raise SingularMatrixError from None
        self.equations.work += 5 * len(moving) ** 3
        finite = np.abs(reciprocals) > _INFINITE * np.abs(reciprocals).max(initial=0)
        states = (columns[:size] @ vectors).T if with_vectors else np.zeros((len(moving), 0))
        return Modes(shift + 1 / reciprocals[finite].astype(complex), states[finite])

    def near(self, shift: complex, radius: float, block: int) -> tuple[Modes, float]:
        """Return all eigenvalues in a disc round the shift, and the radius that it has in the end.

        The disc grows to hold one value, and shrinks to those that converge. The method is Arnoldi's on the
        shifted inverse, with blocks, which find repeated eigenvalues.
        """
        size = self.equations.size * self.order
        block = min(block, size)
        start = np.random.default_rng(0).standard_normal((block, size))
        basis = np.linalg.qr(self._inverse(shift, self._inverse(shift, start)).T)[0]
        most = min(_MOST_VECTORS // block, size // block) * block
        hessenberg = np.zeros((most + block, most), basis.dtype)
        for count in range(block, most + 1, block):
            image = self._inverse(shift, basis[:, -block:].T).T
            for _ in range(2):
                overlaps = basis.conj().T @ image
                image = image - basis @ overlaps
                hessenberg[:count, count - block : count] += overlaps
                image, triangle = np.linalg.qr(image) if _ else (image, None)
            hessenberg[count : count + block, count - block : count] = triangle
            self.equations.work += size * count * block
            if count == most or (count >= _LEAST_BLOCKS * block and count // block % 2):
                reciprocals, vectors = np.linalg.eig(hessenberg[:count, :count])
                sizes = np.abs(reciprocals)
                open_ = np.linalg.norm(triangle @ vectors[-block:], axis=0) > _RESIDUAL * sizes.max()
                radius = max(radius, 1.01 / sizes.max())
                reach = min(radius, 0.999 / sizes[open_].max(initial=1e-300))
                if reach == radius or count == most:
                    break
            basis = np.hstack([basis, image])
        inside = sizes * reach > 1
        states = (basis[: self.equations.size] @ vectors[:, inside]).T
        return Modes(shift + 1 / reciprocals[inside].astype(complex), states), reach

    def _inverse(self, shift: complex, vectors: np.ndarray) -> np.ndarray:
        """Apply the operator whose eigenvalues are ``1/(λ - shift)``."""
        equations = self.equations
        states, rates = vectors[:, : equations.size], vectors[:, equations.size :]
        jets = {1: states} | ({2: 2 * shift * states + self.rate * rates} if self.order == 2 else {})
        values = {
            (name, k, 0.0): each for k, jet in jets.items() for name, each in equations.split(jet).items()
        }
        found = self.solver.solve_load(shift, self.rows, -equations.residual(self.rows, values, len(states)))
        return np.hstack([found, states / self.rate]) if self.order == 2 else found


def survey_meshes(problem: BoxProblem, unknowns: int) -> tuple[Meshes, Meshes]:
    """Return the finest meshes with about this many unknowns in the first-order form, and coarser ones."""
    most, degree = unknowns / math.sqrt(max(problem.time_order, 1)), problem.least_degree + 1
    while problem.size(problem.meshes(degree + 1)) <= most and degree < unknowns:
        degree += 1
    return problem.meshes(degree), problem.meshes(degree - max(1, degree // 4))


def believed(fine: np.ndarray, coarse: np.ndarray, rate: float) -> np.ndarray:
    """Return which values of a survey have a neighbour in a coarser one, unlike spurious ones."""
    return movements(fine, coarse) <= _NEIGHBOURHOOD * (np.abs(fine) + rate)
