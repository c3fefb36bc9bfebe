"""The march through time, which changes the mesh between its steps."""

import numpy as np

from galerkin.methods.elements.collocation import Collocation, stages
from galerkin.methods.elements.diagnosis import why_collapsed
from galerkin.methods.elements.frame import Frame
from galerkin.methods.elements.gauge import Gauge
from galerkin.methods.elements.growth import amplifications
from galerkin.methods.elements.guide import Guide, carried, consistent
from galerkin.methods.elements.horizon import Horizons
from galerkin.methods.elements.layers import Layers, diffusivities
from galerkin.methods.elements.mesh import Mesh
from galerkin.methods.elements.motion import Drift, next_drift
from galerkin.methods.elements.newton import Diverged, Newton, Stalls
from galerkin.methods.elements.nodes import Values, evaluate
from galerkin.methods.elements.pace import Pace, time_error
from galerkin.methods.elements.run import Halt, Run, Slab, Stopped, opening
from galerkin.methods.elements.semidiscrete import Semidiscrete
from galerkin.methods.elements.start import MOST_ELEMENTS, Jumps, initial_state, resolving
from galerkin.methods.elements.task import Task, stage_count
from galerkin.methods.elements.verdict import Verdict, Weights
from galerkin.methods.elements.watch import Watch

_MOST_STORED = 4e7
_STEP_WORK = 1e-3


def march(task: Task, tol: float, budget: float, impatient: bool = False, coarser: Run | None = None) -> Run:
    """Solve as far as possible. An `impatient` march ends once it is likely to pass `budget`.

    A `coarser` run tells where layers start and how long the first steps may be, which saves failed tries.
    """
    return _Marcher(task, tol, budget, impatient, coarser).run()


