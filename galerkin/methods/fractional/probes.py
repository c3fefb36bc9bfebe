"""Find features of the data, such as a narrow pulse, that lie between the nodes of a mesh."""

from collections.abc import Iterator

import numpy as np

from galerkin.methods.fractional.field import basis_values
from galerkin.methods.fractional.graded import GradedLine
from galerkin.methods.fractional.integrals import to_series
from galerkin.methods.fractional.problem import Problem
from galerkin.spacetime.data import Points, sample

_NEAR_END = np.geomspace(1e-10, 2e-3, 40)
_PROBES = np.sort(np.concatenate([_NEAR_END, (np.arange(2000) + 0.382) / 2000, 1 - _NEAR_END]))
# An error this many times what a cell's own last coefficients promise comes from something it does not see.
_SURPRISE = 300


class Probes:
    """The data along one axis at some two thousand points."""

    def __init__(self, problem: Problem, j: int) -> None:
        self.axis = axis = problem.axes[j]
        formulas = [(f.expr, problem.across(f, j)) for f in problem.factors if j in f.axes]
        self.formulas = formulas + [
            (d.coefficient, []) for d in axis.derivatives if d.coefficient.free_symbols
        ]
        # What happens within a distance d of an end moves the solution by about d**order.
        self.weights = np.minimum(_PROBES, 1 - _PROBES)[:, None] ** min(axis.order, 1)
        self.values = list(self._columns(Points.at(axis, _PROBES * axis.length)))

    def _columns(self, points: Points) -> Iterator[np.ndarray]:
        for expr, others in self.formulas:
            yield sample(expr, [points, *others]).reshape(len(points.near), -1)

    def unseen(self, line: GradedLine) -> np.ndarray:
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
