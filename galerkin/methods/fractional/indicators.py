"""Error indicators on a graded mesh: the decay of coefficients, data between the nodes, and growing modes."""

import math
from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from galerkin.methods.fractional.assembly import AxisBasis
from galerkin.methods.fractional.field import TensorField, basis_values
from galerkin.methods.fractional.graded import GradedBasis, to_series
from galerkin.methods.fractional.mesh import Cell, GradedMesh
from galerkin.methods.fractional.problem import Factor, SeparatedProblem
from galerkin.spacetime.data import AxisPoints, sample

# A cell with more nodes than the first is split, into parts with at least the second.
_MOST_NODES, _FEWEST_SPLIT_NODES = 36, 5
# Coefficients that fall by less than this exponent a term are left to smaller cells.
_SLOW = 0.45
# The ratio of neighbouring widths on the way to a singular end.
_RATIO = 0.25
# The last terms add up at an end if their sum there is this share of that of their moduli.
_ALIGNED = 0.9
# The nodes that the rate of decay asks for are raised by this factor, as the rate tends to fall.
_SAFETY, _LEAST_RATE = 1.15, 1e-3
# The parts of a cell get at most this many nodes, and its halves at least the second.
_MOST_SPLIT_NODES, _FEWEST_HALVED_NODES = 24, 10


@attrs.frozen(eq=False)
class CellSpectrum:
    """One cell's Chebyshev coefficients: the largest from each on, and the series with the worst tail."""

    envelope: np.ndarray
    worst: np.ndarray

    @property
    def tail(self) -> float:
        return float(self.envelope[-2:].max())

    def is_rough_at(self, end: int) -> bool:
        """Whether the last terms all add up at an end, which they do if a singularity lies there."""
        last = self.worst[-6:]
        return bool(abs(last @ (2.0 * end - 1) ** np.arange(len(last))) > _ALIGNED * np.abs(last).sum())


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
    more = math.ceil(_SAFETY * excess / max(rate, _LEAST_RATE)) + 1
    if cell.nodes + more <= _MOST_NODES and (rate > _SLOW or more <= 4):
        return [attrs.evolve(cell, nodes=cell.nodes + more)]
    if not cell.can_split:
        return [cell]
    rough = [end for end in (0, 1) if (cell.lower, cell.upper)[end] == end and spectrum.is_rough_at(end)]
    if not rough:
        return cell.split([0.5], min(max(cell.nodes, _FEWEST_HALVED_NODES), _MOST_SPLIT_NODES))
    # A cell a third of its width from a singular point gains a factor 3 a node.
    nodes = min(max(math.ceil(excess / math.log(3)) + 6, _FEWEST_SPLIT_NODES), _MOST_SPLIT_NODES)
    levels = [_RATIO**level for level in range(1, 2 if excess < 6 else 3)]
    return cell.split(sorted(abs(end - level) for end in rough for level in levels), nodes)


_NEAR_END = np.geomspace(1e-10, 2e-3, 40)
_PROBES = np.sort(np.concatenate([_NEAR_END, (np.arange(2000) + 0.382) / 2000, 1 - _NEAR_END]))
# An error this many times a cell's own last coefficients comes from a feature between its nodes.
_SURPRISE = 300


class Probes:
    """The data along one axis at some two thousand points, and inside its narrow features."""

    def __init__(self, problem: SeparatedProblem, j: int) -> None:
        axis, found = problem.axes[j], problem.cuts[j]
        places = np.concatenate([np.zeros(0), *(cuts.points[:, 0] for cuts in found.values())])
        self._shares = np.union1d(_PROBES, np.abs(places - axis.interval[axis.start]) / axis.length)
        self._formulas = [(f.expr, _across(problem, f, j, cuts.points)) for f, cuts in found.items()]
        # What happens within a distance d of an end moves the solution by about d**order.
        self._weights = np.minimum(self._shares, 1 - self._shares)[:, None] ** min(max(axis.order, 0), 1)
        self._values = list(self._columns(AxisPoints.at(axis, self._shares * axis.length)))

    def _columns(self, points: AxisPoints) -> Iterator[np.ndarray]:
        for expr, others in self._formulas:
            yield sample(expr, [points, *others]).reshape(len(points.near), -1)

    def unseen(self, line: GradedBasis) -> np.ndarray:
        """Return for each cell the relative size of what its nodes miss, or zero."""
        grid, missed = line.grid, np.zeros(len(line.mesh))
        cells = np.column_stack([line.cells[:, :5], [cell.nodes for cell in line.mesh]])
        owner = np.searchsorted(np.cumsum(grid.widths)[:-1], self._shares)
        series_of = [to_series(grid.shares(cell)) for cell in line.mesh]
        for nodal, probed in zip(self._columns(line.points), self._values, strict=True):
            series = [matrix @ nodal[grid.owner == k] for k, matrix in enumerate(series_of)]
            tails = np.array([np.abs(part[-2:]).max() for part in series])
            errors = np.abs(
                basis_values(cells, 0.0, np.vstack([0 * nodal[:1], *series]), self._shares) - probed
            )
            errors[errors <= _SURPRISE * tails[owner, None]] = 0
            scale = np.abs(self._weights * probed).max() or 1.0
            np.maximum.at(missed, owner, (self._weights * errors).max(axis=1) / scale)
        return missed


