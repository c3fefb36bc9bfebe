"""From a system and the options of solve() to a Solution."""

import math
import warnings
from collections.abc import Sequence

from galerkin.errors import AccuracyWarning, GalerkinError, MethodError, SolveError
from galerkin.options import Options, progress_bar
from galerkin.pie.choices import check_integrator, chosen_run
from galerkin.pie.diagnosis import why_missed, why_stopped
from galerkin.pie.model import Model
from galerkin.pie.runs import Run, Runner, RunStopped
from galerkin.pie.search import Outcome, resolved_in_space, search, verify
from galerkin.pie.steady import solve_steady
from galerkin.polynomials.bases import BASES, BasisName
from galerkin.signals import signals
from galerkin.solution import Solution
from pde.conversion import to_pie
from pde.errors import UnsupportedError
from pde.system import System


def misfit(system: System) -> str | None:
    """Return why the system has no PIE, or None if it has one."""
    try:
        to_pie(system, simulation=True)
    except UnsupportedError as error:
        return str(error)
    return None


def solve(system: System, options: Options, *, weight: BasisName = "legendre") -> Solution:
    """Solve a linear system in one space variable. ``weight="chebyshev"`` tests as Peet and Peet do."""
    if not isinstance(weight, str) or weight not in BASES:
        raise GalerkinError(f"weight must be 'legendre' or 'chebyshev', not {weight!r}")
    _check_times(system, options)
    model = Model.cut_at_corners(
        system, signals(system, options.inputs, options.t_end), options.t_end, weight
    )
    degree = _fundamental_degree(model, options.degree)
    return _steady(model, options, degree) if system.steady else _simulation(model, options, degree)


def _check_times(system: System, options: Options) -> None:
    if system.steady:
        for name in ("t_end", "integrator", "dt"):
            if getattr(options, name) is not None:
                raise GalerkinError(f"The problem is steady, as it has no t; leave out {name}.")
    elif options.t_end is None:
        raise GalerkinError("The system depends on time; say how far to go, as in solve(system, t_end=1.0).")
    elif math.isinf(options.t_end):
        raise MethodError(
            "The method 'pie' needs a finite t_end; for a heat equation, 'sinc' covers all t > 0."
        )


def _fundamental_degree(model: Model, degree: int | None) -> int | None:
    """The user's degree is that of the states, which are integrals of the fundamental state."""
    order = model.pencil.order
    if degree is not None and degree <= order:
        raise GalerkinError(f"degree must be above the order of the equations in x, {order}, not {degree}.")
    return None if degree is None else degree - order


def _steady(model: Model, options: Options, degree: int | None) -> Solution:
    run, error = solve_steady(model, options.tol, degree)
    fields = {part.name: part.steady_field(run.values, str(model.variable)) for part in run.quantities}
    solution = Solution(fields=fields, method="pie", degree=_degree(model, run.degree), error_estimate=error)
    if error > options.tol:
        at_rounding = error <= 4 * run.rounding
        cause = why_missed(model, at_rounding=at_rounding, slow=True)
        _warn(solution, options, cause if degree is None or at_rounding else "Raise degree, or leave it out.")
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
    solution = _solution(model, outcome.run, estimate.error, estimate.layers)
    if estimate.error > options.tol:
        _warn(solution, options, _cause(model, options, outcome))
    return solution


def _chosen(runner: Runner, options: Options, degree: int | None) -> Outcome:
    degree = search(runner, options.tol).run.degree if degree is None else degree
    return chosen_run(runner, options, degree, lambda run: verify(runner, run, options.tol))


def _cause(model: Model, options: Options, outcome: Outcome) -> str:
    resolved = resolved_in_space(outcome.run, outcome.estimate.error * 100)
    if resolved and options.dt is not None:
        return "Lower dt, or leave it out."
    if resolved and options.integrator not in (None, "radau"):
        return f"The integrator {options.integrator!r} gets no closer here; the default one may."
    if options.degree is not None and not resolved:
        return "Raise degree, or leave it out."
    return why_missed(model, at_rounding=resolved_in_space(outcome.run, 0.0), slow=outcome.rate > 0.03)


def _solution(model: Model, run: Run, error: float, layers: Sequence[tuple[float, float]]) -> Solution:
    shown = [part for part in run.quantities if part.name not in model.lags]
    return Solution(
        fields={part.name: part.field(run.path, model, layers) for part in shown},
        method="pie",
        degree=_degree(model, run.degree),
        error_estimate=error,
        details={"steps": len(run.path.errors), "layers": tuple(layers)},
    )


def _degree(model: Model, degree: int) -> int:
    return degree + model.pencil.order if model.pencil.functions else 0


def _warn(solution: Solution, options: Options, cause: str) -> None:
    warnings.warn(
        f"tol = {options.tol:g} is not met: the error is about {solution.error_estimate:.1e} at degree "
        f"{solution.degree}. {cause}",
        AccuracyWarning,
        stacklevel=5,
    )
