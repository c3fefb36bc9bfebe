"""The equation ``u_t - diffusion u_xx + speed u_x + reaction u = forcing``, and its limit as t grows."""

import math
from functools import cached_property

import attrs
import numpy as np
import sympy

from galerkin.spacetime.box import BoxAxis, SeparableEquation, number
from galerkin.spacetime.data import AxisPoints, sample_unchecked
from galerkin.spacetime.posedness import check_posed
from opvar.expressions import breakpoints, t, to_text
from opvar.expressions.features import feature_points
from opvar.expressions.tokens import quote
from pde.errors import UnsupportedError
from pde.terms import Fractional

# All time is searched for narrow features as the intervals from 0 to these multiples of the unit of time.
_SEARCHED_SPANS = np.array([1, 1e2, 1e4, 1e8, 1e12])
# A mode may decay this many e-folds in the unit of time, which the grid's logarithm still resolves.
_FOLDS_A_UNIT = 100


@attrs.frozen(slots=False)
class HeatEquation:
    """`boundary` holds the values at the lower and the upper end, as formulas in t."""

    space: BoxAxis
    time: BoxAxis
    diffusion: float
    speed: float
    reaction: float
    forcing: sympy.Expr
    boundary: tuple[sympy.Expr, sympy.Expr]
    initial: sympy.Expr

    @classmethod
    def of(cls, box: SeparableEquation) -> "HeatEquation":
        check_posed(box)
        space, time = box.axes
        scale = time.derivatives[0].coefficient
        weights = {d.order: number(d.coefficient / scale).real for d in space.derivatives}
        values = {condition.fixed_end: condition.data for condition in space.conditions}
        return cls(
            space,
            time,
            diffusion=-weights[2],
            speed=weights.get(1, 0.0),
            reaction=(box.reaction / number(scale)).real,
            forcing=box.forcing / scale,
            boundary=(values[0], values[1]),
            initial=time.conditions[0].data,
        )

    @property
    def tilt(self) -> float:
        """The p for which ``u = exp(p x) v`` removes the advection."""
        return self.speed / (2 * self.diffusion)

    @property
    def slowest_rate(self) -> float:
        """The rate at which the lowest mode decays; negative if it grows."""
        return self.diffusion * ((math.pi / self.space.length) ** 2 + self.tilt**2) + self.reaction

    @property
    def time_unit(self) -> float:
        """The time of diffusion across the interval, or less if advection or reaction is much faster."""
        return 1 / max(self.diffusion / self.space.length**2, abs(self.slowest_rate) / _FOLDS_A_UNIT)

    @cached_property
    def pulses(self) -> dict[sympy.Expr, np.ndarray]:
        """For each of the data, points ``[point, (place, time)]`` inside its narrow features."""
        spans = [self.time.length] if self.time.length < math.inf else self.time_unit * _SEARCHED_SPANS
        boxes = [{self.space.variable: self.space.interval, t: (0.0, span)} for span in spans]
        with np.errstate(over="ignore"):
            return {
                data: np.concatenate(
                    [feature_points(data, box) for box in boxes[: None if data.has(t) else 1]]
                )
                for data in (self.forcing, self.initial, *self.boundary)
            }


def check_class(box: SeparableEquation) -> None:
    """Raise UnsupportedError naming what keeps the equation from being a heat equation with analytic data."""
    if len(box.axes) != 2 or not box.timed:
        raise UnsupportedError("it takes a heat equation in time and one space variable")
    space, time = box.axes
    derivatives = [*time.derivatives, *space.derivatives]
    for derivative in derivatives:
        if derivative.kind != "whole":
            raise UnsupportedError(f"{derivative.text} is a fractional derivative or integral")
        if derivative.coefficient.free_symbols:
            raise UnsupportedError(f"the coefficient of {derivative.text} varies")
    if space.order != 2:
        raise UnsupportedError(
            f"it takes a heat equation, and there is no second derivative in {space.variable}"
        )
    first, *others = [*(number(d.coefficient) for d in derivatives), box.reaction]
    if any((other / first).imag for other in others):
        raise UnsupportedError("the coefficients are complex")
    for condition in space.conditions:
        if condition.fixed_end is None:
            raise UnsupportedError(
                f"it takes the values at the ends, and {quote(condition.text)} is no such condition"
            )
    check_analytic(box)


