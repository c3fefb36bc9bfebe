"""The integrators of Peet and Peet (2024) that evaluate the variation-of-constants formula, (3.39).

They need an invertible mass matrix and dense arithmetic. ``G = M^-1 A`` is called the generator.
"""

import numpy as np
import scipy.linalg
import scipy.special
from numpy.polynomial import chebyshev

from galerkin.integrators.factorization import dense
from galerkin.integrators.problem import SemidiscreteDae, apply
from galerkin.integrators.steps import ConstantStepper, StepCache
from galerkin.integrators.tableau import tableau
from opvar.errors import ExplainedError
from opvar.numerics.gauss import gauss_nodes, gauss_rule, legendre_table

_STAGES = 14
_MOST_UNKNOWNS = 600
_LOBATTO_POINTS = 14


class NotApplicable(ExplainedError):
    """The problem lacks something that the integrator needs; the cause says what."""


class Diagonalized(ConstantStepper):
    """Integrates each mode in closed form, with the data as their polynomial on the step.

    It follows ``q = a + M^-1 k``, for which ``q' = G q + M^-1 b - G M^-1 k`` has no derivative of the data.
    ``modes`` holds the eigenvectors of the generator, and ``weights`` is the inverse of ``M @ modes``.
    """

    def __init__(
        self, problem: SemidiscreteDae, rates: np.ndarray, modes: np.ndarray, weights: np.ndarray
    ) -> None:
        super().__init__(problem, tableau(_STAGES))
        self._rates, self._modes, self._weights = rates.astype(complex), modes, weights
        self._integrals = StepCache(self._mode_integrals, len(rates) * _STAGES**2)
        self._real = np.isrealobj(problem.left.matrix) and np.isrealobj(problem.right.matrix)

    @classmethod
    def by_generator(cls, problem: SemidiscreteDae) -> "Diagonalized":
        """Formula (3.40), which diagonalizes ``M^-1 A``."""
        mass, stiffness = _matrices(problem)
        rates, modes = _eigenpairs(np.linalg.solve(mass, stiffness), "M^-1 A")
        return cls(problem, rates, modes, np.linalg.inv(mass @ modes))

    @classmethod
    def by_mass(cls, problem: SemidiscreteDae) -> "Diagonalized":
        """Formula (3.42), which diagonalizes M and so avoids inverting it."""
        mass, stiffness = _matrices(problem)
        values, modes = _eigenpairs(mass, "M")
        weights = np.linalg.inv(modes) / values[:, None]
        if np.allclose(
            stiffness, stiffness[0, 0] * np.eye(len(mass)), rtol=0, atol=1e-15 * abs(stiffness[0, 0])
        ):
            return cls(problem, stiffness[0, 0] / values, modes, weights)
        rates, inner = _eigenpairs(weights @ stiffness @ modes, "M^-1 A")
        return cls(problem, rates, modes @ inner, np.linalg.solve(inner, weights))

    def stages(self, starts: np.ndarray, lift: np.ndarray, load: np.ndarray, step: float) -> np.ndarray:
        growth, integrals = self._integrals(step)
        lifted, loaded = apply(self._weights, lift), apply(self._weights, load)
        # Measured from the first node's lift, so that stiff modes do not cancel a large number with itself.
        moved = lifted - lifted[0]
        forced = np.einsum("ijm,jcm->icm", integrals, loaded - self._rates * moved)
        modal = growth[:, None] * apply(self._weights, starts - lift[0]) + forced - moved
        self.work += 1e5 + 10 * modal.size * len(self._rates)
        states = apply(self._modes, modal)
        return states.real if self._real and not any(map(np.iscomplexobj, (starts, lift, load))) else states

    def _mode_integrals(self, step: float) -> tuple[np.ndarray, np.ndarray]:
        """Return ``exp(rate t_i)``, and the effect at ``t_i`` on each mode of the data at each node j."""
        nodes, k = self.tableau.nodes, np.arange(_STAGES)
        halves = step * nodes[:, None] * self._rates / 2
        points, weights = gauss_rule(_STAGES)
        to_legendre = (k[:, None] + 0.5) * legendre_table(points, _STAGES).T * weights
        backwards = np.array(
            [to_legendre @ self.tableau.interpolation(node * (1 - points) / 2) for node in nodes]
        )
        integrals = np.einsum("ikj,imk->ijm", backwards, _exponential_moments(halves[..., None], k))
        self.work += 1e3 * halves.size * _STAGES
        return np.exp(2 * halves), step * nodes[:, None, None] * integrals


