"""The integrations in time of one solve, each at one degree."""

import math
from collections.abc import Callable

import numpy as np

from galerkin.errors import SolveError
from galerkin.integrators.march import Stopped, march
from galerkin.methods.dual_petrov.choices import METHOD, Choices
from galerkin.methods.dual_petrov.discrete import Discrete
from galerkin.methods.dual_petrov.model import Model
from galerkin.methods.dual_petrov.runs import Run, fields
from galerkin.methods.dual_petrov.stepper import TransportRadau
from galerkin.methods.pie.diagnosis import why_stopped
from galerkin.methods.pie.runs import RUN_BUDGET
from galerkin.solution import Solution


class Simulator:
    """Integrates a model at any degree, and lets each run profit from the one before."""

    def __init__(self, model: Model, choices: Choices, progress: Callable[[float], object]) -> None:
        self._model, self._choices, self._progress = model, choices, progress
        self._sizes: np.ndarray | float = 0.0
        self._count, self._first_step = 0, math.inf

    def __call__(self, degree: int, tol: float, dt: float | None = None) -> Run:
        """Take steps that meet ``tol``, or steps of ``dt``."""
        self._count += 1
        discrete = Discrete(self._model, self._choices, degree)
        # Runs in a row differ in their stages, so that they share no error in time.
        stepper = TransportRadau(discrete, 14 + 2 * (self._count % 2), tol)
        parts, gauge = discrete.readout.quantities, discrete.readout.gauge(self._sizes)
        try:
            path = march(
                stepper,
                discrete.start(),
                self._model.timeline.segments,
                tol=tol,
                gauge=gauge,
                dt=dt,
                first_step=self._first_step,
                budget=RUN_BUDGET,
                progress=self._progress,
            )
        except Stopped as stopped:
            raise _error(stopped, discrete, dt) from None
        self._sizes = np.maximum.reduceat(np.abs(path.coefficients).max(axis=(0, 1)), gauge.groups)
        if dt is None:
            self._first_step = 2.01 * (path.times[1] - path.times[0])
        unseen = discrete.unseen(float(self._sizes[0]))
        return Run(degree, parts, gauge, path, discrete.iterative, tuple(stepper.iterations), unseen)


def _error(stopped: Stopped, discrete: Discrete, dt: float | None) -> SolveError:
    message = why_stopped(stopped.cause, stopped.time)
    if stopped.cause == "singular" and dt is not None:
        message = f"The solve stopped at t = {stopped.time:.6g}: GMRES does not converge. Lower dt."
    so_far = None
    if stopped.so_far is not None:
        functions = fields(discrete.readout.quantities, stopped.so_far, steady=False)
        so_far = Solution(
            fields=functions, method=METHOD, degree=discrete.scheme.degree, error_estimate=math.inf
        )
    return SolveError(message, so_far, stopped.time)
