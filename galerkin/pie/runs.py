"""One integration of a model at one degree."""

from collections.abc import Callable

import attrs
import numpy as np

from galerkin.integrators.control import Gauge
from galerkin.integrators.coupled import radau
from galerkin.integrators.march import Stopped, march
from galerkin.integrators.problem import Problem
from galerkin.integrators.steps import Stepper
from galerkin.integrators.trajectory import Trajectory
from galerkin.pie.model import Model
from galerkin.pie.readout import Quantity, gauge_of, quantities
from galerkin.pie.semidiscrete import semidiscrete

# The work that one run may take: on the order of twenty seconds.
RUN_BUDGET = 2e10


@attrs.frozen(eq=False)
class Run:
    """``degree`` is that of the fundamental state."""

    degree: int
    quantities: list[Quantity]
    gauge: Gauge
    path: Trajectory


class RunStopped(Exception):
    """A run ended before t_end. ``run`` is its part until then, if there is any."""

    def __init__(self, stopped: Stopped, run: Run | None) -> None:
        super().__init__(stopped, run)
        self.cause, self.time, self.run = stopped.cause, stopped.time, run


class Runner:
    """Makes the runs of one solve, and lets each profit from the one before."""

    def __init__(self, model: Model, progress: Callable[[float], object]) -> None:
        self.model, self._progress = model, progress
        self.sizes: np.ndarray | float = 0.0
        self.count, self.work = 0, 0.0
        self._first_step = np.inf

    def radau(self, degree: int, tol: float) -> Run:
        """Run the default integrator. Runs in a row differ in their stages, so they share no error in time."""
        stages = (10 if not self.model.pie.time_invariant else 14) + 2 * (self.count % 2)
        return self.run(degree, tol, lambda problem: radau(problem, stages, tol))

    def run(
        self, degree: int, tol: float, stepper: Callable[[Problem], Stepper], dt: float | None = None
    ) -> Run:
        """Run any integrator, with steps that meet ``tol`` or with steps of ``dt``."""
        model, self.count = self.model, self.count + 1
        matrices = model.pencil.at(degree)
        problem, parts = semidiscrete(model, matrices), quantities(model, matrices)
        gauge = attrs.evolve(gauge_of(model, matrices, parts), sizes=self.sizes)
        try:
            path = march(
                stepper(problem),
                problem.start,
                model.timeline.segments,
                tol=tol,
                gauge=gauge,
                dt=dt,
                first_step=self._first_step,
                budget=RUN_BUDGET * max(1.0, problem.size / 2e4),
                progress=self._progress,
            )
        except Stopped as stopped:
            raise RunStopped(stopped, stopped.so_far and Run(degree, parts, gauge, stopped.so_far)) from None
        self.work += path.work
        self._first_step = 2.01 * (path.times[1] - path.times[0])
        return Run(degree, parts, gauge, path)
