"""Lift the data, solve the Kronecker sum on one pair of grids, and return the field."""

import attrs
import numpy as np

from galerkin.methods.sinc.decay import Decay
from galerkin.methods.sinc.field import SincField, corner
from galerkin.methods.sinc.grid import Exponents, Grid
from galerkin.methods.sinc.heat import Heat
from galerkin.methods.sinc.operators import in_space, on_half_line, on_interval
from galerkin.spacetime.data import Points, sample
from galerkin.spacetime.green import Green
from galerkin.spacetime.kronecker import Entry, Load, solve_kronecker


@attrs.frozen(eq=False)
class _Data:
    """The forcing ``[x, t]``, the boundary values ``[end, t]`` and the initial values, at the nodes."""

    forcing: np.ndarray
    boundary: np.ndarray
    initial: np.ndarray


def solve_on(heat: Heat, exponents: Exponents, decay: Decay | None, space: Grid, time: Grid) -> SincField:
    """Return the solution on the grids. `decay` is None up to a finite time."""
    across, lifts = in_space(heat, space, exponents)
    # This much of the reaction moves to the time axis, whose inverse then stays bounded at large times.
    shift = max(heat.slowest_rate, 0.0)
    onward, start = on_half_line(time, exponents, shift) if decay else on_interval(time, shift)
    times = time.points()
    if decay:
        times = Points.at(heat.time, np.minimum(times.near, decay.times[-1]))
    at_ends = sample(heat.initial, [Points.at(heat.space, np.array([0.0, heat.space.length]))])
    data = _sampled(heat, space.points(), times)
    jumps = _jumps(heat, at_ends, data)
    data = _less_corners(heat, data, jumps, space.points(), times.near)
    limit = np.zeros(space.size + 2)
    if decay:
        last = _sampled(heat, space.points(), Points.at(heat.time, decay.times[-1:]))
        limit = np.append(_steady(heat, across, lifts, last), last.boundary)
        data = _Data(data.forcing - last.forcing, data.boundary - last.boundary, data.initial - limit[:-2])
    values = np.vstack([_evolved(data, across, lifts, onward, start, heat.reaction - shift), data.boundary])
    first = np.append(data.initial, at_ends - limit[-2:])
    return SincField(
        variables=(heat.space.variable, heat.time.variable),
        ranges=(heat.space.interval, heat.time.interval),
        steps=(space.step, time.step),
        before=(space.before, time.before),
        unit=time.unit,
        rate=shift,
        jumps=tuple(jumps.tolist()),
        spread=_spread(heat),
        coefficients=_less_lines(space, _in_time(time, shift, values, first, limit)),
    )


def _evolved(
    data: _Data, across: Green, lifts: np.ndarray, onward: Green, start: np.ndarray, reaction: float
) -> np.ndarray:
    """Return the values at the nodes. The initial data times `start` is lifted out, without a derivative."""
    lifted = np.outer(data.initial, start)
    loads: list[Load] = [
        [(data.forcing - reaction * lifted, (Entry(0), Entry(1)))],
        [(lifts @ data.boundary - lifted, (Entry(0, integrated=True), Entry(1)))],
    ]
    return lifted + solve_kronecker([across, onward], reaction, loads)


def _sampled(heat: Heat, places: Points, times: Points) -> _Data:
    boundary = np.array([sample(data, [times]) for data in heat.boundary])
    return _Data(sample(heat.forcing, [places, times]), boundary, sample(heat.initial, [places]))


def _jumps(heat: Heat, at_ends: np.ndarray, data: _Data) -> np.ndarray:
    jumps = (
        np.concatenate([sample(value, [Points.at(heat.time, np.zeros(1))]) for value in heat.boundary])
        - at_ends
    )
    return np.where(np.abs(jumps) > 1e-14 * np.abs(data.initial).max(), jumps, 0)


def _spread(heat: Heat) -> tuple[float, float, float]:
    return heat.diffusion, heat.tilt, heat.slowest_rate - min(heat.reaction, 0.0)


def _less_corners(heat: Heat, data: _Data, jumps: np.ndarray, places: Points, times: np.ndarray) -> _Data:
    """Take out in closed form the jumps between initial and boundary data, which no series converges to."""
    spread, forcing, boundary = _spread(heat), data.forcing, data.boundary
    residual = heat.diffusion * heat.tilt**2 + heat.reaction - spread[2]
    for end in np.flatnonzero(jumps).tolist():
        own, other = (places.near[:, None], places.far[:, None])[:: -1 if end else 1]
        forcing = forcing - jumps[end] * residual * corner(own, other, times, spread, end)
        boundary = boundary - np.outer(
            jumps[end] * np.eye(2)[end], corner(0, heat.space.length, times, spread, end)
        )
    return _Data(forcing, boundary, data.initial)


def _steady(heat: Heat, across: Green, lifts: np.ndarray, last: _Data) -> np.ndarray:
    loads = across.matrix @ last.forcing + lifts @ last.boundary
    return np.linalg.solve(np.eye(len(loads)) + heat.reaction * across.matrix, loads)[:, 0]


def _in_time(time: Grid, rate: float, values: np.ndarray, first: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """Return coefficients in time from the values at the nodes and at t = 0, both less the limit."""
    points = time.points()
    if time.unit:
        return np.column_stack([values - np.outer(first, np.exp(-rate * points.near)), first, limit])
    lines = (np.outer(first, points.far) + np.outer(values[:, -1], points.near)) / time.axis.length
    return np.column_stack([values - lines, first, values[:, -1]])


def _less_lines(space: Grid, values: np.ndarray) -> np.ndarray:
    points = space.points()
    lines = np.column_stack([points.far, points.near]) / space.axis.length
    return np.vstack([values[:-2] - lines @ values[-2:], values[-2:]])
