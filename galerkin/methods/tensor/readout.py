"""The states and outputs of a run as Chebyshev series: how they are measured, compared and published."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from sympy import Symbol

from galerkin.adaptive.estimate import RIM, Comparison
from galerkin.adaptive.series import Quantity, SeriesRun, compare_runs
from galerkin.box.axes import AxisMesh, contract
from galerkin.box.equations import BoxEquations, Sampled, Values
from galerkin.box.field import field_of, sample_points, series_table
from galerkin.fields import Field, Interval
from galerkin.integrators.control import ErrorScales
from opvar.expressions.features import PROBE_FRACTIONS
from opvar.numerics.chebyshev import chebyshev_table
from pde.box.rows import Axes

# The last coefficients of a cell that make its tail. A series of one parity has every other one zero.
_TAIL = 2


@attrs.frozen(eq=False)
class BoxQuantity(Quantity):
    """A state or an output on the meshes of its axes. It is compared by its values on a `grid`."""

    meshes: Mapping[Symbol, AxisMesh] = attrs.field(kw_only=True)
    grid: Mapping[Symbol, np.ndarray] = attrs.field(kw_only=True, factory=dict)

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """Return its part of readouts ``[..., row]`` with an index for each of its axes."""
        shape = (int(mesh.offsets[-1]) for mesh in self.meshes.values())
        return values[..., self.rows].reshape((*values.shape[:-1], *shape))

    def series(self, values: np.ndarray) -> np.ndarray:
        """Return ``[1, time, point]``: each point of the grid counts as a piece with a constant on it."""
        tables = (series_table(np.array(m.edges), m.degrees, self.grid[a]) for a, m in self.meshes.items())
        return contract(self.coefficients(values), tables).reshape(1, len(values), -1)


class Readout:
    """The series of all states, then of the velocities and outputs, side by side."""

    def __init__(self, equations: BoxEquations, shown: Sequence[str]) -> None:
        box, self.equations = equations.box, equations
        self.rows = {name: equations.row(row) for name, row in box.readouts.items()}
        self.axes: dict[str, Axes] = {**box.states, **{name: row.axes for name, row in box.readouts.items()}}
        self.quantities: list[BoxQuantity] = []
        self.size = 0
        for name, axes in self.axes.items():
            meshes = {axis: equations.meshes[axis] for axis in axes}
            rows = slice(self.size, self.size + math.prod(int(mesh.offsets[-1]) for mesh in meshes.values()))
            self.quantities.append(BoxQuantity(name, rows, None, "chebyshev", name in shown, meshes=meshes))
            self.size = rows.stop

    def series(self, name: str, values: np.ndarray) -> np.ndarray:
        """Return ``[batch, row]`` from the values of a quantity at the Gauss points."""
        meshes = self.equations.meshes
        matrices = (mesh.to_series if axis in self.axes[name] else None for axis, mesh in meshes.items())
        return contract(values, matrices).reshape(len(values), -1)

    def __call__(self, states: np.ndarray, values: Values, times: np.ndarray) -> np.ndarray:
        equations = self.equations
        parts = [equations.series(*each).reshape(len(states), -1) for each in equations.split(states).items()]
        for name, row in self.rows.items():
            parts.append(
                self.series(name, equations.evaluate(equations.sampled(row, times), values, len(states)))
            )
        return np.hstack(parts)

    @cached_property
    def scales(self) -> ErrorScales:
        """The size of each quantity when the states are smooth and of size 1, and which states act on it."""
        equations, names = self.equations, list(self.axes)
        states, times = len(equations.shapes), (equations.problem.t_end or 0.0) * PROBE_FRACTIONS[::4]
        sizes, gains = np.zeros((len(names), len(names))), np.ones(len(names))
        for k, row in enumerate([*equations.equations, *self.rows.values()]):
            sizes[k] = self._term_sizes(equations.sampled(row, times, known=False), names)
            if k >= states and (order := max((a.space_order + a.dt for a in row.source.terms), default=0)):
                gains[k] = max(max(mesh.degrees) for mesh in equations.meshes.values()) ** (2 * order)
        norms = np.append(np.ones(states), sizes[states:].sum(axis=1))
        own = np.append(sizes.diagonal()[:states], norms[states:])
        influence = np.minimum(sizes / np.maximum(own, 1e-300)[:, None], 1.0)
        for row in equations.conditions:
            k, across = names.index(row.state), self._term_sizes(equations.sampled(row, times, False), names)
            influence[k] = np.maximum(influence[k], np.minimum(across / max(across[k], 1e-300), 1.0))
        tails = [
            np.flatnonzero(_tail_mask(each.meshes)) + each.rows.start for each in self.quantities[:states]
        ]
        groups = np.array([each.rows.start for each in self.quantities])
        return ErrorScales(groups, np.concatenate(tails), norms, gains, influence=influence)

    def _term_sizes(self, sampled: Sampled, names: list[str]) -> np.ndarray:
        equations, sizes = self.equations, np.zeros(len(names))
        for term, coefficient in zip(sampled.row.terms, sampled.coefficients, strict=True):
            size = equations.term_size(term, coefficient)
            sizes[names.index(term.key[0])] += size / (equations.problem.t_end or 1.0) ** term.key[1]
        return sizes


def _tail_mask(meshes: Mapping[Symbol, AxisMesh]) -> np.ndarray:
    mask = np.zeros((), bool)
    for mesh in meshes.values():
        last = np.zeros(mesh.offsets[-1], bool)
        last[(mesh.offsets[1:, None] - 1 - np.arange(_TAIL)).ravel()] = True
        mask = np.logical_or.outer(mask, last)
    return mask


def _quantities(run: SeriesRun) -> list[BoxQuantity]:
    return [each for each in run.quantities if isinstance(each, BoxQuantity)]


def meshes_of(run: SeriesRun) -> dict[Symbol, AxisMesh]:
    return {axis: mesh for each in _quantities(run) for axis, mesh in each.meshes.items()}


def envelopes(run: SeriesRun) -> dict[Symbol, list[np.ndarray]]:
    """Return for each cell of each axis the largest relative coefficient of each degree."""
    sizes = np.abs(run.path.coefficients).max(axis=(0, 1))
    natural = run.scales.natural(np.maximum.reduceat(sizes, run.scales.groups))
    found: dict[Symbol, Any] = {}
    for quantity, size in zip(_quantities(run), natural * run.scales.gains, strict=True):
        own = quantity.coefficients(sizes) / size
        for index, axis in enumerate(quantity.meshes):
            line = np.moveaxis(own, index, 0).reshape(own.shape[index], -1).max(axis=1)
            found[axis] = np.maximum(found.get(axis, 0.0), line)
    return {axis: np.split(found[axis], mesh.offsets[1:-1]) for axis, mesh in meshes_of(run).items()}


def rough_ends(run: SeriesRun, axis: Symbol, cell: int) -> tuple[bool, bool]:
    """Return whether the upper half of a cell's series in a steady run is large at each of its ends."""
    mesh, last = meshes_of(run)[axis], run.path.coefficients[0, 0]
    degree, profile = mesh.degrees[cell], 0.0
    table = chebyshev_table(-np.cos(np.linspace(0, np.pi, degree + 1)), degree + 1)[:, degree // 2 :]
    for quantity in (each for each in _quantities(run) if axis in each.meshes):
        own = np.moveaxis(quantity.coefficients(last), list(quantity.meshes).index(axis), 0)
        high = own[mesh.offsets[cell] + degree // 2 : mesh.offsets[cell + 1]].reshape(table.shape[1], -1)
        profile = np.maximum(profile, np.abs(table @ high).max(axis=1) / (np.abs(own).max() or 1.0))
    sizes = np.broadcast_to(profile, degree + 1)
    left, right, middle = sizes[:2].max(), sizes[-2:].max(), sizes[degree // 4 : -(degree // 4)].max()
    # The ringing of a singular end is about as large at the other end as in the middle, or a little larger.
    rough = max(left, right) > 1.5 * middle
    return bool(rough and left > right / 3), bool(rough and right > left / 3)


def _on_common_grid(run: SeriesRun, other: SeriesRun, inside: bool = False) -> tuple[SeriesRun, SeriesRun]:
    grid = {}
    for (axis, first), second in zip(meshes_of(run).items(), meshes_of(other).values(), strict=True):
        finer = max(first, second, key=lambda mesh: (len(mesh.edges), mesh.offsets[-1]))
        points = sample_points(finer.edges, finer.degrees)
        rim = inside * RIM * finer.length
        grid[axis] = points[(points >= finer.edges[0] + rim) & (points <= finer.edges[-1] - rim)]
    one, two = (
        attrs.evolve(each, quantities=[attrs.evolve(part, grid=grid) for part in _quantities(each)])
        for each in (run, other)
    )
    return one, two


def compare(
    run: SeriesRun, other: SeriesRun, restarts: np.ndarray | None = None, inside: bool = False
) -> tuple[Comparison, np.ndarray]:
    """Compare two runs on the grid of the finer, or on its part away from the faces. Return the sizes too."""
    return compare_runs(*_on_common_grid(run, other, inside), restarts)


def worst_place(run: SeriesRun, other: SeriesRun) -> dict[Symbol, float]:
    """Return where the runs differ most at their last time."""
    run, other = _on_common_grid(run, other)
    best, place = -1.0, {}
    for first, second in zip(_quantities(run), _quantities(other), strict=True):
        a, b = (
            part.series(each.path(run.path.times[-1:])).ravel()
            for part, each in ((first, run), (second, other))
        )
        gaps = np.abs(a - b) / (np.abs(a).max() or 1.0)
        if first.meshes and first.importance and gaps.max() > best:
            index = np.unravel_index(gaps.argmax(), [len(first.grid[axis]) for axis in first.meshes])
            best, place = (
                gaps.max(),
                {a: float(first.grid[a][i]) for a, i in zip(first.meshes, index, strict=True)},
            )
    return place


def published(
    run: SeriesRun, layers: Sequence[Interval] = (), initial: Mapping[str, np.ndarray] | None = None
) -> dict[str, Field]:
    """Return the fields. Those that begin with a layer take their `initial` series at t = 0, if given."""
    fields = {}
    for quantity in (each for each in _quantities(run) if each.importance):
        series, times, rough = quantity.coefficients(run.path.coefficients), run.path.times, list(layers)
        if rough and rough[0][0] == 0 and quantity.meshes and quantity.name in (initial or {}):
            first = np.zeros((1, *series.shape[1:]), series.dtype)
            first[0, 0] = (initial or {})[quantity.name].reshape(series.shape[2:])
            series, times = np.concatenate([first, series]), np.append(0.0, times)
        elif rough and rough[0][0] == 0:
            rough[0] = (-math.inf, rough[0][1])
        meshes = {axis.name: mesh for axis, mesh in quantity.meshes.items()}
        fields[quantity.name] = field_of(meshes, series, None if run.steady else times, rough)
    return fields
