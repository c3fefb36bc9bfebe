"""The method for the refinement loop. A resolution holds the degree of the fundamental state."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs

from galerkin.adaptive.data import KnownFunction
from galerkin.adaptive.estimate import Comparison, ErrorEstimate
from galerkin.adaptive.lines import VARIANTS, MethodOfLines, Resolution, Semidiscrete
from galerkin.adaptive.protocol import Discretization, Result, StopReason
from galerkin.adaptive.refine import refine
from galerkin.adaptive.series import SeriesRun
from galerkin.errors import GalerkinError, MethodError
from galerkin.fields import Field
from galerkin.integrators.bdf import Bdf
from galerkin.integrators.exponential import Diagonalized, GaussQuadrature, NotApplicable
from galerkin.integrators.problem import SemidiscreteDae
from galerkin.integrators.steps import Stepper
from galerkin.methods.pie.diagnosis import why_missed
from galerkin.methods.pie.model import PieModel
from galerkin.methods.pie.problem import PieProblem
from galerkin.methods.pie.readout import fundamental_names
from galerkin.methods.pie.semidiscrete import semidiscrete
from galerkin.methods.pie.steady import SteadyPie
from galerkin.options import Options, refuse_stepping
from opvar.numerics.bases import BASES, BasisName

_BDF_ORDERS = {"bdf3": 3, "bdf4": 4}
# The integrators of Peet and Peet, which a user may ask for by name.
_INTEGRATORS: dict[str, Callable[[SemidiscreteDae], Stepper]] = {
    "exact": Diagonalized.by_generator,
    "exact-mass": Diagonalized.by_mass,
    "gauss": GaussQuadrature,
    "bdf3": lambda dae: Bdf(dae, 3),
    "bdf4": lambda dae: Bdf(dae, 4),
}
# Without dt a multistep method starts with the first number of steps, and takes at most the second.
_FIRST_STEPS, _MOST_STEPS = 200, 100_000
# The margin on the number of steps that its order predicts, and the most that the number grows at once.
_STEP_MARGIN, _MOST_STEP_GROWTH = 1.3, 30
# Tighter steps chase the rounding in a derivative of a delayed value, and so may magnify it.
_NOISY_DELAY_TOL = 1e-7
# After this many runs in which only the fundamental state misses tol, it is taken not to be smooth.
_ROUGH_RUNS = 3


def discretize(problem: PieProblem, options: Options, *, weight: BasisName = "legendre") -> Discretization:
    """Set up a linear system in one space variable. ``weight="chebyshev"`` tests as Peet and Peet do."""
    if not isinstance(weight, str) or weight not in BASES:
        raise GalerkinError(f"weight must be 'legendre' or 'chebyshev', not {weight!r}")
    if problem.pie.steady:
        refuse_stepping(options)
    if options.t_end == math.inf:
        raise MethodError('method "pie" needs a finite t_end; for a heat equation, "sinc" covers all t > 0')
    model = PieModel.with_cuts(problem, options.signals, options.t_end, weight)
    tol, degree = options.tol, _fundamental_degree(model, options.degree)
    if problem.pie.steady:
        return SteadyPie(model, tol, degree)
    integrator = _integrator(model, options.integrator)
    if degree is None:
        first = min(model.first_degree(tol), TransientPie.most_degree)
        step_tol = max(tol, _NOISY_DELAY_TOL) if model.differentiates_its_past else tol
        search = TransientPie(model, Resolution(first, step_tol, tol), fixed=False)
        if integrator is None and options.dt is None:
            return search
        degree = refine(search, tol).run.resolution.degree
    chosen = Resolution(degree, tol, tol, VARIANTS[1], options.dt, integrator)
    method = TransientPie(model, chosen, fixed=True)
    if integrator in _BDF_ORDERS and options.dt is None:
        method.find_step(_BDF_ORDERS[integrator])
    return method


def _fundamental_degree(model: PieModel, degree: int | None) -> int | None:
    """The user's degree is that of the states, which are integrals of the fundamental state."""
    order = model.pencil.order
    if degree is not None and degree <= order:
        raise GalerkinError(f"degree must be above the order of the equations in x, {order}, not {degree}.")
    return None if degree is None else degree - order


def _integrator(model: PieModel, name: Any) -> str | None:
    """Return None for the default. Refuse one that does not exist, or that cannot take the model."""
    if name is None or name == "radau":
        return None
    if not isinstance(name, str) or name not in _INTEGRATORS:
        names = ", ".join(map(repr, ["radau", *_INTEGRATORS]))
        raise GalerkinError(f"integrator must be one of {names}, not {name!r}")
    if model.lags or not model.pie.time_invariant:
        feature = "delays" if model.lags else "coefficients that vary in time"
        raise MethodError(f"The integrator {name!r} cannot take {feature}", "use integrator='radau'")
    return name


