"""A field that is a sinc series in space and time, with what was lifted out of it."""

from numbers import Complex, Real
from typing import Any

import attrs
import numpy as np
from scipy.special import erfcx

from galerkin.errors import GalerkinError
from galerkin.fields import Field

_CHUNK = 1 << 12


@attrs.frozen(eq=False, repr=False, kw_only=True)
class SincField(Field):
    """`coefficients` has a row for each sinc function in x and then for the lines that are 1 at one end.

    Its columns are for the sinc functions in t, then for ``exp(-rate t)`` and 1; without a `unit`, for the
    lines that are 1 at the start and at the end. `before` counts each axis's nodes of negative image.
    `jumps` are the boundary values less the initial value in the two corners; see `corner` for `spread`.
    """

    steps: tuple[float, float]
    before: tuple[int, int]
    unit: float | None
    rate: float
    jumps: tuple[complex, complex]
    spread: tuple[float, float, float]
    coefficients: np.ndarray = attrs.field()

    @coefficients.validator
    def _check_parts(self, _: Any, coefficients: np.ndarray) -> None:
        counts = [
            len(self.variables),
            coefficients.ndim,
            len(self.steps),
            len(self.before),
            len(self.jumps),
            len(self.spread) - 1,
        ]
        reals = (*self.steps, *self.before, *self.spread, self.rate, 1 if self.unit is None else self.unit)
        if not (all(isinstance(n, Real) for n in reals) and all(isinstance(n, Complex) for n in self.jumps)):
            raise GalerkinError("The grid of a sinc field must be given by numbers.")
        if not np.isfinite(np.array([*reals, *self.jumps], complex)).all():
            raise GalerkinError("The grid of a sinc field must be finite.")
        is_endless = self.unit is not None and self.unit > 0 and self.rate > 0
        if (
            counts != [2] * 6
            or min(coefficients.shape) < 3
            or not all(n > 0 for n in (*self.steps, self.spread[0]))
        ):
            raise GalerkinError("The grid of a sinc field does not fit its coefficients.")
        if not (is_endless or (self.unit is None and self.ranges[1][1] < np.inf)):
            raise GalerkinError(
                "A sinc field needs a finite range of time, or a unit of time and a decay rate."
            )

    def on_grid(self, near: np.ndarray, far: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return ``[point, time]`` for points given by their distances from the two ends."""
        smooth = self._in_space(near, far) @ self.coefficients @ self._in_time(times).T
        return smooth + self._corners(near[:, None], far[:, None], times)

    def _evaluate(self, *points: np.ndarray) -> np.ndarray:
        (lower, upper), (place, time) = self.ranges[0], points
        places, rows = np.unique(place, return_inverse=True)
        times, columns = np.unique(time, return_inverse=True)
        rows, columns = np.broadcast_arrays(rows.reshape(place.shape), columns.reshape(time.shape))
        if len(places) * len(times) <= 4 * rows.size and max(len(places), len(times)) <= 4 * _CHUNK:
            return self.on_grid(places - lower, upper - places, times)[rows, columns]
        xs, ts = places[rows].ravel(), times[columns].ravel()
        chunks = (slice(start, start + _CHUNK) for start in range(0, len(xs), _CHUNK))
        parts = [self._at_pairs(xs[part] - lower, upper - xs[part], ts[part]) for part in chunks]
        return np.concatenate(parts).reshape(rows.shape)

    def _at_pairs(self, near: np.ndarray, far: np.ndarray, times: np.ndarray) -> np.ndarray:
        smooth = (self._in_space(near, far) @ self.coefficients * self._in_time(times)).sum(axis=1)
        return smooth + self._corners(near, far, times)

    def _in_space(self, near: np.ndarray, far: np.ndarray) -> np.ndarray:
        return np.column_stack([self._sincs(near, far, 0), far / (near + far), near / (near + far)])

    def _in_time(self, times: np.ndarray) -> np.ndarray:
        if self.unit is None:
            end = self.ranges[1][1]
            return np.column_stack([self._sincs(times, end - times, 1), 1 - times / end, times / end])
        with np.errstate(over="ignore"):
            return np.column_stack(
                [self._sincs(times, self.unit, 1), np.exp(-self.rate * times), np.ones(len(times))]
            )

    def _sincs(self, above: np.ndarray, below: np.ndarray | float, axis: int) -> np.ndarray:
        count = self.coefficients.shape[axis] - 2
        with np.errstate(divide="ignore"):
            places = (np.log(above) - np.log(below)) / self.steps[axis] + self.before[axis]
        # Every function is zero one step beyond the grid; further out their tails would only add error.
        is_covered = (places > -1) & (places < count)
        return np.sinc(np.clip(places, -1, count)[:, None] - np.arange(count)) * is_covered[:, None]

    def _corners(self, near: np.ndarray, far: np.ndarray, times: np.ndarray) -> Any:
        pairs = ((near, far), (far, near))
        return sum(
            jump * corner(*pairs[end], times, self.spread, end) for end, jump in enumerate(self.jumps) if jump
        )

    def _samples(self, variable: str) -> np.ndarray:
        lower, upper = self.ranges[self.variables.index(variable)]
        return lower + (upper - lower) * np.sin(np.linspace(0, np.pi / 2, 301)) ** 2


def corner(
    own: Any, other: Any, times: np.ndarray, spread: tuple[float, float, float], end: int
) -> np.ndarray:
    """Return what a unit jump in the corner at an end adds, at distances from that end and from the other.

    With `spread` as (diffusion, p, r) it is ``exp(p (x - end) - r t)`` times a solution of the heat equation
    that is zero at first, 1 in the corner and zero at the other end.
    """
    diffusion, tilt, rate = spread
    with np.errstate(all="ignore"):
        width, exponent = 2 * np.sqrt(diffusion * times), (-1) ** end * tilt * own - rate * times
        direct, image = (
            erfcx(z) * np.exp(exponent - z * z) for z in (own / width, (own + 2 * other) / width)
        )
        return np.where(times > 0, direct - image, 0.0)
