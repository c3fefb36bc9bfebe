"""The equations of one Radau IIA step or of a steady state, and Newton's method on them.

See Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.8.
"""

from collections.abc import Callable
from enum import Enum
from functools import cache, cached_property
from typing import NamedTuple

import attrs
import numpy as np

from galerkin.integrators.factorization import Combinations, SingularMatrixError, Solve
from galerkin.integrators.tableau import tableau
from galerkin.methods.elements.delays import DelayedValues
from galerkin.methods.elements.graph import Values, evaluate
from galerkin.methods.elements.mesh import TIME_ROUNDING, TINY, ElementMesh, Frame, interpolation, polynomials
from galerkin.methods.elements.semidiscrete import ElementDae, initial_state
from opvar.numerics import EPS


class RadauStages(NamedTuple):
    """Collocation on [0, 1], as matrices that act from the right on values ``[..., stage]``.

    Attributes:
        rates: takes the values less the start to the derivatives; it is ``forth @ diag(shifts) @ back``.
        to_start: takes the values to that of their interpolant at 0.
        to_series: takes the start and the values to Chebyshev coefficients.
    """

    nodes: np.ndarray
    rates: np.ndarray
    to_start: np.ndarray
    to_series: np.ndarray
    forth: np.ndarray
    shifts: np.ndarray
    back: np.ndarray


@cache
def stages(count: int) -> RadauStages:
    """Return the method of order ``2 * count - 1``; with one stage it is the implicit Euler method."""
    nodes, rates, to_start = np.ones(1), np.ones((1, 1)), np.ones(1)
    if count > 1:
        method = tableau(count)
        nodes, rates, to_start = method.nodes, np.linalg.inv(method.integral).T, method.to_start
    to_series = interpolation(np.append(0, nodes))
    # The eigenvectors are ill-conditioned, but they enter only the Jacobian, not the residual.
    shifts, forth = np.linalg.eig(rates)
    return RadauStages(nodes, rates, to_start[:, None], to_series, forth, shifts, np.linalg.inv(forth))


# Measured costs, in the seconds of a budget: of a node of the graph and of each of its values; of a Jacobian;
# of a row and of an entry of LU factors; of a solve with them, and its share of their cost.
_NODE_WORK, _VALUE_WORK, _JACOBIAN_WORK = 1e-5, 3e-9, 3e-4
_ROW_WORK, _ENTRY_WORK, _SOLVE_WORK, _SOLVE_SHARE = 3e-7, 8e-9, 5e-5, 0.15
# Data change fast if they do so by their own size in less than the time over this number.
_BRIEF = 1e3


