"""A system as its PIE and its known functions, ready to be discretized at any degree."""

import itertools
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import sympy

from galerkin.adaptive.data import SCATTER, Datum, Interval
from galerkin.adaptive.timeline import Timeline, survey, timeline
from galerkin.integrators.past import distinct, echoes
from galerkin.matrices.pencil import Matrices, Pencil
from galerkin.methods.pie.corners import corners
from galerkin.signals import Signal
from opvar.expressions import t
from opvar.numerics.bases import BasisName
from pde.conversion import to_pie
from pde.pie import AffineMap, Component, Pie
from pde.system import System

# Every piece of the domain multiplies the unknowns, so data with more corners are left uncut.
_MOST_CUTS = 12
# The degree to begin with where the data give no hint.
_PLAIN_DEGREE = 24
# Up to this degree, smooth data are resolved to this accuracy whatever the tolerance.
_CHEAP_DEGREE, _SMOOTH = 48, 1e-10


_latest: list[tuple[System, Pie]] = []


def plain_pie(system: System) -> Pie:
    """Return the PIE for simulation. The last is kept: choosing the method and solving both need it."""
    for known, pie in _latest:
        if known is system:
            return pie
    pie = to_pie(system, simulation=True)
    _latest[:] = [(system, pie)]
    return pie


