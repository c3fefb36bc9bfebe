"""A PIE with its known functions, ready to be discretized at any degree."""

import itertools
import math
from collections.abc import Mapping
from functools import cached_property, lru_cache

import numpy as np
import sympy

from galerkin.adaptive.data import KnownFunction
from galerkin.adaptive.timeline import Timeline, probe_segments, survey, timeline
from galerkin.fields import Interval
from galerkin.integrators.past import distinct, echoes
from galerkin.matrices.pencil import Matrices
from galerkin.methods.pie.problem import PieProblem
from galerkin.signals import Signal
from opvar.expressions import t, x
from opvar.expressions.features import breakpoints, bump_edges
from opvar.numerics import EPS
from opvar.numerics.bases import BasisName
from pde.pie_parts import AffineMap, Component

# Every piece of the domain multiplies the unknowns, so data with more break points are left uncut.
_MOST_CUTS = 12
# Cuts closer than this share of the domain are one.
_SAME_CUT = 1e-7
# A bump that one polynomial of this degree resolves is not worth two more pieces.
_AFFORDABLE_DEGREE = 400
# The least degree to begin with, and that where the data are not smooth.
_LOW_DEGREE, _ROUGH_DEGREE = 10, 24
# Up to this degree, smooth data are resolved to this accuracy whatever the tolerance.
_CHEAP_DEGREE, _SMOOTH = 48, 1e-10
# Growing modes are looked for ahead of the runs among at most this many unknowns.
_FINEST_SIZE, _LAYER_DEGREE = 256, 4


