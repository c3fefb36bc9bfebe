"""Steady problems: one linear solve at each degree, with a check that the problem is not singular."""

import attrs
import numpy as np

from galerkin.adaptive.data import significant
from galerkin.integrators.control import Gauge
from galerkin.integrators.factorization import SingularMatrixError, Solve, factor
from galerkin.integrators.problem import apply
from galerkin.matrices.pencil import Matrices
from galerkin.methods.pie.estimate import finer_degree, relative
from galerkin.methods.pie.gauge import gauge_of
from galerkin.methods.pie.model import Model
from galerkin.methods.pie.readout import Quantity, least_spread, quantities, sizes_and_gaps
from galerkin.methods.pie.semidiscrete import semidiscrete
from opvar.kernels.series import EPS
from pde.errors import IllPosedError

# The search ends before the matrix would have more entries than this.
_MOST_ENTRIES = 6e6
_MOST_DEGREE = 2**17
# A problem counts as singular if rounding the matrix can change a solution by this much.
_SINGULAR = 2e-4

_SINGULAR_MESSAGE = (
    "The steady problem is singular, or within rounding of it: without forcing it has a solution other than "
    "zero, so with forcing it has none or infinitely many. Typical causes are insulated or periodic ends "
    "with no reaction term, and a parameter at an eigenvalue: change the parameter, or replace a condition "
    "by one that fixes the free part, such as a value or a mean. A solution that grows by more than 1e12 "
    "across the domain looks the same (shorten the domain), as does a fractional power at a singular end."
)


@attrs.frozen(eq=False)
class SteadyRun:
    """The readout at one degree, and the relative change that rounding can cause in it."""

    degree: int
    quantities: list[Quantity]
    gauge: Gauge
    values: np.ndarray
    rounding: float
    singular: bool
    entries: int


def solve_steady(model: Model, tol: float, degree: int | None) -> tuple[SteadyRun, float]:
    """Return the solution at the given degree, or at one that meets ``tol``, and its relative error."""
    if degree is not None:
        run = _run(model, degree)
        needed = max(significant(part.series(run.values), 1e-17) for part in run.quantities)
        other = _run(model, 2 * needed + 8 if 4 * needed + 16 < degree else finer_degree(degree))
        _refuse_singular(other)
        if run.singular:
            raise IllPosedError(
                "The equations of this degree are singular, unlike the problem; raise the degree."
            )
        return run, _error(run, other)[0]
    coarse, errors = _run(model, min(max(model.first_degree(tol), 16), _MOST_DEGREE // 2)), [np.inf]
    while True:
        fine = _run(model, 2 * coarse.degree)
        error, spread = _error(fine, coarse)
        # A low degree can be singular by accident, and an unresolved layer can make it seem so.
        if coarse.singular and fine.degree >= 64:
            _refuse_singular(fine)
        if errors[-1] < 1e-6 and error > 2 * errors[-1]:
            # Rounding has taken over, as it does in an equation of the first kind.
            return attrs.evolve(coarse, rounding=errors[-1]), errors[-1]
        errors.append(error)
        if error <= max(tol * spread, 4 * fine.rounding) and not fine.singular:
            return fine, error
        if fine.degree >= _MOST_DEGREE or fine.entries > _MOST_ENTRIES / 2 or _is_hopeless(fine, errors, tol):
            _refuse_singular(fine)
            rate = min(errors[-1] / errors[-2], 0.75) if np.isfinite(errors[-2]) else 0.0
            return fine, error * max(1.0, rate / (1 - rate))
        coarse = fine


def _run(model: Model, degree: int) -> SteadyRun:
    matrices = model.pencil.at(degree)
    problem, parts = semidiscrete(model, matrices), quantities(model, matrices)
    gauge, now = gauge_of(model, matrices, problem, parts), np.zeros(1)
    matrix, readout = problem.right.matrix, problem.readout.matrix
    entries = matrix.size
    failed = SteadyRun(degree, parts, gauge, np.zeros(readout.shape[0]), 1.0, True, entries)
    try:
        solve = factor(matrix)
    except SingularMatrixError:
        return failed
    with np.errstate(all="ignore"):
        load = -problem.right.known_at(now)
        state = solve(load)[0]
        state = state + solve(load - matrix @ state)[0]
        values = readout @ state + problem.readout.known_at(now)[0]
        # Inverse iteration finds the direction that the matrix nearly annihilates, whatever the forcing.
        probe = solve(solve(_noise(len(state))[:1] / (1.0 + np.arange(len(state))) ** 2))[0]
        changes = np.abs(_rounding_changes(matrices, solve, probe)).sum(axis=1).max()
        singular = not changes <= _SINGULAR * np.abs(readout @ probe).sum()
        changes = _rounding_changes(matrices, solve, state)
    if not (np.isfinite(values).all() and np.isfinite(changes).all()):
        return failed
    sizes = gauge.natural(np.array([part.maxima(part.series(values[None]))[0] for part in parts]))
    # The coefficients of a change have random signs, so they add in squares.
    spread = np.linalg.norm(changes / np.repeat(sizes, np.diff(gauge.groups, append=len(values))), axis=1)
    rounding = max(spread[0], spread[1:].mean())
    return SteadyRun(degree, parts, gauge, values, 16 * EPS + float(rounding), singular, entries)


def _noise(count: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(-1, 1, (4, count))


def _rounding_changes(matrices: Matrices, solve: Solve, state: np.ndarray) -> np.ndarray:
    """Return samples of the change in the readout when each entry of the matrix is rounded once more."""
    matrix = matrices.right.matrix
    terms = abs(matrices.A) @ np.abs(state) / 2
    for index in matrices.left.index:
        # The identity in 1 - K may have cancelled on the diagonal; at the highest degree it stands alone.
        terms[index] = np.maximum(terms[index], abs(matrix[index[-1], index[-1]]) * np.abs(state[index]))
    # The first sample is that of a rounded parameter, which moves many entries alike.
    signs = np.vstack([np.sign(state), _noise(len(state))])
    return apply(matrices.readout.matrix[:, : matrices.size], solve(EPS / 2 * terms * signs))


def _error(run: SteadyRun, other: SteadyRun) -> tuple[float, float]:
    """Return the relative error, and the least ratio of a function's variation to its size."""
    sizes, spreads, gaps = sizes_and_gaps(
        run.quantities, run.values[None], other.quantities, other.values[None]
    )
    error = max(
        relative(gaps, run.gauge.scales(sizes), run.gauge.natural(sizes), 16 * EPS).max(), run.rounding
    )
    # Runs that agree in nothing do not even tell the solution's size.
    return float(np.inf if other.singular or error > 0.9 else error), least_spread(sizes, spreads)


def _is_hopeless(run: SteadyRun, errors: list[float], tol: float) -> bool:
    """Whether the error falls so steadily and slowly that the highest degree would not meet the tolerance."""
    if run.degree < 4096 or len(errors) < 4 or max(errors[-3:]) > 1e-1:
        return False
    rate, before = errors[-1] / errors[-2], errors[-2] / errors[-3]
    return rate > 0.5 * before and errors[-1] * rate ** np.log2(_MOST_DEGREE / run.degree) > tol


def _refuse_singular(run: SteadyRun) -> None:
    if run.singular:
        raise IllPosedError(_SINGULAR_MESSAGE)
