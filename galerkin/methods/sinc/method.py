"""The sinc method for the refinement loop. A resolution is the number M of nodes before the middle of x."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from galerkin.adaptive.estimate import Comparison, ErrorEstimate
from galerkin.adaptive.protocol import Discretization, Result, Run, StopReason
from galerkin.arguments import positive_number
from galerkin.errors import MethodError
from galerkin.fields import Field
from galerkin.methods.sinc.field import SincField
from galerkin.methods.sinc.grid import EndBehavior, Exponents, SincGrid, powers
from galerkin.methods.sinc.heat import Decay, HeatEquation, UnsettledError, check_analytic, check_class
from galerkin.methods.sinc.resolution import MOST_SEARCHED_NODES, GridFamily
from galerkin.options import Options, refuse_stepping
from galerkin.spacetime.box import read_box
from galerkin.spacetime.data import size
from galerkin.spacetime.outputs import check_outputs, with_outputs
from opvar.errors import ExpressionError
from opvar.expressions.callables import Call
from pde.errors import UnsupportedError
from pde.system import System

# Each grid gains a digit or so, and no more than this is counted on.
_LEAST_SHARE = 0.15
# The search goes past the usual nodes only while the error falls and is within this factor of the tolerance.
_WITHIN_REACH = 30
# Below the first an error that stops falling is rounding, and below the second one that grows by the third.
_ROUNDING_LEVEL, _CONVERGED, _RELAPSE = 3e-11, 1e-7, 100
# The error of a reference is taken to be this share of its distance to the run that it checks.
_REFERENCE_SHARE = 0.2
# A reference must differ from the run by this share of its nodes. Runs are compared at this share of a step.
_LEAST_CHANGE, _BETWEEN_NODES = 0.1, 0.4


def prepare(system: System) -> System:
    """Check that the system is a heat equation with values at its ends, or raise UnsupportedError."""
    try:
        check_class(read_box(system))
        check_outputs(system)
    except UnsupportedError as error:
        raise UnsupportedError(
            error.cause, error.remedy or "give a finite t_end, and leave method out"
        ) from None
    return system


def discretize(
    system: System,
    options: Options,
    *,
    alpha: float | None = None,
    beta: float | None = None,
    gamma: float | None = None,
    delta: float | None = None,
) -> "Sinc":
    """Solve for all times at once. The exponents are those of the bound (5.4) in Lewis (1989)."""
    named = {"alpha": alpha, "beta": beta, "gamma": gamma, "delta": delta}
    *rates, delta = (None if value is None else positive_number(name, value) for name, value in named.items())
    heat = _heat(system, options)
    decay, measured = _decay(heat, delta), powers(heat)
    slowest = heat.slowest_rate if decay else None

    def family(given: Sequence[float | None], rate: float | None) -> GridFamily:
        lower, upper, start = map(EndBehavior.of, measured, given)
        return GridFamily(heat, Exponents(lower, upper, start, rate), decay)

    own, usual = family(rates, slowest and (delta or slowest)), family([None] * 3, slowest)
    if options.degree is not None:
        return Sinc(system, options.tol, _Grids(own, options.degree, delta is not None), usual, fixed=True)
    own = own.resolving()
    return Sinc(system, options.tol, _Grids(own, own.counts()[0]), usual, fixed=False)


class _Grids(NamedTuple):
    """The grids of a family for M = `nodes`. If `as_printed`, time ends where the thesis ends it."""

    family: GridFamily
    nodes: int
    as_printed: bool = False


@attrs.frozen(eq=False, kw_only=True)
class SincRun(Run):
    """One solution, with its grids."""

    field: SincField
    space: SincGrid
    time: SincGrid


class Sinc(Discretization[SincRun]):
    """`usual` has the exponents that the data show, and gives the reference for a degree that is `fixed`."""

    def __init__(self, system: System, tol: float, first: _Grids, usual: GridFamily, *, fixed: bool) -> None:
        super().__init__(first=first, fixed=fixed, least_share=_LEAST_SHARE)
        self._system, self._tol, self._family, self._usual = system, tol, first.family, usual

    def run(self, resolution: _Grids) -> SincRun:
        family = resolution.family
        space, time = family.grids(resolution.nodes, as_printed=resolution.as_printed)
        field, used = family.solve(space, time), family.exponents
        details = {
            "step": space.step,
            "time_step": time.step,
            "limits": (space.before, space.after, time.before, time.after),
            "alpha": used.lower.rate,
            "beta": used.upper.rate,
            "gamma": used.start.rate,
            "delta": used.delta,
        }
        return SincRun(
            resolution=resolution,
            degree=space.before,
            details=details,
            unseen=0.0 if resolution == self.first else family.unseen(space, time),
            field=field,
            space=space,
            time=time,
        )

    def finer(self, run: SincRun, history: Sequence[Result[SincRun]]) -> _Grids | None:
        last = history[-1].estimate if history else None
        promising = last and last.error <= _WITHIN_REACH * self._tol and last.rate <= 1 / 3
        counts = self._family.counts(MOST_SEARCHED_NODES) if promising else self._family.counts()
        return next((_Grids(self._family, each) for each in counts if each > run.resolution.nodes), None)

    def references(self, run: SincRun) -> Iterator[_Grids]:
        own, usual, nodes = self._family.exponents, self._usual, run.resolution.nodes
        counts = [
            each for each in usual.counts() if own != usual.exponents or abs(each / nodes - 1) > _LEAST_CHANGE
        ]
        wanted = 2 * nodes * own.lower.rate / usual.exponents.lower.rate
        yield _Grids(usual, next((each for each in counts if each >= wanted), counts[-1]))

    def compare(self, run: SincRun, other: SincRun) -> Comparison:
        worse, better = (run, other) if self.fixed else (other, run)
        # Between the nodes, where the error is largest.
        places, times = (
            grid.points(grid.images + _BETWEEN_NODES * grid.step) for grid in (better.space, better.time)
        )
        end = run.field.ranges[1][1]
        where = places.near, places.far, np.concatenate([[0.0], times.near[times.near < end], [end]])
        values = better.field.on_grid(*where)
        distance = np.abs(worse.field.on_grid(*where) - values).max() / size(values)
        if self.fixed:
            return Comparison(max((1 + _REFERENCE_SHARE) * distance, other.unseen))
        # Before a rate has been measured, the rate 1/2 makes the whole difference count.
        return Comparison(distance, rate=0.5)

    def at_rounding(self, history: Sequence[Result[SincRun]]) -> bool:
        if len(history) < 2:
            return False
        before, last = history[-2].estimate, history[-1].estimate
        relapsed = history[-1].run.unseen < before.error < _CONVERGED and last.rate > _RELAPSE
        return relapsed or (last.difference < _ROUNDING_LEVEL and last.rate > 0.5)

    def explain(self, result: Result[SincRun]) -> str:
        heat = self._family.heat
        if result.estimate.error < _ROUNDING_LEVEL or result.reason is StopReason.ROUNDING:
            return "Rounding errors allow no more. Ask for a larger tol."
        if self.fixed:
            return "Raise degree, leave it out, or ask for a larger tol."
        if attrs.evolve(self._family.exponents, delta=None) != attrs.evolve(
            self._usual.exponents, delta=None
        ):
            return "The given exponents may not suit the solution. Leave them out, or ask for a larger tol."
        ends = zip(heat.space.ends, powers(heat), strict=False)
        if (heat.forcing.has(Call) or heat.initial.has(Call)) and any(
            end and power < 1 for end, power in ends
        ):
            return "A callable loses digits next to a singular end. Give a formula, or ask for a larger tol."
        return (
            "Sinc series converge slowly for data that oscillates, is narrow or has a tiny power at an end, "
            'for fast growth and for thin layers. Ask for a larger tol, or try method="pie" with a finite '
            "t_end."
        )

    def publish(
        self, run: SincRun, estimate: ErrorEstimate | None
    ) -> tuple[Mapping[str, Field], Mapping[str, Any]]:
        return with_outputs(self._system, next(iter(self._system.states)), run.field), run.details


def _heat(system: System, options: Options) -> HeatEquation:
    refuse_stepping(options, 'the method "sinc" takes no steps in time')
    box = read_box(system, options.t_end, options.signals)
    try:
        check_analytic(box, box.axes[-1].length)
    except UnsupportedError as error:
        raise MethodError(
            f'method "sinc" does not fit this system: {error.cause}', 'use method="pie" with a finite t_end'
        ) from None
    return HeatEquation.of(box)


def _decay(heat: HeatEquation, delta: float | None) -> Decay | None:
    """A finite time has a grid of its own, unless a rate of decay is given and the data does settle."""
    if math.isinf(heat.time.length):
        try:
            return Decay.of(heat)
        except UnsettledError as error:
            raise MethodError(
                f"There is no solution that settles for all t > 0: {error}",
                'give a finite t_end, for which method="pie" or "sinc" takes it',
            ) from None
    try:
        return None if delta is None else Decay.of(heat)
    except (UnsettledError, ExpressionError):
        return None
