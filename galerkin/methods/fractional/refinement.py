"""Read from a solution's coefficients which cells need more nodes, and which need to be split."""

import math

import attrs
import numpy as np

from galerkin.methods.fractional.field import TensorField
from galerkin.methods.fractional.mesh import Cell, Mesh

_MOST_NODES, _FEWEST_NODES = 36, 5
# Coefficients that fall by less than this exponent a term are left to smaller cells.
_SLOW = 0.45
_RATIO = 0.25


@attrs.frozen(eq=False)
class Spectrum:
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
) -> list[Spectrum]:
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
        found.append(Spectrum(envelope, series[:, sizes[-2:].max(axis=0).argmax()]))
    return found


def refined(mesh: Mesh, found: list[Spectrum], target: float) -> Mesh:
    """Return the mesh with every cell whose tail is above the target improved."""
    pairs = zip(mesh, found, strict=True)
    return tuple(
        new for cell, s in pairs for new in (_improved(cell, s, target) if s.tail > target else [cell])
    )


def _improved(cell: Cell, spectrum: Spectrum, target: float) -> list[Cell]:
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
    nodes = min(max(math.ceil(excess / math.log(3)) + 6, _FEWEST_NODES), 24)
    levels = [_RATIO**level for level in range(1, 2 if excess < 6 else 3)]
    return cell.split(sorted(abs(end - level) for end in rough for level in levels), nodes)
