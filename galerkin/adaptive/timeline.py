"""Where in time the data jump, bend or change quickly, so that no step passes over any of it."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import attrs
import numpy as np

from galerkin.adaptive.data import KnownFunction
from galerkin.errors import GalerkinError
from galerkin.integrators.past import distinct
from galerkin.integrators.problem import Segment
from opvar.expressions import t
from opvar.expressions.features import breakpoints
from opvar.numerics.piecewise import Piecewise, resolve

# One step sees everything in a series of this length, even if it takes shorter ones to resolve it.
_SEEN_BY_A_STEP = 20
_MOST_PIECES = 20000


@attrs.frozen(eq=False)
class Timeline:
    """``restarts`` are 0 and the times of jumps and kinks; each is the start of one of the ``segments``."""

    restarts: np.ndarray
    segments: tuple[Segment, ...]
    singular_start: bool = False

    @property
    def middles(self) -> np.ndarray:
        """The middles of the segments, or of two dozen of them that are evenly spread."""
        spread = self.segments[:: len(self.segments) // 24 + 1]
        return np.array([(each.start + each.stop) / 2 for each in spread])


def survey(
    data: Iterable[KnownFunction], known: Iterable[float], lower: float, upper: float
) -> tuple[list[float], list[Piecewise]]:
    """Return the times of the jumps and kinks of the data, and those that vary quickly, resolved."""
    known = list(known)
    breaks, resolved = [*known], []
    quick = (datum for datum in data if datum.in_time and not datum.is_slowly_varying(t, lower, upper))
    for datum in {datum.expr: datum for datum in quick}.values():
        own = breakpoints(datum.expr, t, lower, upper) + known * datum.opaque
        pieces = resolve(
            datum.in_time_at_probes,
            (lower, upper),
            breaks=own,
            bumps=datum.bumps(t, lower, upper),
            name=datum.name,
            most_pieces=_MOST_PIECES,
            error=GalerkinError,
        )
        breaks += own if datum.entire else [*own, *_singularities(datum, pieces, own)]
        resolved.append(pieces)
    return breaks, resolved


def probe_segments(data: Iterable[KnownFunction], line: Timeline) -> None:
    """Have the functions of space and time examined in the middle of the segments too."""
    for datum in data:
        if datum.in_space and datum.in_time:
            datum.probe_times = np.append(datum.probe_times, line.middles)


def timeline(breaks: Sequence[float], resolved: Sequence[Piecewise], t_end: float) -> Timeline:
    """Cut (0, t_end) at the breaks, and wherever the data need much shorter steps than elsewhere."""
    if len(breaks) == len(resolved) == 0:
        return Timeline(np.zeros(1), (Segment(0.0, float(t_end)),))
    restarts = np.append(0.0, distinct(breaks, 0.0, t_end))
    pieces = [(each.edges, _steps_per_time(each)) for each in resolved]
    busy = [edge for edges, rates in pieces for edge in (*edges[:-1][rates > 0], *edges[1:][rates > 0])]
    segments: list[Segment] = []
    for start, stop in itertools.pairwise([*restarts, t_end]):
        edges = np.concatenate([[start], distinct(busy, start, stop), [stop]])
        middles = (edges[:-1] + edges[1:]) / 2
        rates = np.zeros(len(middles))
        for own_edges, own_rates in pieces:
            rates = np.maximum(rates, own_rates[np.searchsorted(own_edges[1:-1], middles)])
        segments += _even_segments(edges, rates)
    return Timeline(restarts, tuple(segments), any(each.edges[1] < 1e-9 * t_end for each in resolved))


def _steps_per_time(pieces: Piecewise) -> np.ndarray:
    """Return how densely each piece must be visited. A tail near rounding, as at a kink, does not count."""
    sizes = [np.abs(series).max(axis=1) for series in pieces.series]
    floor = 1e-12 * max(each.max() for each in sizes)
    lengths = np.array([np.flatnonzero(each > floor).max(initial=0) + 1 for each in sizes])
    return lengths // _SEEN_BY_A_STEP / np.diff(pieces.edges)


def _even_segments(edges: np.ndarray, rates: np.ndarray) -> Iterator[Segment]:
    """Keep a stretch whole, as equal steps share their factors, unless that wastes many steps."""
    steps = rates.max() * (edges[-1] - edges[0])
    if len(rates) == 1 or steps <= 8 + 3 * rates @ np.diff(edges):
        yield Segment(float(edges[0]), float(edges[-1]), 1 << math.ceil(math.log2(max(steps, 1)) - 1e-9))
    else:
        half = len(rates) // 2
        yield from _even_segments(edges[: half + 1], rates[:half])
        yield from _even_segments(edges[half:], rates[half:])


def _singularities(datum: KnownFunction, pieces: Piecewise, known: Sequence[float]) -> list[float]:
    """Return the places that bisection has closed in on. For a jump, a time just before it."""
    edges, widths = pieces.edges, np.diff(pieces.edges)
    given = np.isin(edges, [edges[0], *known, edges[-1]])
    found = []
    for k in np.flatnonzero(~given[:-1] & ~given[1:]):
        narrowest = widths[k - 1] > widths[k] <= widths[k + 1]
        if narrowest and 16 * widths[k] < widths[max(k - 8, 0) : k + 9].max():
            times = np.linspace(edges[k], edges[k + 2], 257)
            changes = np.abs(np.diff(datum.in_time_at_probes(times), axis=0)).max(axis=1)
            found.append(float(times[changes.argmax()]))
    return found