def _across(problem: SeparatedProblem, factor: Factor, j: int, features: np.ndarray) -> list[AxisPoints]:
    """Return points in the factor's other variables, of which a few lie in the `features`."""
    lines = problem.across(factor, j)
    for k, places in enumerate(features.T[1:] if len(features) else ()):
        axis, places = lines[k].axis, np.unique(places)
        chosen = places[:: math.ceil(len(places) / len(lines[k].near))]
        lines[k] = AxisPoints.at(axis, np.append(lines[k].near, np.abs(chosen - axis.interval[axis.start])))
    return lines


# A mode that grows by fewer e-folds than this on the whole axis is left to the comparison of runs.
_HARMLESS_GROWTH = 3.0
# The slowest modes across the axis that are tried, and the points at which coefficients are frozen.
_MODES_ACROSS, _FROZEN_POINTS = 4, 16
# The line of the argument principle has this many points on each side, from the least height to this multiple
# of the bound on the roots, which is kept within the range of floats.
_LINE_POINTS, _LEAST_HEIGHT, _LINE_REACH, _LARGEST_ROOT = 200, 0.1, 100, 1e30


def growth_rate(problem: SeparatedProblem, across: Sequence[AxisBasis]) -> float:
    """Return a bound on ``|λ|`` times the length of the last axis, for the modes ``exp(λ t)`` that grow.

    Collocation damps a mode that its cell does not resolve, in any two runs alike. With frozen coefficients λ
    is a root of ``sum of c λ^order``, and the argument principle counts those to the right of a line.
    """
    axis = problem.axes[-1]
    if (across and not problem.box.timed) or any(c.ends != (axis.start,) for c in axis.conditions):
        return 0.0
    varies = any(d.coefficient.free_symbols for d in axis.derivatives)
    points = AxisPoints.spread(axis, _FROZEN_POINTS if varies else 1)
    terms = {0.0: np.zeros((1, 1))} | {
        d.order: axis.scale(d.order) * sample(d.coefficient, [points])[:, None] for d in axis.derivatives
    }
    top, shifts = terms.pop(axis.order), np.array([problem.box.reaction])
    for basis in across:
        spectrum = basis.green.triangular.spectrum
        resolved = spectrum[np.argsort(np.abs(spectrum))[: len(spectrum) // 2 + 1]] - basis.shift
        sums = np.add.outer(shifts, resolved).ravel()
        shifts = sums[np.argsort((sums / top[0]).real)[:_MODES_ACROSS]]
    if axis.order > 0:
        terms[0.0] = terms[0.0] + shifts
    with np.errstate(all="ignore"):
        ratios = {order: c / top + 0 * shifts for order, c in terms.items() if order < axis.order and c.any()}
        if not ratios:
            return 0.0
        # Fujiwara's bound on the roots.
        bounds = [(len(ratios) * np.abs(c)) ** (1 / (axis.order - order)) for order, c in ratios.items()]
        bound = np.minimum(np.max(bounds, axis=0), _LARGEST_ROOT)
        heights = np.geomspace(_LEAST_HEIGHT, _LINE_REACH * max(bound.max(), _HARMLESS_GROWTH), _LINE_POINTS)
        line = _HARMLESS_GROWTH + 1j * np.concatenate([-heights[::-1], heights])
        symbol = line + sum(c[..., None] * line ** (order - axis.order + 1) for order, c in ratios.items())
    turn = np.angle(symbol[..., 1:] / symbol[..., :-1]).sum(axis=-1)
    return float(bound[turn < 0].max(initial=0))
