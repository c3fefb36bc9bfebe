"""Refine a graded mesh on each axis until the tolerance is met or the work allowed is spent."""

import itertools
import math
from functools import cache

import attrs
import numpy as np

from galerkin.methods.fractional.assembly import kept_faces, solve_on
from galerkin.methods.fractional.field import TensorField
from galerkin.methods.fractional.graded import GradedBasis
from galerkin.methods.fractional.indicators import (
    BoxApproximation,
    CellSpectrum,
    Probes,
    compared,
    refined,
    spectra,
)
from galerkin.methods.fractional.mesh import GradedMesh, first_mesh
from galerkin.methods.fractional.problem import SeparatedProblem
from galerkin.spacetime.convergence import NO_DIGIT, size
from galerkin.spacetime.posedness import corner_jump

Meshes = tuple[GradedMesh, ...]

MOST_UNKNOWNS = 3e6
# Work is counted in the units of `_work`, so that the same problem always stops at the same mesh.
_MOST_WORK, _MOST_WORK_ON_LAYERS = 10.0, 1.0
_FINEST_TARGET, _FAINTEST_FEATURE = 2e-14, 1e-11
_MOST_FIRST_NODES = 1000
# No mesh meets the tolerance at a jump in a corner, and this much work settles the inside.
_MOST_WORK_AT_JUMPS = 2.0
# After rough data a layer is left out of the tolerance: first this share of the time, then less.
LAYERS = (1e-2, 1e-3, 1e-6, 1e-10, 0.0)


def first_nodes(problem: SeparatedProblem, tol: float) -> int:
    """Return the nodes of a first cell: enough for an easy problem, as far as the dimension allows."""
    return min(6 + math.ceil(-math.log10(tol)), math.floor((MOST_UNKNOWNS / 8) ** (1 / len(problem.axes))))


def search(problem: SeparatedProblem, tol: float) -> BoxApproximation:
    """Return the best solution found, with the error that a finer one shows."""
    state = _Search(problem, tol)
    target = max(tol, _FINEST_TARGET)
    budget = _MOST_WORK_AT_JUMPS if corner_jump(problem.box, 100 * target) else _MOST_WORK
    while True:
        settled = state.refine(target, LAYERS[0] if problem.box.timed else 0.0, budget)
        if settled and problem.box.timed:
            state.shrink_layers(target)
        outcome = state.verified()
        if outcome.error <= tol or not settled or target <= _FINEST_TARGET:
            error = math.inf if outcome.inside > NO_DIGIT else outcome.error
            return attrs.evolve(outcome, error=error, at_rounding=settled)
        # Errors are amplified, as by growth: the tails have to be that much smaller.
        target = max(target * min(0.1, max(tol / outcome.error, 1e-3)), _FINEST_TARGET)


class _Search:
    def __init__(self, problem: SeparatedProblem, tol: float) -> None:
        self.problem, self.tol, self.spent = problem, tol, 0.0
        self.line = cache(lambda j, mesh: GradedBasis(problem.axes[j], mesh))
        self.probes = [Probes(problem, j) for j in range(len(problem.axes))]
        nodes, count = first_nodes(problem, tol), len(problem.axes)
        most = min(_MOST_FIRST_NODES, math.floor((MOST_UNKNOWNS / 3) ** (1 / count)))
        self.meshes = self._exposed(tuple(first_mesh(problem, j, nodes, most) for j in range(count)))
        self.field = self._solved(self.meshes)

    def refine(self, target: float, layer: float, budget: float) -> bool:
        """Refine until no tail outside the layers is above the target; return whether the budget held."""
        while True:
            found = self._spectra(layer)
            level, scale = target, size(self.field.coefficients)
            while True:
                meshes = tuple(refined(m, f, level * scale) for m, f in zip(self.meshes, found, strict=True))
                if meshes == self.meshes and level == target:
                    meshes = self._exposed(meshes)
                if meshes == self.meshes:
                    return level == target
                if self._affordable(meshes, budget):
                    break
                level *= 10
            self.meshes, self.field = meshes, self._solved(meshes)

    def shrink_layers(self, target: float) -> None:
        budget = min(self.spent + _MOST_WORK_ON_LAYERS, _MOST_WORK)
        for layer in LAYERS[1:]:
            before = self.meshes, self.field
            if not self.refine(target, layer, budget):
                self.meshes, self.field = before
                return

    def verified(self) -> BoxApproximation:
        meshes = _finer(self.meshes)
        grids = [self.line(j, mesh).grid for j, mesh in enumerate(meshes)]
        outcome = compared(self.field, self._solved(meshes), grids, self.tol, LAYERS[0])
        unseen = max(probes.unseen(self.line(j, meshes[j])).max() for j, probes in enumerate(self.probes))
        # Only if the search could not afford to resolve it is a feature still missed by this much.
        if unseen > max(100 * self.tol, 1e-6):
            return attrs.evolve(outcome, error=max(outcome.error, unseen), inside=max(outcome.inside, unseen))
        return outcome

    def _solved(self, meshes: Meshes) -> TensorField:
        self.spent += self._work(meshes)
        return solve_on(self.problem, [self.line(j, mesh) for j, mesh in enumerate(meshes)], self.tol / 100)

    def _work(self, meshes: Meshes) -> float:
        """Return roughly the seconds of one solve on one core."""
        sizes = [sum(cell.nodes for cell in mesh) for mesh in meshes]
        count = math.prod(sizes)
        cubes = sum(n**3 * (6 if a.order > 1 else 1) for n, a in zip(sizes, self.problem.axes, strict=True))
        return (
            0.02
            + 2e-7 * sum(n * n for n in sizes)
            + 4e-10 * cubes
            + count * (1e-7 + 6e-10 * sum(sizes) + 1e-5 / max(sizes))
        )

    def _affordable(self, meshes: Meshes, budget: float) -> bool:
        """Whether the solve fits, with the finer one that will check it."""
        finer = _finer(meshes)
        count = math.prod(sum(cell.nodes for cell in mesh) for mesh in finer)
        return count <= MOST_UNKNOWNS and self.spent + self._work(meshes) + self._work(finer) <= budget

    def _exposed(self, meshes: Meshes) -> Meshes:
        """Halve cells until their nodes see every feature of the data, as far as a solve can be afforded."""
        for j in range(len(meshes)):
            while True:
                missed = self.probes[j].unseen(self.line(j, meshes[j])) > max(self.tol, _FAINTEST_FEATURE)
                parts = (
                    c.split([0.5], c.nodes) if m and c.can_split else [c]
                    for c, m in zip(meshes[j], missed, strict=True)
                )
                halved = (*meshes[:j], tuple(itertools.chain(*parts)), *meshes[j + 1 :])
                if halved == meshes or not self._affordable(halved, _MOST_WORK):
                    break
                meshes = halved
        return meshes

    def _spectra(self, layer: float) -> list[list[CellSpectrum]]:
        last = len(self.meshes) - 1
        grid = self.line(last, self.meshes[last]).grid
        weights = np.minimum(grid.progress / layer, 1.0) ** 2 if layer else np.ones(len(grid.progress))
        by_cell = weights[np.flatnonzero(np.diff(grid.owner, append=-1))]
        weights = np.append(weights, np.ones(len(kept_faces(self.problem, last))))
        return [
            *(spectra(self.field, j, weights, None) for j in range(last)),
            spectra(self.field, last, None, by_cell),
        ]


def _finer(meshes: Meshes) -> Meshes:
    return tuple(tuple(attrs.evolve(c, nodes=c.nodes + 2 + c.nodes // 12) for c in mesh) for mesh in meshes)
