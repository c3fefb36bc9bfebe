"""The exponents of the bound ``|u| <= K t^(γ + 1/2) exp(-δ t) x^(α + 1/2) (1 - x)^(β + 1/2)``."""

import attrs
import numpy as np

from galerkin.methods.sinc.heat import Heat
from galerkin.spacetime.data import Points, can_be_singular, exponent_at_end, exponent_between, sample
from pde.errors import IllPosedError

_LEAST_POWER = 0.02


@attrs.frozen
class End:
    """Near an end the lifted solution is at most ``distance**(rate + weight)``.

    The grid reaches in as far as `rate` demands, and the unknown is u over ``distance**weight``.
    """

    rate: float
    weight: float

    @classmethod
    def of(cls, power: float, given: float | None = None) -> "End":
        if given is None:
            # A smaller weight than Lewis's 1/2 reaches the same accuracy with fewer nodes.
            return cls(0.75 * power, 0.25 * power)
        return cls(given, 0.5 if power > 0.6 else power / 2)


def powers(heat: Heat) -> tuple[float, float, float]:
    """Return the powers of the lifted solution at the lower end, the upper end and t = 0, from the data.

    None is put above 1, the power of a smooth solution.
    """
    span = min(heat.time.length, heat.time_unit)
    times = Points.at(heat.time, span * np.array([0.013, 0.11, 0.47, 0.93]))
    forcing = [
        exponent_at_end(heat.forcing, heat.space, [times], far=far)
        if can_be_singular(heat.forcing, heat.space.variable)
        else 0.0
        for far in (False, True)
    ]
    initial = [_initial_power(heat, far) for far in (False, True)]
    lower, upper = (min(1.0, power + 2, start) for power, start in zip(forcing, initial, strict=True))
    early = exponent_at_end(heat.forcing, heat.time, [Points.spread(heat.space, 7)], span=span)
    # Diffusion trades two powers of x for one of t.
    corners = [_corner_power(heat, span, far) for far in (False, True)]
    at_zero = min(1.0, 1 + min(early, *corners), min(initial) / 2, *_boundary_powers(heat, span))
    places = (*(f"{heat.space.variable} = {end}" for end in heat.space.ends), "t = 0")
    for power, place in zip((lower, upper, at_zero), places, strict=True):
        if power < _LEAST_POWER:
            raise IllPosedError(
                f"the data is too singular at {place} for the solution to meet its condition there. "
                "Initial and boundary values must be finite, and the forcing milder than 1/x^2 and 1/t"
            )
    return round(lower, 2), round(upper, 2), round(at_zero, 2)


def _corner_power(heat: Heat, span: float, far: bool) -> float:
    """Return the power of t in the forcing on the way into a corner along ``x = sqrt(t)``."""
    shares = np.array([1e-8, 1e-10])
    pair = (heat.space.length * shares, heat.space.length * (1 - shares))[:: -1 if far else 1]
    values = sample(heat.forcing, [Points(heat.space, *pair), Points.at(heat.time, span * shares**2)])
    outer, inner = np.abs(np.diagonal(values))
    return exponent_between(outer, inner, 1e4)


def _initial_power(heat: Heat, far: bool) -> float:
    """Return the power, up to 2, of what is left of the initial data near an end once a line is taken off."""
    distances = heat.space.length * np.outer([1e-4, 1e-6], [1, 2, 3]).ravel()
    pair = (distances, heat.space.length - distances)[:: -1 if far else 1]
    values = sample(heat.initial, [Points(heat.space, *pair)]).reshape(2, 3)
    return (
        _power_of(np.abs(values @ [1, -2, 1]), np.abs(values).max(), 2.0)
        if can_be_singular(heat.initial, heat.space.variable)
        else 2.0
    )


def _boundary_powers(heat: Heat, span: float) -> list[float]:
    times = Points.at(heat.time, span * np.outer([1e-8, 1e-10], [1, 2]).ravel())
    values = [sample(data, [times]).reshape(2, 2) for data in heat.boundary]
    return [_power_of(np.abs(part @ [-1, 1]), np.abs(part).max(), 1.0) for part in values]


def _power_of(differences: np.ndarray, size: float, most: float) -> float:
    is_noise = differences[1] <= 1e-13 * size
    return most if is_noise else min(exponent_between(differences[0], differences[1], 100), most)
