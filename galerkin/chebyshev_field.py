"""The field that is a tensor Chebyshev series on each cell of a mesh in space and time."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from galerkin.errors import GalerkinError
from galerkin.fields import Field
from opvar.numerics.chebyshev import CHUNK, chebyshev_table, chebyshev_values
from opvar.numerics.piecewise import locate

# Cells with more coefficients than this are visited one by one; smaller ones are gathered all at once.
_LARGE_CELL = 2048
# Stands in for the edges along a variable that the field does not have.
_ABSENT = np.array([-1.0, 1.0])


def _arrays(items: Any) -> tuple[np.ndarray, ...]:
    arrays = map(np.asarray, items)
    return tuple(array.astype(np.result_type(array, float), copy=False) for array in arrays)


@attrs.frozen(eq=False, repr=False, kw_only=True)
class ChebyshevField(Field):
    """A piecewise polynomial ``u(x, t)``, ``u(x)``, ``z(t)`` or constant. Build it with the class methods.

    Time slabs that follow one another with the same elements and degrees form a run, held in one array, so
    that many slabs cost no Python loop. At the edge between two slabs the earlier one counts. The
    first slab may have no length, to hold rough initial data as they were given.

    Attributes:
        times: for each run, the edges of its slabs.
        breaks: for each run, the edges of its elements.
        coefficients: for each run, an array ``[slab, element, i, j]`` of the factors of ``T_i(x) T_j(t)``,
            with x and t mapped from the cell to [-1, 1].
    """

    times: tuple[np.ndarray, ...] = attrs.field(converter=_arrays)
    breaks: tuple[np.ndarray, ...] = attrs.field(converter=_arrays)
    coefficients: tuple[np.ndarray, ...] = attrs.field(converter=_arrays)

    @coefficients.validator
    def _check_mesh(self, _: Any, runs: tuple[np.ndarray, ...]) -> None:
        if not 0 < len(runs) == len(self.times) == len(self.breaks):
            raise GalerkinError("A field needs times, breaks and coefficients for each run of slabs.")
        if len(self.variables) > 1 + (self.variables[-1:] == ("t",)):
            raise GalerkinError(f"A Chebyshev field has one space variable at most, not {self.variables}.")
        for times, breaks, run in zip(self.times, self.breaks, runs, strict=True):
            if not (_are_edges(times, may_stall=run is runs[0]) and _are_edges(breaks)):
                raise GalerkinError("The edges of a field's slabs and elements must be finite and increase.")
            if run.ndim != 4 or run.shape[:2] != (len(times) - 1, len(breaks) - 1) or run.size == 0:
                raise GalerkinError(
                    f"Coefficients of shape {run.shape} do not fit {len(times) - 1} slab(s) "
                    f"and {len(breaks) - 1} element(s)."
                )

    @classmethod
    def from_slabs(
        cls,
        times: ArrayLike | None,
        breaks: Any,
        coefficients: np.ndarray | Sequence[np.ndarray],
        *,
        variable: str = "x",
        rough_times: Sequence[tuple[float, float]] = (),
    ) -> "ChebyshevField":
        """Return ``u(x, t)`` from the edges of the slabs and ``coefficients[slab]``.

        ``breaks`` holds the edges of the elements, ``(a, b)`` for a single one, or one such sequence for each
        slab. A slab's coefficients are ``[element, i, j]``, or ``[i, j]`` for a single element; slabs may
        differ in shape. ``times`` or ``breaks`` is None for a field without that variable.
        """
        edges = _ABSENT if times is None else np.asarray(times, float)
        meshes = _ABSENT if breaks is None else breaks
        if len(coefficients) != len(edges) - 1:
            raise GalerkinError(f"{len(edges)} times do not enclose {len(coefficients)} slab(s).")
        run_times, run_breaks, runs = zip(*_runs(edges, meshes, coefficients), strict=True)
        ranges = {} if breaks is None else {str(variable): (run_breaks[0][0], run_breaks[0][-1])}
        ranges |= {} if times is None else {"t": (edges[0], edges[-1])}
        return cls(
            variables=ranges.keys(),
            ranges=ranges.values(),
            rough_times=rough_times,
            times=run_times,
            breaks=run_breaks,
            coefficients=[run[:, None] if run.ndim == 3 else run for run in runs],
        )

    @classmethod
    def of_time(
        cls,
        times: ArrayLike,
        coefficients: np.ndarray | Sequence[np.ndarray],
        *,
        rough_times: Sequence[tuple[float, float]] = (),
    ) -> "ChebyshevField":
        """Return ``z(t)`` from the edges of the slabs and ``coefficients[slab][j]``."""
        if isinstance(coefficients, np.ndarray):
            return cls.from_slabs(times, None, coefficients[:, None], rough_times=rough_times)
        slabs = [np.asarray(slab)[None] for slab in coefficients]
        return cls.from_slabs(times, None, slabs, rough_times=rough_times)

    @classmethod
    def of_space(cls, breaks: ArrayLike, coefficients: ArrayLike, *, variable: str = "x") -> "ChebyshevField":
        """Return ``u(x)`` from the edges of the elements and ``coefficients[element, i]``, or ``[i]``."""
        return cls.from_slabs(None, breaks, np.asarray(coefficients)[None, ..., None], variable=variable)

    @classmethod
    def constant(cls, value: complex) -> "ChebyshevField":
        """Return a field without arguments: a finite unknown or an output of a steady problem."""
        return cls.from_slabs(None, None, np.reshape(value, (1, 1, 1)))

    def _evaluate(self, *points: np.ndarray) -> np.ndarray:
        timed = "t" in self.variables
        x = points[0] if len(points) > timed else np.zeros(())
        t = points[-1] if timed else np.zeros(())
        if t.size == 1 and len(self.times) == 1 and len(self.breaks[0]) == 2:  # one profile, in one piece
            profile = _profiles(self.coefficients[0], *locate(self.times[0], t.ravel()))[0, 0]
            values = chebyshev_values(profile, locate(self.breaks[0], x.ravel())[1])
            return values.reshape(np.broadcast(x, t).shape)
        if t.size == 1:
            return self._on_grid(x.ravel(), t.ravel()).reshape(np.broadcast(x, t).shape)
        (xs, x_index), (ts, t_index) = np.unique(x, return_inverse=True), np.unique(t, return_inverse=True)
        if len(xs) * len(ts) <= 4 * np.broadcast(x, t).size:
            return self._on_grid(xs, ts)[x_index.reshape(x.shape), t_index.reshape(t.shape)]
        x, t = np.broadcast_arrays(x, t)
        return self._at_pairs(x.ravel(), t.ravel()).reshape(x.shape)

    def _on_grid(self, xs: np.ndarray, ts: np.ndarray) -> np.ndarray:
        values = np.empty((len(xs), len(ts)), self._dtype)
        for times, breaks, run, columns in self._visits(ts):
            elements, local = locate(breaks, xs)
            step = max(1, 4 * CHUNK // run[0, ..., 0].size)
            for start in range(0, len(columns), step):
                chosen = columns[start : start + step]
                profiles = _profiles(run, *locate(times, ts[chosen]))
                for element, rows in grouped(elements):
                    values[rows[:, None], chosen] = chebyshev_values(profiles[:, element].T, local[rows])
        return values

    def _at_pairs(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        values = np.empty(len(x), self._dtype)
        for times, breaks, run, chosen in self._visits(t):
            (slabs, tau), (elements, xi) = locate(times, t[chosen]), locate(breaks, x[chosen])
            cells = run.reshape(-1, *run.shape[2:])
            values[chosen] = _in_cells(cells, slabs * run.shape[1] + elements, xi, tau)
        return values

    def _visits(self, t: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """Yield the times, breaks and coefficients of each run in use, and the indices of t that it holds."""
        starts = [times[0] for times in self.times[1:]]
        for run, chosen in grouped(np.searchsorted(starts, t)):
            yield self.times[run], self.breaks[run], self.coefficients[run], chosen

    @property
    def _dtype(self) -> np.dtype:
        return np.result_type(*{run.dtype for run in self.coefficients})

    def _samples(self, variable: str) -> np.ndarray:
        # The mesh is fine where the solution is, so it tells where a drawing needs its points.
        meshes, axis = (self.times, 3) if variable == "t" else (self.breaks, 2)
        edges = np.unique(np.concatenate(meshes))
        degree = max(run.shape[axis] for run in self.coefficients)
        count = max(1, min(2 * degree, 4000 // len(edges)))
        nodes = (1 - np.cos(np.pi * np.arange(count) / count)) / 2
        inside = (edges[:-1, None] + np.diff(edges)[:, None] * nodes).ravel()
        return np.union1d(inside[:: len(inside) // 4000 + 1], super()._samples(variable))


def _are_edges(edges: np.ndarray, *, may_stall: bool = False) -> bool:
    if edges.ndim != 1 or len(edges) < 2 or edges.dtype.kind != "f":
        return False
    rising = edges[1:] > edges[:-1]
    rising[0] |= may_stall and edges[0] == edges[1]
    return bool(np.isfinite(edges).all() and rising.all())


def _runs(times: np.ndarray, breaks: Any, slabs: Any) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    shared = np.ndim(breaks[0]) == 0
    if shared and isinstance(slabs, np.ndarray):
        yield times, np.asarray(breaks, float), slabs
        return
    meshes = [tuple(breaks)] * len(slabs) if shared else [tuple(mesh) for mesh in breaks]
    start = 0
    for (mesh, _), alike in itertools.groupby(zip(meshes, map(np.shape, slabs), strict=True)):
        stop = start + len(list(alike))
        yield times[start : stop + 1], np.asarray(mesh, float), np.asarray(slabs[start:stop])
        start = stop


def grouped(labels: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each label that occurs, with the indices at which it does."""
    if not (labels != labels[0]).any():
        yield labels[0], np.arange(len(labels))
        return
    order = np.argsort(labels, kind="stable")
    for indices in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        yield labels[indices[0]], indices


