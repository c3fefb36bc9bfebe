"""Check a request, choose its method, refine, and build the Solution."""

import math
from collections.abc import Mapping
from typing import Any

import attrs

from galerkin.adaptive.estimate import ErrorEstimate
from galerkin.adaptive.protocol import Discretization, Run, RunStopped
from galerkin.adaptive.refine import refine
from galerkin.errors import GalerkinError, SolveError, warn_inaccurate
from galerkin.methods import METHODS, Choice, choose
from galerkin.options import Options
from galerkin.signals import signals
from galerkin.solution import Solution
from opvar.support.progress import progress as shown
from pde.pie import Pie
from pde.system import System


def solve(
    system: System | Pie,
    t_end: float | None = None,
    *,
    tol: float = 1e-10,
    degree: int | None = None,
    method: str = "auto",
    integrator: str | None = None,
    dt: float | None = None,
    inputs: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    initial: Any = None,
    **method_options: Any,
) -> Solution:
    """Solve `system` from t = 0 to `t_end`; a steady system takes no `t_end`.

    `tol` is relative to the size of the solution, and `degree=None` finds the degree that meets it.
    Where it is not met, an AccuracyWarning says why. `inputs` gives each declared input as a formula, a
    callable or samples ``(times, values)``; one that is left out is zero. `progress=None` shows a bar on long
    runs only. Further keywords go to the method.

    For a Pie, `initial` is ``T v`` at t = 0, and the solution holds ``v`` beside the states and outputs.
    """
    if not isinstance(system, System | Pie):
        raise GalerkinError(f"solve takes a pde.System or a pde.Pie, not {type(system).__name__}")
    options = Options(t_end, tol, degree, integrator, dt)
    if system.steady and t_end is not None:
        raise GalerkinError("this system is steady, as it has no t", "leave t_end out")
    if not system.steady and t_end is None:
        raise GalerkinError("this system depends on time", "say how far to solve, as in t_end=1.0")
    if isinstance(system, System):
        system.require_numeric()
        if initial is not None:
            raise GalerkinError("initial is for a Pie", "a System has its initial data among its equations")
    options = attrs.evolve(options, signals=signals(system, inputs, options.t_end))
    with shown("solve", progress):
        choice = choose(system, options, method, method_options, initial)
        discretization = None
        try:
            discretization = METHODS[choice.name].module.discretize(
                choice.prepared, options, **method_options
            )
            result = refine(discretization, options.tol)
        except RunStopped as stopped:
            so_far = discretization and stopped.run and _solution(choice, discretization, stopped.run, None)
            raise SolveError(stopped.cause, so_far, stopped.time, remedy=stopped.remedy) from None
        solution = _solution(choice, discretization, result.run, result.estimate)
    if (halt := result.run.stopped) is not None:
        raise SolveError(halt.cause, solution, halt.time, remedy=halt.remedy)
    if not (error := solution.error_estimate) <= options.tol:
        size = f"about {error:.1e}" if math.isfinite(error) else "of any size"
        place = f" at degree {solution.degree}" if solution.degree else ""
        message = (
            f"tol = {options.tol:g} is not met: the error is {size}{place}. {discretization.explain(result)}"
        )
        warn_inaccurate(message, stacklevel=2)
    return solution


def _solution(choice: Choice, method: Discretization, run: Run, estimate: ErrorEstimate | None) -> Solution:
    fields, details = method.publish(run, estimate)
    return Solution(
        fields=fields,
        method=choice.name,
        degree=run.degree,
        error_estimate=math.inf if estimate is None else estimate.error,
        reason=choice.reason,
        details=details,
    )
