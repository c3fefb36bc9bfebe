"""Error indicators on a graded mesh: the decay of each cell's coefficients, and data between its nodes."""

import math
from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from galerkin.methods.fractional.field import TensorField, basis_values
from galerkin.methods.fractional.graded import CollocationGrid, GradedBasis, to_series
from galerkin.methods.fractional.mesh import Cell, GradedMesh
from galerkin.methods.fractional.problem import SeparatedProblem
from galerkin.spacetime.convergence import ROUNDING, size
from galerkin.spacetime.data import AxisPoints, sample

_MOST_NODES, _FEWEST_SPLIT_NODES = 36, 5
# Coefficients that fall by less than this exponent a term are left to smaller cells.
_SLOW = 0.45
_RATIO = 0.25


@attrs.frozen(eq=False)
class CellSpectrum:
    """One cell's Chebyshev coefficients: the largest from each on, and the series with the worst tail."""

    envelope: np.ndarray
    worst: np.ndarray

    @property
    def tail(self) -> float:
        return float(self.envelope[-2:].max())

    def is_rough_at(self, end: int) -> bool:
        """Whether the last terms all add up at an end, which they do if the trouble lies there."""
        last = self.worst[-6:]
        return bool(abs(last @ (2.0 * end - 1) ** np.arange(len(last))) > 0.9 * np.abs(last).sum())


def spectra(
    field: TensorField, j: int, weights: np.ndarray | None, cell_weights: np.ndarray | None
) -> list[CellSpectrum]:
    """Return the spectrum of each cell of axis j, weighted along the last axis or, on that axis, by cell."""
    values = field.coefficients if weights is None else field.coefficients * weights
    columns = np.moveaxis(values, j, 0).reshape(values.shape[j], -1)
    found = []
    blocks = np.split(field.mixes[j][1:], np.cumsum(field.cells[j][:-1, 5]).astype(int))
    for k, block in enumerate(blocks):
        used = block.any(axis=0)
        series = block[:, used] @ columns[used] * (1.0 if cell_weights is None else cell_weights[k])
        sizes = np.abs(series)
        envelope = np.maximum.accumulate(sizes.max(axis=1)[::-1])[::-1]
        found.append(CellSpectrum(envelope, series[:, sizes[-2:].max(axis=0).argmax()]))
    return found


def refined(mesh: GradedMesh, found: list[CellSpectrum], target: float) -> GradedMesh:
    """Return the mesh with every cell whose tail is above the target improved."""
    pairs = zip(mesh, found, strict=True)
    return tuple(
        new for cell, s in pairs for new in (_improved(cell, s, target) if s.tail > target else [cell])
    )


def _improved(cell: Cell, spectrum: CellSpectrum, target: float) -> list[Cell]:
    count, excess = len(spectrum.envelope), math.log(spectrum.tail / target)
    middle = 3 * count // 5
    rate = math.log(spectrum.envelope[middle] / spectrum.tail) / max(count - 2 - middle, 1)
    more = math.ceil(1.15 * excess / max(rate, 1e-3)) + 1
    if cell.nodes + more <= _MOST_NODES and (rate > _SLOW or more <= 4):
        return [attrs.evolve(cell, nodes=cell.nodes + more)]
    if not cell.can_split:
        return [cell]
    rough = [end for end in (0, 1) if (cell.lower, cell.upper)[end] == end and spectrum.is_rough_at(end)]
    if not rough:
        return cell.split([0.5], min(max(cell.nodes, 10), 24))
    # A cell a third of its width from a singular point gains a factor 3 a node.
    nodes = min(max(math.ceil(excess / math.log(3)) + 6, _FEWEST_SPLIT_NODES), 24)
    levels = [_RATIO**level for level in range(1, 2 if excess < 6 else 3)]
    return cell.split(sorted(abs(end - level) for end in rough for level in levels), nodes)


_NEAR_END = np.geomspace(1e-10, 2e-3, 40)
_PROBES = np.sort(np.concatenate([_NEAR_END, (np.arange(2000) + 0.382) / 2000, 1 - _NEAR_END]))
# An error this many times what a cell's own last coefficients promise comes from something it does not see.
_SURPRISE = 300


