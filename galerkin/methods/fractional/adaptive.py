"""Refine a graded mesh on each axis until the tolerance is met or the work allowed is spent."""

import itertools
import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import attrs
import numpy as np

from galerkin.adaptive.protocol import Result
from galerkin.methods.fractional.assembly import kept_faces
from galerkin.methods.fractional.field import TensorField
from galerkin.methods.fractional.graded import CollocationGrid, GradedBasis
from galerkin.methods.fractional.indicators import CellSpectrum, Probes, growth_rate, refined, spectra
from galerkin.methods.fractional.mesh import GradedMesh, cut_at_features, first_mesh
from galerkin.methods.fractional.problem import SeparatedProblem
from galerkin.methods.fractional.runs import (
    ROUNDING_SHARE,
    BoxComparison,
    FractionalMethod,
    TensorRun,
    damps,
    is_inside,
)
from galerkin.spacetime.data import size
from galerkin.spacetime.posedness import corner_jump
from opvar.support.budget import Budget
from opvar.support.progress import report
from pde.system import System

Meshes = tuple[GradedMesh, ...]

# Three complex copies of this many unknowns take 150 MB.
_MOST_UNKNOWNS = 3e6
# In the seconds of a budget. No mesh meets the tolerance at a jump in a corner, so less is spent there.
_MOST_WORK, _MOST_WORK_ON_LAYERS, _MOST_WORK_AT_JUMPS = 10.0, 1.0, 2.0
# Coefficients below the first are rounding. A feature below the second cannot be told from noise in the data,
# and one below the third is not reported.
_FINEST_TARGET, _FAINTEST_FEATURE, _FAINTEST_MISS = 2e-14, 1e-11, 1e-9
# The bounds on the factor from one target to the next.
_MOST_TIGHTENING, _LEAST_TIGHTENING = 1e-3, 0.1
_MOST_FIRST_NODES = 1000
# After rough data a layer is left out of the tolerance: first this share of the time, then less.
_LAYERS = (1e-2, 1e-3, 1e-6, 1e-10, 0.0)
# A first cell has this many nodes and one for each digit, and the first mesh this share of the unknowns.
_FIRST_NODES, _FIRST_SHARE = 6, 1 / 8
# A jump in a corner decides the error if it is this many targets; a feature, if it is this many tolerances.
_DECISIVE_JUMP, _DECISIVE_MISS = 100, 10
# Where the target takes too much work, it is raised by this factor until it does not.
_RELAXATION = 10
# The work of a solve: fixed; for each entry and each product of the axes' matrices; for each unknown; and for
# each row of unknowns in the loop of the substitution.
_SOLVE_WORK, _ENTRY_WORK, _PRODUCT_WORK, _UNKNOWN_WORK, _ROW_WORK = 0.02, 2e-7, 4e-10, 1e-7, 1e-5
# A cell is checked with two more nodes, and one more for each so many, which gains about a digit.
_NODES_FOR_ONE_MORE = 12
# Each side of an edge is read at this relative distance from it.
_BESIDE = 1e-14


class _Level(NamedTuple):
    target: float
    adapts: bool
    checks: bool


@attrs.frozen(eq=False, kw_only=True)
class _CellRun(TensorRun):
    """`coarser` is the solution on the same cells with fewer nodes."""

    coarser: TensorField


def first_nodes(problem: SeparatedProblem, tol: float) -> int:
    """Return the nodes of a first cell: enough for an easy problem, as far as the dimension allows."""
    return min(
        _FIRST_NODES + math.ceil(-math.log10(tol)),
        math.floor((_FIRST_SHARE * _MOST_UNKNOWNS) ** (1 / len(problem.axes))),
    )


