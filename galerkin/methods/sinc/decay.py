"""Whether, and how soon, the data and the solution settle as t grows."""

import attrs
import numpy as np
import sympy

from galerkin.methods.sinc.heat import Heat
from galerkin.spacetime.data import Points, sample_unchecked
from opvar.expressions import t, to_text

_TIMES = np.geomspace(1e-3, 1e40, 43 * 50)
_SETTLED = 1e-12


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
    def of(cls, heat: Heat) -> "Decay":
        if heat.slowest_rate * heat.time_unit < 1e-9:
            raise UnsettledError(
                f"the reaction outweighs diffusion, so a mode goes as exp({0 - heat.slowest_rate:.3g}*t)"
            )
        pulses = [heat.pulses(data, heat.time) for data in (heat.forcing, *heat.boundary)]
        times = np.unique(np.concatenate([heat.time_unit * _TIMES, *pulses]))
        curves = [_deviations(heat, data, times) for data in (heat.forcing, *heat.boundary) if data.has(t)]
        count = min(map(len, curves), default=len(times))
        return cls(times[:count], np.max([np.zeros(count), *(curve[:count] for curve in curves)], axis=0))

    def quiet_time(self, level: float) -> float:
        """Return the time from which the data stays within `level` of its limit."""
        return float(self.times[np.argmax(self.deviations <= max(level, _SETTLED))])


def _deviations(heat: Heat, data: sympy.Expr, times: np.ndarray) -> np.ndarray:
    values = sample_unchecked(data, [Points.spread(heat.space, 31), Points.at(heat.time, times)])
    # A formula such as tanh(t)/cosh(t)**2 may overflow long after it has settled.
    count = int(np.argmin(np.append(np.isfinite(values).all(axis=0), False)))
    values = values[:, :count]
    gaps = np.abs(values - values[:, -1:]).max(axis=0, initial=0) / (np.abs(values).max(initial=0) or 1.0)
    deviations = np.maximum.accumulate(gaps[::-1])[::-1]
    if count < 100 or deviations[-20] > _SETTLED:
        raise UnsettledError(f"{to_text(data):.80} has no limit as t grows, or comes to it too slowly")
    return deviations
