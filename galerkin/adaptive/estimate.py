"""The error of a run, from its difference to another: the one estimate by which every method is judged."""

import math
from collections.abc import Callable, Mapping

import attrs
import numpy as np

from galerkin.fields import Field, Interval
from opvar.numerics import EPS

# The relative error that a few dozen roundings leave.
ROUNDING = 16 * EPS
# Runs that differ by this share of the solution do not even tell its size.
NO_DIGIT = 0.5
# A refinement that leaves more than this share of the difference marks algebraic convergence.
SLOW_RATE = 0.02
# The rate of an error that falls like degree^(-1/2), as at a jump, when the degree grows by half.
_SLOWEST_RATE = 0.8
# Where the later times miss tol too, a layer is left out only while it is this much worse than they are.
_LAYER_CONTRAST = 30
# A layer is measured against the whole time, or against this many times the gap to the next restart.
GAPS_IN_SPAN = 10
# On a box, the error inside is measured without this share of each axis at each end.
RIM = 0.05
# A gap counts as at least the mean gap, taken over this many at least. The next layer covers the rest.
_MANY_RESTARTS = 100
_MOST_SAMPLES = 2e5


@attrs.frozen(eq=False)
class Comparison:
    """The difference between two runs, relative to the size of the solution.

    Attributes:
        errors: the largest over all places and fields; one number, or one for each stretch of time.
        stops: the rising times at which those stretches end. Only layers need them.
        restarts: the rising times, from 0 on, of rough data, after each of which a layer may follow.
        rescaled: returns `errors` against the sizes at the stretches that a mask selects, so that a flux that
            is huge in a layer does not hide its error at later times.
        excluded: windows of time that the method has left out of `errors` itself, as before a blow-up.
        rounding: the error that rounding alone causes.
        spread: the least ratio of a field's variation to its size, as for temperatures in kelvin.
        rate: the factor by which a refinement lowers the error, if the method knows it from these two runs.
        local: whether a large difference is confined to a front, so that the size of the solution is known.
    """

    errors: np.ndarray = attrs.field(converter=np.atleast_1d)
    stops: np.ndarray | None = None
    restarts: np.ndarray | None = None
    rescaled: Callable[[np.ndarray], np.ndarray] | None = None
    excluded: tuple[Interval, ...] = ()
    rounding: float = ROUNDING
    spread: float = 1.0
    rate: float | None = None
    local: bool = False

    @property
    def peak(self) -> float:
        """The largest difference, layers included."""
        peak = float(self.errors.max())
        return math.inf if math.isnan(peak) else max(peak, self.rounding)

    def target(self, tol: float) -> float:
        """Return the error to aim at: below `tol` for a solution that varies little about a large value."""
        return min(tol, max(tol * self.spread, 100 * self.rounding))

    def outside_layers(self, tol: float, share: float) -> tuple[float, tuple[Interval, ...]]:
        """Return the difference outside the layers, and the layers, which take at most `share` of the time.

        A layer runs from a restart to the end of the last stretch near it that misses `tol`.
        """
        stops, restarts = self.stops, self.restarts
        if stops is None or restarts is None or not tol < self.peak < math.inf:
            return self.peak, self.excluded
        restarts = restarts[restarts < stops[-1]]
        latest = np.maximum(np.searchsorted(restarts, np.append(0.0, stops[:-1]), "right") - 1, 0)
        gaps = np.maximum(np.diff(restarts, append=stops[-1]), stops[-1] / max(len(restarts), _MANY_RESTARTS))
        spans = np.minimum(stops[-1], GAPS_IN_SPAN * gaps)
        early = stops - restarts[latest] < share * spans[latest]
        if len(restarts) > _MANY_RESTARTS:  # The initial layer may outlast several gaps.
            early |= stops < share * stops[-1]
        if early.all() or not early.any():
            return self.peak, self.excluded
        errors = self.errors if self.rescaled is None else self.rescaled(~early)
        late = errors[~early].max()
        bad = np.flatnonzero(errors > (tol if late <= tol else _LAYER_CONTRAST * late))
        outside, layers = np.ones(len(stops), bool), []
        for last in bad[np.diff(latest[bad], append=-1) != 0]:
            outside[np.searchsorted(latest, latest[last]) : last + 1] = False
            layers.append((float(restarts[latest[last]]), float(stops[last])))
        return max(float(errors[outside].max()), self.rounding), (*layers, *self.excluded)


@attrs.frozen(eq=False)
class ErrorEstimate:
    """The relative `error` of a run, which holds outside the `layers`, the windows of time after rough data.

    Attributes:
        difference: to the other run, outside the layers.
        rate: the ratio of that difference to the one before; 0 if there was none.
        target: the error that the refinement aims at.
    """

    error: float
    difference: float
    rate: float
    layers: tuple[Interval, ...]
    target: float
    comparison: Comparison

    @property
    def slow(self) -> bool:
        """Whether the error falls only like a power of the resolution."""
        return self.rate > SLOW_RATE


def remaining_error(difference: float, rate: float) -> float:
    """Return the sum of all further differences, ``d r / (1 - r)``, if each is `rate` times the one before.

    With resolutions in a constant ratio that is right for algebraic convergence, and safe for any faster one.

    >>> remaining_error(1e-6, 0.5)
    1e-06
    """
    rate = min(rate, _SLOWEST_RATE)
    return difference * rate / (1 - rate) if rate else 0.0


def compare_fields(fields: Mapping[str, Field], others: Mapping[str, Field]) -> Comparison:
    """Compare fields by their values on a grid that is crowded at the ends, each against its own size."""
    errors = []
    for name, field in fields.items():
        count = min(int(_MOST_SAMPLES ** (1 / max(len(field.ranges), 1))), 1001)
        shares = np.sin(np.linspace(0, np.pi / 2, count)) ** 2
        grid = np.ix_(*(lower + (upper - lower) * shares for lower, upper in field.ranges))
        values = field(*grid)
        errors.append(np.abs(values - others[name](*grid)).max() / (np.abs(values).max() or 1.0))
    return Comparison(np.max(errors))