class _Marcher:
    """Time counts from the last restart, so that steps after a jump can be shorter than the rounding of t."""

    def __init__(self, task: Task, tol: float, budget: float, impatient: bool, coarser: Run | None) -> None:
        self._task, self._model, self._tol = task, task.model, tol
        self._budget, self._impatient = budget, impatient
        self._freedom, self._stages = task.freedom(tol), stages(stage_count(tol))
        self._space = Semidiscrete(
            task.model, resolving(task.model, task.first_mesh(tol), self._freedom, tol)
        )
        self._state = initial_state(self._space)
        self._gauge = Gauge(task.model, self._space.sizes(self._state))
        self._watch, self._pace, self._stalls = Watch(task.model, tol), Pace(task.t_end / 32), Stalls()
        self._origin = self._elapsed = self._since = self._work = self._stored = 0.0
        self._coarser, self._horizons = coarser, Horizons(tol, coarser.sources if coarser else frozenset())
        self._slabs: list[Slab] = []
        self._guide: Guide | None = None
        self._drift: Drift | None = None
        self._failure, self._slack = "rough", 1.0
        # A fault that was seen ahead: the march goes up to it and stops.
        self._fault: tuple[float, str] | None = None

    def run(self) -> Run:
        plan, first, halt = self._task.survey.timeline, opening(self._space, self._state), None
        assert plan is not None
        ends = dict(zip(plan.restarts.tolist(), [*plan.restarts[1:].tolist(), self._task.t_end], strict=True))
        try:
            for segment in plan.segments:
                if segment.start in ends:
                    self._restart(segment.start, ends[segment.start])
                longest = min((segment.stop - segment.start) / segment.steps, self._task.longest_step)
                while self._elapsed < segment.stop - self._origin:
                    self._attempt(segment.stop, longest)
        except Stopped as stopped:
            (halt,) = stopped.args
        final, sources = (self._space, self._state), frozenset(self._horizons.sources)
        return Run(self._slabs, self._tol, self._gauge.scales(), self._work, halt, first, final, sources)

    def _restart(self, origin: float, end: float) -> None:
        self._origin, self._elapsed, self._guide, self._drift = origin, 0.0, None, None
        self._pace.restarted(self._coarser.first_step(origin, self._tol) if self._coarser else None)
        self._slack = 1.0
        # Data that jump at a restart must be read on the side of the step.
        blur = self._task.survey.blur
        self._readable = origin + blur * (origin > 0), end - blur
        self._layers = Layers(
            self._model, self._task.window_share, self._task.window(end - origin), self._tol
        )
        if self._freedom.splits and self._model.balances:
            jumps = Jumps(self._space, self._state, self._readable[0], self._layers)
            self._horizons.observe(self._space.mesh, jumps.diffusivities)
            if (graded := jumps.graded(self._freedom.highest)) is not None:
                mesh, self._state, self._pace.step = graded
                self._horizons.learn(self._space.mesh, mesh)
                self._horizons.expect(np.intersect1d(self._task.survey.breaks, mesh.fixed[1:-1]))
                self._space = Semidiscrete(self._model, mesh)
            self._remesh(None)
        if origin > 0 or self._watch.applies_at_start:
            frame = Frame(self._space.mesh, np.array(self._readable[:1]))
            values = evaluate(self._model.readout, self._space.split(self._state), frame)
            if alarm := self._watch.alarm(values, frame.mesh, np.zeros(1), np.ones(1)):
                raise Stopped(Halt(origin, alarm.message))

    def _attempt(self, stop: float, longest: float) -> None:
        """Try one step towards `stop`, and keep it if it is good."""
        self._check_progress()
        left = (stop - self._origin if self._fault is None else self._fault[0]) - self._elapsed
        step, mesh = min(self._pace.step, longest), self._space.mesh
        step = self._drift.longest_step(mesh, step) if self._drift else step
        step = left if left <= min(1.02 * step, (1 + 1e-9) * longest) else min(step, left / 2)
        offsets = self._elapsed + step * self._stages.nodes
        times = np.minimum(np.maximum(self._origin + offsets, self._readable[0]), self._readable[1])
        velocities = self._drift.on(mesh, step) if self._drift else None
        equations = Collocation(self._space, times, self._state, self._since, step, velocities)
        if (newton := self._solved(equations, offsets)) is not None:
            self._judge(equations, newton, stop if step == left and self._fault is None else None)
        self._work += _STEP_WORK + equations.work

    def _solved(self, equations: Collocation, offsets: np.ndarray) -> Newton | None:
        first, step = self._elapsed == 0, equations.step
        start = self._state
        if first and self._guide is None:
            start = consistent(equations, self._since, offsets[0])
        still = np.repeat(start, len(offsets), axis=1)
        guess = self._guide.guess(offsets) if self._guide else still
        newton = Newton(equations, guess, self._gauge.of_unknowns, 0.3 * self._tol * self._slack)
        try:
            newton.simplified(self._stalls)
        except Diverged as diverged:
            self._failure, self._guide = diverged.args[0], None if self._pace.troubled else self._guide
            self._pace.diverged(step, first=first)
            self._gauge.weigh_couplings(equations, still)
            return None
        if self._pace.troubled:
            self._gauge.weigh_couplings(equations, newton.state)
        return newton

    def _judge(self, equations: Collocation, newton: Newton, stop: float | None) -> None:
        first, step, method = self._elapsed == 0, equations.step, self._stages
        values = equations.readout(newton.state)
        weights = self._weights(values, step)
        self._gauge.weigh_outputs(equations, newton.state)
        verdict = Verdict(equations, values, self._gauge, self._tol, newton.noise, weights)
        if not np.isfinite(verdict.sizes).all():
            name = self._model.quantities[int(np.isfinite(verdict.sizes).argmin())].name
            self._failure, self._guide = f"the output {name} becomes NaN or infinite", None
            self._pace.diverged(step, first=first)
            return
        spectrum = verdict.in_time(first=first, lenient=self._freedom.splits)
        missed = verdict.missed_start() * (step > 1e-15 * self._layers.window) if first else 0.0
        start = newton.state @ method.to_start if first else self._state
        self._guide = Guide(np.hstack([start, newton.state]) @ method.to_series, self._elapsed, step)
        resolution = verdict.resolution(self._space.mesh)
        coarse = resolution.fails(self._freedom)
        if time_error(spectrum) > 1 or missed > 1 or coarse:
            self._failure = "rough"
            self._gauge.foresee(verdict.sizes)
            self._pace.rejected(step, spectrum, missed, first=first)
            if coarse and (time_error(spectrum) < 1e3 or first):
                finer = resolution.better(self._freedom, ahead=False, tidy=False)
                if first and finer:
                    self._horizons.learn(self._space.mesh, finer)
                self._remesh(finer)
            elif self._drift:
                self._guide = None
            elif first:
                self._remesh(None)
            return
        alarm = self._fault is None and self._watch.alarm(
            values, self._space.mesh, method.nodes, weights.excuses
        )
        if alarm:
            self._fault = self._elapsed + alarm.share * step, alarm.message
            return
        if first and self._origin:
            self._pace.passed_kink(step)
        self._pace.accepted(step, spectrum, newton.iterations)
        if self._horizons.sources:
            self._pace.spread(self._elapsed, step, spectrum, newton.iterations)
        self._slack = self._layers.slack(self._elapsed + 2 * step, weights.excuses)
        self._keep(equations, verdict, newton.state, stop)
        if self._time < self._task.t_end:
            self._steer(equations, newton.state)
            tidy = len(self._slabs) % 3 == 0 or self._drift is not None
            self._remesh(verdict.resolution(self._space.mesh).better(self._freedom, ahead=True, tidy=tidy))

    def _weights(self, values: Values, step: float) -> Weights:
        mesh, layers = self._space.mesh, self._layers
        excuses = np.ones(mesh.shape[0])
        if not self._freedom.splits:
            return Weights(excuses)
        early = layers.excuse(self._elapsed, step)
        if early or self._elapsed == 0 or self._spreading(step):
            self._horizons.observe(mesh, speeds := diffusivities(self._model, values))
            excuses = layers.weights(mesh, speeds, first=self._elapsed == 0) if early else excuses
        return Weights(
            excuses, layers.power, amplifications(self._model, values, mesh, self._task.t_end - self._time)
        )

    def _keep(self, equations: Collocation, verdict: Verdict, state: np.ndarray, stop: float | None) -> None:
        start = self._slabs[-1].stop if self._slabs else 0.0
        self._elapsed = self._elapsed + equations.step if stop is None else stop - self._origin
        if (end := self._time if stop is None else stop) > start:
            self._slabs.append(verdict.slab(start, end))
            self._stored += sum(each.size for each in self._slabs[-1].series)
        self._state, self._since = state[:, -1:], equations.frame.times[-1]
        if self._drift:
            self._space = Semidiscrete(self._model, equations.last_mesh)
        self._gauge.record(verdict.sizes)
        self._task.progress(end)

    def _steer(self, equations: Collocation, state: np.ndarray) -> None:
        """Let the edges follow a front, if there is one."""
        mesh, before = self._space.mesh, self._drift
        refined = len(mesh.edges) > len(mesh.fixed) + 1 and not self._spreading(equations.step / 4)
        due = before is not None or (len(self._slabs) % 2 and refined)
        if not (due and self._freedom.splits and self._model.may_move):
            return
        self._drift = next_drift(equations, state, self._gauge, before)
        if (before is None) != (self._drift is None):
            self._pace.forget()
        # What the nodes saw at one velocity is no guide at another.
        self._guide = None if before or self._drift else self._guide

    def _remesh(self, mesh: Mesh | None) -> None:
        if self._freedom.splits and self._drift is None and self._spreading(self._pace.step):
            mesh = mesh or self._space.mesh
            if cuts := self._horizons.cuts(mesh, self._elapsed + self._pace.step):
                mesh = mesh.cut(np.array(cuts), self._freedom.highest * (not self._freedom.given))
        if mesh is None or mesh is self._space.mesh:
            return
        old, self._space = self._space, Semidiscrete(self._model, mesh)
        self._state, self._guide = carried(old, self._space, self._state, self._guide, anew=self._time == 0)

    def _spreading(self, step: float) -> bool:
        """Whether a layer grows by much in a step."""
        return bool(self._horizons.sources) and step > self._elapsed / 3

    @property
    def _time(self) -> float:
        return self._origin + self._elapsed

    def _check_progress(self) -> None:
        if self._fault is not None and self._fault[0] - self._elapsed <= 1e-13 * self._elapsed:
            raise Stopped(Halt(self._time, self._fault[1]))
        shortest = max(1e-13 * self._elapsed, 1e-45 * self._task.t_end)
        if self._pace.step < shortest or (self._slabs and self._slabs[-1].sizes.max() > 1e250):
            raise Stopped(
                Halt(self._time, why_collapsed(self._model, self._slabs, self._failure, self._watch))
            )
        allowed = min(max(0.3, 1.5 * self._time / self._task.t_end), 1) if self._impatient else 1
        crowded = self._freedom.splits and self._space.mesh.shape[0] > MOST_ELEMENTS
        if self._work > allowed * self._budget or self._stored > _MOST_STORED or crowded:
            cause = self._watch.reversal or "it needs too many steps or elements"
            raise Stopped(Halt(self._time, cause, exhausted=True))
