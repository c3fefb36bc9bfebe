"""Steady problems on a box: one linear solve at each degree."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from galerkin.adaptive.estimate import ROUNDING, Comparison, ErrorEstimate
from galerkin.adaptive.protocol import Discretization, Result, RunStopped, finer_degree
from galerkin.adaptive.series import SeriesRun, constant_path
from galerkin.box.equations import BoxEquations, BoxProblem
from galerkin.box.solver import BoxSolver, NotConverged, Rate
from galerkin.fields import Field
from galerkin.integrators.factorization import SingularMatrixError
from galerkin.methods.tensor.readout import Readout, compare, published
from galerkin.methods.tensor.refinement import Ladder
from galerkin.options import Options
from opvar.support.budget import OPERATIONS_PER_SECOND
from pde.errors import IllPosedError

# The most unknowns that the search tries.
_MOST_UNKNOWNS = 6e5
# The seconds of work that the runs may take while the tolerance seems out of reach. Grading needs several.
_PATIENCE = 6.0
# The iteration stops at this share of tol, which the estimate counts.
_ITERATION_SHARE = 1e-4
# A matrix can be singular by accident at one degree, but not at this many.
_SINGULAR_DEGREES = 2
# The last coefficients, relative to the size, below which a higher degree cannot help.
_RESOLVED_TAIL = 1e-14


class SteadyTensor(Discretization[SeriesRun]):
    """Raises the degrees of the cells whose series have not decayed."""

    def __init__(self, problem: BoxProblem, shown: Sequence[str], options: Options) -> None:
        self._ladder = Ladder(problem, options.tol, 1, _MOST_UNKNOWNS)
        super().__init__(first=options.degree or self._ladder.begin(), fixed=options.degree is not None)
        self.patience = _PATIENCE
        self._problem, self._shown, self._tol = problem, shown, options.tol
        self._direct, self._singular = False, 0

    def run(self, resolution: int) -> SeriesRun:
        meshes, now = self._ladder.meshes(resolution), np.zeros(1)
        equations = BoxEquations(self._problem, meshes)
        solver, readout = BoxSolver(equations, self._direct), Readout(equations, self._shown)
        solver.goal = max(solver.goal, _ITERATION_SHARE * self._tol)
        solver.budget = np.inf if self.fixed else self.budget
        rows, timing = solver.rows(now), Rate()
        try:
            solver.require_regular(0.0, rows)
            states = solver.solve(
                timing,
                rows,
                lambda x: equations.residual(rows, {} if x is None else solver.values(timing, x), 1),
            )
        except SingularMatrixError:
            self._singular += 1
            if self._singular < _SINGULAR_DEGREES:
                return self.run(resolution + 3)
            raise IllPosedError(
                "the steady problem is singular, or within rounding of it: without forcing it has a solution "
                "other than zero, as with insulated or periodic faces and no reaction, or at a resonance",
                "change the parameter, or fix the free part by a value on a face",
            ) from None
        except NotConverged as error:
            raise RunStopped(f"At degree {resolution} {error.cause}", error.remedy) from None
        self._direct = solver.direct
        values = {(name, 0, 0.0): each for name, each in equations.split(states).items()}
        return SeriesRun(
            resolution=resolution,
            degree=max(max(mesh.degrees) for mesh in meshes.values()),
            details={"iterations": solver.iterations},
            quantities=readout.quantities,
            scales=readout.scales,
            path=constant_path(readout(states, values, now)[0]),
            work=equations.work / OPERATIONS_PER_SECOND,
            unseen=self._problem.features.unseen(meshes),
            magnified=max(ROUNDING, solver.goal * bool(solver.iterations)) + solver.noise,
        )

    def fallback(self, resolution: int, stopped: RunStopped) -> int | None:
        return 2 * resolution if resolution <= 2 * self.first else None

    def finer(self, run: SeriesRun, history: Sequence[Result[SeriesRun]]) -> int | None:
        degree = finer_degree(run.resolution)
        return degree if self._ladder.climb(run, degree) else None

    def references(self, run: SeriesRun) -> Iterator[int]:
        return self._ladder.references(run, run.resolution)

    def compare(self, run: SeriesRun, other: SeriesRun) -> Comparison:
        self._ladder.remember(run, other)
        return compare(run, other)[0]

    def is_converged(self, run: SeriesRun) -> bool:
        return run.tail <= max(_RESOLVED_TAIL, 1e-2 * self._tol) and run.unseen <= self._tol

    def is_worth_more(self) -> bool:
        return self._ladder.is_promising()

    def explain(self, result: Result[SeriesRun]) -> str:
        return self._ladder.explain(result)

    def publish(
        self, run: SeriesRun, estimate: ErrorEstimate | None
    ) -> tuple[Mapping[str, Field], Mapping[str, Any]]:
        return published(run), {**self._ladder.details(run, estimate, self._tol), **run.details}
