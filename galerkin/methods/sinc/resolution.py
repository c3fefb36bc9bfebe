"""The grids that a search tries, and how well they resolve the data."""

import math
from collections.abc import Iterator

import attrs
import numpy as np
import sympy

from galerkin.errors import GalerkinError
from galerkin.methods.sinc.assembly import solve_on
from galerkin.methods.sinc.field import SincField
from galerkin.methods.sinc.grid import Exponents, SincGrid
from galerkin.methods.sinc.heat import Decay, HeatEquation
from galerkin.spacetime.data import AxisPoints, sample
from opvar.expressions import t, vectorize

# The data are sampled this many times as densely as by the nodes.
_FINE = 29
_PARTS = (1, 1.5, 2, 3, 4, 6, 8)
# What the trapezoidal rule may miss, at the step of the trial grids, of data that needs no smaller one.
_RESOLVED = 1e-7
# The rounding of those sums, and a second step, this much smaller, which must pass too.
_ROUNDING, _SECOND_STEP = 1e-13, 1.07
# Irregular images in the other variable, at which the data are sampled.
_ACROSS = np.array([-2.9, -1.3, -0.4, 0.3, 1.1])
# The smallest step is of use if it divides what is missed by this factor.
_WORTHWHILE = 100


@attrs.frozen(eq=False)
class DataResolution:
    """`decay` is None up to a finite time."""

    heat: HeatEquation
    decay: Decay | None

    def parts(self, space: SincGrid, time: SincGrid) -> tuple[float, float]:
        """Return into how many parts each step must be divided.

        The thesis's step suits data that stays bounded in a wide strip about the images. For data that
        oscillates, as ``exp(-t) sin(3 t)`` does, the strip is narrower, and the step has to shrink with it.
        """

        def needed(grid: SincGrid, other: SincGrid) -> float:
            misses = []
            for parts in _PARTS:
                # Two steps must pass, since one alone may be right by chance.
                misses.append(
                    max(self._missed(grid.divided(n), other) for n in (parts, _SECOND_STEP * parts))
                )
                if misses[-1] <= _RESOLVED:
                    return parts
            # A kink, or a grid that stops short, gains little from a smaller step.
            return _PARTS[-1] if misses[-1] < misses[0] / _WORTHWHILE else 1

        return needed(space, time), needed(time, space)

    def unseen(self, space: SincGrid, time: SincGrid) -> float:
        """Return the share of the data that the nodes miss, as when a pulse lies between them.

        Two grids may both miss it and so agree. For data that is resolved, this is far below the error.
        """
        pairs = ((space, time), (time, space))
        missed = max(max(self._missed(*pair), self._missed_pulses(*pair)) for pair in pairs)
        return missed if missed > _ROUNDING else 0.0

    def _data(self, grid: SincGrid) -> Iterator[sympy.Expr]:
        heat = self.heat
        return (data for data in (heat.forcing, heat.initial, *heat.boundary) if data.has(grid.axis.variable))

    def _missed(self, grid: SincGrid, other: SincGrid) -> float:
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

    def _missed_pulses(self, grid: SincGrid, other: SincGrid) -> float:
        """Return the relative height of pulses that are too narrow even for `_missed`."""
        missed, axis, along = 0.0, grid.axis, int(grid.axis.variable == t)
        for data in self._data(grid):
            points = self.heat.pulses[data]
            near = points[:, along] - axis.interval[0]
            inside = (near > 0) & (near < axis.length)
            if inside.any():
                images = np.log(near[inside] / (grid.unit or axis.length - near[inside]))
                stencils = self._points(grid, np.add.outer(images, grid.step / _FINE * np.arange(-4, 5))).near
                function = vectorize(data, [axis.variable, other.axis.variable])
                values = function(axis.interval[0] + stencils, points[inside, 1 - along, None])
                scale = max(np.abs(values).max(), np.abs(self._sampled(data, grid, _ACROSS, other)).max())
                # Of a pulse that only the middle point sees, the eighth difference is 70 times the height.
                missed = max(missed, np.abs(np.diff(values, 8)).max() / 70 / (scale or 1.0))
        return missed

    def _sampled(self, data: sympy.Expr, grid: SincGrid, images: np.ndarray, other: SincGrid) -> np.ndarray:
        return sample(data, [self._points(grid, images), self._points(other, _ACROSS)])

    def _points(self, grid: SincGrid, images: np.ndarray) -> AxisPoints:
        points = grid.points(images)
        if self.decay and grid.unit:
            return AxisPoints.at(grid.axis, np.minimum(points.near, self.decay.times[-1]))
        return points


