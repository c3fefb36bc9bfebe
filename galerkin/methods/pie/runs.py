"""One integration of a model at one degree."""

from collections.abc import Callable
from functools import partial

import attrs
import numpy as np

from galerkin.integrators.control import Gauge
from galerkin.integrators.coupled import radau
from galerkin.integrators.march import Stopped, march
from galerkin.integrators.problem import Problem
from galerkin.integrators.steps import Stepper
from galerkin.integrators.trajectory import Trajectory
from galerkin.methods.pie.gauge import gauge_of
from galerkin.methods.pie.model import Model
from galerkin.methods.pie.readout import Quantity, quantities
from galerkin.methods.pie.semidiscrete import semidiscrete

# The work that one run may take: on the order of twenty seconds.
RUN_BUDGET = 2e10


@attrs.frozen(eq=False)
class Run:
    """One integration.

    Attributes:
        degree: that of the fundamental state.
        tol: the tolerance of its steps.
        visible: whether the readout shows every function of the state; it hides a distributed delay's.
    """

    degree: int
    quantities: list[Quantity]
    gauge: Gauge
    path: Trajectory
    tol: float
    visible: bool

    def resolved(self, tol: float) -> bool:
        """Whether the last coefficients in space are so far below ``tol`` that the degree is blameless."""
        return self.visible and self._tail(slice(None)) <= max(1e-4 * tol, 1e-15)

    @property
    def lasting_tail(self) -> float:
        """The relative size of those coefficients after the first tenth of the time, when layers are past."""
        times = self.path.times
        return self._tail(slice(np.searchsorted(times[:-2], 0.1 * times[-1]), None))

    def _tail(self, steps: slice) -> float:
        gauge, sizes = self.gauge, np.abs(self.path.coefficients).max(axis=1)
        natural = gauge.natural(np.maximum.reduceat(sizes.max(axis=0), gauge.groups))[gauge.tail_groups]
        return float((sizes[steps, gauge.tails] / natural).max(initial=0.0))


class RunStopped(Exception):
    """A run ended before t_end. ``run`` is its part until then, if there is any."""

    def __init__(self, stopped: Stopped, run: Run | None) -> None:
        super().__init__(stopped, run)
        self.cause, self.time, self.run = stopped.cause, stopped.time, run


class Runner:
    """Makes the runs of one solve, and lets each profit from the one before."""

    def __init__(self, model: Model, progress: Callable[[float], object]) -> None:
        self.model, self.progress = model, progress
        self.sizes: np.ndarray | float = 0.0
        self.count, self.work = 0, 0.0
        self._first_step = np.inf

    def radau(self, degree: int, tol: float) -> Run:
        """Run the default integrator. Runs in a row differ in their stages, to share no error in time."""
        stages = 14 + 2 * (self.count % 2)
        return self.run(degree, tol, lambda problem: radau(problem, stages, tol))

    def run(
        self, degree: int, tol: float, stepper: Callable[[Problem], Stepper], dt: float | None = None
    ) -> Run:
        """Run any integrator, with steps that meet ``tol`` or with steps of ``dt``."""
        model, self.count = self.model, self.count + 1
        matrices = model.pencil.at(degree)
        # Runs in a row also round the data differently, and follow a singularity to different depths.
        odd = self.count % 2
        problem, parts = semidiscrete(model, matrices, 2 * odd - 1), quantities(model, matrices)
        gauge = gauge_of(model, matrices, problem, parts)
        start = np.abs(problem.start) * gauge.shares
        tail = start[matrices.size - 2 * model.pencil.functions :].max(initial=0.0)
        gauge = attrs.evolve(gauge, sizes=self.sizes, roughness=tail / max(start.max(), 1e-300))
        if gauge.roughness > 1e-7:
            # A rough start excuses the first step's error, so that step must not reach beyond the layer.
            self._first_step = min(self._first_step, 1e-5 * model.timeline.segments[-1].stop)
        result = partial(Run, degree, parts, gauge, tol=tol, visible=not model.has_memory_state)
        try:
            path = march(
                stepper(problem),
                problem.start,
                model.timeline.segments,
                tol=tol,
                gauge=gauge,
                dt=dt,
                first_step=self._first_step,
                shortest=1e-10 if odd else 1e-12,
                budget=RUN_BUDGET * max(1.0, problem.size / 2e4, len(model.timeline.segments) / 5e3),
                progress=self.progress,
            )
        except Stopped as stopped:
            raise RunStopped(stopped, result(stopped.so_far) if stopped.so_far else None) from None
        self.work += path.work + 3e4 * problem.size
        self._first_step = 2.01 * (path.times[1] - path.times[0])
        return result(path)
