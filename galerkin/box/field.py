"""The field that is a tensor Chebyshev series on each cell of a box, and on each step in time."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from galerkin.box.axes import AxisMesh, contract
from galerkin.chebyshev_field import ChebyshevField
from galerkin.errors import GalerkinError
from galerkin.fields import Field, Interval
from opvar.numerics.chebyshev import CHUNK, chebyshev_table
from opvar.numerics.piecewise import locate


def _arrays(items: Any) -> tuple[np.ndarray, ...]:
    return tuple(map(np.asarray, items))


def series_table(edges: np.ndarray, degrees: Sequence[int], points: np.ndarray) -> np.ndarray:
    """Return the matrix from the Chebyshev series of one cell after another to values at the points."""
    cells, local = locate(edges, points)
    if len(degrees) == 1:
        return chebyshev_table(local, degrees[0] + 1)
    tables = [chebyshev_table(local, degree + 1) * (cells == k)[:, None] for k, degree in enumerate(degrees)]
    return np.hstack(tables)


def sample_points(edges: Sequence[float], degrees: Sequence[int], density: float = 1.0) -> np.ndarray:
    """Return the extreme points of each cell's polynomials, at a multiple of their number."""
    parts = [
        lower + (upper - lower) * np.sin(np.linspace(0, np.pi / 2, int(density * degree) + 2)) ** 2
        for lower, upper, degree in zip(edges, edges[1:], degrees, strict=False)
    ]
    return np.unique(np.clip(np.concatenate(parts), edges[0], edges[-1]))


@attrs.frozen(eq=False, repr=False, kw_only=True)
class BoxField(Field):
    """A piecewise polynomial in several space variables, and perhaps in time.

    Attributes:
        edges, degrees: those of the cells along each space variable.
        times: the edges of the steps. The first step may have no length, to hold rough initial data.
        coefficients: ``[step, j, i_0, i_1, ...]``, the factors of ``T_j(t)``. Each index i runs through the
            Chebyshev series of one cell after another. A steady field has one step, of degree 0.
    """

    edges: tuple[np.ndarray, ...] = attrs.field(converter=_arrays)
    degrees: tuple[np.ndarray, ...] = attrs.field(converter=_arrays)
    times: np.ndarray = attrs.field(converter=np.asarray)
    coefficients: np.ndarray = attrs.field(converter=np.asarray)

    @coefficients.validator
    def _check_mesh(self, _: Any, coefficients: np.ndarray) -> None:
        lines = [*self.edges, self.times]
        if not (
            0 < len(self.edges) == len(self.degrees) == len(self.variables) - (self.variables[-1:] == ("t",))
            and all(line.ndim == 1 and line.dtype.kind == "f" and np.isfinite(line).all() for line in lines)
            and all((np.diff(line) >= 0).all() for line in lines)
            and all(own.dtype.kind == "i" and (own >= 0).all() for own in self.degrees)
            and [own.shape for own in self.degrees] == [(len(line) - 1,) for line in self.edges]
            and coefficients.dtype.kind in "fc"
            and coefficients.size
            and coefficients.shape[:1] == (len(self.times) - 1,)
            and coefficients.shape[2:] == tuple((own + 1).sum() for own in self.degrees)
        ):
            raise GalerkinError(f"coefficients of shape {coefficients.shape} do not fit the field's mesh")

    def _evaluate(self, *points: np.ndarray) -> np.ndarray:
        points = (*points, np.zeros(()))[: len(self.edges) + 1]
        shape = np.broadcast_shapes(*(array.shape for array in points))
        lines, indices = zip(*(np.unique(array, return_inverse=True) for array in points), strict=True)
        indices = tuple(index.reshape(array.shape) for index, array in zip(indices, points, strict=True))
        if math.prod(map(len, lines)) > 4 * math.prod(shape):
            return self._at_points([np.broadcast_to(array, shape).ravel() for array in points]).reshape(shape)
        tables = list(map(series_table, self.edges, self.degrees, lines))  # type: ignore[arg-type]
        values = np.empty([len(lines[-1]), *map(len, tables)], self.coefficients.dtype)
        steps, local = locate(self.times, lines[-1])
        for step in np.unique(steps):
            chosen, series = steps == step, self.coefficients[step]
            in_time = chebyshev_table(local[chosen], len(series))
            if chosen.sum() < len(series):
                values[chosen] = contract(np.tensordot(in_time, series, 1), tables)
            else:
                values[chosen] = np.tensordot(in_time, contract(series, tables), 1)
        return values[indices[-1], *indices[:-1]]

    def _at_points(self, points: list[np.ndarray]) -> np.ndarray:
        values = np.empty(len(points[0]), self.coefficients.dtype)
        steps, local = locate(self.times, points[-1])
        count = max(1, 4 * CHUNK * self.coefficients.shape[-1] // self.coefficients[0].size)
        for step in np.unique(steps):
            every = np.flatnonzero(steps == step)
            for chosen in np.split(every, range(count, len(every), count)):
                tables = [chebyshev_table(local[chosen], self.coefficients.shape[1])]
                tables += map(series_table, self.edges, self.degrees, (line[chosen] for line in points))  # type: ignore[arg-type]
                partial = self.coefficients[step] @ tables[-1].T
                for table in tables[-2::-1]:
                    partial = np.einsum("...ip,pi->...p", partial, table)
                values[chosen] = partial
        return values

    def _samples(self, variable: str) -> np.ndarray:
        if variable == "t":
            own = sample_points(self.times.tolist(), [self.coefficients.shape[1] // 2] * len(self.times))
        else:
            index = self.variables.index(variable)
            own = sample_points(self.edges[index].tolist(), self.degrees[index].tolist())
        return np.union1d(own, super()._samples(variable))


def field_of(
    meshes: Mapping[str, AxisMesh],
    coefficients: np.ndarray,
    times: np.ndarray | None = None,
    rough_times: Sequence[Interval] = (),
) -> Field:
    """Return the field with ``coefficients[step, j, ...]`` on the meshes of its own space variables."""
    if not meshes:
        if times is None:
            return ChebyshevField.constant(coefficients.item())
        return ChebyshevField.of_time(
            times, coefficients.reshape(len(coefficients), -1), rough_times=rough_times
        )
    ranges = {name: (mesh.edges[0], mesh.edges[-1]) for name, mesh in meshes.items()}
    ranges |= {} if times is None else {"t": (times[0], times[-1])}
    return BoxField(
        variables=ranges.keys(),
        ranges=ranges.values(),
        rough_times=rough_times,
        edges=[mesh.edges for mesh in meshes.values()],
        degrees=[mesh.degrees for mesh in meshes.values()],
        times=np.array([0.0, 1.0]) if times is None else times,
        coefficients=coefficients.reshape(
            *coefficients.shape[:2], *(mesh.offsets[-1] for mesh in meshes.values())
        ),
    )
