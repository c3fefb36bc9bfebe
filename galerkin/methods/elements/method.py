"""From a system and the options of solve() to a Solution."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from galerkin.arguments import positive_number
from galerkin.errors import SolveError, warn_of_miss
from galerkin.methods.elements.degenerate import vanishing, with_floor
from galerkin.methods.elements.march import march
from galerkin.methods.elements.model import model_of
from galerkin.methods.elements.reduction import reduced
from galerkin.methods.elements.search import Outcome, Runner, search
from galerkin.methods.elements.setup import MarchSetup, check_options, checked_guess, chosen_mesh, survey
from galerkin.methods.elements.slabs import Estimate, SlabSequence, differences, estimate
from galerkin.methods.elements.steady import SteadySolver
from galerkin.options import Options, progress_bar
from galerkin.signals import signals
from galerkin.solution import Solution
from pde.system import System

_OBSTACLES = {
    "budget": (
        "A tighter run would pass the budget. The solution may have a kink or a jump that moves, the data "
        "may be noisy, or the run is just long. Ask for a larger tol, or raise budget."
    ),
    "rounding": (
        "Rounding errors allow no more. They grow where the problem is sensitive, as in chaos or ahead of a "
        "front that runs into an unstable state, and in outputs that hold derivatives. Ask for a larger tol."
    ),
    "singularity": (
        "The solution or an output has a singularity that no element resolves. Ask for a larger tol."
    ),
    "chosen": "Raise the degree or the number of elements, or leave both out.",
}


def solve(
    system: System,
    options: Options,
    *,
    elements: int | Sequence[float] | str | None = None,
    degrees: Sequence[int] | None = None,
    guess: Mapping[str, Any] | None = None,
    budget: float = 15.0,
) -> Solution:
    """Solve a nonlinear or layered system in one space variable.

    Args:
        elements: their number, their edges, or "auto". Without it they are chosen to meet tol, unless a
            degree is given; then they are the layers of the problem.
        degrees: one for each element.
        guess: for a steady problem, a formula or callable for some states, from which Newton's method starts.
        budget: the work that one run may take, counted in operations and stated in seconds of a desktop core.
    """
    check_options(system, options)
    budget = positive_number("budget", budget, infinite=True)
    t_end, inputs = options.t_end, signals(system, options.inputs, options.t_end)
    problem = reduced(system, {name: signal.expr for name, signal in inputs.items()})
    if guess is not None:
        problem = attrs.evolve(problem, initial=checked_guess(system, guess))
    with np.errstate(all="ignore"), progress_bar(options) as advance:
        model = model_of(problem, t_end or 0.0)
        model.require_initial_data()
        data = survey(model, t_end, [time for each in inputs.values() for time in each.breaks(t_end or 0.0)])
        edges, own_degrees = chosen_mesh(data.breaks, elements, options.degree, degrees)
        setup = MarchSetup(
            model,
            data,
            t_end or 0.0,
            options.tol,
            edges,
            own_degrees,
            options.dt or math.inf,
            advance,
            {} if model.semilinear else vanishing(problem),
        )
        outcome = _outcome(setup, options.tol, budget * (1 + len(setup.restarts[1:]) / 300))
    solution = _solution(setup, outcome) if outcome.run.slabs else None
    if outcome.run.halt is not None or solution is None:
        raise _error(setup, outcome, solution)
    if solution.error_estimate > options.tol:
        warn_of_miss(options.tol, solution.error_estimate, None, _OBSTACLES[outcome.obstacle], stacklevel=3)
    return solution


def _runner(setup: MarchSetup) -> Runner:
    if setup.model.problem.steady:
        return SteadySolver(setup).run
    problem, last = setup.model.problem, None

    def run(tol: float, budget: float, stop_early: bool) -> SlabSequence:
        nonlocal last
        model = setup.model
        if setup.degenerate:
            floor = 0.1 * tol * float(np.ptp(problem.domain)) ** 2 / setup.t_end
            model = model_of(with_floor(problem, setup.degenerate, floor), setup.t_end)
        last = march(attrs.evolve(setup, model=model), tol, budget, stop_early, last)
        return last

    return run


def _outcome(setup: MarchSetup, tol: float, budget: float) -> Outcome:
    if setup.edges is None:
        return search(_runner(setup), tol, budget, setup)
    # On the user's elements the error is the distance to a run on ours that is a good deal better.
    run = _runner(setup)(max(tol / 10, 1e-14), math.inf if setup.degrees is not None else 4 * budget, False)
    if not run.slabs:
        return Outcome(run, Estimate(math.inf, math.inf))
    shown = estimate(run, np.zeros(1), tol, setup, patience=100).error
    free = attrs.evolve(setup, edges=None, degrees=None)
    reference = _runner(free)(float(np.clip(shown / 1e4, max(tol / 100, 1e-14), 1e-5)), budget, False)
    gaps = differences(run, reference) if reference.slabs else np.full(1, np.inf)
    return Outcome(run, estimate(run, gaps, tol, setup, patience=100), "chosen")


def _solution(setup: MarchSetup, outcome: Outcome) -> Solution:
    run, found = outcome.run, outcome.estimate
    last, in_space = run.slabs[-1], bool(setup.model.balances)
    details: dict[str, Any] = {"steps": len(run.slabs) * (setup.t_end > 0), "layers": found.rough_times}
    if in_space:
        details |= {"edges": last.last_edges, "degrees": last.degrees}
        details["most_elements"] = max(len(slab.degrees) for slab in run.slabs)
    return Solution(
        fields=run.fields(setup.model, found.rough_times),
        method="elements",
        degree=max(slab.degrees.max() for slab in run.slabs) * in_space,
        error_estimate=found.error,
        details=details,
    )


def _error(setup: MarchSetup, outcome: Outcome, solution: Solution | None) -> SolveError:
    halt = outcome.run.halt
    assert halt is not None
    if setup.model.problem.steady:
        return SolveError(f"No steady state was found: {halt.cause}", remedy=halt.remedy)
    time = halt.time if solution is None else solution.t_end
    return SolveError(
        f"The solve stopped at t = {time:.9g}: {halt.cause}", solution, time, remedy=halt.remedy
    )