def _profiles(run: np.ndarray, slabs: np.ndarray, tau: np.ndarray) -> np.ndarray:
    """Return the coefficients in x, ``[time, element, i]``, at the local times tau of the given slabs."""
    in_time = chebyshev_table(tau, run.shape[3])
    if run[0].size <= _LARGE_CELL:
        return np.einsum("teij,tj->tei", run[slabs], in_time)
    profiles = np.empty((len(slabs), *run.shape[1:3]), run.dtype)
    for slab, chosen in grouped(slabs):
        profiles[chosen] = np.tensordot(in_time[chosen], run[slab], (1, 2))
    return profiles


def _in_cells(cells: np.ndarray, index: np.ndarray, xi: np.ndarray, tau: np.ndarray) -> np.ndarray:
    values = np.empty(len(index), cells.dtype)
    count_x, count_t = cells.shape[1:]
    if cells[0].size > _LARGE_CELL or len(index) > 50 * len(cells):
        for cell, chosen in grouped(index):
            series = chebyshev_values(cells[cell], xi[chosen])
            values[chosen] = np.einsum("pj,pj->p", series, chebyshev_table(tau[chosen], count_t))
        return values
    step = CHUNK // cells[0].size
    for part in (slice(start, start + step) for start in range(0, len(index), step)):
        in_space, in_time = chebyshev_table(xi[part], count_x), chebyshev_table(tau[part], count_t)
        values[part] = (in_space[:, None] @ cells[index[part]] @ in_time[:, :, None]).ravel()
    return values
