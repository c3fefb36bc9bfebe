"""Choose the grids, solve, and estimate the error from a solution with a smaller step."""

import math

import attrs
import numpy as np
import sympy

from galerkin.errors import GalerkinError
from galerkin.sinc.assembly import solve_on
from galerkin.sinc.decay import Decay
from galerkin.sinc.field import SincField
from galerkin.sinc.grid import Exponents, Grid
from galerkin.sinc.heat import Heat
from galerkin.spacetime.convergence import NO_DIGIT, difference, remaining
from galerkin.spacetime.data import Points, sample

# The values of α M that the search tries: the error falls like exp(-π sqrt(α M / 2)).
_DEPTHS = (8, 18, 32, 50, 72, 98, 128, 162, 200, 242)
_MOST_SEARCHED_NODES, MOST_NODES = 800, 2500
# Nearer to an end than exp(-this), the squares of distances would leave the range of floats.
_FURTHEST_IMAGE = 300


@attrs.frozen(eq=False)
class Run:
    """One solution, with its grids."""

    field: SincField
    space: Grid
    time: Grid


@attrs.frozen(eq=False)
class Solver:
    """`decay` is None up to a finite time."""

    heat: Heat
    exponents: Exponents
    decay: Decay | None

    def grids(self, count: int, *, as_printed: bool = False) -> tuple[Grid, Grid]:
        """Return the grids for M = `count`. Unless `as_printed`, time goes on until all has decayed."""
        heat, horizon = self.heat, 0.0
        space = self.exponents.space_grid(heat.space, count)
        if self.decay and not as_printed:
            digits = self.exponents.lower.rate * count * space.step
            settling = (digits + abs(heat.tilt) * heat.space.length) / heat.slowest_rate
            horizon = self.decay.quiet_time(math.exp(-digits)) + settling
        return space, self.exponents.time_grid(heat.time, space, heat.time_unit, horizon)

    def run(self, space: Grid, time: Grid) -> Run:
        if not _fits(space, time, MOST_NODES):
            gigabytes = 2e-7 * (space.size + time.size) ** 2
            raise GalerkinError(
                f"This degree and these exponents make {space.size} nodes in space and {time.size} in time, "
                f"down to exp(-{_furthest(space, time):.0f}) from an end, in about {gigabytes:,.1f} GB. "
                f"The limits are {MOST_NODES} nodes and exp(-{_FURTHEST_IMAGE}). Lower degree, or raise the "
                "smallest exponent."
            )
        return Run(solve_on(self.heat, self.exponents, self.decay, space, time), space, time)

    def counts(self) -> list[int]:
        """Return the values of M that a search may try: two at the least."""
        depths = [*(_DEPTHS[0] / 2**k for k in (4, 3, 2, 1)), *_DEPTHS]
        counts = sorted({math.ceil(depth / self.exponents.lower.rate) for depth in depths} | {1, 2})
        fitting = [count for count in counts if _fits(*self.grids(count), _MOST_SEARCHED_NODES)]
        deep = [count for count in fitting if count * self.exponents.lower.rate >= _DEPTHS[0]]
        return deep if len(deep) >= 3 else fitting[-3:] if len(fitting) >= 2 else counts[:2]


def search(solver: Solver, tol: float) -> tuple[Run, float]:
    """Return the first solution that meets the tolerance, or else the last, and its error."""
    first, *counts = solver.counts()
    run, steps = solver.run(*solver.grids(first)), [1.0]
    for count in counts:
        last, run = run, solver.run(*solver.grids(count))
        steps.append(_distance(last, run))
        # Each grid gains a digit or so; more is never counted on.
        ahead = float(np.clip(3 * remaining(*steps[-2:]), steps[-1] / 10, 3 * steps[-1]))
        error = max(ahead if len(steps) > 2 else steps[-1], _unseen(solver, run))
        if error <= tol or (error < 3e-11 and steps[-1] > steps[-2] / 2):
            break
    return run, error if error <= NO_DIGIT else math.inf


def at_degree(solver: Solver, reference: Solver, count: int, *, as_printed: bool) -> tuple[Run, float]:
    """Return the solution for M = `count`, and its error against the reference with a smaller step."""
    run = solver.run(*solver.grids(count, as_printed=as_printed))
    wanted = 2 * count * solver.exponents.lower.rate / reference.exponents.lower.rate
    counts = reference.counts()
    if reference.exponents == solver.exponents:
        counts = [other for other in counts if abs(other / count - 1) > 0.1]
    better = reference.run(*reference.grids(next((other for other in counts if other >= wanted), counts[-1])))
    return run, max(1.2 * _distance(run, better), _unseen(reference, better))


def _furthest(space: Grid, time: Grid) -> float:
    return space.step * max(space.before, space.after, time.before, time.after)


def _fits(space: Grid, time: Grid, most: int) -> bool:
    return max(space.size, time.size) <= most and _furthest(space, time) <= _FURTHEST_IMAGE


def _distance(run: Run, better: Run) -> float:
    places, times = (grid.points(grid.images + 0.4 * grid.step) for grid in (better.space, better.time))
    end = run.field.ranges[1][1]
    where = places.near, places.far, np.concatenate([[0.0], times.near[times.near < end], [end]])
    return difference(run.field.on_grid(*where), better.field.on_grid(*where))


def _unseen(solver: Solver, run: Run) -> float:
    """Return the share of the data's integral that the nodes miss, as when a pulse lies between them.

    Two grids may both miss it and so agree. For data that is resolved, this is far below the error.
    """
    heat, missed = solver.heat, 0.0
    for data in (heat.forcing, heat.initial, *heat.boundary):
        for grid, other in ((run.space, run.time), (run.time, run.space)):
            if data.has(grid.axis.variable):
                few = _sampled_points(solver, other, np.array([-2.9, -1.3, -0.4, 0.3, 1.1]))
                coarse, fine = (_moments(solver, data, grid, parts, few) for parts in (1, 29))
                missed = max(missed, np.abs(coarse[0] - fine[0]).max() / (fine[1].max() or 1.0))
    return missed if missed > 1e-13 else 0.0


def _moments(
    solver: Solver, data: sympy.Expr, grid: Grid, parts: int, few: Points
) -> tuple[np.ndarray, np.ndarray]:
    """Return the integrals of the data and of its modulus under a window, with `parts` points to a step."""
    images = grid.step / parts * np.arange(-grid.before * parts, grid.after * parts + 1)
    values = sample(data, [_sampled_points(solver, grid, images), few])
    if grid.unit:
        values = values - values[-1]
    window = 1 / (1 + np.exp(-2 * images)) / (1 if grid.unit else 1 + np.exp(2 * images))
    return window @ values / parts, window @ np.abs(values) / parts


def _sampled_points(solver: Solver, grid: Grid, images: np.ndarray) -> Points:
    points = grid.points(images)
    return (
        Points.at(grid.axis, np.minimum(points.near, solver.decay.times[-1]))
        if solver.decay and grid.unit
        else points
    )
