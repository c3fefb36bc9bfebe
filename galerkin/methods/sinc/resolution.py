"""How well a pair of grids resolves the data, judged before or without a solve."""

from collections.abc import Iterator

import attrs
import numpy as np
import sympy

from galerkin.methods.sinc.decay import Decay
from galerkin.methods.sinc.grid import Grid
from galerkin.methods.sinc.heat import Heat
from galerkin.spacetime.data import Points, sample

_FINE = 29
_PARTS = (1, 1.5, 2, 3, 4, 6, 8)
# What the trapezoidal rule may miss, at the step of the trial grids, of data that needs no smaller one.
_RESOLVED = 1e-7
_ACROSS = np.array([-2.9, -1.3, -0.4, 0.3, 1.1])


@attrs.frozen(eq=False)
class Survey:
    """`decay` is None up to a finite time."""

    heat: Heat
    decay: Decay | None

    def parts(self, space: Grid, time: Grid) -> tuple[float, float]:
        """Return into how many parts each step must be divided.

        The thesis's step suits data that stays bounded in a wide strip about the images. For data that
        oscillates, as ``exp(-t) sin(3 t)`` does, the strip is narrower, and the step has to shrink with it.
        """

        def needed(grid: Grid, other: Grid) -> float:
            misses = []
            for parts in _PARTS:
                # Two steps must pass, since one alone may be right by chance.
                misses.append(max(self._missed(grid.divided(n), other) for n in (parts, 1.07 * parts)))
                if misses[-1] <= _RESOLVED:
                    return parts
            # A kink, or a grid that stops short, gains little from a smaller step.
            return _PARTS[-1] if misses[-1] < misses[0] / 100 else 1

        return needed(space, time), needed(time, space)

    def unseen(self, space: Grid, time: Grid) -> float:
        """Return the share of the data that the nodes miss, as when a pulse lies between them.

        Two grids may both miss it and so agree. For data that is resolved, this is far below the error.
        """
        pairs = ((space, time), (time, space))
        missed = max(max(self._missed(*pair), self._missed_pulses(*pair)) for pair in pairs)
        return missed if missed > 1e-13 else 0.0

    def _data(self, grid: Grid) -> Iterator[sympy.Expr]:
        heat = self.heat
        return (data for data in (heat.forcing, heat.initial, *heat.boundary) if data.has(grid.axis.variable))

    def _missed(self, grid: Grid, other: Grid) -> float:
        """Return the error of the nodes in the data's integral under a window, relative to its modulus."""
        images = grid.step / _FINE * np.arange(-grid.before * _FINE, grid.after * _FINE + 1)
        window = 1 / (1 + np.exp(-2 * images)) / (1 if grid.unit else 1 + np.exp(2 * images))
        missed = 0.0
        for data in self._data(grid):
            values = self._sampled(data, grid, images, other)
            weighted = window[:, None] * (values - values[-1] if grid.unit else values)
            gap = _FINE * weighted[::_FINE].sum(axis=0) - weighted.sum(axis=0)
            missed = max(missed, np.abs(gap).max() / (np.abs(weighted).sum(axis=0).max() or 1.0))
        return missed

    def _missed_pulses(self, grid: Grid, other: Grid) -> float:
        """Return the relative height of pulses that are too narrow even for `_missed`."""
        missed = 0.0
        for data in self._data(grid):
            near = self.heat.pulses(data, grid.axis)
            images = np.log(near / (grid.unit or grid.axis.length - near))
            if len(images):
                stencils = np.add.outer(images, grid.step / _FINE * np.arange(-4, 5)).ravel()
                values = self._sampled(data, grid, np.append(stencils, _ACROSS), other)
                # Of a pulse that only the middle point sees, the eighth difference is 70 times the height.
                spikes = np.diff(values[: len(stencils)].reshape(len(images), 9, -1), 8, axis=1) / 70
                missed = max(missed, np.abs(spikes).max() / (np.abs(values).max() or 1.0))
        return missed

    def _sampled(self, data: sympy.Expr, grid: Grid, images: np.ndarray, other: Grid) -> np.ndarray:
        return sample(data, [self._points(grid, images), self._points(other, _ACROSS)])

    def _points(self, grid: Grid, images: np.ndarray) -> Points:
        points = grid.points(images)
        if self.decay and grid.unit:
            return Points.at(grid.axis, np.minimum(points.near, self.decay.times[-1]))
        return points
