"""The elements for the refinement loop. A resolution is the tolerance of each step and each element."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from galerkin.adaptive.estimate import Comparison, ErrorEstimate
from galerkin.adaptive.protocol import Discretization, Result, RunStopped, StopReason
from galerkin.arguments import positive_number
from galerkin.errors import GalerkinError
from galerkin.fields import Field
from galerkin.methods.elements.degenerate import vanishing, with_floor
from galerkin.methods.elements.march import march
from galerkin.methods.elements.model import model_of
from galerkin.methods.elements.reduction import reduced
from galerkin.methods.elements.scope import CheckedSystem
from galerkin.methods.elements.setup import (
    MarchSetup,
    StepTolerance,
    check_options,
    checked_guess,
    chosen_mesh,
    survey,
)
from galerkin.methods.elements.slabs import ElementRun, compared, differences
from galerkin.methods.elements.steady import SteadySolver
from galerkin.options import Options
from opvar.expressions import x
from opvar.numerics import EPS

_TIGHTEST, _LOOSEST = 1e-14, 3e-3
# Each run is this much tighter than the one before, or the second factor if the error is that far off.
_TIGHTER, _MUCH_TIGHTER = 40.0, 300.0
# The tighter run is taken to be this much more accurate; by the second factor if it is near rounding.
_CREDIT, _CREDIT_AT_ROUNDING = 5.0, 2.0
# Runs that differ by this share of the solution have parted ways, and neither is the better.
_UNRELATED = 0.1
# Differences below this may be rounding, which is as large in both runs.
_MOST_ROUNDING = 1e-11
# Work that grows by more from run to run shows a solution that is not smooth.
_STEEP = 3.0
# A local error this many times the step tolerance is that of an element which can be cut no further.
_SINGULAR = 1e5
# The first tolerance where a diffusivity vanishes. Its moving kink makes any tight run costly.
_FIRST_AT_KINK = 1e-3
# The budget grows by itself for each this many restarts.
_RESTARTS_IN_BUDGET = 300
# A layer may last for this many windows of looser tolerance; on the user's elements, for more.
_WINDOWS, _WINDOWS_ON_GIVEN_MESH = 30, 3000
# On the user's elements the steps are this much tighter than tol, so that the error is that of the mesh. The
# reference is tighter than their error by the second, than tol by the third at most, and than the fourth.
_GIVEN_MESH_MARGIN, _REFERENCE_GAIN, _REFERENCE_MARGIN, _LOOSEST_REFERENCE = 10, 1e4, 100, 1e-5
# A run that could not be followed by a tighter one is checked by one that is this much looser.
_LOOSER = 10
# The work of further runs is foreseen for up to this many.
_RUNS_AHEAD = 10
# Two runs stop at the same time if within this many tolerances of it, or within the second share.
_SAME_STOP, _SAME_STOP_SHARE = 100, 1e-3
# Rounding counts in full, but for this factor, which keeps it from passing a tol that it only equals.
_JUST_BELOW = 0.99


def discretize(
    checked: CheckedSystem,
    options: Options,
    *,
    elements: int | Sequence[float] | str | None = None,
    degrees: Sequence[int] | None = None,
    guess: Mapping[str, Any] | None = None,
    budget: float = 15.0,
) -> "Elements":
    """Set up a nonlinear or layered system in one space variable.

    Args:
        elements: their number, their edges, or "auto". Without it they are chosen to meet tol, unless a
            degree is given; then they are the layers of the problem.
        degrees: one for each element.
        guess: for a steady problem, a formula or callable for some states, from which Newton's method starts.
        budget: the work that one run may take, counted in operations and stated in seconds of a desktop core.
    """
    system, t_end = checked.system, options.t_end or 0.0
    check_options(system, options)
    budget = positive_number("budget", budget, infinite=True)
    problem = checked.problem or reduced(system, options.signals)
    if guess is not None:
        own = {name: {x: each.to_own(x)} for name, each in problem.stretches.items()}
        initial = {
            key: data.xreplace(own.get(key[0], {})) for key, data in checked_guess(system, guess).items()
        }
        problem = attrs.evolve(problem, initial=initial)
    if problem.stretches and np.iterable(elements) and not isinstance(elements, str):
        raise GalerkinError(
            "states on their own intervals have no edges in common", "give a number of elements"
        )
    with np.errstate(all="ignore"):
        model = model_of(problem, t_end)
        model.require_initial_data()
        data = survey(
            model, options.t_end, [time for each in options.signals.values() for time in each.breaks(t_end)]
        )
        mesh = chosen_mesh(data.breaks, elements, options.degree, degrees)
        degenerate = {} if model.semilinear else vanishing(problem)
    setup = MarchSetup(model, data, t_end, options.tol, *mesh, options.dt or math.inf, degenerate)
    return Elements(setup, budget * (1 + len(setup.restarts[1:]) / _RESTARTS_IN_BUDGET))


class Elements(Discretization[ElementRun]):
    """Marches at ever tighter tolerances. The first may take `run_budget`, and the others twice that."""

    def __init__(self, setup: MarchSetup, run_budget: float) -> None:
        self._setup, self._run_budget = setup, run_budget
        self._steady, self._first_work = SteadySolver(), 0.0
        self._last: ElementRun | None = None
        self._sensitive = False
        given = setup.edges is not None
        share = setup.layer_share(_WINDOWS_ON_GIVEN_MESH if given else _WINDOWS)
        super().__init__(
            first=self._first(),
            fixed=given,
            budget=4 * run_budget,
            patience=run_budget / 5,
            layer_shares=(share, share),
        )

    def _first(self) -> StepTolerance:
        setup, budget = self._setup, self._run_budget
        if setup.edges is not None:
            return StepTolerance(
                max(setup.tol / _GIVEN_MESH_MARGIN, _TIGHTEST),
                4 * budget if setup.degrees is None else math.inf,
            )
        tol = float(
            np.clip(setup.tol, _FIRST_AT_KINK if setup.degenerate else _TIGHTEST * _TIGHTER, _LOOSEST)
        )
        if tol == _LOOSEST:
            return StepTolerance(tol, budget, perturbed=True)
        # Where a kink may move, a tight first run is given up sooner.
        budget = budget / 4 if setup.model.may_switch else budget
        return StepTolerance(tol, budget, stop_early=True, perturbed=True)

    def run(self, resolution: StepTolerance) -> ElementRun:
        setup, last = self._setup, self._last
        if resolution.free_mesh:
            setup, last = attrs.evolve(setup, edges=None, degrees=None), None
        with np.errstate(all="ignore"):
            if setup.model.problem.steady:
                return self._steady.run(setup, resolution)
            if setup.degenerate:
                setup = attrs.evolve(setup, model=model_of(with_floor(setup, resolution.tol), setup.t_end))
            run = self._last = march(setup, resolution, last)
        if run.stopped is None:
            return run
        stopped = _located(run, last)
        # If only the perturbed run stops, the last one stands, with the difference that it has shown.
        self._sensitive = bool(resolution.perturbed and last and not last.stopped and not stopped.over_budget)
        if stopped.over_budget or not run.slabs or self._sensitive:
            raise stopped
        return attrs.evolve(run, stopped=stopped)

    def fallback(self, resolution: StepTolerance, stopped: RunStopped) -> StepTolerance | None:
        return (
            StepTolerance(_LOOSEST, self._run_budget, perturbed=True)
            if stopped.over_budget and resolution.tol < _LOOSEST
            else None
        )

    def finer(self, run: ElementRun, history: Sequence[Result[ElementRun]]) -> StepTolerance | None:
        tighter = _TIGHTER
        if not history:
            self._first_work = run.work
        else:
            excess = history[-1].estimate.error / self._setup.tol
            growth = run.work / (history[-2].run.work if history[1:] else self._first_work)
            if self._out_of_reach(run.work, growth, excess):
                return None
            tighter = _MUCH_TIGHTER if excess >= _MUCH_TIGHTER and growth <= _STEEP else _TIGHTER
        tol, perturbed = max(run.tol / tighter, _TIGHTEST), not run.resolution.perturbed
        return StepTolerance(tol, 2 * self._run_budget, stop_early=bool(history), perturbed=perturbed)

    def _out_of_reach(self, work: float, growth: float, excess: float) -> bool:
        """Whether the next run would be costly, and the budget would still end the search short of tol."""
        runs = min(max(math.log(excess, _TIGHTER), 1), _RUNS_AHEAD)
        return (
            growth > _STEEP and work * growth > self.patience and work * growth**runs > 2 * self._run_budget
        )

    def references(self, run: ElementRun) -> Iterator[StepTolerance]:
        if not self.fixed:
            yield StepTolerance(_LOOSER * run.tol, self._run_budget, perturbed=not run.resolution.perturbed)
            return
        local = self._local_error(run, self._setup.tol)
        tol = np.clip(
            local / _REFERENCE_GAIN, max(self._setup.tol / _REFERENCE_MARGIN, _TIGHTEST), _LOOSEST_REFERENCE
        )
        yield StepTolerance(float(tol), self._run_budget, free_mesh=True, perturbed=True)

    def compare(self, run: ElementRun, other: ElementRun) -> Comparison:
        gaps = differences(run, other)
        if not self.fixed:
            gained = 3 * _TIGHTEST < run.tol < 2 * other.tol / _TIGHTER
            credit = _CREDIT if gained and not run.may_magnify(run.tol / EPS) else _CREDIT_AT_ROUNDING
            rounding = np.minimum(gaps, min(self._setup.tol, _MOST_ROUNDING) * run.scales)
            gaps = np.where(
                gaps > _UNRELATED * run.scales, gaps, np.maximum(gaps / credit, _JUST_BELOW * rounding)
            )
        return compared(run, gaps, self._setup.restarts, self._setup.tol)

    def _local_error(self, run: ElementRun, tol: float) -> float:
        """Return the error that single steps show, outside the layers."""
        comparison = compared(run, np.zeros(1), self._setup.restarts, tol)
        return comparison.outside_layers(tol, self.layer_shares[1])[0]

    def at_rounding(self, history: Sequence[Result[ElementRun]]) -> bool:
        """Also where the local error has stopped falling and is most of the error, as at a singularity."""
        last = history[-1]
        if last.run.tol <= 3 * _TIGHTEST:
            return True
        sensitive = last.run.may_magnify(1 / last.run.tol)
        if sensitive and last.estimate.difference > _UNRELATED and not last.run.resolution.perturbed:
            return len(history) > 1 or last.run.tol < _MOST_ROUNDING
        if len(history) < 2:
            return False
        before, now = (self._local_error(each.run, self._setup.tol) for each in history[-2:])
        return 3 * now > max(before, history[-1].estimate.error)

    def explain(self, result: Result[ElementRun]) -> str:
        if result.reason is StopReason.FIXED:
            return "Raise the degree or the number of elements, or leave both out."
        if result.reason in (StopReason.BUDGET, StopReason.LIMIT) and not self._sensitive:
            return (
                "A tighter run would pass the budget. The solution may have a kink or a jump that moves, the "
                "data may be noisy, or the run is just long. Ask for a larger tol, or raise budget."
            )
        if self._local_error(result.run, self._setup.tol) > _SINGULAR * result.run.tol:
            return (
                "The solution or an output has a singularity that no element resolves. Ask for a larger tol."
            )
        return (
            "Rounding errors allow no more. They grow where the problem is sensitive, as with a growing "
            "mode or chaos, and in outputs that hold derivatives. Ask for a larger tol."
        )

    def publish(
        self, run: ElementRun, estimate: ErrorEstimate | None
    ) -> tuple[Mapping[str, Field], Mapping[str, Any]]:
        model, layers = self._setup.model, estimate.layers if estimate else ()
        details: dict[str, Any] = {"steps": 0 if model.problem.steady else len(run.slabs), "layers": layers}
        if model.balances:
            details |= {"edges": run.slabs[-1].last_edges, "degrees": run.slabs[-1].degrees}
            details["most_elements"] = max(len(slab.degrees) for slab in run.slabs)
        return run.published(model, layers), details


def _located(run: ElementRun, coarser: ElementRun | None) -> RunStopped:
    """Return why and when a run stopped, with a doubt if the coarser run does not confirm the time."""
    assert run.stopped is not None
    time = float(run.stops[-1]) if run.slabs else 0.0
    cause = f"The solve stopped at t = {time:.9g}: {run.stopped.cause}"
    comparable = coarser and coarser.slabs and not (run.stopped.over_budget or coarser.over_budget)
    if (
        coarser
        and comparable
        and abs(coarser.stops[-1] - time) > max(_SAME_STOP * coarser.tol, _SAME_STOP_SHARE) * time
    ):
        cause += (
            f". A coarser run got to t = {coarser.stops[-1]:.6g}, so errors that grow may be the true cause"
        )
    partial = run if run.slabs else None
    return RunStopped(cause, run.stopped.remedy, time=time, run=partial, over_budget=run.stopped.over_budget)
