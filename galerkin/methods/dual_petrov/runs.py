"""One solve at one degree, and the difference between two of them."""

from functools import cached_property

import attrs
import numpy as np

from galerkin.fields import Field
from galerkin.integrators.control import Gauge
from galerkin.integrators.trajectory import Trajectory
from galerkin.methods.pie.estimate import relative
from galerkin.methods.pie.readout import Quantity, compare_paths
from opvar.kernels.series import EPS

# Where each step is sampled. A Radau polynomial is least accurate at its start.
_SAMPLES = np.array([1e-9, 0.04, 0.17, 0.3, 0.43, 0.58, 0.71, 0.86, 1.0])
_CHUNK = 2**19


@attrs.frozen(eq=False)
class Run:
    """The readout at one degree. That of a steady problem is a single step on which it is constant.

    Attributes:
        iterative: whether the banded preconditioner of the paper was used.
        iterations: the count of GMRES iterations in each step.
        unseen: the relative error from features of the data that the nodes miss.
    """

    degree: int
    quantities: list[Quantity]
    gauge: Gauge
    path: Trajectory
    iterative: bool
    iterations: tuple[int, ...]
    unseen: float

    @cached_property
    def tail(self) -> float:
        """The last coefficients in space, relative to the largest, of the function that is resolved worst."""
        rows = np.abs(self.path.coefficients).max(axis=(0, 1))
        sizes = self.gauge.natural(np.maximum.reduceat(rows, self.gauge.groups))
        return max(
            float(rows[part.rows][-max(2, self.degree // 10) :].max() / size)
            for part, size in zip(self.quantities, sizes, strict=True)
            if part.breaks
        )

    @property
    def resolved(self) -> bool:
        """Whether the last coefficients are rounding noise, so that a higher degree cannot help."""
        return self.tail <= EPS * (100 + 4 * self.degree) and self.unseen == 0

    def gap(self, other: "Run") -> float:
        """Return the largest relative difference to another run, over all places, times and quantities."""
        times = self.path.times_at(_SAMPLES)
        peaks, _, gaps = compare_paths(
            self.quantities, self.path, other.quantities, other.path, times, _CHUNK
        )
        # An overshoot must not pass for the solution's size, so only what both runs show counts.
        sizes = np.maximum((peaks - gaps).max(axis=0), peaks.max(axis=0) / self.degree)
        gaps = gaps.max(axis=0)
        # Both runs share the rounding of the coefficients, which acts like a slightly different clock.
        rounding = 16 * EPS * len(self.path.times)
        errors = relative(gaps, sizes, self.gauge.natural(sizes), rounding)
        return max(float(np.where(errors < 1, errors, gaps / np.maximum(sizes, 1e-300)).max()), rounding)


def fields(quantities: list[Quantity], path: Trajectory, *, steady: bool) -> dict[str, Field]:
    """Return the state and the outputs as functions."""
    if steady:
        return {part.name: part.steady_field(path.coefficients[0, 0], "x") for part in quantities}
    return {part.name: part.field(path, "x", (), None) for part in quantities}
