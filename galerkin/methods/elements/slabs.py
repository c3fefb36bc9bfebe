"""The steps of one march as space-time slabs: their fields, and their error against another march."""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import attrs
import numpy as np

from galerkin.adaptive.estimate import Comparison
from galerkin.adaptive.protocol import Run
from galerkin.chebyshev_field import ChebyshevField, grouped
from galerkin.errors import GalerkinError
from galerkin.fields import Field, Interval
from galerkin.methods.elements.growth import GrowthRecord
from galerkin.methods.elements.layers import LayerSource
from galerkin.methods.elements.mesh import polynomials
from galerkin.methods.elements.model import EquationGraph
from galerkin.methods.elements.semidiscrete import ElementDae


class Slab(NamedTuple):
    """One step.

    Attributes:
        edges, last_edges: at the start and at the end; they differ if the elements move.
        series: for each quantity, the factors ``[element, i, j]`` of ``T_i(x) T_j(t)``.
        sizes, errors: for each quantity, its largest modulus and the error that the step itself shows.
    """

    start: float
    stop: float
    edges: np.ndarray
    last_edges: np.ndarray
    degrees: np.ndarray
    series: list[np.ndarray]
    sizes: np.ndarray
    errors: np.ndarray

    def at(self, time: float) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the edges, and the series in x, ``[element, i]``, of each quantity."""
        share = np.array((time - self.start) / ((self.stop - self.start) or 1))
        in_time = polynomials(share, self.series[0].shape[2])
        return self.edges + share * (self.last_edges - self.edges), [each @ in_time for each in self.series]


def opening(space: ElementDae, state: np.ndarray) -> Slab:
    """Return the states at t = 0 as a slab of no length."""
    mesh, values = space.mesh, space.split(state)
    starts = [values[each.node] for each in space.model.shown_states]
    series = [mesh.series(each) if each.shape[1] > 1 else each.copy() for each in starts]
    return Slab(0.0, 0.0, mesh.edges, mesh.edges, mesh.degrees, series, np.zeros(0), np.zeros(0))


@attrs.frozen(eq=False, kw_only=True)
class ElementRun(Run):
    """The steps that were kept. Its fields are built only for the run that is `published`.

    Attributes:
        scales: what the errors of each quantity are relative to.
        opening: the initial data as given, as a slab of no length.
        final: the discretization and the state at the end.
        growth: the growing modes that were found.
        sources: the edges from which layers spread, each with a direction.
    """

    slabs: Sequence[Slab]
    scales: np.ndarray
    opening: Slab | None = None
    final: tuple[ElementDae, np.ndarray] | None = None
    sources: frozenset[LayerSource] = frozenset()
    growth: GrowthRecord | None = None

    @property
    def tol(self) -> float:
        return self.resolution.tol

    @property
    def over_budget(self) -> bool:
        return self.stopped is not None and self.stopped.over_budget

    @cached_property
    def stops(self) -> np.ndarray:
        return np.array([slab.stop for slab in self.slabs])

    def may_magnify(self, factor: float) -> bool:
        """Whether its growing modes may multiply an error by more than this."""
        return self.growth is not None and self.growth.folds > math.log(factor)

    def slab_at(self, time: float) -> Slab:
        return self.slabs[int(np.searchsorted(self.stops[:-1], time))]

    def published(self, model: EquationGraph, rough_times: Sequence[Interval]) -> dict[str, Field]:
        """Return each state and output."""
        return {each.name: self._field(model, k, rough_times) for k, each in enumerate(model.quantities)}

    def _field(self, model: EquationGraph, k: int, rough_times: Sequence[Interval]) -> Field:
        node, slabs = model.quantities[k].node, list(self.slabs)
        places = partial(model.problem.places, model.quantities[k].name)
        if model.problem.steady:
            series = slabs[0].series[k][..., 0]
            if node.in_space:
                return ChebyshevField.of_space(places(slabs[0].edges), series)
            return ChebyshevField.constant(series.item())
        if self.opening and node in model.evolving:
            slabs.insert(0, self.opening)
        times, pieces = [0.0, *(slab.stop for slab in slabs)], [slab.series[k] for slab in slabs]
        if not node.in_space:
            return ChebyshevField.of_time(times, [each[0, 0] for each in pieces], rough_times=rough_times)
        edges = [places(slab.edges) for slab in slabs]
        if all(slab.last_edges is slab.edges for slab in slabs):
            return ChebyshevField.from_slabs(times, edges, pieces, rough_times=rough_times)
        return MovingField(
            variables=("x", "t"),
            ranges=(places(model.problem.domain), (0.0, times[-1])),
            rough_times=rough_times,
            times=itertools.pairwise(times),
            breaks=edges,
            last_breaks=[places(slab.last_edges) for slab in slabs],
            coefficients=[each[None] for each in pieces],
        )


# Where each element is sampled: irregularly, and inside it, as a function may jump at an edge.
_SHARES = np.array([0.001, 0.06, 0.19, 0.37, 0.54, 0.73, 0.91, 0.999])
# When a step is sampled: at its start, where it is least accurate, and near its middle.
_TIME_SHARES = (1e-3, 0.57)
# Before a blow-up a small error in time is a large one in value, so the estimate leaves out this last share.
BEFORE_BLOW_UP = 0.01
# With fewer steps than this, each is sampled at both times.
_FEW_STEPS = 8
# A step that damps the error of the one before starts with this share of it, up to this multiple of its own.
_INHERITED, _MOST_INHERITED = 0.1, 8
# A peak is out of the ordinary if it is between these multiples of the usual size. Beyond, that has decayed.
_SWOLLEN = (10, 1e6)


def differences(run: ElementRun, other: ElementRun) -> np.ndarray:
    """Return ``[slab, quantity]``: the largest difference at a time in each slab, and at the end."""
    found = np.zeros((len(run.slabs), len(run.scales)))
    in_turn = itertools.cycle(_TIME_SHARES)
    for k, slab in enumerate(run.slabs):
        # Among many like steps, one time in each is enough.
        growing = k < 3 or slab.stop - slab.start > 2 * (slab.start - run.slabs[k - 1].start)
        own = next(in_turn)
        shares = _TIME_SHARES if growing or len(run.slabs) < _FEW_STEPS else (own,)
        for share in shares + (1.0,) * (slab is run.slabs[-1]):
            time = slab.start + share * (slab.stop - slab.start)
            gaps = (
                _gaps(slab, other.slab_at(time), time)
                if time <= other.stops[-1] * (1 + 1e-15)
                else slab.sizes
            )
            found[k] = np.maximum(found[k], gaps)
    return found


def _gaps(slab: Slab, other: Slab, time: float) -> list[float]:
    edges, ours = slab.at(time)
    their_edges, theirs = other.at(time)
    widths = np.diff(edges)[:, None]
    owners = np.searchsorted(their_edges[1:-1], edges[:-1, None] + widths * _SHARES)
    shares = ((edges[:-1, None] - their_edges[owners]) + widths * _SHARES) / np.diff(their_edges)[owners]
    our_basis, their_basis = (
        polynomials(_SHARES, slab.degrees.max() + 1),
        polynomials(shares, other.degrees.max() + 1),
    )
    return [
        np.abs(a @ our_basis.T - (b[owners] * their_basis).sum(axis=2) if a.size > 1 else a - b).max()
        for a, b in zip(ours, theirs, strict=True)
    ]


def compared(run: ElementRun, gaps: np.ndarray, restarts: np.ndarray, tol: float) -> Comparison:
    """Return the larger of each step's local error and of the `gaps` that count as its error."""
    starts, sizes = np.array([slab.start for slab in run.slabs]), np.array([slab.sizes for slab in run.slabs])
    local = np.array([slab.errors for slab in run.slabs])
    local[1:] = np.maximum(local[1:], np.minimum(_MOST_INHERITED * local[1:], _INHERITED * local[:-1]))
    errors, peaks = np.maximum(local, gaps), sizes.max(axis=0)
    final = (starts > (1 - BEFORE_BLOW_UP) * run.stops[-1]) & (run.stopped is not None)

    def relative(settled: np.ndarray) -> np.ndarray:
        """A flux that is huge in a layer, or a state before its blow-up, must not set the usual scale."""
        usual = sizes[settled & ~final].max(axis=0, initial=0)
        swollen = (
            (peaks > _SWOLLEN[0] * usual)
            & (_SWOLLEN[1] * usual > peaks * (run.stopped is None))
            & (run.scales <= peaks)
        )
        return (errors / np.where(swollen, np.maximum(usual, sizes), run.scales)).max(axis=1)

    everywhere = relative(~final)
    excluded: tuple[Interval, ...] = ()
    if (bad := final & (everywhere > max(tol, 3 * everywhere[~final].max(initial=0)))).any():
        errors[bad.argmax() :] = 0
        everywhere, excluded = relative(~final), ((float(starts[bad.argmax()]), float(run.stops[-1])),)
    if run.stops[-1] == 0:
        return Comparison(everywhere)
    return Comparison(everywhere, run.stops, restarts, relative, excluded)