# The values of α M that the search tries: the error falls like exp(-π sqrt(α M / 2)).
_DEPTHS = (8, 18, 32, 50, 72, 98, 128, 162, 200, 242)
_USUAL_NODES, MOST_SEARCHED_NODES, _MOST_NODES = 800, 1100, 2500
# The middle step of a finite grid in time follows a growing mode over this many e-folds, and damps it beyond.
_FOLDS_A_STEP = 1.5
# Nearer to an end than exp(-this), the squares of distances would leave the range of floats.
_FURTHEST_IMAGE = 300
# The solver holds about a dozen complex square matrices.
_GIGABYTES_AN_ENTRY = 2e-7


@attrs.frozen(eq=False)
class GridFamily:
    """`decay` is None up to a finite time. `parts` divides the thesis's step in space and in time."""

    heat: HeatEquation
    exponents: Exponents
    decay: Decay | None
    parts: tuple[float, float] = (1, 1)

    def resolving(self) -> "GridFamily":
        """Return the family with its steps divided as the data require."""
        trial = self.grids(math.ceil(_DEPTHS[2] / self.exponents.lower.rate))
        if not _fits(*trial, _USUAL_NODES):
            return self
        return attrs.evolve(self, parts=DataResolution(self.heat, self.decay).parts(*trial))

    def unseen(self, space: SincGrid, time: SincGrid) -> float:
        """Return the error that two grids may share, from data between their nodes or from a damped mode."""
        if not self.decay and -self.heat.slowest_rate * time.axis.length * time.step / 4 > _FOLDS_A_STEP:
            return math.inf
        return DataResolution(self.heat, self.decay).unseen(space, time)

    def grids(self, count: int, *, as_printed: bool = False) -> tuple[SincGrid, SincGrid]:
        """Return the grids for M = `count`. Unless `as_printed`, time goes on until all has decayed."""
        heat, horizon = self.heat, 0.0
        space = self.exponents.space_grid(heat.space, count)
        if self.decay and not as_printed:
            digits = self.exponents.lower.rate * count * space.step
            settling = (digits + abs(heat.tilt) * heat.space.length) / heat.slowest_rate
            horizon = self.decay.quiet_time(math.exp(-digits)) + settling
        time = self.exponents.time_grid(heat.time, space, heat.time_unit, horizon)
        return space.divided(self.parts[0]), time.divided(self.parts[1])

    def solve(self, space: SincGrid, time: SincGrid) -> SincField:
        if not _fits(space, time, _MOST_NODES):
            gigabytes = _GIGABYTES_AN_ENTRY * (space.size + time.size) ** 2
            raise GalerkinError(
                f"This degree and these exponents make {space.size} nodes in space and {time.size} in time, "
                f"down to exp(-{_furthest(space, time):.0f}) from an end, in about {gigabytes:,.1f} GB. "
                f"The limits are {_MOST_NODES} nodes and exp(-{_FURTHEST_IMAGE})",
                "lower degree, or raise the smallest exponent",
            )
        return solve_on(self.heat, self.exponents, self.decay, space, time)

    def counts(self, most: int = _USUAL_NODES) -> list[int]:
        """Return the values of M that a search may try: two at the least."""
        depths = [*(_DEPTHS[0] / 2**k for k in (4, 3, 2, 1)), *_DEPTHS]
        counts = sorted({math.ceil(depth / self.exponents.lower.rate) for depth in depths} | {1, 2})
        fitting = [count for count in counts if _fits(*self.grids(count), most)]
        deep = [count for count in fitting if count * self.exponents.lower.rate >= _DEPTHS[0]]
        return deep if len(deep) >= 3 else fitting[-3:] if len(fitting) >= 2 else counts[:2]


def _furthest(space: SincGrid, time: SincGrid) -> float:
    return max(space.furthest, time.furthest)


def _fits(space: SincGrid, time: SincGrid, most: int) -> bool:
    return max(space.size, time.size) <= most and _furthest(space, time) <= _FURTHEST_IMAGE
