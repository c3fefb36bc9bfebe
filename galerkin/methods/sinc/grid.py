"""Sinc grids in space and time, with the step and the limits of (5.5) to (5.8) in Lewis (1989)."""

import math

import attrs
import numpy as np
from scipy.special import expit

from galerkin.methods.sinc.exponents import End
from galerkin.spacetime.box import Axis
from galerkin.spacetime.data import Points


@attrs.frozen
class Grid:
    """The points whose image is ``step * k``, for k from ``-before`` to `after`.

    The image of a distance d is ``log(d / (length - d))``, or ``log(d / unit)`` on a half-line.
    """

    axis: Axis
    step: float
    before: int
    after: int
    unit: float | None = None

    @property
    def size(self) -> int:
        return self.before + self.after + 1

    @property
    def images(self) -> np.ndarray:
        return self.step * np.arange(-self.before, self.after + 1)

    @property
    def furthest(self) -> float:
        """The largest modulus of an image."""
        return self.step * max(self.before, self.after)

    def divided(self, parts: float) -> "Grid":
        """Return the grid that reaches as far with `parts` nodes to each step."""
        before, after = (_balanced(count * parts) for count in (self.before, self.after))
        return attrs.evolve(self, step=self.step / parts, before=before, after=after)

    def points(self, images: np.ndarray | None = None) -> Points:
        images = self.images if images is None else images
        if self.unit:
            return Points(self.axis, self.unit * np.exp(images), np.full(len(images), math.inf))
        return Points(self.axis, self.axis.length * expit(images), self.axis.length * expit(-images))


@attrs.frozen
class Exponents:
    """α at the lower end, β at the upper and γ at t = 0, with their weights; δ is None on a finite grid."""

    lower: End
    upper: End
    start: End
    delta: float | None

    def space_grid(self, axis: Axis, count: int) -> Grid:
        step = math.pi / math.sqrt(2 * self.lower.rate * count)
        return Grid(axis, step, count, _balanced(self.lower.rate * count / self.upper.rate))

    def time_grid(self, axis: Axis, space: Grid, unit: float, horizon: float) -> Grid:
        """On a half-line the grid reaches at least to `horizon`."""
        step, depth = space.step, self.lower.rate * space.before
        before = _balanced(depth / self.start.rate)
        if self.delta is None:
            return Grid(
                axis,
                step,
                before + max(math.ceil(math.log(axis.length / unit) / step), 0),
                math.ceil(depth + 3 / step),
            )
        after = math.floor(math.log(self.start.rate * before * step / (self.delta * unit)) / step + 1)
        if horizon:
            after = max(after, math.ceil(math.log(horizon / unit) / step))
        return Grid(axis, step, before, max(after, 1 - before), unit)


def _balanced(count: float) -> int:
    return math.ceil(count - 1e-9)
