"""Steady problems: one linear solve at each degree, with a check that the problem is not singular."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from galerkin.adaptive.estimate import ROUNDING, Comparison, ErrorEstimate
from galerkin.adaptive.protocol import Discretization, Result, StopReason, finer_degree
from galerkin.adaptive.series import SeriesRun, compare_runs, constant_path
from galerkin.fields import Field
from galerkin.integrators.factorization import SingularMatrixError, Solve, factor
from galerkin.integrators.problem import SemidiscreteDae, apply
from galerkin.methods.pie.diagnosis import why_missed
from galerkin.methods.pie.model import PieModel
from galerkin.methods.pie.semidiscrete import semidiscrete
from opvar.numerics import EPS
from pde.errors import IllPosedError

_LEAST_DEGREE, _MOST_DEGREE = 16, 2**17
# The search ends before the matrix would have more entries than this.
_MOST_ENTRIES = 6e6
# A problem counts as singular if rounding the matrix can change a solution by this much.
_SINGULAR = 2e-4
# Below this degree a matrix can be singular by accident, and an unresolved layer can make it seem so.
_TRUSTED_DEGREE = 64
# From this degree on, and below this difference, the rate of convergence predicts the further ones.
_ASYMPTOTIC_DEGREE, _ASYMPTOTIC_DIFFERENCE = 4096, 0.1
# A difference below this that doubles is rounding, as in an equation of the first kind.
_SETTLED = 1e-6

_SINGULAR_MESSAGE = (
    "The steady problem is singular, or within rounding of it: without forcing it has a solution other than "
    "zero, so with forcing it has none or infinitely many. Typical causes are insulated or periodic ends "
    "with no reaction term, and a parameter at an eigenvalue: change the parameter, or replace a condition "
    "by one that fixes the free part, such as a value or a mean. A solution that grows by more than 1e12 "
    "across the domain looks the same (shorten the domain), as does a fractional power at a singular end."
)


@attrs.frozen(eq=False, kw_only=True)
class SteadyRun(SeriesRun):
    """The readout at one degree, from a matrix with so many `entries`."""

    singular: bool
    entries: int


class SteadyPie(Discretization[SteadyRun]):
    """Doubles the degree of the fundamental state. The size of the matrix limits the search, not its work."""

    def __init__(self, model: PieModel, tol: float, degree: int | None) -> None:
        first = degree or min(max(model.first_degree(tol), _LEAST_DEGREE), _MOST_DEGREE // 2)
        super().__init__(first=first, fixed=degree is not None)
        self._model, self._tol, self._dither = model, tol, 1
        self._noise = max((datum.noise for datum in model.data), default=0.0)

    def run(self, resolution: int) -> SteadyRun:
        model, now = self._model, np.zeros(1)
        matrices, self._dither = model.pencil.at(resolution), -self._dither
        # `_rounding_changes` measures the effect of rounding, so only noise above it needs a dither.
        dae, parts, scales = semidiscrete(model, matrices, self._dither * (self._noise > ROUNDING))
        matrix, readout = dae.right.matrix, dae.readout.matrix

        def finished(values: np.ndarray, rounding: float, singular: bool) -> SteadyRun:
            return SteadyRun(
                resolution=resolution,
                degree=model.state_degree(resolution),
                quantities=parts,
                scales=scales,
                path=constant_path(values),
                floor=self._noise,
                magnified=rounding,
                singular=singular,
                entries=matrix.size,
            )

        try:
            solve = factor(matrix)
        except SingularMatrixError:
            return finished(np.zeros(readout.shape[0]), 1.0, True)
        with np.errstate(all="ignore"):
            load = -dae.right.known_at(now)
            state = solve(load)[0]
            state = state + solve(load - matrix @ state)[0]
            values = readout @ state + dae.readout.known_at(now)[0]
            # Inverse iteration finds the direction that the matrix nearly annihilates, whatever the forcing.
            noise = np.random.default_rng(0).uniform(-1, 1, (4, len(state)))
            probe = solve(solve(noise[:1] / (1.0 + np.arange(len(state))) ** 2))[0]
            changes = (
                np.abs(_rounding_changes(dae, matrices.left.index, solve, probe, noise)).sum(axis=1).max()
            )
            singular = not changes <= _SINGULAR * np.abs(readout @ probe).sum()
            changes = _rounding_changes(dae, matrices.left.index, solve, state, noise)
        if not (np.isfinite(values).all() and np.isfinite(changes).all()):
            return finished(np.zeros(readout.shape[0]), 1.0, True)
        sizes = scales.natural(np.array([part.maxima(part.series(values[None]))[0] for part in parts]))
        # The coefficients of a change have random signs, so they add in squares.
        spread = np.linalg.norm(
            changes / np.repeat(sizes, np.diff(scales.groups, append=len(values))), axis=1
        )
        return finished(values, ROUNDING + float(max(spread[0], spread[1:].mean())), singular)

    def finer(self, run: SteadyRun, history: Sequence[Result[SteadyRun]]) -> int | None:
        if history and (run.resolution >= _MOST_DEGREE or run.entries > _MOST_ENTRIES / 2):
            return None
        return None if self._is_hopeless(history) else 2 * run.resolution

    def _is_hopeless(self, history: Sequence[Result[SteadyRun]]) -> bool:
        """Whether the error falls so steadily and slowly that the highest degree would not meet tol."""
        if len(history) < 3 or (degree := history[-1].run.resolution) < _ASYMPTOTIC_DEGREE:
            return False
        first, before, last = (each.estimate for each in history[-3:])
        if max(first.difference, before.difference, last.difference) > _ASYMPTOTIC_DIFFERENCE:
            return False
        at_best = last.difference * last.rate ** math.log2(_MOST_DEGREE / degree)
        return last.rate > before.rate / 2 and at_best > self._tol

    def references(self, run: SteadyRun) -> Iterator[int]:
        needed = run.needed_degree(EPS / 20)
        # A degree far beyond need is checked from below.
        yield 2 * needed + 8 if 4 * needed + 16 < run.resolution else finer_degree(run.resolution)

    def compare(self, run: SteadyRun, other: SteadyRun) -> Comparison:
        if other.singular and (self.fixed or (run.singular and run.resolution >= _TRUSTED_DEGREE)):
            raise IllPosedError(_SINGULAR_MESSAGE)
        if run.singular and self.fixed:
            raise IllPosedError(
                "The equations of this degree are singular, unlike the problem", "raise degree"
            )
        return Comparison(math.inf) if run.singular or other.singular else compare_runs(run, other)[0]

    def at_rounding(self, history: Sequence[Result[SteadyRun]]) -> bool:
        last = history[-1].estimate
        relapsed = last.rate > 2 and history[-2].estimate.difference < _SETTLED
        return relapsed or last.difference <= 4 * max(last.comparison.rounding, self._noise)

    def is_converged(self, run: SteadyRun) -> bool:
        return run.tail <= ROUNDING

    def explain(self, result: Result[SteadyRun]) -> str:
        at_rounding = (
            result.reason is StopReason.ROUNDING or result.estimate.error <= 4 * result.run.magnified
        )
        if self.fixed and not at_rounding:
            return StopReason.FIXED.value
        return why_missed(self._model, self._tol, at_rounding=at_rounding, slow=True)

    def publish(
        self, run: SteadyRun, estimate: ErrorEstimate | None
    ) -> tuple[Mapping[str, Field], Mapping[str, Any]]:
        if run.singular:
            raise IllPosedError(_SINGULAR_MESSAGE)
        return run.published(), {}


def _rounding_changes(
    dae: SemidiscreteDae, entries: Sequence[np.ndarray], solve: Solve, state: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Return samples of the change in the readout when each entry of the matrix is rounded once more."""
    matrix = dae.right.matrix
    terms = abs(matrix) @ np.abs(state) / 2
    for index in entries:
        # The identity in 1 - K may have cancelled on the diagonal; at the highest degree it stands alone.
        terms[index] = np.maximum(terms[index], abs(matrix[index[-1], index[-1]]) * np.abs(state[index]))
    # The first sample is that of a rounded parameter, which moves many entries alike.
    signs = np.vstack([np.sign(state), noise])
    return apply(dae.readout.matrix, solve(EPS / 2 * terms * signs))
