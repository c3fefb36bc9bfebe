"""Sinc grids in space and time, with the step and the limits of (5.5) to (5.8) in Lewis (1989).

They follow from the exponents of ``|u| <= K t^(γ + 1/2) exp(-δ t) x^(α + 1/2) (1 - x)^(β + 1/2)``.
"""

import math

import attrs
import numpy as np
from scipy.special import expit

from galerkin.methods.sinc.heat import HeatEquation
from galerkin.spacetime.box import BoxAxis
from galerkin.spacetime.data import AxisPoints, can_be_singular, exponent_at_end, exponent_between, sample
from opvar.expressions.features import PROBE_FRACTIONS
from pde.errors import IllPosedError

# A solution that leaves its end value like a smaller power than this does not meet it within floats.
_LEAST_POWER = 0.02
# The share of the solution's power that goes into the weight. With less than Lewis's 1/2, the same accuracy
# takes fewer nodes. For a given rate his weight is kept, if the power is above the second.
_WEIGHT_SHARE, _ROOM_FOR_HALF = 0.25, 0.6
# Powers are measured between two shares of an axis, in this ratio. Second differences need the larger ones.
_RATIO = 100
_CLOSE, _CLOSE_FOR_BENDS = (share * np.array([1, 1 / _RATIO]) for share in (1e-8, 1e-4))
# Differences below this share of the values are rounding.
_ROUNDING = 1e-13


@attrs.frozen
class EndBehavior:
    """Near an end the lifted solution is at most ``distance**(rate + weight)``.

    The grid reaches in as far as `rate` demands, and the unknown is u over ``distance**weight``.
    """

    rate: float
    weight: float

    @classmethod
    def of(cls, power: float, given: float | None = None) -> "EndBehavior":
        if given is None:
            return cls((1 - _WEIGHT_SHARE) * power, _WEIGHT_SHARE * power)
        return cls(given, 0.5 if power > _ROOM_FOR_HALF else power / 2)


def powers(heat: HeatEquation) -> tuple[float, float, float]:
    """Return the powers of the lifted solution at the lower end, the upper end and t = 0, from the data.

    None is put above 1, the power of a smooth solution.
    """
    span = min(heat.time.length, heat.time_unit)
    times = AxisPoints.at(heat.time, span * PROBE_FRACTIONS)
    forcing = [
        exponent_at_end(heat.forcing, heat.space, [times], far=far)
        if can_be_singular(heat.forcing, heat.space.variable)
        else 0.0
        for far in (False, True)
    ]
    initial = [_initial_power(heat, far) for far in (False, True)]
    lower, upper = (min(1.0, power + 2, start) for power, start in zip(forcing, initial, strict=True))
    early = exponent_at_end(heat.forcing, heat.time, [AxisPoints.spread(heat.space, 7)], span=span)
    # Diffusion trades two powers of x for one of t.
    corners = [_corner_power(heat, span, far) for far in (False, True)]
    at_zero = min(1.0, 1 + min(early, *corners), min(initial) / 2, *_boundary_powers(heat, span))
    places = (*(f"{heat.space.variable} = {end}" for end in heat.space.ends), "t = 0")
    for power, place in zip((lower, upper, at_zero), places, strict=True):
        if power < _LEAST_POWER:
            raise IllPosedError(
                f"the data is too singular at {place} for the solution to meet its condition there",
                "initial and boundary values must be finite, and the forcing milder than 1/x^2 and 1/t",
            )
    return round(lower, 2), round(upper, 2), round(at_zero, 2)


def _corner_power(heat: HeatEquation, span: float, far: bool) -> float:
    """Return the power of t in the forcing on the way into a corner along ``x = sqrt(t)``."""
    shares = _CLOSE
    pair = (heat.space.length * shares, heat.space.length * (1 - shares))[:: -1 if far else 1]
    values = sample(heat.forcing, [AxisPoints(heat.space, *pair), AxisPoints.at(heat.time, span * shares**2)])
    outer, inner = np.abs(np.diagonal(values))
    return exponent_between(outer, inner, _RATIO**2)


def _initial_power(heat: HeatEquation, far: bool) -> float:
    """Return the power, up to 2, of what is left of the initial data near an end once a line is taken off."""
    distances = heat.space.length * np.outer(_CLOSE_FOR_BENDS, [1, 2, 3]).ravel()
    pair = (distances, heat.space.length - distances)[:: -1 if far else 1]
    values = sample(heat.initial, [AxisPoints(heat.space, *pair)]).reshape(2, 3)
    return (
        _power_of(np.abs(values @ [1, -2, 1]), np.abs(values).max(), 2.0)
        if can_be_singular(heat.initial, heat.space.variable)
        else 2.0
    )


def _boundary_powers(heat: HeatEquation, span: float) -> list[float]:
    times = AxisPoints.at(heat.time, span * np.outer(_CLOSE, [1, 2]).ravel())
    values = [sample(data, [times]).reshape(2, 2) for data in heat.boundary]
    return [_power_of(np.abs(part @ [-1, 1]), np.abs(part).max(), 1.0) for part in values]


def _power_of(differences: np.ndarray, size: float, most: float) -> float:
    is_noise = differences[1] <= _ROUNDING * size
    return most if is_noise else min(exponent_between(differences[0], differences[1], _RATIO), most)


@attrs.frozen
class SincGrid:
    """The points whose image is ``step * k``, for k from ``-before`` to `after`.

    The image of a distance d is ``log(d / (length - d))``, or ``log(d / unit)`` on a half-line.
    """

    axis: BoxAxis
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

    def divided(self, parts: float) -> "SincGrid":
        """Return the grid that reaches as far with `parts` nodes to each step."""
        before, after = (_balanced(count * parts) for count in (self.before, self.after))
        return attrs.evolve(self, step=self.step / parts, before=before, after=after)

    def points(self, images: np.ndarray | None = None) -> AxisPoints:
        images = self.images if images is None else images
        if self.unit:
            return AxisPoints(self.axis, self.unit * np.exp(images), np.full(images.shape, math.inf))
        return AxisPoints(self.axis, self.axis.length * expit(images), self.axis.length * expit(-images))


@attrs.frozen
class Exponents:
    """α at the lower end, β at the upper and γ at t = 0, with their weights; δ is None on a finite grid."""

    lower: EndBehavior
    upper: EndBehavior
    start: EndBehavior
    delta: float | None

    def space_grid(self, axis: BoxAxis, count: int) -> SincGrid:
        step = math.pi / math.sqrt(2 * self.lower.rate * count)
        return SincGrid(axis, step, count, _balanced(self.lower.rate * count / self.upper.rate))

    def time_grid(self, axis: BoxAxis, space: SincGrid, unit: float, horizon: float) -> SincGrid:
        """On a half-line the grid reaches at least to `horizon`."""
        step, depth = space.step, self.lower.rate * space.before
        before = _balanced(depth / self.start.rate)
        if self.delta is None:
            return SincGrid(
                axis,
                step,
                before + max(math.ceil(math.log(axis.length / unit) / step), 0),
                math.ceil(depth + 3 / step),
            )
        after = math.floor(math.log(self.start.rate * before * step / (self.delta * unit)) / step + 1)
        if horizon:
            after = max(after, math.ceil(math.log(horizon / unit) / step))
        return SincGrid(axis, step, before, max(after, 1 - before), unit)


def _balanced(count: float) -> int:
    return math.ceil(count - 1e-9)