def _arrays(items: Any) -> tuple[np.ndarray, ...]:
    return tuple(np.asarray(item, float) for item in items)


@attrs.frozen(eq=False, repr=False, kw_only=True)
class MovingField(ChebyshevField):
    """A Chebyshev field whose edges move at constant speed in each run, from `breaks` to `last_breaks`."""

    last_breaks: tuple[np.ndarray, ...] = attrs.field(converter=_arrays)

    @last_breaks.validator
    def _check_motion(self, _: Any, last_breaks: tuple[np.ndarray, ...]) -> None:
        alike = [each.shape for each in last_breaks] == [each.shape for each in self.breaks]
        rising = alike and all(np.isfinite(each).all() and (np.diff(each) > 0).all() for each in last_breaks)
        if len(self.variables) != 2 or not rising:
            raise GalerkinError("A moving field of x and t needs rising last edges, one for each first edge.")

    def _evaluate(self, *points: np.ndarray) -> np.ndarray:
        x, t = np.broadcast_arrays(*points)
        origins, times = x.flatten(), t.ravel()
        for run, chosen in grouped(np.searchsorted([each[0] for each in self.times[1:]], times)):
            origins[chosen] = self._origins(run, origins[chosen], times[chosen])
        return self._at_pairs(origins, times).reshape(x.shape)

    def _origins(self, run: int, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Return where the points of the mesh that are at x at the time t were when the run began."""
        first, (start, stop) = self.breaks[run], self.times[run][[0, -1]]
        moves = self.last_breaks[run] - first
        if not moves.any():
            return x
        shares = (t - start) / ((stop - start) or 1)
        own = sum(
            (x > edge + shares * move for edge, move in zip(first[1:-1], moves[1:-1], strict=True)), 0 * x
        )
        left, right = own.astype(int), own.astype(int) + 1
        stretch = 1 + shares * (moves[right] - moves[left]) / (first[right] - first[left])
        return first[left] + (x - first[left] - shares * moves[left]) / stretch

    def _samples(self, variable: str) -> np.ndarray:
        lower, upper = self.ranges[self.variables.index(variable)]
        # A front is anywhere on its way, not only where the edges were.
        return np.union1d(
            super()._samples(variable), np.linspace(lower, upper, 2001 if variable != "t" else 201)
        )
