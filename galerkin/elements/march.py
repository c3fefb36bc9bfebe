"""The march through time, which chooses the steps and changes the mesh between them."""

import math
from typing import NamedTuple

import numpy as np

from galerkin.elements.collocation import Collocation, stages
from galerkin.elements.diagnosis import why_collapsed
from galerkin.elements.element import polynomials
from galerkin.elements.gauge import Gauge
from galerkin.elements.layers import Layers, diffusivities, window
from galerkin.elements.mesh import Mesh
from galerkin.elements.newton import Diverged, Newton
from galerkin.elements.nodes import Frame, evaluate
from galerkin.elements.run import Halt, Run, Slab
from galerkin.elements.semidiscrete import Semidiscrete
from galerkin.elements.start import MOST_ELEMENTS, Jumps, initial_state, resolving
from galerkin.elements.task import Task, stage_count
from galerkin.elements.verdict import Verdict, step_factor, time_error
from galerkin.elements.watch import Watch

_EPS = float(np.finfo(float).eps)
_MOST_STORED = 4e7
_STEP_WORK = 8e-4


class Stopped(Exception):
    """The argument is the Halt."""


class Guide(NamedTuple):
    """The Chebyshev series in time of the last state that was solved for, from which the next is guessed."""

    series: np.ndarray
    start: float
    step: float

    def guess(self, times: np.ndarray) -> np.ndarray:
        shares = (times - self.start) / self.step
        if shares[-1] <= 1 + 1e-9:
            return self.series @ polynomials(shares, self.series.shape[1]).T
        # High terms explode outside the step, so each value is continued up to its smallest term.
        terms = (
            np.cosh(np.arccosh(np.maximum(2 * shares - 1, 1))[:, None] * np.arange(self.series.shape[1])) - 1
        )
        sizes = np.abs(self.series[:, 1:]) * terms[-1, 1:]
        count = np.maximum(sizes[:, 1:], sizes[:, :-1]).argmin(axis=1) + 1
        kept = self.series * (np.arange(self.series.shape[1]) < count[:, None])
        return self.series.sum(axis=1, keepdims=True) + kept @ terms.T


def march(task: Task, tol: float, budget: float, *, impatient: bool = False) -> Run:
    """Solve up to the end, or as far as possible. An `impatient` march ends once it is likely to pass `budget`."""
    marcher, halt = _Marcher(task, tol, budget, impatient), None
    try:
        marcher.cross_all()
    except Stopped as stopped:
        (halt,) = stopped.args
    return Run(
        marcher.slabs,
        tol,
        marcher.gauge.scales(),
        marcher.work,
        halt,
        marcher.opening,
        (marcher._space, marcher._state),
    )


