"""The record of one march, or of one steady solve."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from galerkin.chebyshev_field import ChebyshevField
from galerkin.elements.element import polynomials
from galerkin.elements.model import Model
from galerkin.elements.semidiscrete import Semidiscrete
from galerkin.fields import Field, Interval


class Slab(NamedTuple):
    """One step.

    Attributes:
        series: for each quantity, the factors ``[element, i, j]`` of ``T_i(x) T_j(t)``.
        sizes, errors: for each quantity, its largest modulus and the error that the step itself shows.
    """

    start: float
    stop: float
    edges: np.ndarray
    degrees: np.ndarray
    series: list[np.ndarray]
    sizes: np.ndarray
    errors: np.ndarray

    def profiles(self, time: float) -> list[np.ndarray]:
        """Return the series in x, ``[element, i]``, of each quantity."""
        share = np.array((time - self.start) / ((self.stop - self.start) or 1))
        in_time = polynomials(share, self.series[0].shape[2])
        return [each @ in_time for each in self.series]


class Halt(NamedTuple):
    """Why a run ended early. If `exhausted`, a looser tolerance may get further."""

    time: float
    message: str
    exhausted: bool = False


@attrs.frozen(eq=False)
class Run:
    """Attributes:
    scales: what the errors of each quantity are relative to.
    work: in nominal seconds.
    opening: the initial data as given, as a slab of no length.
    """

    slabs: Sequence[Slab]
    tol: float
    scales: np.ndarray
    work: float
    halt: Halt | None = None
    opening: Slab | None = None
    final: tuple[Semidiscrete, np.ndarray] | None = None

    @cached_property
    def stops(self) -> np.ndarray:
        return np.array([slab.stop for slab in self.slabs])

    def slab_at(self, time: float) -> Slab:
        return self.slabs[int(np.searchsorted(self.stops[:-1], time))]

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
        return ChebyshevField.from_slabs(
            times, [slab.edges for slab in slabs], pieces, rough_times=rough_times
        )
