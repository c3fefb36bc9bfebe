"""From a system and the options of solve() to a Solution."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from galerkin.errors import GalerkinError, MethodError, warn_of_miss
from galerkin.methods.dual_petrov.choices import METHOD, Choices, Solver
from galerkin.methods.dual_petrov.diagnosis import why_rough
from galerkin.methods.dual_petrov.model import MOST_DEGREE, Model, fitting
from galerkin.methods.dual_petrov.refinement import Outcome, RunAt, search, verify
from galerkin.methods.dual_petrov.runs import fields
from galerkin.methods.dual_petrov.scheme import Form
from galerkin.methods.dual_petrov.simulation import Simulator
from galerkin.methods.dual_petrov.steady import steady_run
from galerkin.options import Options, progress_bar, refuse_stepping
from galerkin.signals import signals
from galerkin.solution import Solution
from opvar.numerics.bases import BasisName
from pde.errors import UnsupportedError
from pde.system import System

_STABLER = ' The default form="frequency" is the more stable one.'


def misfit(system: System) -> str | None:
    """Return why the system is not one linear first-order equation with values at its ends, if it is not."""
    try:
        fitting(system)
    except UnsupportedError as error:
        return str(error)
    return None


def solve(
    system: System,
    options: Options,
    *,
    weight: BasisName = "legendre",
    form: Form = "frequency",
    solver: Solver = "auto",
) -> Solution:
    """Solve ``u_t + (a u)_x + b u = f``, or its steady form.

    Args:
        weight: that of the inner product, ``"legendre"`` or ``"chebyshev"``.
        form: ``"frequency"`` for the skew-symmetric form in compact bases, ``"physical"`` for nodal values.
        solver: ``"iterative"`` for GMRES with the paper's banded preconditioner, ``"direct"`` to factor the
            equation's own matrix, ``"auto"`` for the one that is expected to be quicker.
    """
    choices = Choices(weight, form, solver)
    _check(system, options)
    model = Model(system, signals(system, options.inputs, options.t_end), options.t_end)
    roughness = cache(partial(why_rough, model))
    outcome = _outcome(model, choices, options, roughness)
    run = outcome.run
    if not outcome.error <= options.tol:
        cause = _cause(outcome, options, roughness) + _STABLER * (form == "physical")
        warn_of_miss(options.tol, outcome.error, run.degree, cause, stacklevel=3)
    details: dict[str, Any] = {
        "case": model.inflow.case,
        "weight": weight,
        "form": form,
        "solver": "iterative" if run.iterative else "direct",
        "iterations": np.array(run.iterations, int),
    }
    if not system.steady:
        details["steps"] = len(run.iterations)
    return Solution(
        fields=fields(run.quantities, run.path, steady=system.steady),
        method=METHOD,
        degree=run.degree,
        error_estimate=outcome.error,
        details=details,
    )


def _check(system: System, options: Options) -> None:
    if system.steady:
        refuse_stepping(options)
    elif options.t_end == math.inf:
        raise MethodError(
            f'Method "{METHOD}" needs a finite t_end; for the final state, solve the steady problem.'
        )
    elif options.integrator not in (None, "radau"):
        raise MethodError(
            f"Method \"{METHOD}\" has the integrator 'radau' only, not {options.integrator!r}; "
            'method="pie" has others.'
        )
    if options.degree is not None and not 2 <= options.degree <= MOST_DEGREE:
        raise GalerkinError(
            f'Method "{METHOD}" takes a degree from 2 to {MOST_DEGREE}, not {options.degree}.'
        )


def _outcome(
    model: Model, choices: Choices, options: Options, roughness: Callable[[], str | None]
) -> Outcome:
    tol, degree = options.tol, options.degree
    with progress_bar(options) as advance:
        simulate = Simulator(model, choices, advance)
        run_at: RunAt = partial(steady_run, model, choices) if options.t_end is None else simulate
        if degree is None:
            found = search(run_at, model.first_degree(tol), tol, roughness)
            if options.dt is None:
                return found
            degree = found.run.degree
        return verify(run_at, simulate(degree, tol, options.dt) if options.dt else run_at(degree, tol), tol)


def _cause(outcome: Outcome, options: Options, roughness: Callable[[], str | None]) -> str:
    if options.dt is not None and outcome.run.path.errors.max() > 0.01 * outcome.error:
        return "Lower dt, or leave it out."
    if outcome.resolved:
        return "Rounding errors, magnified by the flow, allow no more. Ask for a larger tol."
    if options.degree is not None:
        return f"Raise degree, or leave it out. {(outcome.slow and roughness()) or ''}".strip()
    cause = (
        roughness() or "The solution is not smooth, or has finer detail than the search may spend time on."
    )
    return f"{cause} You can also set degree, or ask for a larger tol."