class _Marcher:
    """Time counts from the last restart, so that steps after a jump can be shorter than the rounding of t."""

    def __init__(self, task: Task, tol: float, budget: float, impatient: bool) -> None:
        self._task, self._model, self._tol = task, task.model, tol
        self._budget, self._impatient = budget, impatient
        self._freedom, self._stages = task.freedom(tol), stages(stage_count(tol))
        self._space = Semidiscrete(
            task.model, resolving(task.model, task.first_mesh(tol), self._freedom, tol)
        )
        self._state = initial_state(self._space)
        self._guide: Guide | None = None
        self._watch = Watch(task.model, tol)
        self._origin = self._elapsed = self._since = self._ideal = 0.0
        self._step, self._failure, self._stored = task.t_end / 64, "rough", 0
        self._halt: tuple[float, str] | None = None
        self._troubled = True
        self.gauge = Gauge(task.model, self._space.sizes(self._state))
        self.slabs: list[Slab] = []
        self.opening, self.work = self._opening(), 0.0

    def _opening(self) -> Slab:
        mesh, values = self._space.mesh, self._space.split(self._state)
        starts = [values[each.node] for each in self._model.shown_states]
        series = [mesh.series(each) if each.shape[1] > 1 else each.copy() for each in starts]
        return Slab(0.0, 0.0, mesh.edges, mesh.degrees, series, np.zeros(0), np.zeros(0))

    def cross_all(self) -> None:
        plan, t_end = self._task.survey.timeline, self._task.t_end
        assert plan is not None
        ends = dict(zip(plan.restarts.tolist(), [*plan.restarts[1:].tolist(), t_end], strict=True))
        for segment in plan.segments:
            if segment.start in ends:
                self._restart(segment.start, ends[segment.start])
            longest = min((segment.stop - segment.start) / segment.steps, self._task.longest_step)
            while self._elapsed < segment.stop - self._origin:
                self._attempt(segment.stop, longest)

    def _restart(self, origin: float, end: float) -> None:
        self._origin, self._elapsed, self._guide, self._ideal = origin, 0.0, None, 0.0
        # Data that jump at a restart must be read on the side of the step.
        self._readable = origin + 64 * _EPS * self._task.t_end * (origin > 0), end - 2 * np.spacing(end)
        share = self._task.window_share
        self._layers = Layers(self._model, share, window(share, self._task.t_end, end - origin), self._tol)
        if self._freedom.splits and self._model.balances:
            ramped = Jumps(self._space, self._state, self._readable[0], self._layers).ramped(
                self._freedom.highest
            )
            if ramped is not None:
                mesh, self._state, step = ramped
                self._space, self._step = (
                    Semidiscrete(self._model, mesh),
                    step or self._layers.window * self._tol,
                )
        if origin == 0 and all(leaf in self._model.initial or leaf.source for leaf in self._model.leaves):
            frame = Frame(self._space.mesh, np.zeros(1))
            values = evaluate(self._model.readout, self._space.split(self._state), frame)
            if alarm := self._watch.alarm(values, frame.mesh, np.zeros(1), np.ones(1)):
                raise Stopped(Halt(0.0, alarm.message))

    def _attempt(self, stop: float, longest: float) -> None:
        """Try one step towards `stop`, and keep it if it is good."""
        self._check_progress()
        left = (stop - self._origin if self._halt is None else self._halt[0]) - self._elapsed
        step = min(self._step, longest)
        step = left if left <= min(1.02 * step, (1 + 1e-9) * longest) else min(step, left / 2)
        offsets = self._elapsed + step * self._stages.nodes
        times = np.minimum(np.maximum(self._origin + offsets, self._readable[0]), self._readable[1])
        equations = Collocation(self._space, times, self._state, self._since, step)
        newton = self._solved(equations, offsets, step)
        if newton is not None:
            self._judge(equations, newton, step, stop if step == left and self._halt is None else None)
        self.work += _STEP_WORK + equations.work

    def _solved(self, equations: Collocation, offsets: np.ndarray, step: float) -> Newton | None:
        newton = None
        try:
            guess = self._guide.guess(offsets) if self._guide else self._consistent(equations, step)
            newton = Newton(equations, guess, self.gauge.of_unknowns, 0.3 * self._tol)
            newton.simplified()
        except Diverged as diverged:
            self._failure, self._step = diverged.args[0], step / (3 if self._elapsed else 30)
            self._guide = None if self._troubled else self._guide
            self._troubled, self._ideal = True, 0.0
            if newton is not None:
                self.gauge.weigh_couplings(equations, self._state + 0 * newton.state.real.clip(0, 0))
            return None
        if self._troubled:
            self.gauge.weigh_couplings(equations, newton.state)
        return newton

    def _consistent(self, equations: Collocation, step: float) -> np.ndarray:
        """Return a guess that meets the conditions and the equations without a time derivative."""
        model, state, times = self._model, self._state, equations.frame.times
        if self._elapsed == 0 and not all(leaf in model.evolving or leaf.source for leaf in model.leaves):
            for start in (state, initial_state(self._space, 1.0))[: 1 + (not self.slabs)]:
                euler = Collocation(self._space, times[:1], state, self._since, step * self._stages.nodes[0])
                newton = Newton(
                    euler, start, lambda sizes: np.maximum(sizes, 1e-6 * sizes.max() + 1e-290), 1e-5
                )
                try:
                    newton.damped()
                except Diverged:
                    continue
                finally:
                    self.work += euler.work
                return np.repeat(newton.state, len(times), axis=1)
        return np.repeat(state, len(times), axis=1)

    def _judge(self, equations: Collocation, newton: Newton, step: float, stop: float | None) -> None:
        mesh, first, method = self._space.mesh, self._elapsed == 0, self._stages
        values = evaluate(self._model.readout, equations.given(newton.state), equations.frame)
        weights = np.ones(mesh.shape[0])
        if self._elapsed + step < self._layers.window and self._freedom.splits:
            weights = self._layers.weights(mesh, diffusivities(self._model, values), first=first)
        self.gauge.weigh_outputs(equations, newton.state)
        verdict = Verdict(equations, values, self.gauge, self._tol, newton.noise, weights, self._layers.power)
        if not np.isfinite(verdict.sizes).all():
            name = self._model.quantities[int(np.isfinite(verdict.sizes).argmin())].name
            raise Stopped(Halt(self._time, f"{name} is NaN or infinite in the next step"))
        spectrum = verdict.in_time(first=first, lenient=self._freedom.splits)
        missed = verdict.missed_start() if first and step > 1e-15 * self._layers.window else 0.0
        start = newton.state @ method.to_start if first else self._state
        self._guide = Guide(np.hstack([start, newton.state]) @ method.to_series, self._elapsed, step)
        resolution = verdict.resolution
        coarse = (resolution.tails.max(axis=1) > 1) & resolution.improvable(self._freedom)
        if time_error(spectrum) > 1 or missed > 1 or coarse.any():
            self._reject(verdict, spectrum, missed, step, coarse.any())
        elif self._halt is None and (alarm := self._watch.alarm(values, mesh, method.nodes, weights)):
            self._halt = self._elapsed + alarm.share * step, alarm.message
        else:
            self._accept(verdict, newton, equations, step, stop)
            self._choose_step(step, step_factor(spectrum), newton.iterations)
            self._remesh(resolution.better(self._freedom, ahead=True, tidy=len(self.slabs) % 3 == 0))
            self._troubled = False

    def _reject(
        self, verdict: Verdict, spectrum: np.ndarray, missed: float, step: float, coarse: bool
    ) -> None:
        self.gauge.foresee(verdict.sizes)
        self._failure, self._troubled, self._step = "rough", True, step
        error = time_error(spectrum)
        if error > 1 or missed > 1:
            factor = 0.9 * step_factor(spectrum) if error > 1 else 0.5
            # At a singularity the coefficients hardly fall, and the error shrinks only like the step.
            if spectrum[-2] > 0.02 * spectrum[len(spectrum) // 2] or missed > 10 * error:
                factor = min(factor, max(max(error, missed) ** -0.7, 0.2 if self._elapsed else 1e-3))
            self._step *= factor
        if coarse and (error < 1e3 or self._elapsed == 0):
            self._remesh(verdict.resolution.better(self._freedom, ahead=False, tidy=False))

    def _accept(
        self, verdict: Verdict, newton: Newton, equations: Collocation, step: float, stop: float | None
    ) -> None:
        start = self.slabs[-1].stop if self.slabs else 0.0
        self._elapsed = self._elapsed + step if stop is None else stop - self._origin
        if (end := self._time if stop is None else stop) > start:
            self.slabs.append(verdict.slab(start, end))
            self._stored += sum(each.size for each in self.slabs[-1].series)
        self._state, self._since = newton.state[:, -1:], equations.frame.times[-1]
        self.gauge.record(verdict.sizes)
        self._task.progress(end)

    def _choose_step(self, step: float, factor: float, iterations: int) -> None:
        """Follow the trend of the ideal step, as it grows after rough data and shrinks before a blow-up."""
        ideal = step * min(factor, 8.0)
        trend = min(max(ideal / self._ideal, 0.3), 3.0) ** 0.7 if self._ideal else 1.0
        limit = 1.0 if iterations > 12 else 2.0 if self._troubled and self._ideal else 10.0
        wanted = min(ideal * trend, limit * step)
        # A step that was cut short to end on a given time says nothing against the longer one.
        cut_short = step < 0.99 * self._step and factor > 1
        self._step, self._ideal = (max(wanted, self._step), 0.0) if cut_short else (wanted, ideal)

    def _remesh(self, mesh: Mesh | None) -> None:
        if mesh is None:
            return
        assert self._guide is not None
        moved = self._space.moved(np.hstack([self._state, self._guide.series]), mesh)
        self._space = Semidiscrete(self._model, mesh)
        self._state, self._guide = moved[:, :1], self._guide._replace(series=moved[:, 1:])

    @property
    def _time(self) -> float:
        return self._origin + self._elapsed

    def _check_progress(self) -> None:
        if self._halt is not None and self._halt[0] - self._elapsed <= 1e-13 * self._elapsed:
            raise Stopped(Halt(self._time, self._halt[1]))
        shortest = max(1e-13 * self._elapsed, 1e-45 * self._task.t_end)
        if self._step < shortest or (self.slabs and self.slabs[-1].sizes.max() > 1e250):
            cause = why_collapsed(self._model, self.slabs, self._failure, self._watch.weakest)
            raise Stopped(Halt(self._time, cause))
        hopeless = self._impatient and self.work > self._budget * max(
            0.1, 1.5 * self._time / self._task.t_end
        )
        large = self._stored > _MOST_STORED or (
            self._freedom.splits and self._space.mesh.shape[0] > MOST_ELEMENTS
        )
        if hopeless or large or self.work > self._budget:
            raise Stopped(Halt(self._time, "it needs too many steps or elements", exhausted=True))