class GradedCells(FractionalMethod):
    """A resolution is the level below which the last coefficients of every cell must fall.

    Each run after the first ends with more nodes in every cell, which checks the cells that it has chosen.
    """

    def __init__(self, system: System, problem: SeparatedProblem, tol: float) -> None:
        first = _Level(max(tol, _FINEST_TARGET), adapts=True, checks=False)
        super().__init__(system, problem, tol, first=first, layer_shares=(_LAYERS[0], _LAYERS[0]))
        at_jump = corner_jump(problem.box, _DECISIVE_JUMP * first.target)
        self._limit, self._budget = _MOST_WORK_AT_JUMPS if at_jump else _MOST_WORK, Budget(_MOST_WORK)
        self._basis = cache(lambda j, mesh: GradedBasis(problem.axes[j], mesh, problem.pole))
        self._probes = [Probes(problem, j) for j in range(len(problem.axes))]
        nodes, count = first_nodes(problem, tol), len(problem.axes)
        most = min(_MOST_FIRST_NODES, math.floor((_MOST_UNKNOWNS / 3) ** (1 / count)))
        meshes = tuple(
            cut_at_features(problem, j, first_mesh(problem, j, nodes, most), most) for j in range(count)
        )
        self._growth = 0.0 if self.doubt else growth_rate(problem, self._bases(meshes)[:-1])
        self._meshes = self._exposed(meshes)
        self._field, self._settled = self._solved(self._meshes), False

    def run(self, resolution: _Level) -> TensorRun:
        timed = self.problem.box.timed
        if resolution.adapts:
            self._settled = self._refine(resolution.target, _LAYERS[0] if timed else 0.0, self._limit)
            if self._settled and timed:
                self._shrink_layers(resolution.target)
        coarser = self._field
        if resolution.checks:
            self._meshes = _finer(self._meshes)
            self._field = self._solved(self._meshes)
        degrees = tuple(sum(cell.nodes for cell in mesh) for mesh in self._meshes)
        return _CellRun(
            resolution=resolution,
            degree=max(degrees),
            details={"basis": "graded", "degrees": degrees},
            resolved=self._settled,
            unseen=self._unseen() if resolution.checks else 0.0,
            field=self._field,
            coarser=coarser,
        )

    def finer(self, run: TensorRun, history: Sequence[Result[TensorRun]]) -> _Level | None:
        target = run.resolution.target
        if not history:
            return _Level(target, adapts=False, checks=True)
        if not run.resolved or target <= _FINEST_TARGET or not self._affordable(self._meshes, self._limit):
            return None
        # Errors are amplified, as by growth: the last coefficients have to be that much smaller.
        factor = min(max(self.tol / history[-1].estimate.error, _MOST_TIGHTENING), _LEAST_TIGHTENING)
        return _Level(max(target * factor, _FINEST_TARGET), adapts=True, checks=True)

    def at_rounding(self, history: Sequence[Result[TensorRun]]) -> bool:
        last = history[-1].run
        return last.resolved and last.resolution.target <= _FINEST_TARGET

    def compare(self, run: TensorRun, other: TensorRun) -> BoxComparison:
        """Compare at the nodes of the last run, which `run` is."""
        assert isinstance(run, _CellRun)
        grids = [basis.grid for basis in self._bases(self._meshes)]
        places = [_places(grid) for grid in grids]
        values = run.field.on_grid(places)
        errors = np.abs(run.coarser.on_grid(places) - values) / size(values)
        inside = float(errors[np.ix_(*map(is_inside, places, run.field.variables))].max(initial=0))
        if not self.problem.box.timed or not grids[-1].radau:
            return BoxComparison(errors.max(), inside=inside)
        grid, t_end = grids[-1], self.problem.axes[-1].length
        at_start, *_ = in_time = errors.reshape(-1, len(places[-1])).max(axis=0)
        at_nodes = in_time[1:-1]
        # In a layer, a cell is as bad as its worst node.
        in_cells = np.maximum.reduceat(at_nodes, np.flatnonzero(np.diff(grid.owner, prepend=-1)))[grid.owner]
        at_nodes = np.where(grid.progress < _LAYERS[0], in_cells, at_nodes)
        restarts = np.unique([cell.origin for cell in grid.mesh])
        stops = np.append(0.0, grid.near)
        stops[np.searchsorted(stops, restarts[1:] * (1 - 1e-15))] = restarts[1:]
        return BoxComparison(
            np.append(at_start, at_nodes), t_end * stops, t_end * restarts, inside=inside, at_start=at_start
        )

    def _bases(self, meshes: Meshes) -> list[GradedBasis]:
        return [self._basis(j, mesh) for j, mesh in enumerate(meshes)]

    def _refine(self, target: float, layer: float, limit: float) -> bool:
        """Refine until no tail outside the layers is above the target; return whether the work allowed it."""
        while True:
            found = self._spectra(layer)
            level, scale = target, size(self._field.coefficients)
            while True:
                meshes = tuple(refined(m, f, level * scale) for m, f in zip(self._meshes, found, strict=True))
                if meshes == self._meshes and level == target:
                    meshes = self._exposed(meshes)
                if meshes == self._meshes:
                    return level == target
                if self._affordable(meshes, limit):
                    break
                level *= _RELAXATION
            self._meshes, self._field = meshes, self._solved(meshes)

    def _shrink_layers(self, target: float) -> None:
        limit = min(self._budget.spent + _MOST_WORK_ON_LAYERS, _MOST_WORK)
        for layer in _LAYERS[1:]:
            before = self._meshes, self._field
            if not self._refine(target, layer, limit):
                self._meshes, self._field = before
                return

    def _unseen(self) -> float:
        """Return the error from data or growth that the search could not afford to resolve."""
        if self._too_long(self._meshes[-1]).any():
            return math.inf
        unseen = max(
            each.unseen(basis).max()
            for each, basis in zip(self._probes, self._bases(self._meshes), strict=True)
        )
        return unseen if unseen > max(_DECISIVE_MISS * self.tol, _FAINTEST_MISS) else 0.0

    def _too_long(self, mesh: GradedMesh) -> np.ndarray:
        """Return which cells of the last axis would damp a growing mode."""
        return np.array([damps(self._growth * cell.width, cell.nodes) for cell in mesh])

    def _solved(self, meshes: Meshes) -> TensorField:
        self._budget.spent += self._work(meshes)
        report(self._budget.spent / self._limit)
        return self.solved(self._bases(meshes), ROUNDING_SHARE * self.tol)

    def _work(self, meshes: Meshes) -> float:
        """Return roughly the seconds of one solve on one core."""
        sizes = [sum(cell.nodes for cell in mesh) for mesh in meshes]
        count = math.prod(sizes)
        cubes = sum(n**3 * (6 if a.order > 1 else 1) for n, a in zip(sizes, self.problem.axes, strict=True))
        return (
            _SOLVE_WORK
            + _ENTRY_WORK * sum(n * n for n in sizes)
            + _PRODUCT_WORK * cubes
            + count * (_UNKNOWN_WORK + 1.5 * _PRODUCT_WORK * sum(sizes) + _ROW_WORK / max(sizes))
        )

    def _affordable(self, meshes: Meshes, limit: float) -> bool:
        """Whether the solve fits, with the finer one that will check it."""
        finer = _finer(meshes)
        count = math.prod(sum(cell.nodes for cell in mesh) for mesh in finer)
        return (
            count <= _MOST_UNKNOWNS and self._budget.spent + self._work(meshes) + self._work(finer) <= limit
        )

    def _exposed(self, meshes: Meshes) -> Meshes:
        """Halve cells until they resolve the features of the data and the growth, as far as affordable."""
        for j in range(len(meshes)):
            while True:
                missed = self._probes[j].unseen(self._basis(j, meshes[j])) > max(self.tol, _FAINTEST_FEATURE)
                if j == len(meshes) - 1:
                    missed |= self._too_long(meshes[j])
                parts = (
                    c.split([0.5], c.nodes) if m and c.can_split else [c]
                    for c, m in zip(meshes[j], missed, strict=True)
                )
                halved = (*meshes[:j], tuple(itertools.chain(*parts)), *meshes[j + 1 :])
                if halved == meshes or not self._affordable(halved, _MOST_WORK):
                    break
                meshes = halved
        return meshes

    def _amplifications(self, grid: CollocationGrid) -> np.ndarray | float:
        """Return by how much an error at each node of the last axis grows: with the solution, at most."""
        if not self._growth:
            return 1.0
        sizes = np.abs(self._field.coefficients).reshape(-1, self._field.coefficients.shape[-1]).max(axis=0)
        ends = np.flatnonzero(np.diff(grid.owner, append=-1))
        reached = np.maximum.accumulate(sizes[: len(grid.owner)])[ends]
        with np.errstate(all="ignore"):
            factors = np.fmin(np.exp(self._growth * (1 - grid.near[ends])), size(sizes) / reached)
        return np.where(reached > 0, factors, 1.0)[grid.owner]

    def _spectra(self, layer: float) -> list[list[CellSpectrum]]:
        last = len(self._meshes) - 1
        grid = self._basis(last, self._meshes[last]).grid
        weights = np.minimum(grid.progress / layer, 1.0) ** 2 if layer else np.ones(len(grid.progress))
        weights = weights * self._amplifications(grid)
        by_cell = weights[np.flatnonzero(np.diff(grid.owner, append=-1))]
        weights = np.append(weights, np.ones(len(kept_faces(self.problem, last))))
        return [
            *(spectra(self._field, j, weights, None) for j in range(last)),
            spectra(self._field, last, None, by_cell),
        ]


def _finer(meshes: Meshes) -> Meshes:
    return tuple(
        tuple(attrs.evolve(c, nodes=c.nodes + 2 + c.nodes // _NODES_FOR_ONE_MORE) for c in mesh)
        for mesh in meshes
    )


def _places(grid: CollocationGrid) -> np.ndarray:
    """Return the start, the nodes and the end. Gauss nodes miss the cells' edges, where errors peak."""
    edges = np.cumsum(grid.widths)[: 0 if grid.radau else -1]
    return np.concatenate([[0.0], grid.near, edges * (1 - _BESIDE), edges * (1 + _BESIDE), [1.0]])
