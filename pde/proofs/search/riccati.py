"""The matrix X of finite rank in P, from one Riccati equation.

Let m be the first moments of ``T ξ``, r those of ``A ξ``, and D the dissipation of the local part of P. Then
``D - 2 m' X r`` is to be positive. With m as a state and the rest of ξ as a free input, that is the
inequality of the Kalman-Yakubovich-Popov lemma. It has a solution if D is positive wherever ``r = i ω m``,
and this is a small matrix inequality in the weights of the local part.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import flint
import numpy as np
import scipy.linalg

from opvar.checker.rationals import Rationals
from opvar.numerics.chebyshev import chebyshev_values
from opvar.numerics.riccati import axis_frequencies, stabilizing_solution
from opvar.support.budget import Budget
from pde.proofs.plant import zero_rows
from pde.proofs.search import barrier, exact
from pde.proofs.search.faces import SUPPLIES, Face, Moments, end_columns, reduced_space
from pde.proofs.search.sections import cholesky, family_matrices, legendre_norms, spread
from pde.proofs.search.work import FLOAT_OPERATION, spend_on_entries, spend_on_floats

Supply = tuple[float, float]
"""The factors of ``|w|²`` and ``|y|²``."""

# Singular values below this share of the largest count as zero.
_RANK = 1e-11
# Significant digits to try, so that a certificate is as short as its margin allows.
_DIGITS = 1, 2, 3, 4, 5, 6, 8, 10, 12, 15
_MOST_ROUNDS = 4
# A flux that is fed back needs a local part far above the supply, so a gain's margin can be this thin.
_LEAST_GAIN_MARGIN = 1e-13
_POWER_STEPS = 6
# An input below this share of the strongest would need a huge X to cancel its cross term.
_WEAK_INPUT = 1e-4
# The degrees past a section that a multiplier of range 1000 reaches; too dear for more functions.
_TAIL, _TAIL_FUNCTIONS = 48, 4


class Family:
    """The floats of a face that do not depend on the number of moments."""

    def __init__(
        self, moments: Moments, face: Face, scales: tuple[np.ndarray, np.ndarray], nominal: bool
    ) -> None:
        self.moments, self.face, self.plant, self.nominal = moments, face, moments.plant, nominal
        source, (self.row_scales, columns) = self.plant.source, scales
        self.space = reduced_space(source, face.depths)
        ends = [columns[source.finite + function] for function, _ in end_columns(source, face.depths)]
        self.column_scales = np.concatenate([columns[: source.finite], ends, columns[source.finite :]])
        F = face.dissipation
        self.series = exact.form_series(F)
        self.band = max(F.R.shape[0] - 1, sum(F.S.shape[:2]) - 1)
        self.reach = max(*F.W.shape[:2], F.Q2.shape[0])
        own = exact.chebyshev_series(exact.side_by_side(face.multipliers)) if face.members else None
        self._multipliers = own

    @cached_property
    def _points(self) -> np.ndarray:
        count = 2 * max(len(self.series[3]), self.face.multipliers.shape[1]) - 1
        # The ends are left out by a hair, as a weight may vanish there.
        return (1 - 1e-4) * np.cos(np.linspace(0, np.pi, count))

    def _pointwise(self, series: np.ndarray, members: int) -> np.ndarray:
        values = chebyshev_values(series[:, 0], self._points)
        count, rows, _ = values.shape
        return values.reshape(count, rows, members, rows).swapaxes(1, 2)

    @cached_property
    def weights(self) -> np.ndarray:
        """The multiplier of P at some points, in the rows that have one."""
        if self._multipliers is None:
            return np.zeros((0, 0, 0, 0))
        values = self._pointwise(self._multipliers, self.face.members)
        kept = np.flatnonzero(values.diagonal(axis1=2, axis2=3).any(axis=(0, 1)))
        return values[:, :, kept[:, None], kept]

    @property
    def is_coercive(self) -> bool:
        return self.weights.shape[2] == self.plant.space.functions

    @cached_property
    def least_count(self) -> int:
        """The fewest moments with which the silent layers can be met."""
        finite, functions = self.plant.space
        used = np.flatnonzero(self.face.targets.nonzero.any(axis=(0, 2))).max(initial=0)
        return (
            max(int(used - finite) // functions + 1, -(-self.face.silent.shape[1] // functions))
            if functions
            else 0
        )

    def with_supply(self, forms: np.ndarray, supply: Supply | None) -> np.ndarray:
        """Join the two supplies, along the third axis from the end, into one member or none."""
        own = forms[..., :-SUPPLIES, :, :]
        if supply is None:
            return own
        joined = supply[0] * forms[..., -2:-1, :, :] + supply[1] * forms[..., -1:, :, :]
        return np.concatenate([own, joined], -3)

    def essential(self, supply: Supply | None) -> list[np.ndarray]:
        """Return the conditions at each point, which no finite rank can help with."""
        extra = supply is not None
        blocks = [self.with_supply(self._pointwise(self.series[3], self.face.members + SUPPLIES), supply)]
        if self.weights.size:
            blocks.append(np.pad(self.weights, ((0, 0), (0, extra), (0, 0), (0, 0))))
        if extra:
            blocks.append(np.eye(self.face.members + 1)[None, -1, :, None, None])
        return [group for group in blocks if group.size]

    def at_ends(self, supply: Supply | None) -> list[np.ndarray]:
        """Return the dissipation of the loud layers."""
        if not self.face.loud.shape[1]:
            return []
        count = (self.face.loud.shape[0] - self.space.finite) // self.space.functions
        layers = self.coefficients(self.face.loud, count)
        return [self.with_supply(layers.T @ self.section(count) @ layers, supply)[None]]

    def section(self, count: int) -> np.ndarray:
        """Return the matrix of each member and supply, in scaled variables."""
        scales = spread(self.column_scales, self.space, count)
        return family_matrices(self.series, self.face.members + SUPPLIES, count) * scales * scales[:, None]

    def coefficients(self, vectors: Rationals, count: int) -> np.ndarray:
        """Return polynomial vectors in the scaled variables."""
        factors = legendre_norms(self.space, count) / spread(self.column_scales, self.space, count)
        return exact.legendre_moments(vectors, self.space, count) * factors[:, None]


class Solution(NamedTuple):
    """The `weights` of the members, with 1 for the supply last if there is one; and X in scaled moments."""

    weights: list[flint.fmpq]
    X: np.ndarray
    dissipation: np.ndarray


class _Equation(NamedTuple):
    """``A' X + X A - (X B + S) R⁻¹ (X B + S)' + Q = 0``, with R positive."""

    A: np.ndarray
    B: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    S: np.ndarray

    def centred(self) -> tuple[np.ndarray, np.ndarray, _Equation]:
        """Return an orthogonal U, a matrix Y, and the equation of Z, where ``X = U (Y + Z) U'``.

        With many moments ``X B`` and S are large and nearly cancel, and ``S R⁻¹ S'`` would drown Q in
        rounding. So Y makes ``Y B + S`` least. U makes ``B R⁻¹ B'`` diagonal, so that it can be balanced.
        """
        A, B, Q, R, S = self
        if not B.size or (factor := cholesky(R)) is None:
            return np.eye(len(A)), np.zeros_like(A), self
        B, S = (scipy.linalg.solve_triangular(factor, each.T, lower=True).T for each in (B, S))
        U, sizes, right = np.linalg.svd(B)
        A, B, Q, S = U.T @ A @ U, U.T @ B @ right.T, U.T @ Q @ U, U.T @ S @ right.T
        squares = np.pad(sizes**2, (0, len(A) - len(sizes)))
        sums = squares + squares[:, None]
        Y = -(S @ B.T + B @ S.T) / (sums + (_WEAK_INPUT**2 * sums.max() or 1.0))
        return U, Y, _Equation(A, B, Q + A.T @ Y + Y @ A, np.eye(len(R)), S + Y @ B)


class Level:
    """A family with `count` moments of each function."""

    def __init__(self, family: Family, count: int, frequencies: Iterable[float], budget: Budget) -> None:
        self.family, self.count, self.budget = family, count, budget
        plant, face, space = family.plant, family.face, family.space
        degrees = max(count + min(family.band, 6 + count // 2) + 2, family.reach + 1)
        size, rows = (
            space.finite + degrees * space.functions,
            plant.space.finite + count * plant.space.functions,
        )
        spend_on_entries(budget, 2 * size * rows)
        spend_on_floats(budget, (20 + 10 * face.members) * size**3)
        self.scales = spread(family.row_scales, plant.space, count) * legendre_norms(plant.space, count)
        columns = spread(family.column_scales, space, degrees) * legendre_norms(space, degrees)
        rates = family.moments.of_rate(face.depths, count)
        m, r = (
            exact.legendre_moments(functionals, space, degrees).T * self.scales[:, None] * columns
            for functionals in (family.moments.of_state(face.depths, count), rates)
        )
        self.idle = spread(zero_rows(plant.T), plant.space, count)
        self.images = exact.paired(rates, face.silent, space)
        self.R = self.images.floats() * self.scales[:, None]
        self.targets = face.targets[:, :rows].padded((face.members, rows, self.R.shape[1]))
        kept = np.ones(size, bool)
        if self.R.size:
            kept[_pivots(family.coefficients(face.silent, degrees))] = False
        self.m, self.r, self.local = m[:, kept], r[:, kept], family.section(degrees)[:, kept][:, :, kept]
        self._degrees, self._kept = degrees, np.flatnonzero(kept)
        self.particular = np.zeros((face.members + SUPPLIES, rows, rows))
        if not self.targets.is_zero:
            self.particular[:-SUPPLIES] = _fitting(
                self.targets.floats() / self.scales[:, None], self.R, np.linalg.pinv(self.R)
            )
        self._split()
        self.frequencies = np.array(sorted(frequencies))
        # Eigenvalues near the axis, each with the factor by which the margin along its mode is to shrink.
        self.slow_modes: dict[complex, float] = {}

    def _split(self) -> None:
        """Choose coordinates that meet the algebraic rows, and of which the first are the free moments."""
        allowed = _null_space(self.r[self.idle]) if self.idle.any() else np.eye(self.m.shape[1])
        tests = np.eye(len(self.idle))[:, ~self.idle] @ _null_space(self.R[~self.idle].T)
        left, sizes, right = np.linalg.svd(tests.T @ self.m @ allowed)
        self.states = int((sizes > _RANK * sizes.max(initial=0)).sum())
        self.tests, self.basis = tests @ left[:, : self.states] / sizes[: self.states], allowed @ right.T
        self.dynamics = self.tests.T @ self.r @ self.basis
        forms = self.local - self._rate_of(self.particular) if self.particular.any() else self.local
        self.forms = self.basis.T @ forms @ self.basis

    def _rate_of(self, X: np.ndarray) -> np.ndarray:
        half = self.m.T @ X @ self.r
        return half + half.swapaxes(-1, -2)

    @property
    def is_posed(self) -> bool:
        """Whether the moments tell the silent layers apart."""
        return (
            not self.R.size
            or np.linalg.matrix_rank(self.R / np.linalg.norm(self.R, axis=0).clip(1e-300)) == self.R.shape[1]
        )

    def _solutions(self, frequencies: np.ndarray) -> np.ndarray:
        """Return, for each frequency, an orthonormal basis of the vectors with ``r = i ω m``."""
        states, size = self.dynamics.shape
        spend_on_floats(self.budget, 24 * len(frequencies) * size**3)
        pencils = 1j * frequencies[:, None, None] * np.eye(states, size) - self.dynamics
        return np.linalg.qr(pencils.conj().swapaxes(1, 2), "complete")[0][:, :, states:]

    @cached_property
    def _subspaces(self) -> np.ndarray:
        size = self.dynamics.shape[1]
        at_infinity = np.eye(size)[None, :, self.states :]
        return (
            np.concatenate([at_infinity, self._solutions(self.frequencies)]) if self.states else at_infinity
        )

    def _restricted(self, forms: np.ndarray) -> np.ndarray:
        S = self._subspaces[:, None]
        spend_on_floats(self.budget, 12 * len(forms) * S.size * S.shape[2])
        return S.conj().swapaxes(2, 3) @ (forms @ S.real + 1j * (forms @ S.imag))

    def conditions(self, supply: Supply | None) -> list[np.ndarray]:
        """Return the matrix inequalities on the weights."""
        return [*self.family.essential(supply), self._restricted(self.family.with_supply(self.forms, supply))]

    def tuning_work(self, members: int) -> float:
        """Return about the nominal seconds that tuning the weights takes."""
        free = self.dynamics.shape[1] - self.states
        return (
            30 * FLOAT_OPERATION * 4 * (len(self.frequencies) + 1) * members * free**2 * (4 * free + members)
        )

    def solve(
        self,
        supply: Supply | None,
        guess: list[flint.fmpq] | None,
        tune: bool,
        share: float = 1.0,
        cap: float = 1.0,
    ) -> Solution | None:
        """Find X for the guessed weights, or else for tuned ones.

        `share` scales the whole margin that is kept, and `cap` only the limit on its widest directions.
        """
        forms, essential = self.family.with_supply(self.forms, supply), self.family.essential(supply)
        for _ in range(_MOST_ROUNDS):
            margins = None if guess is None else self._margins(forms, essential, guess, cap)
            if margins is None and tune:
                guess = _tuned(self.conditions(supply), supply is not None, self.budget)
                margins = None if guess is None else self._margins(forms, essential, guess, cap)
            if margins is None or guess is None:
                return None
            weights, n = _floats(guess), self.states
            local = np.tensordot(weights, self.family.with_supply(self.local, supply), 1)
            D = np.tensordot(weights, forms, 1) - share * margins
            if (loss := self._tail_loss(weights, supply)) is not None:
                local, D = local - loss, D - self.basis.T @ loss @ self.basis
            equation = _Equation(self.dynamics[:, :n], self.dynamics[:, n:], D[:n, :n], D[n:, n:], D[:n, n:])
            turn, start, parts = equation.centred()
            spend_on_floats(self.budget, 250 * n**3)
            if (X := stabilizing_solution(*parts)) is not None:
                X = turn @ (start + X) @ turn.T
                particular = np.tensordot(weights[: self.family.face.members], self.particular[:-SUPPLIES], 1)
                return Solution(guess, particular - self.tests @ X @ self.tests.T, local)
            # The margin may be too wide for a frequency between the samples.
            self._add_frequencies(axis_frequencies(*parts))
            share /= 3
        return None

    @cached_property
    def _tail(self) -> tuple[np.ndarray, np.ndarray]:
        """The coupling of the section to some higher degrees, and their own matrix, for each member."""
        space = self.family.space
        size, forms = (
            space.finite + self._degrees * space.functions,
            self.family.section(self._degrees + _TAIL),
        )
        spend_on_floats(self.budget, 10 * len(forms) * forms.shape[1] ** 3)
        return forms[:, size:, self._kept], forms[:, size:, size:]

    def _tail_loss(self, weights: np.ndarray, supply: Supply | None) -> np.ndarray | None:
        """Return what the higher degrees take from a gain's dissipation: a Schur complement.

        It passes the thin margin of a gain where a tuned multiplier is far smaller at one end.
        """
        if supply is None or self.family.nominal or not 0 < self.family.space.functions <= _TAIL_FUNCTIONS:
            return None
        coupling, own = (
            np.tensordot(weights, self.family.with_supply(each, supply), 1) for each in self._tail
        )
        if (factor := cholesky(own)) is None:
            return None
        half = scipy.linalg.solve_triangular(factor, coupling, lower=True)
        return half.T @ half

    def _add_frequencies(self, crossings: np.ndarray) -> None:
        """The inequality fails between some of the crossings, so sample it there."""
        crossings = np.unique(np.abs(crossings))
        new = np.concatenate([crossings[:1] / 2, (crossings[1:] + crossings[:-1]) / 2])[:8]
        if len(new):
            self._subspaces = np.concatenate([self._subspaces, self._solutions(new)])

    def _margins(
        self, forms: np.ndarray, essential: barrier.Blocks, guess: list[flint.fmpq], cap: float
    ) -> np.ndarray | None:
        """Return a form that the dissipation can spare at every frequency: about half of what there is."""
        weights, members = _floats(guess), self.family.face.members
        D = np.tensordot(weights, forms, 1)
        if not barrier.holds(essential, weights) or cholesky(D[self.states :, self.states :]) is None:
            return None
        scale = cap * (
            np.abs(np.tensordot(weights[:members], forms[:members], 1)).max(initial=0)
            or np.abs(D).max()
            or 1.0
        )
        if self.states == len(D):
            return scale * np.eye(len(D))
        if (factors := cholesky(self._restricted(D[None])[:, 0])) is None:
            return None
        # reach[ω] maps the unit ball to the vectors whose dissipation is at most one.
        reach = self._subspaces @ np.linalg.inv(factors).conj().swapaxes(1, 2)
        # An ellipsoid that holds all of those sets, and is no thinner than the dissipation is large.
        flat = reach.swapaxes(0, 1).reshape(len(D), -1)
        margins = np.linalg.inv((flat @ flat.conj().T).real + self._least_spread(D) / scale)
        vectors = np.cos(np.arange(reach.shape[2]) ** 2.0)[None, :, None]
        for _ in range(_POWER_STEPS):
            vectors = reach @ (vectors / np.linalg.norm(vectors, axis=1, keepdims=True))
            vectors = reach.conj().swapaxes(1, 2) @ (margins @ vectors)
        return (margins + margins.T) / (4 * max(np.linalg.norm(vectors, axis=1).max(), 0.5))

    def _least_spread(self, D: np.ndarray) -> np.ndarray:
        """Return the identity, widened along the slow modes. A full margin there would make X huge."""
        spread = np.eye(len(D))
        for value, factor in self.slow_modes.items():
            # Of all the vectors with r = λ m, the mode is the one that dissipates least.
            S = self._solutions(np.array([value / 1j]))[0]
            mode = S @ np.linalg.eigh(S.conj().T @ D @ S)[1][:, 0]
            spread += factor * np.outer(mode, mode.conj()).real
        return spread

    def needs_no_matrix(self, weights: list[flint.fmpq], slack: float) -> bool:
        """Whether the local part alone dissipates, or misses that by a relative `slack` at most."""
        if self.family.plant.space.finite or not self.targets.is_zero:
            return False
        D = np.tensordot(_floats(weights), self.local[:-SUPPLIES], 1)
        return cholesky(D + slack * np.abs(D).max() * np.eye(len(D))) is not None

    def rounded(self, solution: Solution, loss: float = 0.5) -> Rationals | None:
        """Return X in short decimals that lose at most a share of the margin, and meet the equalities."""
        weights, X, D = solution
        size, members = len(X), self.family.face.members
        spend_on_entries(self.budget, size**2)
        spend_on_floats(self.budget, 40 * len(D) ** 3)
        F = self.basis.T @ (D - self._rate_of(X)) @ self.basis
        pivots = _pivots(self.R) if self.R.size else []
        selection = np.eye(size)[pivots]
        inverse = np.linalg.solve(self.R[pivots], selection) if self.R.size else selection
        # The entry (i, j) is rounded to a multiple of 10^(powers[i] + powers[j] - digits).
        powers = np.round(
            np.log10(spread(self.family.row_scales, self.family.plant.space, self.count))
        ).astype(int)
        units = 10.0**powers / self.scales
        units = units * units[:, None]
        top = int(np.ceil(np.log10(np.abs(X / units).max(initial=0) or 1)))
        for digits in _DIGITS:
            whole = np.round((X + X.T) / 2 / units * 10.0 ** (digits - top))
            error = whole * units * 10.0 ** (top - digits) - X
            error -= _fitting(error @ self.R, self.R, inverse)
            if cholesky(F * loss - self.basis.T @ self._rate_of(error) @ self.basis) is not None:
                break
        else:
            return None
        tens = Rationals.of([flint.fmpq(10) ** int(power) for power in powers])
        found = Rationals.rounded(whole, 0) * tens * tens[:, None] * flint.fmpq(10) ** (top - digits)
        if self.R.size:
            found = self._projected(found, Rationals.of(weights[:members]) @ self.targets, pivots)
        return (found + self._penalty(D - self._rate_of(X + error), tens)).in_lowest_terms()

    def _projected(self, X: Rationals, G: Rationals, pivots: list[int]) -> Rationals:
        size, width = self.images.shape
        both = Rationals.joined([self.images[pivots], self.images, G], 0).transpose().echelon()[0]
        R, G = both[:, width : width + size].transpose(), both[:, width + size :].transpose()
        return _fitting(G - X @ R, R, Rationals.identity(size)[pivots]) + X

    def _penalty(self, F: np.ndarray, tens: Rationals) -> Rationals:
        """Return a weight on the algebraic rows that makes F positive off their solutions too (Finsler)."""
        if not self.idle.any():
            return Rationals.zeros(*[len(self.idle)] * 2)
        rows = self.r[self.idle] * (tens.floats() / self.scales)[self.idle, None]
        across = np.linalg.pinv(rows, _RANK)
        cross = self.basis.T @ F @ across
        needed = cross.T @ np.linalg.solve(self.basis.T @ F @ self.basis, cross)
        size = np.linalg.norm(needed, 2) + np.linalg.norm(across.T @ F @ across, 2) or 1.0
        diagonal = (tens * tens).where(self.idle) * flint.fmpq(10) ** int(np.ceil(np.log10(2 * size)))
        return diagonal.rearranged(np.diag)


def _fitting(G: Any, R: Any, inverse: Any) -> Any:
    """Return a symmetric X with ``X R = G``, given a left inverse of R. ``R' G`` must be symmetric."""

    def transposed(matrix: Any) -> Any:
        return matrix.transpose() if isinstance(matrix, Rationals) else matrix.swapaxes(-1, -2)

    half = G @ inverse
    return half + transposed(half) - transposed(inverse) @ (transposed(R) @ G) @ inverse


