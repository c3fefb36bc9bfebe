"""The Sinc-Galerkin matrices of Lewis (1989), as Green's matrices on the values at the nodes."""

import numpy as np
import scipy.linalg
from scipy.special import expit, sici

from galerkin.methods.sinc.grid import Exponents, Grid
from galerkin.methods.sinc.heat import Heat
from galerkin.spacetime.green import Green


def derivatives(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and the second derivative of a sinc series in the image variable, at the nodes."""
    k = np.arange(1, grid.size)
    first = np.append(0.0, (-1.0) ** k / k) / grid.step
    second = np.append(-(np.pi**2) / 3, -2 * (-1.0) ** k / k**2) / grid.step**2
    return scipy.linalg.toeplitz(first, -first), scipy.linalg.toeplitz(second)


def in_space(heat: Heat, grid: Grid, exponents: Exponents) -> tuple[Green, np.ndarray]:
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
    return Green(green, scaled=True), np.column_stack([far + drift, near - drift])


def on_half_line(grid: Grid, exponents: Exponents, shift: float) -> tuple[Green, np.ndarray]:
    """Return the inverse of ``d/dt + shift``, from his B, (3.22), and the solution for a unit initial value.

    That value is lifted by ``exp(-shift t)``, so the solution is that very function.
    """
    times, power = grid.points().near, exponents.start.weight
    weight, rows = np.exp(power * grid.images), 1 + shift * times
    matrix = (derivatives(grid)[0] + np.diag(power + shift * times)) / rows[:, None]
    green = weight[:, None] * np.linalg.inv(matrix) * (times / rows / weight)
    return Green(green, scaled=True), np.exp(-shift * times)


def on_interval(grid: Grid, shift: float) -> tuple[Green, np.ndarray]:
    """Return the same up to a finite time, from the integrals of sinc functions, which need no decay."""
    points = grid.points()
    sines = sici(np.pi * np.arange(grid.size))[0] / np.pi
    integral = (0.5 + scipy.linalg.toeplitz(sines, -sines)) * (
        grid.step * points.near * points.far / grid.axis.length
    )
    both = np.linalg.solve(
        np.eye(grid.size) + shift * integral, np.column_stack([integral, np.ones(grid.size)])
    )
    return Green(both[:, :-1], scaled=True), both[:, -1]
