"""Fields: the functions that a solution consists of."""

import math
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from galerkin.errors import GalerkinError, warn_inaccurate
from galerkin.plots.animation import animate_fields
from galerkin.plots.panels import plot_fields

Interval = tuple[float, float]

# Saved files name their fields' classes, and only those listed here are ever built from a file.
FIELD_TYPES: dict[str, type["Field"]] = {}


def _intervals(pairs: Any) -> tuple[Interval, ...]:
    return tuple((float(lower), float(upper)) for lower, upper in pairs)


def _names(variables: Any) -> tuple[str, ...]:
    return tuple(str(variable) for variable in variables)


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Field:
    """One state or output of a solution, callable anywhere in its range with NumPy broadcasting.

    A subclass implements ``_evaluate`` and is registered for storage by being defined. Its attributes are
    arrays, numbers, strings, None and tuples of those, and it checks on construction that they fit together.

    Attributes:
        variables: the names of the arguments; time, if there is any, is ``"t"`` and comes last.
        ranges: the interval of each argument; that of time may end at infinity.
        rough_times: open windows ``(start, end)`` after rough data in which the error estimate does not hold.
        name: what messages and plots call the field. ``Solution`` sets it.
    """

    variables: tuple[str, ...] = attrs.field(converter=_names)
    ranges: tuple[Interval, ...] = attrs.field(converter=_intervals)
    rough_times: tuple[Interval, ...] = attrs.field(default=(), converter=_intervals)
    name: str = attrs.field(default="u", converter=str)

    def __init_subclass__(cls) -> None:
        FIELD_TYPES[cls.__name__] = cls

    @ranges.validator
    def _check_ranges(self, _: Any, ranges: tuple[Interval, ...]) -> None:
        if len(ranges) != len(self.variables) or not all(-math.inf < a < b or a == b for a, b in ranges):
            raise GalerkinError(f"A field of {self.variables} needs one interval for each, not {ranges}.")

    def __call__(self, *points: ArrayLike, **named: ArrayLike) -> Any:
        """Return the values at the given points: an array of their broadcast shape, or a scalar."""
        given = self._in_order(points, named)
        arrays = [self._in_range(*each) for each in zip(self.variables, self.ranges, given, strict=True)]
        try:
            shape = np.broadcast(0, *arrays).shape
        except ValueError:
            shapes = " and ".join(str(array.shape) for array in arrays)
            raise GalerkinError(
                f"The arguments of {self._signature} have shapes {shapes}, which do not broadcast. "
                "For a grid, give each its own axis, as in (xs[:, None], ts[None, :])."
            ) from None
        if 0 in shape:
            return np.empty(shape)
        if self.rough_times and "t" in self.variables:
            self._warn_if_rough(arrays[-1])
        values = np.asarray(self._evaluate(*arrays))
        return (values if values.shape == shape else np.broadcast_to(values, shape).copy())[()]

    def __repr__(self) -> str:
        ranges = (f"{v} in [{a:g}, {b:g}]" for v, (a, b) in zip(self.variables, self.ranges, strict=True))
        return f"<{', '.join([self._signature, *ranges])}>"

    def plot(self, **options: Any) -> Any:
        """Draw the field and return the Matplotlib figure. The options are those of ``Solution.plot``."""
        return plot_fields([self], **options)

    def animate(self, **options: Any) -> Any:
        """Return a Matplotlib animation. The options are those of ``Solution.animate``."""
        return animate_fields([self], **options)

    def _evaluate(self, *points: np.ndarray) -> np.ndarray:
        """Return the values at float arrays that lie in range and broadcast, but are not yet broadcast."""
        raise NotImplementedError

    def _samples(self, variable: str) -> np.ndarray:
        """Return increasing values of one variable that are close enough to draw the field."""
        lower, upper = self.ranges[self.variables.index(variable)]
        return np.linspace(lower, upper, 201)

    @property
    def _signature(self) -> str:
        return f"{self.name}({', '.join(self.variables)})"

    def _in_order(self, points: tuple[ArrayLike, ...], named: dict[str, ArrayLike]) -> list[ArrayLike]:
        rest = self.variables[len(points) :]
        if len(points) > len(self.variables) or set(named) != set(rest):
            given = f"{len(points)} by position" + (f" and {', '.join(named)} by name" if named else "")
            raise GalerkinError(
                f"{self._signature} takes {len(self.variables)} argument(s), but got {given}."
            )
        return [*points, *(named[variable] for variable in rest)]

    def _in_range(self, variable: str, interval: Interval, given: ArrayLike) -> np.ndarray:
        values = _real_array(given)
        if values is None:
            raise GalerkinError(f"{self._signature} takes real numbers for {variable}, not {given!r:.60}.")
        lower, upper = interval
        # Sums such as 0.1 + 0.2 miss an end by rounding, and should count as the end.
        reach = upper if math.isfinite(upper) else lower
        slack = 1e-13 * (reach - lower) + 4 * math.ulp(max(abs(lower), abs(reach)))
        if lower <= values.min(initial=lower) and values.max(initial=upper) <= upper:
            return values
        outside = ~((values >= lower - slack) & (values <= upper + slack))
        if outside.any():
            value = float(values[outside][0])
            remedy = " Solve with a larger t_end." if variable == "t" and value > upper else ""
            raise GalerkinError(
                f"{variable} = {value!r} is outside the range of {self._signature}, "
                f"{lower:.15g} <= {variable} <= {upper:.15g}.{remedy}"
            )
        return np.asarray(np.clip(values, lower, upper))

    def _warn_if_rough(self, times: np.ndarray) -> None:
        for start, end in self.rough_times:
            if np.any((times > start) & (times < end)):
                begin, until = max(start, self.ranges[-1][0]), min(end, self.ranges[-1][1])
                warn_inaccurate(
                    f"The error estimate does not hold for {self._signature} between t = {begin:g} and "
                    f"t = {until:g}, where rough data has not been smoothed yet. Evaluate later, or solve "
                    "with a smaller t_end or a higher degree to resolve these times.",
                    stacklevel=3,
                )
                return


def _real_array(given: ArrayLike) -> np.ndarray | None:
    try:
        array = np.asarray(given)
        return array.astype(float, copy=False) if array.dtype.kind in "biufO" and given is not None else None
    except (TypeError, ValueError):
        return None
