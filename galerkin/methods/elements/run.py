"""The record of one march, or of one steady solve."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from galerkin.chebyshev_field import ChebyshevField
from galerkin.fields import Field, Interval
from galerkin.methods.elements.element import polynomials
from galerkin.methods.elements.horizon import Source
from galerkin.methods.elements.model import Model
from galerkin.methods.elements.moving_field import MovingField
from galerkin.methods.elements.semidiscrete import Semidiscrete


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


def opening(space: Semidiscrete, state: np.ndarray) -> Slab:
    """Return the states at t = 0 as a slab of no length."""
    mesh, values = space.mesh, space.split(state)
    starts = [values[each.node] for each in space.model.shown_states]
    series = [mesh.series(each) if each.shape[1] > 1 else each.copy() for each in starts]
    return Slab(0.0, 0.0, mesh.edges, mesh.edges, mesh.degrees, series, np.zeros(0), np.zeros(0))


class Stopped(Exception):
    """The argument is the Halt."""


class Halt(NamedTuple):
    """Why a run ended early. If `exhausted`, a looser tolerance may get further."""

    time: float
    message: str
    exhausted: bool = False


@attrs.frozen(eq=False)
class Run:
    """The steps that were kept, and why they end early if they do.

    Attributes:
        scales: what the errors of each quantity are relative to.
        work: in nominal seconds.
        opening: the initial data as given, as a slab of no length.
        sources: the edges from which layers spread, each with a direction.
    """

    slabs: Sequence[Slab]
    tol: float
    scales: np.ndarray
    work: float
    halt: Halt | None = None
    opening: Slab | None = None
    final: tuple[Semidiscrete, np.ndarray] | None = None
    sources: frozenset[Source] = frozenset()

    @cached_property
    def stops(self) -> np.ndarray:
        return np.array([slab.stop for slab in self.slabs])

    def slab_at(self, time: float) -> Slab:
        return self.slabs[int(np.searchsorted(self.stops[:-1], time))]

    def first_step(self, origin: float, tol: float) -> float | None:
        """Return a step for a tighter run to try at a restart, if layers start there."""
        if not (self.sources and self.slabs and tol < self.tol and origin < self.stops[-1]):
            return None
        slab = self.slabs[int(self.stops.searchsorted(origin, "right"))]
        return (slab.stop - slab.start) * (tol / self.tol) ** 0.4

    def fields(self, model: Model, rough_times: Sequence[Interval]) -> dict[str, Field]:
        """Return each state and output."""
        return {each.name: self._field(model, k, rough_times) for k, each in enumerate(model.quantities)}

    def _field(self, model: Model, k: int, rough_times: Sequence[Interval]) -> Field:
        node, slabs = model.quantities[k].node, list(self.slabs)
        if model.problem.steady:
            series = slabs[0].series[k][..., 0]
            if node.in_space:
                return ChebyshevField.of_space(slabs[0].edges, series)
            return ChebyshevField.constant(series.item())
        if self.opening and node in model.evolving:
            slabs.insert(0, self.opening)
        times, pieces = [0.0, *(slab.stop for slab in slabs)], [slab.series[k] for slab in slabs]
        if not node.in_space:
            return ChebyshevField.of_time(times, [each[0, 0] for each in pieces], rough_times=rough_times)
        edges = [slab.edges for slab in slabs]
        if all(slab.last_edges is slab.edges for slab in slabs):
            return ChebyshevField.from_slabs(times, edges, pieces, rough_times=rough_times)
        return MovingField(
            variables=("x", "t"),
            ranges=(model.problem.domain, (0.0, times[-1])),
            rough_times=rough_times,
            times=itertools.pairwise(times),
            breaks=edges,
            last_breaks=[slab.last_edges for slab in slabs],
            coefficients=[each[None] for each in pieces],
        )
