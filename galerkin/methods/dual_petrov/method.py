"""The method for the refinement loop, in time and at rest."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from galerkin.adaptive.data import KnownFunction
from galerkin.adaptive.estimate import Comparison, ErrorEstimate
from galerkin.adaptive.lines import VARIANTS, MethodOfLines, Resolution, Semidiscrete
from galerkin.adaptive.protocol import (
    STALLED_RATE,
    Discretization,
    Result,
    RunStopped,
    StopReason,
    finer_degree,
)
from galerkin.adaptive.refine import refine
from galerkin.adaptive.series import SeriesRun, compare_runs, constant_path
from galerkin.errors import GalerkinError, MethodError
from galerkin.fields import Field, Interval
from galerkin.integrators.factorization import SingularMatrixError, factor
from galerkin.integrators.growth import GrowingModes, growing
from galerkin.integrators.problem import SemidiscreteDae
from galerkin.integrators.steps import Stepper
from galerkin.methods.dual_petrov.diagnosis import why_rough
from galerkin.methods.dual_petrov.discrete import SchemeOptions, Solver, TransportMatrices
from galerkin.methods.dual_petrov.model import MOST_DEGREE, TransportModel
from galerkin.methods.dual_petrov.reading import Transport
from galerkin.methods.dual_petrov.scheme import Form, solve_preconditioned
from galerkin.methods.dual_petrov.stepper import TransportRadau, gmres_goal, transport_dae
from galerkin.options import Options, refuse_stepping
from opvar.numerics import EPS
from opvar.numerics.bases import BasisName
from opvar.support.budget import OPERATIONS_PER_SECOND
from pde.system import System

# The search ends at this degree: the transforms are full matrices.
_LAST_DEGREE = 2400
# The seconds of work to spend on a solution that the data show to be rough.
_PATIENCE = 1.5
# A difference this small that has stopped falling is rounding, magnified by the flow.
_NOISE = 1e-11
# The rate of convergence that is assumed if the last coefficients fall by less than the second factor.
_ROUGH_RATE, _SLOW_TAIL = 0.6, 0.03
_MOST_STEADY_ITERATIONS = 300
_NOW = np.zeros(1)


def discretize(
    prepared: tuple[System, Transport, Interval],
    options: Options,
    *,
    weight: BasisName = "legendre",
    form: Form = "frequency",
    solver: Solver = "auto",
) -> Discretization:
    """Set up ``u_t + (a u)_x + b u = f``, or its steady form.

    Args:
        weight: that of the inner product, ``"legendre"`` or ``"chebyshev"``.
        form: ``"frequency"`` for the skew-symmetric form in compact bases, ``"physical"`` for nodal values.
        solver: ``"iterative"`` for GMRES with the paper's banded preconditioner, ``"direct"`` to factor the
            equation's own matrix, ``"auto"`` for the one that is expected to be quicker.
    """
    choices, tol = SchemeOptions(weight, form, solver), options.tol
    _check(options)
    model = TransportModel(*prepared, options.signals, options.t_end)
    degree, fixed = options.degree or model.first_degree(tol), options.degree is not None
    if options.t_end is None:
        return SteadyTransport(model, choices, Resolution(degree, tol, tol), fixed)
    if options.dt is not None and not fixed:
        search = TransientTransport(model, choices, Resolution(degree, tol, tol), fixed)
        degree, fixed = refine(search, tol).run.resolution.degree, True
    return TransientTransport(
        model, choices, Resolution(degree, tol, tol, VARIANTS[fixed], options.dt), fixed
    )


def _check(options: Options) -> None:
    if options.t_end is None:
        refuse_stepping(options)
    elif options.t_end == math.inf:
        raise MethodError(
            'Method "dual-petrov" needs a finite t_end', "for the final state, solve the steady problem"
        )
    elif options.integrator not in (None, "radau"):
        cause = f"Method \"dual-petrov\" has the integrator 'radau' only, not {options.integrator!r}"
        raise MethodError(cause, 'method="pie" has others')
    if options.degree is not None and not 2 <= options.degree <= MOST_DEGREE:
        raise GalerkinError(
            f'Method "dual-petrov" takes a degree from 2 to {MOST_DEGREE}, not {options.degree}.'
        )


class _Transport(Discretization[SeriesRun]):
    """What the steady and the transient problem share. A resolution is a `Resolution`."""

    model: TransportModel
    choices: SchemeOptions

    def is_resolved(self, run: SeriesRun, tol: float) -> bool:
        """Return whether the last coefficients are far below `tol`, or the rounding of the transforms."""
        return run.tail <= max(0.1 * tol, EPS * (100 + 4 * run.resolution.degree)) and run.unseen <= tol

    def is_converged(self, run: SeriesRun) -> bool:
        return self.is_resolved(run, 0.0)

    def at_rounding(self, history: Sequence[Result[SeriesRun]]) -> bool:
        last = history[-1].estimate
        return (last.rate > STALLED_RATE and last.difference < _NOISE) or super().at_rounding(history)

    def is_worth_more(self) -> bool:
        return not why_rough(self.model)

    def with_rate(self, comparison: Comparison, *runs: SeriesRun) -> Comparison:
        """Add the rate of convergence that the last coefficients suggest."""
        coarse, fine = sorted(runs, key=lambda each: each.resolution.degree)
        slow = not self.is_converged(fine) and fine.tail > _SLOW_TAIL * coarse.tail
        return attrs.evolve(comparison, rate=_ROUGH_RATE) if slow else comparison

    def explain(self, result: Result[SeriesRun]) -> str:
        stabler = ' The default form="frequency" is the more stable one.' * (self.choices.form == "physical")
        return self._cause(result) + stabler

    def _cause(self, result: Result[SeriesRun]) -> str:
        run, estimate = result.run, result.estimate
        if self.first.dt is not None and run.path.errors.max() > 0.01 * estimate.error:
            return "Lower dt, or leave it out."
        if result.reason is StopReason.ROUNDING or self.is_converged(run):
            return "Rounding errors, magnified by the flow, allow no more. Ask for a larger tol."
        if self.fixed:
            return f"{StopReason.FIXED.value} {(estimate.slow and why_rough(self.model)) or ''}".strip()
        cause = "The solution is not smooth, or has finer detail than the search may spend time on."
        return f"{why_rough(self.model) or cause} You can also set degree, or ask for a larger tol."

    def publish(
        self, run: SeriesRun, estimate: ErrorEstimate | None
    ) -> tuple[Mapping[str, Field], Mapping[str, Any]]:
        choices = {"case": self.model.inflow.case, "weight": self.choices.weight, "form": self.choices.form}
        return run.published(), choices | dict(run.details)


class TransientTransport(_Transport, MethodOfLines):
    """Integrates the transport equation. Nothing smooths its solution, so it has no layers."""

    most_degree = _LAST_DEGREE

    def __init__(self, model: TransportModel, choices: SchemeOptions, first: Resolution, fixed: bool) -> None:
        MethodOfLines.__init__(self, first, fixed, model.timeline, model.data)
        self.model, self.choices, self.restarts, self.patience = model, choices, None, _PATIENCE

    def semidiscrete(self, degree: int, dither: int) -> Semidiscrete:
        discrete = TransportMatrices(self.model, self.choices, degree)
        return Semidiscrete(transport_dae(discrete), discrete.readout.quantities, discrete.readout.scales())

    def stepper(self, dae: SemidiscreteDae, resolution: Resolution) -> Stepper:
        return TransportRadau(dae, resolution.variant.stages, resolution.tol)

    def growing_modes(self, dae: SemidiscreteDae, time: float) -> GrowingModes:
        """Along a characteristic the solution grows at minus the rate."""
        rates = -self.model.rate_samples(time)
        return GrowingModes(rates[growing(rates, self.t_end)], np.zeros((0, 0)))

    def initial(self, name: str) -> KnownFunction | None:
        return self.model.initial if name == self.model.transport.state else None

    def completed(self, run: SeriesRun, stepper: Stepper) -> SeriesRun:
        assert isinstance(stepper, TransportRadau)
        discrete, counts = stepper.discrete, stepper.iterations
        size = float(np.abs(run.path.coefficients[..., run.quantities[0].rows]).max())
        details = _details(discrete.iterative, counts) | {"steps": len(counts)}
        return attrs.evolve(run, unseen=max(run.unseen, discrete.unseen(size)), details=details)

    def compare(self, run: SeriesRun, other: SeriesRun) -> Comparison:
        return self.with_rate(super().compare(run, other), run, other)


class SteadyTransport(_Transport):
    """Solves by the preconditioned iteration where that is chosen and converges, and else by factoring."""

    def __init__(self, model: TransportModel, choices: SchemeOptions, first: Resolution, fixed: bool) -> None:
        super().__init__(first=first, fixed=fixed, patience=_PATIENCE)
        self.model, self.choices = model, choices

    def run(self, resolution: Resolution) -> SeriesRun:
        degree = resolution.degree
        discrete = TransportMatrices(self.model, self.choices, degree)
        load, count, converged = discrete.load(_NOW), 0, False
        if discrete.iterative:
            speed, rate = discrete.typical(_NOW)
            goal = gmres_goal(resolution.tol)
            unknowns, count, converged = solve_preconditioned(
                discrete.scheme, discrete.operator(_NOW), load[0], rate / speed, goal, _MOST_STEADY_ITERATIONS
            )
        if not converged:
            try:
                unknowns = factor(discrete.matrix(0.0))(load)
            except SingularMatrixError:
                raise RunStopped(
                    f"The equations of degree {degree} are singular", "try another degree"
                ) from None
        rows = discrete.rows(unknowns, discrete.boundary(_NOW), _NOW)[0]
        return SeriesRun(
            resolution=resolution,
            degree=degree,
            quantities=discrete.readout.quantities,
            scales=discrete.readout.scales(),
            path=constant_path(rows),
            work=discrete.setup_work / OPERATIONS_PER_SECOND,
            unseen=discrete.unseen(np.abs(rows[: degree + 1]).max()),
            floor=max(datum.noise for datum in self.model.data),
            details=_details(converged, [count]),
        )

    def finer(self, run: SeriesRun, history: Sequence[Result[SeriesRun]]) -> Resolution | None:
        now = run.resolution
        degree = 2 * now.degree if history and history[-1].estimate.slow else finer_degree(now.degree)
        return now.following(min(degree, _LAST_DEGREE), now.tol) if now.degree < _LAST_DEGREE else None

    def references(self, run: SeriesRun) -> Iterator[Resolution]:
        now = run.resolution
        if not (self.is_converged(run) and now.degree > 256):
            yield now.following(finer_degree(now.degree), now.tol / 10)
        yield now.following(max(2, now.degree - now.degree // 8 - 1), now.tol / 10)

    def compare(self, run: SeriesRun, other: SeriesRun) -> Comparison:
        return self.with_rate(compare_runs(run, other)[0], run, other)


def _details(iterative: bool, counts: Sequence[int]) -> dict[str, Any]:
    return {"solver": "iterative" if iterative else "direct", "iterations": np.array(counts, int)}