class Model:
    """Lists the known functions by their place in the PIE. One that is zero is None.

    Attributes:
        inputs: for each entry of the inputs and then of the boundary data; the history for a delayed entry.
        known, weights: for the left side, the right side and the readout, the known part of each entry and
            the coefficient of each varying part.
        start: for each row, the differentiated quantity at t = 0.
        entries: the entries of the readout.
    """

    def __init__(
        self,
        system: System,
        signals: Mapping[str, Signal],
        t_end: float | None,
        weight: BasisName,
        cuts: Sequence[float] = (),
    ) -> None:
        self.system, self.signals, self.t_end = system, signals, t_end
        pie = plain_pie(system)
        if cuts or not pie.time_invariant:
            pie = to_pie(system, simulation=True, cuts=cuts, t_end=t_end)
        self.pie = pie
        self.pencil = Pencil(pie, weight)
        self.entries = pie.layout.states + pie.layout.outputs
        self.lags = {lag.name: lag for lag in pie.lags}
        boundary = [self._datum("The boundary data", expr, None) for expr in pie.h]
        self.inputs = [self._input(entry) for entry in pie.layout.inputs] + boundary
        sides = [[pie.left], [pie.right], [pie.primary, pie.output]]
        self.known = [
            [datum for each in side for datum in self._rows("The known term", each.known, each)]
            for side in sides
        ]
        self.weights = [
            [Datum("The coefficient", g, self.pencil.domain) for each in side for g, _ in each.varying]
            for side in sides
        ]
        self.start = [] if pie.steady else self._rows("The initial value", pie.start(signals), pie.left)
        if t_end is not None:
            self._place_probes(t_end)

    @classmethod
    def cut_at_corners(
        cls, system: System, signals: Mapping[str, Signal], t_end: float | None, weight: BasisName
    ) -> "Model":
        """Return the model whose domain is also cut where initial data, inputs or callables jump or bend."""
        model = cls(system, signals, t_end, weight)
        cuts = model._corners()
        return cls(system, signals, t_end, weight, cuts) if 0 < len(cuts) <= _MOST_CUTS else model

    @property
    def data(self) -> list[Datum]:
        """All known functions."""
        every = itertools.chain(self.inputs, *self.known, *self.weights, self.start)
        return [datum for datum in every if datum is not None]

    @property
    def has_memory_state(self) -> bool:
        """Whether the PIE may hold a delay's transport state: it has delays, and a derivative in v."""
        return bool(self.pie.delays) and any(
            entry.order and entry.name not in self.system.states for entry in self.pie.layout.fundamental
        )

    @cached_property
    def differentiates_its_past(self) -> bool:
        """Whether an algebraic equation takes the derivative of a delayed value, which nothing integrates."""
        if not self.lags:
            return False
        matrices, columns = self._delayed_columns
        algebraic = abs(matrices.M).sum(axis=1) == 0
        return bool(abs(matrices.left.matrix[:, columns]).sum(axis=1)[algebraic].any())

    @cached_property
    def timeline(self) -> Timeline:
        """The times at which to restart, and the stretches between them."""
        assert self.t_end is not None
        histories = self._histories()
        present = [datum for datum in self.data if all(datum is not history for history, _ in histories)]
        corners = [time for signal in self.signals.values() for time in signal.breaks(self.t_end)]
        breaks, resolved = survey(present, corners, 0.0, self.t_end)
        for history, delay in histories:
            # Shifted by its delay, a history is a known input.
            stop = min(delay, self.t_end)
            shifted = Datum(history.name, history.expr.subs(t, t - delay), history.domain)
            own_breaks, own = survey([shifted], (), 0.0, stop)
            breaks, resolved = breaks + own_breaks, resolved + own
        if self.pie.delays:
            delays = [float(delay) for delay in self.pie.delays]
            breaks += echoes([0.0, *breaks], delays, self.t_end, smoothing=self._delays_smooth())
        return timeline(breaks, resolved, self.t_end)

    def first_degree(self, tol: float) -> int:
        """Return a degree of the fundamental state at which the data are resolved, where they are smooth."""

        def needed(accuracy: float) -> int:
            degrees = [datum.degree(accuracy) for datum in self.data]
            return max([10, *(_PLAIN_DEGREE if degree is None else degree for degree in degrees)])

        # A start that is cut off early looks rough, and the short steps for its layer cost more than degree.
        return max(needed(0.1 * tol), min(needed(_SMOOTH), _CHEAP_DEGREE))

    def initial(self, name: str) -> Datum | None:
        """Return a state's own initial data, if it has any."""
        expr = self.system.initial.get((name, 0))
        return None if expr is None else Datum(f"{name} at t = 0", expr, self.pencil.domain)

    def _datum(self, name: str, expr: sympy.Expr, domain: Interval | None) -> Datum | None:
        return None if expr == 0 else Datum(name, expr, domain)

    def _rows(self, name: str, exprs: tuple[sympy.Expr, ...], of: AffineMap) -> list[Datum | None]:
        space = of.state.range
        domains = [None] * space.finite + [self.pencil.domain] * space.functions
        exprs = exprs or (sympy.S.Zero,) * len(domains)
        return [self._datum(name, e, domain) for e, domain in zip(exprs, domains, strict=True)]

    def _input(self, entry: Component) -> Datum | None:
        if entry.name in self.lags:
            name, expr = f"The history of {entry.name}", self.lags[entry.name].history
        else:
            name, expr = f"The input {entry.name}", self.signals[entry.name].expr
        return self._datum(name, expr, piece_of(entry))

    def _histories(self) -> list[tuple[Datum, float]]:
        pairs = zip(self.pie.layout.inputs, self.inputs, strict=False)
        return [
            (d, float(self.lags[e.name].delay)) for e, d in pairs if d is not None and e.name in self.lags
        ]

    def _delays_smooth(self) -> bool:
        """Whether a kink comes back smoother: not if a delayed value is differentiated or passed on."""
        matrices, columns = self._delayed_columns
        algebraic = not abs(matrices.M).sum(axis=1).all()
        passed_on = any(abs(rows.matrix[:, columns]).sum() for rows in (matrices.left, matrices.readout))
        return not (passed_on or (algebraic and columns))

    @cached_property
    def _delayed_columns(self) -> tuple[Matrices, list[int]]:
        matrices = self.pencil.at(4)
        entries = zip(self.pie.layout.inputs, matrices.inputs, strict=False)
        return matrices, [column for entry, index in entries if entry.name in self.lags for column in index]

    def _place_probes(self, t_end: float) -> None:
        moving = [datum for datum in self.data if datum.in_space and datum.in_time]
        for datum in moving:
            datum.probe_times = np.concatenate([t_end * SCATTER, self.timeline.middles])
        for history, delay in self._histories():
            history.probe_times = -delay * SCATTER

    def _corners(self) -> list[float]:
        """Return the places, in the system's own x, where known functions jump or bend at all times."""
        pieces = list(dict.fromkeys(filter(None, map(piece_of, self.pie.layout.fundamental))))
        lower, upper = self.pencil.domain
        found = [corner for datum in self.inputs if datum for corner in corners(datum)]
        for rows in (self.known[1], self.start) if pieces else ():
            for datum, (a, b) in zip(rows[self.pie.T.range.finite :], itertools.cycle(pieces)):
                stretched = corners(datum) if datum else []
                found += [a + (b - a) * (corner - lower) / (upper - lower) for corner in stretched]
        if not found:
            return []
        cuts, near = [a for a, _ in pieces[1:]] + [lower, upper], 1e-7 * (upper - lower)
        known = len(cuts)
        for corner in distinct(found, lower, upper):
            if min(abs(corner - cut) for cut in cuts) > near:
                cuts.append(float(f"{corner:.13g}"))
        return cuts[known:]


def piece_of(entry: Component) -> Interval | None:
    """Return the ends of an entry's piece of the domain, or None if the entry is finite."""
    return None if entry.piece is None else (float(entry.piece[0]), float(entry.piece[1]))