class Collocation:
    """The equations for the state at the `times`, from `start` at the time `since`; steady without `step`.

    Attributes:
        work: what has been spent on them, in the seconds of a budget.
    """

    def __init__(
        self,
        space: ElementDae,
        times: np.ndarray,
        start: np.ndarray,
        since: float = 0.0,
        step: float = 0.0,
        velocities: np.ndarray | None = None,
        past: DelayedValues | None = None,
    ) -> None:
        self.space, self.start, self.work, self.past = space, start, 0.0, past or DelayedValues(())
        self._stages, self._since, self.step, self._velocities = stages(len(times)), since, step, velocities
        self._solve: Solve | None = None
        self.frame = self.frame_from(start, times)
        self._knowns = space.knowns(self.frame)

    def frame_from(self, start: np.ndarray, times: np.ndarray) -> Frame:
        mesh = self.space.mesh
        if not self.step:
            return Frame(mesh, times)
        since, nodes = np.array([self._since]), self._stages.nodes
        at_start = Frame(
            mesh, since, delayed=self.past.read(mesh, since) if self.space.model.stores_delayed else {}
        )
        before = evaluate(self.space.model.stored, self.space.split(start), at_start)
        delayed = self.past.read(mesh, times, self.step, nodes)
        return Frame(
            mesh, times, self._stages.rates / self.step, before, self._velocities, self.step * nodes, delayed
        )

    def given(self, state: np.ndarray) -> Values:
        """Return the values of the unknowns and of the known functions."""
        return self._knowns | self.space.split(state)

    def values(self, state: np.ndarray, frame: Frame | None = None) -> Values:
        model = self.space.model
        self.work += len(model.equations) * (_NODE_WORK + _VALUE_WORK * state.size / len(model.leaves))
        return evaluate(self.space.model.equations, self.given(state), frame or self.frame)

    def residual(self, values: Values) -> np.ndarray:
        return self.space.residual(values, self.frame)

    def readout(self, state: np.ndarray, *, with_rates: bool = True) -> Values:
        """Return the values of the quantities. Their rates leave out the start, which may jump."""
        frame = self.frame
        if frame.rates is not None and self.space.model.reads_rates:
            frame = self.frame_of_stages if with_rates else attrs.evolve(frame, rates=None, before={})
        return evaluate(self.space.model.readout, self.given(state), frame)

    @cached_property
    def frame_of_stages(self) -> Frame:
        """The frame whose rates are those of the interpolant through the stages alone."""
        rates = self.frame.rates
        assert rates is not None
        return attrs.evolve(self.frame, rates=rates - self._stages.to_start * rates.sum(axis=0), before={})

    @cached_property
    def last_mesh(self) -> ElementMesh:
        """The mesh at the end of the step."""
        mesh = self.space.mesh
        return (
            mesh
            if self._velocities is None
            else attrs.evolve(mesh, edges=mesh.edges + self.step * self._velocities)
        )

    def final_derivatives(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return those in x and in t at the end of the step, as ``[function, element, node]``."""
        pairs = list(zip(self.space.functions(state), self.space.functions(self.start), strict=True))
        slopes = np.array([self.frame.slope(values)[..., -1] for values, _ in pairs])
        return slopes, np.array([self.frame.rate(values, start)[..., -1] for values, start in pairs])

    def time_noise(self, state: np.ndarray) -> np.ndarray | float:
        """Return each unknown's error from the rounding of t, if the data change fast enough to show it."""
        steps = self.frame.times[-1] / self.step
        varying = (values for values in self._knowns.values() if values.shape[2] > 1)
        if steps < _BRIEF or not any(
            np.abs(each - each[..., :1]).max() * steps > _BRIEF * np.abs(each).max() for each in varying
        ):
            return 0.0
        return EPS * steps * self.space.sizes(state - state[:, :1])

    @property
    def linearized(self) -> bool:
        return self._solve is not None

    def linearize(self, values: Values, *, real: bool) -> None:
        """Factor the Jacobian at the middle of the step. For real equations half of the shifts suffice."""
        method = self._stages
        stiffness, mass = self.space.jacobians(values, self.frame, len(method.nodes) // 2)
        self._halved = real and len(method.nodes) > 1
        kept = method.shifts.imag > 0 if self._halved else slice(None)
        self._forth, self._back = method.forth[:, kept].T, method.back[kept] * (1 + self._halved)
        shifts = method.shifts[kept] / (self.step or np.inf) * (1 if real else 1 + 0j)
        self._solve, size = None, len(self.space.rows.sources)
        pencil = Combinations(stiffness, mass, size)
        self._solve = pencil.factor_together(1.0, shifts)
        self._factor_work = len(shifts) * (size * _ROW_WORK + pencil.entries * _ENTRY_WORK)
        self.work += _JACOBIAN_WORK + 4 * _ENTRY_WORK * len(stiffness.values) + self._factor_work

    def correction(self, residual: np.ndarray) -> np.ndarray:
        """Return what Newton's method takes off the state."""
        assert self._solve is not None
        self.work += _SOLVE_WORK + _SOLVE_SHARE * self._factor_work
        found = self._solve(self._forth @ residual.T).T @ self._back
        return (found.real if self._halved else found)[self.space.columns.numbers]


# Takes the size of each unknown to the scale of its errors, which is infinite for one that does not count.
Scales = Callable[[np.ndarray], np.ndarray]

_MOST_ITERATIONS = 22
# Corrections that stop falling below this share of the scale are rounding noise.
_NOISE = 1e-8
# After a correction below this share, the scales no longer change.
_SETTLED = 0.05
# Thresholds on the ratio of two corrections: fast convergence, a new Jacobian, stagnation and divergence.
_FAST, _SLOW, _STAGNANT, _DIVERGENT = 0.1, 0.3, 0.7, 2.0
# Damped steps are halved down to this share of the correction.
_LEAST_DAMPING = 1e-5
# Corrections below the first are always noise. A level recurs if it is within the second range of the last,
# and all up to the third multiple of it is then noise too.
_LEAST_NOISE, _RECURRING, _NOISE_MARGIN = 1e-13, (0.6, 1e3), 30
# A first guess needs only this accuracy, with each unknown taken as at least this share of the largest.
_GUESS_TOL, _LEAST_GUESS_SHARE = 1e-5, 1e-6


class StepFailure(Enum):
    """Why a step was not kept."""

    SINGULAR = "the Jacobian is singular"
    DIVERGED = "Newton's method diverges"
    UNDEFINED = "the residual is not finite"
    ROUGH = "the local error is too large"


class Diverged(Exception):
    """Newton's method has failed."""

    def __init__(self, failure: StepFailure) -> None:
        self.failure = failure


class StagnationTest:
    """Tells rounding noise from an oscillation of the iterates at a switch, which shrinks with the step.

    A level at which the corrections stagnate in two tries running, without falling, is taken for noise.
    """

    def __init__(self) -> None:
        self._last, self._known = np.inf, _LEAST_NOISE

    def is_noise(self, norm: float) -> bool:
        if norm > self._known and _RECURRING[0] * self._last < norm < _RECURRING[1] * self._last:
            self._known = _NOISE_MARGIN * norm
        self._last = norm
        return norm <= self._known


class Newton:
    """The iteration on one set of equations.

    Attributes:
        state: the last iterate.
        noise: for each unknown, the size of the corrections at which rounding stalled them, or zero.
    """

    def __init__(self, equations: Collocation, guess: np.ndarray, scales: Scales, tol: float) -> None:
        self._equations, self._scales, self._tol = equations, scales, tol
        self.state, self.iterations = equations.space.joined(guess), 0
        self.noise = np.zeros(len(equations.space.model.leaves))

    def simplified(self, stagnation: StagnationTest) -> None:
        """Iterate with one Jacobian, and with another only if that is too slow."""
        renewals, previous, renew = 2, np.inf, True
        for self.iterations in range(1, _MOST_ITERATIONS):
            correction = self._correction(self.state, renew)
            self.state = self.state - correction
            if previous > _SETTLED:
                scales = self._scales(self._sizes(self.state))
            sizes = self._sizes(correction)
            norm = float((sizes / scales).max())
            rate = norm / previous
            if norm <= self._tol * (1 if 0 < rate < _FAST else _FAST):
                return
            if rate > _STAGNANT and norm < _NOISE:
                if not stagnation.is_noise(norm):
                    break
                self.noise = sizes
                return
            renew, previous = rate > _SLOW and norm > _NOISE and not renew, norm
            renewals -= renew
            if rate > _DIVERGENT or renewals < 0:
                break
        raise Diverged(StepFailure.DIVERGED)

    def damped(self) -> None:
        """Shorten each correction until the next one is smaller (Deuflhard's natural monotonicity test)."""
        share = 1.0
        for self.iterations in range(1, 4 * _MOST_ITERATIONS):
            correction = self._correction(self.state, True)
            scales = self._scales(self._sizes(self.state) + self._sizes(correction))
            norm = (self._sizes(correction) / scales).max()
            if norm <= _FAST * self._tol:
                self.state = self.state - correction
                return
            share = min(1.0, 4 * share)
            while self._next_norm(self.state - share * correction, scales) > (1 - share / 4) * norm:
                if norm < _NOISE:
                    self.noise = self._sizes(correction)
                    return
                share /= 2
                if share < _LEAST_DAMPING:
                    raise Diverged(StepFailure.DIVERGED)
            self.state = self.state - share * correction
        raise Diverged(StepFailure.DIVERGED)

    def _next_norm(self, state: np.ndarray, scales: np.ndarray) -> float:
        try:
            return (self._sizes(self._correction(state, False)) / scales).max()
        except Diverged:
            return np.inf

    def _sizes(self, state: np.ndarray) -> np.ndarray:
        return self._equations.space.sizes(state)

    def _correction(self, state: np.ndarray, renew: bool) -> np.ndarray:
        equations = self._equations
        values = equations.values(state)
        residual = equations.residual(values)
        if not np.isfinite(residual).all():
            raise Diverged(StepFailure.UNDEFINED)
        if renew:
            try:
                equations.linearize(values, real=residual.dtype.kind != "c")
            except SingularMatrixError:
                raise Diverged(StepFailure.SINGULAR) from None
        correction = equations.correction(residual)
        if not np.isfinite(correction).all():
            raise Diverged(StepFailure.SINGULAR)
        return correction


class Predictor(NamedTuple):
    """The Chebyshev series in time of the last step that was solved, whether it was kept or not."""

    series: np.ndarray
    start: float
    step: float

    def guess(self, times: np.ndarray) -> np.ndarray:
        shares, count = (times - self.start) / self.step, self.series.shape[1]
        if shares[-1] <= 1 + TIME_ROUNDING:
            return self.series @ polynomials(shares, count).T
        # High terms grow fast outside the step, so each value is continued up to its smallest term.
        terms = np.cosh(np.arccosh(np.maximum(2 * shares - 1, 1))[:, None] * np.arange(count)) - 1
        sizes = np.abs(self.series[:, 1:]) * terms[-1, 1:]
        kept = np.arange(count) <= np.maximum(sizes[:, 1:], sizes[:, :-1]).argmin(axis=1)[:, None]
        return self.series.sum(axis=1, keepdims=True) + (self.series * kept) @ terms.T


def carried(
    old: ElementDae, new: ElementDae, state: np.ndarray, predictor: Predictor | None, *, anew: bool
) -> tuple[np.ndarray, Predictor | None]:
    """Return both on a new mesh. If `anew`, the initial data are sampled again on it."""
    given = (initial_state(old), initial_state(new)) if anew else (0, 0)
    moved = old.moved(np.hstack([state - given[0], *(predictor[:1] if predictor else ())]), new.mesh)
    return moved[:, :1] + given[1], predictor and predictor._replace(series=moved[:, 1:])


def consistent(equations: Collocation, since: float, step: float) -> np.ndarray:
    """Return the start with values for the states that have no time derivative, from a short Euler step.

    Those without a first guess are tried at 0 and at 1.
    """
    space, start = equations.space, equations.start
    if all(leaf in space.model.evolving or leaf.source for leaf in space.model.leaves):
        return start
    euler = Collocation(space, equations.frame.times[:1], start, since, step, past=equations.past)
    for guess in (start, initial_state(space, 1.0)):
        newton = Newton(
            euler, guess, lambda sizes: sizes + _LEAST_GUESS_SHARE * sizes.max() + TINY, _GUESS_TOL
        )
        try:
            newton.damped()
        except Diverged:
            continue
        start = newton.state
        break
    equations.work += euler.work
    return start
