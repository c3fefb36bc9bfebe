"""From a system and the options of solve() to a Solution."""

import math
from collections.abc import Sequence
from typing import Any

from galerkin.errors import GalerkinError, MethodError, SolveError, warn_of_miss
from galerkin.methods.pie.choices import check_integrator, chosen_run
from galerkin.methods.pie.diagnosis import why_missed, why_stopped
from galerkin.methods.pie.model import Model, plain_pie
from galerkin.methods.pie.runs import Run, Runner, RunStopped
from galerkin.methods.pie.search import Outcome, search, verify
from galerkin.methods.pie.steady import solve_steady
from galerkin.options import Options, progress_bar, refuse_stepping
from galerkin.signals import signals
from galerkin.solution import Solution
from opvar.numerics.bases import BASES, BasisName
from pde.errors import UnsupportedError
from pde.system import System


def misfit(system: System) -> str | None:
    """Return why the system has no PIE, or None if it has one."""
    try:
        plain_pie(system)
    except UnsupportedError as error:
        return str(error)
    return None


def solve(system: System, options: Options, *, weight: BasisName = "legendre") -> Solution:
    """Solve a linear system in one space variable. ``weight="chebyshev"`` tests as Peet and Peet do."""
    if not isinstance(weight, str) or weight not in BASES:
        raise GalerkinError(f"weight must be 'legendre' or 'chebyshev', not {weight!r}")
    if system.steady:
        refuse_stepping(options)
    if options.t_end == math.inf:
        raise MethodError('method "pie" needs a finite t_end; for a heat equation, "sinc" covers all t > 0')
    model = Model.cut_at_corners(
        system, signals(system, options.inputs, options.t_end), options.t_end, weight
    )
    degree = _fundamental_degree(model, options.degree)
    return _steady(model, options, degree) if system.steady else _simulation(model, options, degree)


def _fundamental_degree(model: Model, degree: int | None) -> int | None:
    """The user's degree is that of the states, which are integrals of the fundamental state."""
    order = model.pencil.order
    if degree is not None and degree <= order:
        raise GalerkinError(f"degree must be above the order of the equations in x, {order}, not {degree}.")
    return None if degree is None else degree - order


def _steady(model: Model, options: Options, degree: int | None) -> Solution:
    run, error = solve_steady(model, options.tol, degree)
    error = _with_noise(model, error, options.tol)
    fields = {part.name: part.steady_field(run.values, "x") for part in run.quantities}
    solution = Solution(fields=fields, method="pie", degree=_degree(model, run.degree), error_estimate=error)
    if error > options.tol:
        at_rounding = error <= 4 * run.rounding
        cause = why_missed(model, options.tol, at_rounding=at_rounding, slow=True)
        advice = cause if degree is None or at_rounding else "Raise degree, or leave it out."
        warn_of_miss(options.tol, solution.error_estimate, solution.degree, advice, stacklevel=4)
    return solution


def _simulation(model: Model, options: Options, degree: int | None) -> Solution:
    check_integrator(model, options)
    default = options.integrator in (None, "radau") and options.dt is None
    with progress_bar(options) as advance:
        runner = Runner(model, advance)
        try:
            outcome = (
                search(runner, options.tol)
                if default and degree is None
                else _chosen(runner, options, degree)
            )
        except RunStopped as stopped:
            so_far = stopped.run and _solution(model, stopped.run, math.inf, ())
            raise SolveError(why_stopped(stopped.cause, stopped.time), so_far, stopped.time) from None
    estimate = outcome.estimate
    solution = _solution(model, outcome.run, _with_noise(model, estimate.error, options.tol), estimate.layers)
    if solution.error_estimate > options.tol:
        cause = _cause(model, options, outcome)
        warn_of_miss(options.tol, solution.error_estimate, solution.degree, cause, stacklevel=4)
    return solution


def _chosen(runner: Runner, options: Options, degree: int | None) -> Outcome:
    degree = search(runner, options.tol).run.degree if degree is None else degree
    return chosen_run(runner, options, degree, lambda run: verify(runner, run, options.tol))


def _with_noise(model: Model, error: float, tol: float) -> float:
    """Count the noise in the data, which all runs share. It is known only roughly, so near tol it passes."""
    noise = max((datum.noise for datum in model.data), default=0.0)
    return max(error, min(10 * noise, tol), 2 * noise if noise > 5 * tol else 0.0)


def _cause(model: Model, options: Options, outcome: Outcome) -> str:
    resolved = outcome.run.resolved(100 * outcome.estimate.error)
    if resolved and outcome.hurried:
        return "A fast oscillation of about that size would take too many steps to follow. Lower t_end."
    if resolved and options.dt is not None:
        return "Lower dt, or leave it out."
    if resolved and options.integrator not in (None, "radau"):
        return f"The integrator {options.integrator!r} gets no closer here; the default one may."
    if options.degree is not None and not resolved:
        return "Raise degree, or leave it out."
    return why_missed(
        model, options.tol, at_rounding=outcome.noisy or outcome.run.resolved(0.0), slow=outcome.slow
    )


def _solution(model: Model, run: Run, error: float, layers: Sequence[tuple[float, float]]) -> Solution:
    details: dict[str, Any] = {"steps": len(run.path.coefficients), "layers": tuple(layers)}
    shown = [part for part in run.quantities if part.name not in model.lags]
    return Solution(
        fields={
            part.name: part.field(run.path, "x", layers, model.initial(part.name) if layers else None)
            for part in shown
        },
        method="pie",
        degree=_degree(model, run.degree),
        error_estimate=error,
        details=details,
    )


def _degree(model: Model, degree: int) -> int:
    return degree + model.pencil.order if model.pencil.functions else 0
