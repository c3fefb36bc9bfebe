"""From a system and the options of solve() to a Solution."""

import math
from collections.abc import Sequence
from typing import Any

from galerkin.arguments import positive_number
from galerkin.errors import MethodError
from galerkin.methods.sinc.grid import EndBehavior, Exponents, powers
from galerkin.methods.sinc.heat import Decay, HeatEquation, UnsettledError, check_analytic, check_class
from galerkin.methods.sinc.search import SincApproximation, SincSolver, at_degree, search
from galerkin.options import Options, refuse_stepping
from galerkin.signals import signals
from galerkin.solution import Solution
from galerkin.spacetime.box import read_box
from galerkin.spacetime.convergence import warn_if_missed
from galerkin.spacetime.outputs import check_outputs, with_outputs
from opvar.errors import ExpressionError
from opvar.expressions.callables import Call
from pde.errors import UnsupportedError
from pde.system import System

_INSTEAD = 'Give a finite t_end, for which method="pie" or "sinc" takes it.'


def misfit(system: System) -> str | None:
    """Return why the system is not a heat equation with values at its ends, or None if it is."""
    try:
        check_class(read_box(system))
        check_outputs(system)
    except UnsupportedError as error:
        return str(error)
    return None


def solve(
    system: System,
    options: Options,
    *,
    alpha: float | None = None,
    beta: float | None = None,
    gamma: float | None = None,
    delta: float | None = None,
) -> Solution:
    """Solve for all times at once. The exponents are those of the bound (5.4) in Lewis (1989)."""
    named = {"alpha": alpha, "beta": beta, "gamma": gamma, "delta": delta}
    *rates, delta = (None if value is None else positive_number(name, value) for name, value in named.items())
    name, heat = _heat(system, options)
    decay, measured = _decay(heat, delta), powers(heat)
    usual = heat.slowest_rate if decay else None
    solver = SincSolver(heat, _exponents(measured, rates, usual and (delta or usual)), decay)
    if options.degree is None:
        run, error = search(solver, options.tol)
    else:
        reference = SincSolver(heat, _exponents(measured, [None] * 3, usual), decay)
        run, error = at_degree(solver, reference, options.degree, as_printed=delta is not None)
    solution = Solution(
        fields=with_outputs(system, name, run.field),
        method="sinc",
        degree=run.space.before,
        error_estimate=error,
        details=_details(run, solver.exponents),
    )
    warn_if_missed(solution, options.tol, _why_missed(heat, options, error, rates))
    return solution


def _exponents(measured: Sequence[float], given: Sequence[float | None], delta: float | None) -> Exponents:
    lower, upper, start = map(EndBehavior.of, measured, given)
    return Exponents(lower, upper, start, delta)


def _details(run: SincApproximation, used: Exponents) -> dict[str, Any]:
    return {
        "step": run.space.step,
        "time_step": run.time.step,
        "limits": (run.space.before, run.space.after, run.time.before, run.time.after),
        "alpha": used.lower.rate,
        "beta": used.upper.rate,
        "gamma": used.start.rate,
        "delta": used.delta,
    }


def _heat(system: System, options: Options) -> tuple[str, HeatEquation]:
    refuse_stepping(options, 'the method "sinc" takes no steps in time')
    box = read_box(system, options.t_end, signals(system, options.inputs, options.t_end))
    try:
        check_analytic(box, box.axes[-1].length)
    except UnsupportedError as error:
        raise MethodError(
            f'method "sinc" does not fit this system: {error}. Use method="pie" with a finite t_end.'
        ) from None
    return box.name, HeatEquation.of(box)


def _decay(heat: HeatEquation, delta: float | None) -> Decay | None:
    """A finite time has a grid of its own, unless a rate of decay is given and the data does settle."""
    if math.isinf(heat.time.length):
        try:
            return Decay.of(heat)
        except UnsettledError as error:
            raise MethodError(
                f"There is no solution that settles for all t > 0: {error}. {_INSTEAD}"
            ) from None
    try:
        return None if delta is None else Decay.of(heat)
    except (UnsettledError, ExpressionError):
        return None


def _why_missed(heat: HeatEquation, options: Options, error: float, rates: Sequence[float | None]) -> str:
    if error < 1e-11:
        return "Rounding errors allow no more. Ask for a larger tol."
    if options.degree is not None:
        return "Raise degree, leave it out, or ask for a larger tol."
    if any(rates):
        return "The given exponents may not suit the solution. Leave them out, or ask for a larger tol."
    ends = zip(heat.space.ends, powers(heat), strict=False)
    if (heat.forcing.has(Call) or heat.initial.has(Call)) and any(end and power < 1 for end, power in ends):
        return "A callable loses digits next to a singular end. Give a formula, or ask for a larger tol."
    return (
        "Sinc series converge slowly for data that oscillates, is narrow or has a tiny power at an end, and "
        'for thin layers. Ask for a larger tol, or try method="pie" with a finite t_end.'
    )