class TransientPie(MethodOfLines):
    """Integrates the Galerkin equations of a PIE."""

    def __init__(self, model: PieModel, first: Resolution, fixed: bool) -> None:
        super().__init__(first, fixed, model.timeline, model.data)
        self._model, self._runs = model, dict[Resolution, SeriesRun]()
        self._rough_runs = 0
        self.look_ahead(model.finest_degree())
        if model.differentiates_its_past:
            # Rounding is then magnified after each restart, which is no layer of the data.
            self.restarts = None

    def semidiscrete(self, degree: int, dither: int) -> Semidiscrete:
        return semidiscrete(self._model, self._model.pencil.at(degree), dither)

    def stepper(self, dae: SemidiscreteDae, resolution: Resolution) -> Stepper:
        if resolution.integrator is None:
            return super().stepper(dae, resolution)
        try:
            return _INTEGRATORS[resolution.integrator](dae)
        except NotApplicable as lack:
            cause = f"The integrator {resolution.integrator!r} needs {lack.cause}"
            raise MethodError(cause, "use integrator='radau'") from None

    def run(self, resolution: Resolution) -> SeriesRun:
        if not self.fixed:
            return super().run(resolution)
        if resolution not in self._runs:  # `find_step` asks for the same runs again
            self._runs[resolution] = super().run(resolution)
        return self._runs[resolution]

    def initial(self, name: str) -> KnownFunction | None:
        return self._model.initial(name)

    def state_degree(self, degree: int) -> int:
        return self._model.state_degree(degree)

    def find_step(self, order: int) -> None:
        """Give `first` a step at which a multistep method of that order meets the tolerance, if one does."""
        steps, before = _FIRST_STEPS, math.inf
        while True:
            self.first = attrs.evolve(self.first, dt=self.t_end / steps)
            error = refine(self, self.tol).estimate.error
            if error <= self.tol or steps >= _MOST_STEPS or before / 2 < error < 0.1:
                return
            del self._runs[self.first]
            growth = min(_STEP_MARGIN * (error / self.tol) ** (1 / order), _MOST_STEP_GROWTH)
            steps, before = min(int(growth * steps), _MOST_STEPS), error

    def compare(self, run: SeriesRun, other: SeriesRun) -> Comparison:
        """Leave the fundamental state out once it alone has missed the tolerance several times."""
        whole = super().compare(run, other)
        if not self._model.pencil.read_state:
            return whole
        parts = [attrs.evolve(part, importance=float(part.importance == 1)) for part in run.quantities]
        without = super().compare(attrs.evolve(run, quantities=parts), other)
        errors = [each.outside_layers(self.tol, self.layer_shares[1])[0] for each in (without, whole)]
        self._rough_runs += errors[0] <= self.tol < errors[1]
        return without if self._rough_runs >= _ROUGH_RUNS else whole

    def is_resolved(self, run: SeriesRun, tol: float) -> bool:
        return not self._model.has_memory_state and super().is_resolved(run, tol)

    def at_rounding(self, history: Sequence[Result[SeriesRun]]) -> bool:
        """Also where the past is differentiated, and two refinements in a row have failed to gain."""
        best = min(history, key=lambda each: each.estimate.error)
        if self._model.differentiates_its_past and best not in history[-2:]:
            return best.run.lasting_tail <= max(100 * best.estimate.error, self.tol)
        return super().at_rounding(history)

    def explain(self, result: Result[SeriesRun]) -> str:
        run, estimate, chosen = result.run, result.estimate, self.first
        resolved = self.is_resolved(run, 100 * estimate.error)
        if resolved and estimate.error <= 2 * self.relaxed:
            return "A fast oscillation of about that size would take too many steps to follow. Lower t_end."
        at_rounding = result.reason is StopReason.ROUNDING or estimate.error <= 10 * run.magnified
        if resolved and chosen.dt is not None and not at_rounding:
            return "Lower dt, or leave it out."
        if resolved and chosen.integrator is not None and not at_rounding:
            return f"The integrator {chosen.integrator!r} gets no closer here; the default one may."
        if self.fixed and not resolved:
            return StopReason.FIXED.value
        at_rounding |= self.is_resolved(run, 0.0) or self._model.differentiates_its_past
        return why_missed(self._model, self.tol, at_rounding=at_rounding, slow=estimate.slow)

    def publish(
        self, run: SeriesRun, estimate: ErrorEstimate | None
    ) -> tuple[Mapping[str, Field], Mapping[str, Any]]:
        published, details = super().publish(run, estimate)
        fields = dict(published)
        for name, _ in fundamental_names(self._model) if self._rough_runs >= _ROUGH_RUNS else ():
            fields[name] = attrs.evolve(fields[name], rough_times=[(-math.inf, math.inf)])
        return fields, details
