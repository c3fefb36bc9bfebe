"""The Sinc-Galerkin matrices of Lewis (1989) as Green's matrices, and the solution on one pair of grids."""

import attrs
import numpy as np
import scipy.linalg
from scipy.special import expit, sici

from galerkin.methods.sinc.field import SincField, corner
from galerkin.methods.sinc.grid import Exponents, SincGrid
from galerkin.methods.sinc.heat import Decay, HeatEquation
from galerkin.spacetime.data import AxisPoints, sample
from galerkin.spacetime.kronecker import GreenMatrix, Load, LoadAxis, solve_kronecker


def derivatives(grid: SincGrid) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and the second derivative of a sinc series in the image variable, at the nodes."""
    k = np.arange(1, grid.size)
    first = np.append(0.0, (-1.0) ** k / k) / grid.step
    second = np.append(-(np.pi**2) / 3, -2 * (-1.0) ** k / k**2) / grid.step**2
    return scipy.linalg.toeplitz(first, -first), scipy.linalg.toeplitz(second)


def in_space(heat: HeatEquation, grid: SincGrid, exponents: Exponents) -> tuple[GreenMatrix, np.ndarray]:
    """Return the inverse of diffusion and advection, and the solutions for a unit value at each end.

    With both weights 1/2 and no advection this is the inverse of his A, (2.38).
    """
    near, far = expit(grid.images), expit(-grid.images)
    lower, upper = exponents.lower.weight, exponents.upper.weight
    weight, slope = near**lower * far**upper, lower * far - upper * near
    first, second = derivatives(grid)
    second = second + 2 * slope[:, None] * first + np.diag(slope**2 - (lower + upper) * near * far)
    first = first + np.diag(slope)
    stretch = grid.axis.length * near * far
    matrix = (heat.speed * stretch - heat.diffusion * (near - far))[:, None] * first - heat.diffusion * second
    green = weight[:, None] * np.linalg.inv(matrix) * (stretch**2 / weight)
    drift = green.sum(axis=1) * heat.speed / grid.axis.length
    return GreenMatrix(green, scaled=True), np.column_stack([far + drift, near - drift])


def on_half_line(grid: SincGrid, exponents: Exponents, shift: float) -> tuple[GreenMatrix, np.ndarray]:
    """Return the inverse of ``d/dt + shift``, from his B, (3.22), and the solution for a unit initial value.

    That value is lifted by ``exp(-shift t)``, so the solution is that very function.
    """
    times, power = grid.points().near, exponents.start.weight
    weight, rows = np.exp(power * grid.images), 1 + shift * times
    matrix = (derivatives(grid)[0] + np.diag(power + shift * times)) / rows[:, None]
    green = weight[:, None] * np.linalg.inv(matrix) * (times / rows / weight)
    return GreenMatrix(green, scaled=True), np.exp(-shift * times)


def on_interval(grid: SincGrid, shift: float) -> tuple[GreenMatrix, np.ndarray]:
    """Return the same up to a finite time, from the integrals of sinc functions, which need no decay."""
    points = grid.points()
    sines = sici(np.pi * np.arange(grid.size))[0] / np.pi
    integral = (0.5 + scipy.linalg.toeplitz(sines, -sines)) * (
        grid.step * points.near * points.far / grid.axis.length
    )
    both = np.linalg.solve(
        np.eye(grid.size) + shift * integral, np.column_stack([integral, np.ones(grid.size)])
    )
    return GreenMatrix(both[:, :-1], scaled=True), both[:, -1]


@attrs.frozen(eq=False)
class _Data:
    """The forcing ``[x, t]``, the boundary values ``[end, t]`` and the initial values, at the nodes."""

    forcing: np.ndarray
    boundary: np.ndarray
    initial: np.ndarray


def solve_on(
    heat: HeatEquation, exponents: Exponents, decay: Decay | None, space: SincGrid, time: SincGrid
) -> SincField:
    """Return the solution on the grids. `decay` is None up to a finite time."""
    across, lifts = in_space(heat, space, exponents)
    # This much of the reaction moves to the time axis, whose inverse then stays bounded at large times.
    shift = max(heat.slowest_rate, 0.0)
    onward, start = on_half_line(time, exponents, shift) if decay else on_interval(time, shift)
    times = time.points()
    if decay:
        times = AxisPoints.at(heat.time, np.minimum(times.near, decay.times[-1]))
    at_ends = sample(heat.initial, [AxisPoints.at(heat.space, np.array([0.0, heat.space.length]))])
    data = _sampled(heat, space.points(), times)
    jumps = _jumps(heat, at_ends, data)
    data = _less_corners(heat, data, jumps, space.points(), times.near)
    limit = np.zeros(space.size + 2)
    if decay:
        last = _sampled(heat, space.points(), AxisPoints.at(heat.time, decay.times[-1:]))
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
    data: _Data,
    across: GreenMatrix,
    lifts: np.ndarray,
    onward: GreenMatrix,
    start: np.ndarray,
    reaction: float,
) -> np.ndarray:
    """Return the values at the nodes. The initial data times `start` is lifted out, without a derivative."""
    lifted = np.outer(data.initial, start)
    loads: list[Load] = [
        [(data.forcing - reaction * lifted, (LoadAxis(0), LoadAxis(1)))],
        [(lifts @ data.boundary - lifted, (LoadAxis(0, integrated=True), LoadAxis(1)))],
    ]
    return lifted + solve_kronecker([across, onward], reaction, loads)


def _sampled(heat: HeatEquation, places: AxisPoints, times: AxisPoints) -> _Data:
    boundary = np.array([sample(data, [times]) for data in heat.boundary])
    return _Data(sample(heat.forcing, [places, times]), boundary, sample(heat.initial, [places]))


def _jumps(heat: HeatEquation, at_ends: np.ndarray, data: _Data) -> np.ndarray:
    jumps = (
        np.concatenate([sample(value, [AxisPoints.at(heat.time, np.zeros(1))]) for value in heat.boundary])
        - at_ends
    )
    return np.where(np.abs(jumps) > 1e-14 * np.abs(data.initial).max(), jumps, 0)


def _spread(heat: HeatEquation) -> tuple[float, float, float]:
    return heat.diffusion, heat.tilt, heat.slowest_rate - min(heat.reaction, 0.0)


def _less_corners(
    heat: HeatEquation, data: _Data, jumps: np.ndarray, places: AxisPoints, times: np.ndarray
) -> _Data:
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


def _steady(heat: HeatEquation, across: GreenMatrix, lifts: np.ndarray, last: _Data) -> np.ndarray:
    loads = across.matrix @ last.forcing + lifts @ last.boundary
    return np.linalg.solve(np.eye(len(loads)) + heat.reaction * across.matrix, loads)[:, 0]


def _in_time(
    time: SincGrid, rate: float, values: np.ndarray, first: np.ndarray, limit: np.ndarray
) -> np.ndarray:
    """Return coefficients in time from the values at the nodes and at t = 0, both less the limit."""
    points = time.points()
    if time.unit:
        return np.column_stack([values - np.outer(first, np.exp(-rate * points.near)), first, limit])
    lines = (np.outer(first, points.far) + np.outer(values[:, -1], points.near)) / time.axis.length
    return np.column_stack([values - lines, first, values[:, -1]])


def _less_lines(space: SincGrid, values: np.ndarray) -> np.ndarray:
    points = space.points()
    lines = np.column_stack([points.far, points.near]) / space.axis.length
    return np.vstack([values[:-2] - lines @ values[-2:], values[-2:]])
