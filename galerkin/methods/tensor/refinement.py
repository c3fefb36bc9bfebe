"""The degree of each cell from run to run, and the reasons why a tolerance may be missed."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from sympy import Symbol

from galerkin.adaptive.data import significant
from galerkin.adaptive.estimate import ErrorEstimate, remaining_error
from galerkin.adaptive.protocol import Result, StopReason, coarser_degree, finer_degree
from galerkin.adaptive.series import SeriesRun
from galerkin.box.axes import AxisMesh, along
from galerkin.box.data import grid_arrays
from galerkin.box.equations import BoxProblem, Meshes
from galerkin.box.solver import require_memory
from galerkin.methods.tensor.readout import compare, envelopes, meshes_of, rough_ends, worst_place
from opvar.expressions import t
from opvar.expressions.callables import Call
from opvar.expressions.features import PROBE_FRACTIONS
from opvar.expressions.pieces import JUMPS, KINKS
from opvar.numerics import EPS

# The first degree, in at most two variables and in more; and where the axes have several cells.
_FIRST_DEGREES, _FIRST_IN_CELLS = (16, 12), 10
# The degree at which the data are examined. Those that it does not resolve leave the first degree alone.
_PROBE_DEGREE = 48
# A cell is resolved if its last coefficients are below this share of tol, or below the second number.
_RESOLVED_SHARE, _RESOLVED_TAIL = 1e-2, 10 * EPS
# A resolved cell still gains this many degrees, so that the next run checks it.
_CHECKING_DEGREES = 2
# From this degree on, a series that decays like a power has its cell graded towards the singular ends.
_GRADING_DEGREE = 24
# The ratio of the widths of two layers, the layers added by one refinement, and the degree for each digit:
# a singularity at this distance from a cell lets its series fall by a factor of 2.6 with each degree.
_GRADING, _LAYERS, _DEGREES_PER_DIGIT = 0.2, 3, 1.6
# A cell of width h magnifies rounding by a power of 1/h, so h^order is kept above this.
_NARROWEST = 1e-13
# The most coefficients along one axis that the search tries. Its dense matrices cost their cube.
_LONGEST_AXIS = 700
# A place this near an end or a break, as a share of the axis, counts as on it.
_NEAR = 0.02


class Ladder:
    """Gives the meshes for each degree. Cells that the last run has resolved stay behind the others."""

    def __init__(self, problem: BoxProblem, tol: float, batch: int, most_unknowns: float) -> None:
        self.problem, self._batch, self._most = problem, batch, most_unknowns
        self._resolved = max(_RESOLVED_SHARE * tol, _RESOLVED_TAIL)
        self._meshes: dict[int, Meshes] = {}
        self._pair: tuple[SeriesRun, SeriesRun] | None = None

    @property
    def _least_first(self) -> int:
        problem = self.problem
        degree = _FIRST_DEGREES[len(problem.edges) > 2]
        degree = _FIRST_IN_CELLS if any(len(edges) > 2 for edges in problem.edges.values()) else degree
        while degree > problem.least_degree and problem.size(problem.meshes(degree)) > self._most / 8:
            degree -= 1
        return max(degree, problem.least_degree + 2)

    def begin(self) -> int:
        """Choose the first meshes, and return their degree. It is raised to that of smooth data."""
        problem, degree = self.problem, self._least_first
        if len(problem.edges) > 2 or any(len(edges) > 2 for edges in problem.edges.values()):
            return degree
        probe, needed = problem.meshes(_PROBE_DEGREE), dict.fromkeys(problem.edges, degree)
        arrays = grid_arrays(probe, tuple(probe), (problem.t_end or 0.0) * PROBE_FRACTIONS[5:6])
        for expr in (expr for expr in problem.features.formulas if expr.free_symbols <= {*probe, t}):
            values = problem.sampler.function(expr)(arrays)
            for index, (axis, mesh) in enumerate(probe.items(), 1):
                if values.shape[index] > 1:
                    series = np.moveaxis(along(values, mesh.to_series, index), index, 0)
                    if (count := significant(series, 10 * self._resolved)) < _PROBE_DEGREE - 2:
                        needed[axis] = max(needed[axis], count + 1)
        degree = max(needed.values())
        self._meshes[degree] = {axis: AxisMesh(problem.edges[axis], (own,)) for axis, own in needed.items()}
        return degree

    def meshes(self, degree: int) -> Meshes:
        """Return the meshes, unless they would not fit in memory."""
        meshes = self._meshes.get(degree) or self.problem.meshes(degree)
        sides = [int(mesh.offsets[-1]) for mesh in meshes.values()]
        require_memory(self.problem.size(meshes), sides, self._batch)
        return meshes

    def climb(self, run: SeriesRun, degree: int) -> bool:
        """Choose the meshes that follow a run, for a higher degree. Return False if they are too large."""
        # In time, narrow cells would force the steps to follow a corner down to its own tiny time scales.
        return self._climb(run, degree, run.steady) or (run.steady and self._climb(run, degree, False))

    def _climb(self, run: SeriesRun, degree: int, grading: bool) -> bool:
        meshes, series = self.problem.meshes(degree), envelopes(run)
        # The tails say where to refine, unless the grid misses more of the data than they show.
        blind = run.unseen > max(self._resolved, 10 * run.tail)
        for axis, mesh in meshes_of(run).items():
            graded = mesh.edges != self.problem.edges[axis]
            cells = [
                each
                for cell, sizes in enumerate(series[axis])
                for each in (self._graded(run, axis, cell, sizes) if grading else [])
                or [(mesh.edges[cell + 1], self._next(sizes, degree, blind, graded))]
            ]
            edges, degrees = zip(*cells, strict=True)
            least = self.problem.least_degree
            meshes[axis] = AxisMesh((mesh.edges[0], *edges), tuple(max(each, least) for each in degrees))
        self._meshes[degree] = meshes
        longest = max(mesh.offsets[-1] for mesh in meshes.values())
        return self.problem.size(meshes) <= self._most and longest <= _LONGEST_AXIS

    def _graded(self, run: SeriesRun, axis: Symbol, cell: int, sizes: np.ndarray) -> list[tuple[float, int]]:
        """Return the upper edges and the degrees of cells that shrink towards a singular end, or none."""
        problem, now = self.problem, len(sizes) - 1
        lower, upper = meshes_of(run)[axis].edges[cell : cell + 2]
        outer = [edge in problem.edges[axis] for edge in (lower, upper)]
        quarter, half, tail = (sizes[min(start, now - 1) :].max() for start in (now // 4, now // 2, now))
        algebraic = 1.5 < half / max(tail, 1e-300) < 2 * (quarter / max(half, 1e-300)) ** 1.3
        if tail <= self._resolved or (all(outer) and not (algebraic and now >= _GRADING_DEGREE)):
            return []
        order = max(own for (_, other), own in problem.orders.items() if other == axis)
        narrowest = np.ptp(problem.ranges[axis]) * _NARROWEST ** (1 / max(order, 1.5))
        layers = min(_LAYERS, int(math.log(narrowest / (upper - lower), _GRADING)))
        ends = [rough and edge for rough, edge in zip(rough_ends(run, axis, cell), outer, strict=True)]
        if layers < 1 or not any(ends):
            return []
        steps = (upper - lower) * _GRADING ** np.arange(1, layers + 1)
        edges = [*(lower + steps[::-1])[: layers * ends[0]], *(upper - steps)[: layers * ends[1]], upper]
        # Each digit takes about the same degree on every layer, and a layer's size says how many are needed.
        digits = math.log10(max(sizes[2:].max() / self._resolved, 10))
        own = min(math.ceil(_DEGREES_PER_DIGIT * digits) + 2, now + _CHECKING_DEGREES)
        widths = np.diff([lower, *edges])
        return [
            (float(edge), own if width < widths.max() or not all(outer) else now)
            for edge, width in zip(edges, widths, strict=True)
        ]

    def _next(self, sizes: np.ndarray, most: int, blind: bool, graded: bool) -> int:
        """Return the next degree of a cell whose coefficients have these sizes."""
        now, tail = len(sizes) - 1, sizes[-2:].max()
        most = max(most, finer_degree(now))
        if blind:
            return min(most, 2 * now)
        if tail <= self._resolved:
            needed = np.flatnonzero(sizes > self._resolved / 10).max(initial=0) + 2 if graded else now
            return int(min(most, min(needed, now) + _CHECKING_DEGREES))
        # Where the coefficients fall geometrically, their slope says how many more are needed.
        third = max(now // 3, 2)
        early, middle = (sizes[max(now - k * third - 1, 0) :].max() for k in (2, 1))
        if middle / tail > max(early / middle / 2, 5 if graded else 30):
            more = math.log(tail / self._resolved) / math.log(middle / tail) * third
            return min(most, 2 * now, now + max(math.ceil(1.2 * more), 4 - graded))
        return min(most, now + 4 if graded and now < _GRADING_DEGREE else 2 * now)

    def references(self, run: SeriesRun, degree: int) -> Iterator[int]:
        """Yield degrees against which to check a run of a given degree."""
        cells = [sizes for each in envelopes(run).values() for sizes in each]
        needed = max(significant(np.maximum(sizes, 1e-300), _RESOLVED_TAIL) for sizes in cells)
        if 2 * needed + 8 < degree and not run.unseen:
            yield finer_degree(needed)
        elif self.problem.size(self.problem.meshes(finer_degree(degree))) <= self._most / 4:
            yield finer_degree(degree)
        if coarser_degree(degree) >= self.problem.least_degree:
            yield coarser_degree(degree)

    def remember(self, run: SeriesRun, other: SeriesRun) -> None:
        """Keep the last two runs that were compared, to tell where they differ."""
        self._pair = run, other

    def is_promising(self) -> bool:
        """Whether a narrow but smooth feature is what converges slowly, so that a higher degree will do."""
        if self._pair is None or any(
            expr.has(*JUMPS, *KINKS, Call) for expr in self.problem.features.formulas
        ):
            return False
        place = worst_place(*self._pair)
        return bool(self.problem.features.points) and all(
            self._edge_near(*each) is None for each in place.items()
        )

    def details(self, run: SeriesRun, estimate: ErrorEstimate | None, tol: float) -> dict[str, Any]:
        meshes = meshes_of(run)
        inside = error = math.inf if estimate is None else estimate.error
        if estimate is not None and error > tol and self._pair and self._pair[0] is run:
            comparison = compare(*self._pair, estimate.comparison.restarts, inside=True)[0]
            stops = np.zeros(1) if comparison.stops is None else comparison.stops
            kept = [not any(start <= stop <= end for start, end in estimate.layers) for stop in stops]
            difference = float(np.max(comparison.errors, where=kept, initial=0.0))
            left = remaining_error(difference, estimate.rate)
            inside = max(difference, left, comparison.rounding, run.unseen, run.floor)
        return {
            "degrees": tuple(max(mesh.degrees) for mesh in meshes.values()),
            "cells": tuple(len(mesh.degrees) for mesh in meshes.values()),
            "error_inside": min(inside, error),
        }

    def explain(self, result: Result[SeriesRun]) -> str:
        """Return the cause and the remedy of a missed tolerance."""
        assert result.reason is not None
        run, usual = result.run, result.reason.value
        if run.unseen >= result.estimate.error / 2 and self.problem.features.points:
            return (
                "The data have a feature that is narrower than the grid, and that no cut along an axis can "
                "close in. Widen it, or raise degree."
            )
        if result.reason in (StopReason.FIXED, StopReason.ROUNDING) or self._pair is None:
            return usual
        if not result.estimate.slow or run.magnified >= result.estimate.error / 2:
            return usual
        place = worst_place(*self._pair)
        faces = {axis: self._edge_near(axis, at) for axis, at in place.items()}
        where = ", ".join(
            f"{axis} = {at if faces[axis] is None else faces[axis]:.4g}" for axis, at in place.items()
        )
        if sum(edge is not None for edge in faces.values()) < 2:
            return (
                f"The error falls slowly, and is largest near {where}. Look for data that jump or bend "
                "along a curve, a front that rough data have started, or a thin layer. Ask for a larger tol."
            )
        rows = [
            str(each.row)
            for each in self.problem.box.conditions
            if any(faces.get(each.axis) == self.problem.ranges[each.axis][end] for end in each.ends)
        ]
        meeting = f" of {' and '.join(rows)}" * (len(rows) > 1)
        return (
            f"The solution seems to be singular at the corner {where}{meeting}, where the error is largest. "
            "Make the data and the equation agree there, or ask for a larger tol."
        )

    def _edge_near(self, axis: Symbol, place: float) -> float | None:
        lower, upper = self.problem.ranges[axis]
        edges = [lower, *self.problem.features.breaks(axis), upper]
        nearest = min(edges, key=lambda edge: abs(edge - place))
        return nearest if abs(nearest - place) <= _NEAR * (upper - lower) else None