def _pivots(columns: np.ndarray) -> list[int]:
    """Return rows that make a well-conditioned square."""
    units = columns / np.linalg.norm(columns, axis=0)
    return scipy.linalg.qr(units.T, mode="r", pivoting=True)[1][: columns.shape[1]].tolist()


def _null_space(rows: np.ndarray) -> np.ndarray:
    if not rows.size:
        return np.eye(rows.shape[1])
    return scipy.linalg.null_space(rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-300), _RANK)


def _floats(weights: list[flint.fmpq]) -> np.ndarray:
    return np.array([float(weight) for weight in weights])


def _tuned(blocks: barrier.Blocks, supplied: bool, budget: Budget) -> list[flint.fmpq] | None:
    weights = (
        barrier.centre(blocks, budget, least=_LEAST_GAIN_MARGIN)
        if supplied
        else barrier.centre(blocks, budget)
    )
    return None if weights is None else short_decimals(blocks, weights, supplied)


def short_decimals(
    blocks: barrier.Blocks, weights: np.ndarray, supplied: bool, loss: float = 0.5
) -> list[flint.fmpq] | None:
    """Round feasible weights within a share of their margin. The last is one if it is a supply's."""
    sizes = barrier.sizes_of([group for group in blocks if group.size])[1]
    largest = int(np.argmax(np.abs(weights / sizes)))
    weights = weights / abs(weights[-1 if supplied else largest])
    tops = np.floor(np.log10(sizes * abs(weights / sizes)[largest]) + 1e-9).astype(int) + 1
    for digits in _DIGITS:
        units = [flint.fmpq(10) ** int(top - digits) for top in tops]
        rounded = [round(weight / float(unit)) * unit for weight, unit in zip(weights, units, strict=True)]
        rounded[-1] = flint.fmpq(1) if supplied else rounded[-1]
        if barrier.holds(blocks, _floats(rounded) - weights * (1 - loss)):
            return rounded
    return None