class Probes:
    """The data along one axis at some two thousand points."""

    def __init__(self, problem: SeparatedProblem, j: int) -> None:
        self.axis = axis = problem.axes[j]
        formulas = [(f.expr, problem.across(f, j)) for f in problem.factors if j in f.axes]
        self.formulas = formulas + [
            (d.coefficient, []) for d in axis.derivatives if d.coefficient.free_symbols
        ]
        # What happens within a distance d of an end moves the solution by about d**order.
        self.weights = np.minimum(_PROBES, 1 - _PROBES)[:, None] ** min(axis.order, 1)
        self.values = list(self._columns(AxisPoints.at(axis, _PROBES * axis.length)))

    def _columns(self, points: AxisPoints) -> Iterator[np.ndarray]:
        for expr, others in self.formulas:
            yield sample(expr, [points, *others]).reshape(len(points.near), -1)

    def unseen(self, line: GradedBasis) -> np.ndarray:
        """Return for each cell the relative size of what its nodes miss, or zero."""
        grid, missed = line.grid, np.zeros(len(line.mesh))
        cells = np.column_stack([line.cells[:, :5], [cell.nodes for cell in line.mesh]])
        owner = np.searchsorted(np.cumsum(grid.widths)[:-1], _PROBES)
        series_of = [to_series(grid.shares(cell)) for cell in line.mesh]
        for nodal, probed in zip(self._columns(line.points), self.values, strict=True):
            series = [matrix @ nodal[grid.owner == k] for k, matrix in enumerate(series_of)]
            tails = np.array([np.abs(part[-2:]).max() for part in series])
            errors = np.abs(basis_values(cells, 0.0, np.vstack([0 * nodal[:1], *series]), _PROBES) - probed)
            errors[errors <= _SURPRISE * tails[owner, None]] = 0
            scale = np.abs(self.weights * probed).max() or 1.0
            np.maximum.at(missed, owner, (self.weights * errors).max(axis=1) / scale)
        return missed


# The inside of the box leaves out this share at each end of each axis.
_RIM = 0.05


@attrs.frozen(eq=False)
class BoxApproximation:
    """`inside` is the error away from the faces and from t = 0; `degrees` counts each axis's functions."""

    field: TensorField
    basis: str
    degrees: tuple[int, ...]
    error: float
    inside: float
    at_rounding: bool = False


def is_inside(near: np.ndarray, variable: str) -> np.ndarray:
    return (near >= _RIM) & ((near <= 1 - _RIM) | (variable == "t"))


def compared(
    coarse: TensorField, fine: TensorField, grids: Sequence[CollocationGrid], tol: float, layer: float
) -> BoxApproximation:
    """Return the finer solution with the coarser one's error, leaving out layers after rough data."""
    places = [_places(grid) for grid in grids]
    values = fine.on_grid(places)
    errors = np.abs(coarse.on_grid(places) - values) / size(values)
    inner = np.ix_(
        *(is_inside(near, variable) for near, variable in zip(places, fine.variables, strict=True))
    )
    error = errors.max()
    if fine.variables[-1] == "t":
        error, windows = _outside_layers(
            errors.reshape(-1, len(places[-1])).max(axis=0), grids[-1], tol, layer
        )
        fine = attrs.evolve(fine, rough_times=np.multiply(windows, fine.ranges[-1][1]))
    degree = tuple(len(grid.near) for grid in grids)
    return BoxApproximation(
        fine, "graded", degree, max(float(error), ROUNDING), float(errors[inner].max(initial=0))
    )


def _places(grid: CollocationGrid) -> np.ndarray:
    """Return the start, the nodes and the end. Gauss nodes miss the cells' edges, where errors peak."""
    edges = np.cumsum(grid.widths)[: 0 if grid.radau else -1]
    return np.concatenate([[0.0], grid.near, edges * (1 - 1e-14), edges * (1 + 1e-14), [1.0]])


def _outside_layers(
    errors: np.ndarray, grid: CollocationGrid, tol: float, layer: float
) -> tuple[float, list]:
    """Return the error at later times, and the windows in which it is larger. `errors` begins at t = 0."""
    at_zero, errors = errors[0], errors[1:-1]
    level = max(tol, errors[grid.progress >= layer].max(initial=0))
    origins = np.array([cell.origin for cell in grid.mesh])[grid.owner]
    windows, is_out = [], np.zeros(len(errors), bool)
    for origin in np.unique(origins[errors > level]):
        piece = origins == origin
        # The cell of the last bad node is bad as a whole.
        last = grid.owner[piece & (errors > level)].max()
        end = min(grid.progress[grid.owner == last].max(), layer)
        windows.append((origin, origin + end * grid.mesh[last].length))
        is_out |= piece & (grid.progress <= end)
    if at_zero > level:
        windows.append((-1.0, 1e-300))
    return max(errors[~is_out].max(initial=0), min(at_zero, level)), windows