def check_analytic(box: SeparableEquation, t_end: float = 0.0) -> None:
    """Raise UnsupportedError if the data jumps or bends inside the interval or before `t_end`."""
    space, time = box.axes
    for data in [box.forcing, *(condition.data for axis in box.axes for condition in axis.conditions)]:
        if data.has(Fractional):
            raise UnsupportedError(f"{to_text(data):.80} holds a fractional derivative")
        for variable, interval in ((space.variable, space.interval), (time.variable, (0.0, t_end))):
            if interval[1] > interval[0] and (places := breakpoints(data, variable, *interval)):
                raise UnsupportedError(
                    f"{to_text(data):.80} jumps or bends at {variable} = {places[0]:.6g}, and sinc functions "
                    "need data that is smooth except at the ends and at t = 0"
                )


# The limit of the data is looked for at these multiples of the unit of time, 50 to a decade.
_TIMES = np.geomspace(1e-3, 1e40, 43 * 50)
# The data must be finite at the first number of those, and this near its limit at the last ones.
_FEWEST_TIMES, _LAST_TIMES, _SETTLED = 100, 20, 1e-12
# A mode that decays more slowly than this, in units of time, does not decay.
_LEAST_RATE = 1e-9


class UnsettledError(ArithmeticError):
    """The solution has no limit that the method can take out. The message says why."""


@attrs.frozen(eq=False)
class Decay:
    """From each of `times` on, the data differs from its limit by at most `deviations`, relative to its size.

    The limit is the value at the last time.
    """

    times: np.ndarray
    deviations: np.ndarray

    @classmethod
    def of(cls, heat: HeatEquation) -> "Decay":
        if heat.slowest_rate * heat.time_unit < _LEAST_RATE:
            raise UnsettledError(
                f"the reaction outweighs diffusion, so a mode goes as exp({0 - heat.slowest_rate:.3g}*t)"
            )
        pulses = [heat.pulses[data][:, 1] for data in (heat.forcing, *heat.boundary) if data.has(t)]
        times = np.unique(np.concatenate([heat.time_unit * _TIMES, *pulses]))
        curves = [_deviations(heat, data, times) for data in (heat.forcing, *heat.boundary) if data.has(t)]
        count = min(map(len, curves), default=len(times))
        return cls(times[:count], np.max([np.zeros(count), *(curve[:count] for curve in curves)], axis=0))

    def quiet_time(self, level: float) -> float:
        """Return the time from which the data stays within `level` of its limit."""
        return float(self.times[np.argmax(self.deviations <= max(level, _SETTLED))])


def _deviations(heat: HeatEquation, data: sympy.Expr, times: np.ndarray) -> np.ndarray:
    values = sample_unchecked(data, [AxisPoints.spread(heat.space, 31), AxisPoints.at(heat.time, times)])
    # A formula such as tanh(t)/cosh(t)**2 may overflow long after it has settled.
    count = int(np.argmin(np.append(np.isfinite(values).all(axis=0), False)))
    values = values[:, :count]
    gaps = np.abs(values - values[:, -1:]).max(axis=0, initial=0) / (np.abs(values).max(initial=0) or 1.0)
    deviations = np.maximum.accumulate(gaps[::-1])[::-1]
    if count < _FEWEST_TIMES or deviations[-_LAST_TIMES] > _SETTLED:
        raise UnsettledError(f"{to_text(data):.80} has no limit as t grows, or comes to it too slowly")
    return deviations