class GaussQuadrature(ConstantStepper):
    """Gauss-Lobatto quadrature of (3.39), on intervals that halve towards the time of evaluation.

    The grading resolves the stiff modes, and lets each matrix exponential be the square of an earlier one.
    """

    def __init__(self, problem: SemidiscreteDae) -> None:
        super().__init__(problem, tableau(_STAGES))
        mass, stiffness = _matrices(problem)
        self._inverse = np.linalg.inv(mass)
        self._generator = np.linalg.solve(mass, stiffness)
        self._gaps = StepCache(self._gap_matrices, _STAGES**2 * problem.size**2)
        slopes = chebyshev.chebder(self.tableau.to_chebyshev, scl=2)
        self._derivative = chebyshev.chebvander(2 * self.tableau.nodes - 1, _STAGES - 2) @ slopes
        points = gauss_nodes(_LOBATTO_POINTS, left=True, right=True)
        heights = scipy.special.eval_legendre(_LOBATTO_POINTS - 1, points)
        self._points, self._weights = (
            (points + 1) / 2,
            1 / (_LOBATTO_POINTS * (_LOBATTO_POINTS - 1) * heights**2),
        )

    def stages(self, starts: np.ndarray, lift: np.ndarray, load: np.ndarray, step: float) -> np.ndarray:
        moved = lift - lift[0]
        forcing = apply(self._inverse, load - np.tensordot(self._derivative, moved, 1) / step)
        state, states = (
            apply(self._inverse, starts - lift[0] - np.tensordot(self.tableau.to_start, moved, 1)),
            [],
        )
        for change, integrals in self._gaps(step):
            state = state + apply(change, state) + (forcing @ integrals.swapaxes(1, 2)).sum(axis=0)
            states.append(state)
        self.work += 2e5 + 0.3 * _STAGES * forcing.size * len(self._generator)
        return np.array(states)

    def _gap_matrices(self, step: float) -> list[tuple[np.ndarray, np.ndarray]]:
        nodes = self.tableau.nodes
        return [
            self._gap(node, gap, step) for node, gap in zip(nodes, np.diff(nodes, prepend=0), strict=True)
        ]

    def _gap(self, node: float, gap: float, step: float) -> tuple[np.ndarray, np.ndarray]:
        """Return ``exp(G gap) - 1``, and the matrices from the data at each node to its effect in the gap."""
        size = len(self._generator)
        levels = max(int(np.ceil(np.log2(8 * gap * step * np.linalg.norm(self._generator, 1) + 1))), 1)
        width = gap / 2**levels

        def quadrature(ago: np.ndarray, changes: np.ndarray) -> np.ndarray:
            weights = self.tableau.interpolation(node - ago).T * (self._weights * width * step)
            return np.tensordot(weights, changes + np.eye(size), 1)

        integrals = quadrature(width * self._points, _expm1(self._generator, step * width * self._points))
        changes = _expm1(self._generator, step * width * (1 + self._points))
        for level in range(levels):
            if level:
                changes, width = 2 * changes + changes @ changes, 2 * width
            integrals = integrals + quadrature(width * (1 + self._points), changes)
        self.work += levels * _LOBATTO_POINTS * size**2 * (20 + 0.1 * size)
        return changes[-1], integrals


def _matrices(problem: SemidiscreteDae) -> tuple[np.ndarray, np.ndarray]:
    if problem.size > _MOST_UNKNOWNS:
        raise NotApplicable(f"dense matrices and so at most {_MOST_UNKNOWNS} unknowns, not {problem.size}")
    mass, stiffness = dense(problem.left.matrix), dense(problem.right.matrix)
    if not np.linalg.cond(mass) < 1e17:
        raise NotApplicable("an invertible mass matrix, which algebraic equations and high degrees rule out")
    return mass, stiffness


def _eigenpairs(matrix: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = scipy.linalg.eig(matrix)
    if not np.linalg.cond(vectors) < 1e13:
        raise NotApplicable(f"{name} to be diagonalizable, which in floating point it is not")
    return values, vectors


def _exponential_moments(half: np.ndarray, k: np.ndarray) -> np.ndarray:
    """Return the mean over [-1, 1] of ``exp(half (1 + y)) P_k(y)``, a spherical Bessel function."""
    flipped = np.where(half.real < 0, -half, half)
    huge = np.abs(half) > 1e8
    safe = np.where((half == 0) | huge, 1.0, flipped)
    scaled = np.sqrt(np.pi / (2 * safe)) * scipy.special.ive(k + 0.5, safe)
    moments = np.where(half.real < 0, (-1.0) ** k, 1.0) * np.exp(half + flipped.real) * scaled
    # Bessel routines fail for a huge argument, where two integrations by parts are exact to rounding.
    slope = k * (k + 1) / (2 * np.where(huge, half, 1.0))
    by_parts = (np.exp(2 * half) * (1 - slope) - (-1.0) ** k * (1 + slope)) / (2 * np.where(huge, half, 1.0))
    return np.where(half == 0, k == 0, np.where(huge, by_parts, moments))


def _expm1(generator: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return ``exp(G t) - 1`` for times at which ``G t`` is below 1/4, by Taylor's series."""
    scaled, terms = generator * times.max(), [generator * times.max()]
    for order in range(2, 14):
        terms.append(terms[-1] @ scaled / order)
    return np.tensordot((times[:, None] / times.max()) ** np.arange(1, 14), terms, 1)