class PieModel:
    """Lists the known functions by their place in the PIE. One that is zero is None.

    Attributes:
        inputs: for each entry of the inputs and then of the boundary data; the history for a delayed entry.
        known, weights: for the left side, the right side and the readout, the known part of each entry and
            the coefficient of each varying part.
        start: for each row, the differentiated quantity at t = 0.
        data: all of those.
        entries: the entries of the readout. For a PIE without a system the fundamental state is among them.
    """

    def __init__(
        self, problem: PieProblem, signals: Mapping[str, Signal], t_end: float | None, weight: BasisName
    ) -> None:
        self.problem, self.signals, self.t_end = problem, signals, t_end
        self.pie = pie = problem.pie
        self.pencil = problem.pencil(weight)
        self.entries = pie.layout.states + pie.layout.outputs
        self.lags = {lag.name: lag for lag in pie.lags}
        boundary = [self._function("The boundary data", expr, None) for expr in pie.h]
        self.inputs = [self._input(entry) for entry in pie.layout.inputs] + boundary
        sides = [[pie.left], [pie.right], [pie.primary, pie.output]]
        self.known = [
            [datum for each in side for datum in self._rows("The known term", each.known, each)]
            for side in sides
        ]
        self.weights = [
            [
                problem.known("The coefficient", g, self.pencil.domain)
                for each in side
                for g, _ in each.varying
            ]
            for side in sides
        ]
        self.start = [] if pie.steady else self._rows("The initial value", problem.start(signals), pie.left)
        every = itertools.chain(self.inputs, *self.known, *self.weights, self.start)
        self.data = [datum for datum in every if datum is not None]
        if t_end is not None and any(datum.in_space and datum.in_time for datum in self.data):
            self._place_probes(t_end)

    @classmethod
    def with_cuts(
        cls, problem: PieProblem, signals: Mapping[str, Signal], t_end: float | None, weight: BasisName
    ) -> "PieModel":
        """Return the model whose domain is also cut where initial data, inputs or callables jump or bend."""
        model = cls(problem.converted(t_end), signals, t_end, weight)
        cuts = model._cuts() if problem.system is not None else []
        return (
            cls(problem.converted(t_end, cuts), signals, t_end, weight)
            if 0 < len(cuts) <= _MOST_CUTS
            else model
        )

    @cached_property
    def has_memory_state(self) -> bool:
        """Whether the PIE may hold a delay's transport state, which the readout does not show."""
        layout = self.pie.layout
        states = {entry.name for entry in layout.states}
        return bool(self.pie.delays) and any(e.order and e.name not in states for e in layout.fundamental)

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
        given = [time for signal in self.signals.values() for time in signal.breaks(self.t_end)]
        breaks, resolved = survey(present, given, 0.0, self.t_end)
        for history, delay in histories:
            # Shifted by its delay, a history is a known input.
            stop = min(delay, self.t_end)
            shifted = KnownFunction(history.name, history.expr.subs(t, t - delay), history.domain)
            if shifted.in_space and shifted.in_time:
                shifted.search(0.0, stop)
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
            return max([_LOW_DEGREE, *(_ROUGH_DEGREE if degree is None else degree for degree in degrees)])

        # A start that is cut off early looks rough, and the short steps for its layer cost more than degree.
        degree = needed(0.1 * tol)
        return degree if 0.1 * tol <= _SMOOTH else max(degree, min(needed(_SMOOTH), _CHEAP_DEGREE))

    def finest_degree(self) -> int:
        """Return a degree that holds the smooth data to rounding, and a mode that is bound to an end."""
        # exp(-kappa x) needs a degree of about the root of kappa times the digits wanted.
        layer = int(_LAYER_DEGREE * math.sqrt(self.problem.steepness))
        most = _FINEST_SIZE // max(self.pencil.functions, 1)
        return min(max([layer, *(datum.degree(4 * EPS) or 0 for datum in self.data)]), most)

    def state_degree(self, degree: int) -> int:
        """Return the degree of the states when the fundamental state has the given one."""
        return degree + self.pencil.order if self.pencil.functions else 0

    def initial(self, name: str) -> KnownFunction | None:
        """Return the initial data of a state, if the user gave them."""
        system, pieces = self.problem.system, [piece_of(e) for e in self.entries if e.name == name]
        if system is None:
            is_left = self.pie.primary is self.pie.left and name in (names := [e.name for e in self.entries])
            return self.start[names.index(name)] if is_left and names.index(name) < len(self.start) else None
        expr = system.initial.get((name, 0))
        domain = (pieces[0][0], pieces[-1][1]) if pieces and pieces[0] and pieces[-1] else None
        return None if expr is None else KnownFunction(f"{name} at t = 0", expr, domain)

    def _function(self, name: str, expr: sympy.Expr, domain: Interval | None) -> KnownFunction | None:
        return None if expr.is_Number and not expr else self.problem.known(name, expr, domain)

    def _rows(self, name: str, exprs: tuple[sympy.Expr, ...], of: AffineMap) -> list[KnownFunction | None]:
        space = of.state.range
        domains = [None] * space.finite + [self.pencil.domain] * space.functions
        exprs = exprs or (sympy.S.Zero,) * len(domains)
        return [self._function(name, e, domain) for e, domain in zip(exprs, domains, strict=True)]

    def _input(self, entry: Component) -> KnownFunction | None:
        if entry.name in self.lags:
            return self._function(
                f"The history of {entry.name}", self.lags[entry.name].history, piece_of(entry)
            )
        expr = self.signals[entry.name].expr
        return None if expr == 0 else KnownFunction(f"The input {entry.name}", expr, piece_of(entry))

    def _histories(self) -> list[tuple[KnownFunction, float]]:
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
        pasts = {id(history): (-delay, 0.0) for history, delay in self._histories()}
        for datum in self.data:
            if datum.in_space and datum.in_time:
                datum.search(*pasts.get(id(datum), (0.0, t_end)))
        probe_segments((datum for datum in self.data if id(datum) not in pasts), self.timeline)

    def _cuts(self) -> list[float]:
        """Return the places, in the system's own x, where known functions jump or bend at all times."""
        if all(datum.plain_in_space for datum in self.data):
            return []
        lower, upper = self.pencil.domain
        pieces = list(map(piece_of, self.pie.layout.fundamental))
        found = [place for datum in self.inputs if datum for place in _break_points(datum)]
        for datum, piece in (
            *zip(self.known[1], pieces, strict=True),
            *zip(self.start, pieces, strict=False),
        ):
            if datum and piece:
                a, b = piece
                found += [a + (b - a) * (place - lower) / (upper - lower) for place in _break_points(datum)]
        cuts = sorted({end for piece in pieces if piece for end in piece} | {lower, upper})
        known = len(cuts)
        for place in distinct(found, lower, upper):
            if min(abs(place - cut) for cut in cuts) > _SAME_CUT * (upper - lower):
                cuts.append(float(f"{place:.13g}"))
        return cuts[known:]


def _break_points(datum: KnownFunction) -> list[float]:
    """Return the places at which it jumps or bends at all times, and the edges of its narrow bumps."""
    if datum.plain_in_space or datum.domain is None:
        return []
    hidden, length = datum.shape.singularities, np.ptp(datum.domain)
    if hidden and datum.in_time:
        # A kink that moves is somewhere else at other times.
        again = datum.resolved_at(0.97 * datum.probe_times).singularities
        hidden = [c for c in hidden if np.isclose(c, again, rtol=0, atol=1e-8 * length).any()]
    degree = datum.degree(1e-12)
    edges = (
        []
        if degree is not None and degree <= _AFFORDABLE_DEGREE
        else bump_edges(datum.expr, x, *datum.domain)
    )
    return [*breakpoints(datum.expr, x, *datum.domain), *hidden, *edges]


def piece_of(entry: Component) -> Interval | None:
    """Return the ends of an entry's piece of the domain, or None if the entry is finite."""
    return None if entry.piece is None else _as_floats(entry.piece)


@lru_cache(maxsize=256)
def _as_floats(ends: tuple[sympy.Expr, sympy.Expr]) -> Interval:
    return float(ends[0]), float(ends[1])
