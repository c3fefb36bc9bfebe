"""The march through time, which changes the mesh between its steps."""

import itertools
from collections.abc import Iterator

import numpy as np

from galerkin.adaptive.protocol import RunStopped
from galerkin.methods.elements.adapt import MOST_ELEMENTS, resolving
from galerkin.methods.elements.collocation import (
    Collocation,
    Diverged,
    Newton,
    Predictor,
    StagnationTest,
    StepFailure,
    carried,
    consistent,
    stages,
)
from galerkin.methods.elements.control import (
    LAYER_ORDER,
    YOUNG_LAYER,
    ErrorWeights,
    LocalError,
    PeakScales,
    PredictiveController,
    amplifications,
    time_error,
)
from galerkin.methods.elements.delays import DelayedValues
from galerkin.methods.elements.diagnosis import OVERFLOW, PosednessMonitor, Violation, why_collapsed
from galerkin.methods.elements.graph import Values, evaluate
from galerkin.methods.elements.growth import GrowthMonitor
from galerkin.methods.elements.layers import InitialJumps, LayerGrading, LayerWindow, diffusivities
from galerkin.methods.elements.mesh import TIME_ROUNDING, ElementMesh, Frame
from galerkin.methods.elements.motion import MeshVelocity, next_velocity, tracking
from galerkin.methods.elements.semidiscrete import ElementDae, initial_state
from galerkin.methods.elements.setup import MarchSetup, StepTolerance, stage_count
from galerkin.methods.elements.slabs import ElementRun, Slab, opening
from opvar.support.budget import Budget
from opvar.support.progress import report

# The coefficients that a march may keep: 320 MB.
_MOST_STORED = 4e7
# The fixed cost of one step, in the seconds of a budget.
_STEP_WORK = 1e-3
_FIRST_STEP_SHARE = 1 / 32
# Newton's method stops at this share of the step's tolerance.
_NEWTON_SHARE = 0.3
# A step is stretched by up to this factor to reach the end of a segment.
_STRETCH = 1.02
# With a time error above this, the coefficients in x say nothing about the mesh.
_MEANINGLESS_ERROR = 1e3
# The steps between two tests for a coarser mesh, and between two for a front. Each costs part of a step.
_COARSENING_INTERVAL, _FRONT_INTERVAL = 3, 2
# A run is given up if its share of the budget passes this multiple of its share of the time. It may first
# spend the second share, on layers and transients, or the third if it has none.
_WORK_AHEAD, _EARLY_WORK, _EARLY_WORK_UNDAMPED = 1.5, 0.3, 0.02
# Moving edges are stopped if a step below this share of the time since the restart fails.
_STALLED_MOTION = 1e-5
# The shortest step, as a share of the time since the restart and as one of t_end.
_SHORTEST_STEP, _SHORTEST_FIRST_STEP = 1e-13, 1e-45
# A first step below this share of the window may miss its start, as what it misses is gone at once.
_INSTANT = 1e-15


def march(setup: MarchSetup, resolution: StepTolerance, coarser: ElementRun | None = None) -> ElementRun:
    """Solve as far as possible.

    A `coarser` run tells where layers start and how long the first steps may be, which saves failed tries.
    """
    return _TimeLoop(setup, resolution, coarser).run()


def _every(interval: int, *, first: int) -> Iterator[bool]:
    """Yield True at the `first` call, counted from 1, and then at that interval."""
    return ((call - first) % interval == 0 for call in itertools.count(1))


class _TimeLoop:
    """Time counts from the last restart, so that steps after a jump can be shorter than the rounding of t."""

    def __init__(self, setup: MarchSetup, resolution: StepTolerance, coarser: ElementRun | None) -> None:
        tol = resolution.tol
        self._setup, self._model, self._resolution, self._tol = setup, setup.model, resolution, tol
        self._budget, self._past = Budget(resolution.budget), DelayedValues(setup.model.delayed)
        self._limits, self._stages = setup.limits(tol), stages(stage_count(tol))
        self._space = ElementDae(
            setup.model, resolving(setup.model, setup.first_mesh(tol), self._limits, tol)
        )
        self._state = initial_state(self._space)
        self._scales = PeakScales(setup.model, self._space.sizes(self._state))
        self._monitor, self._controller, self._stagnation = (
            PosednessMonitor(setup.model, tol),
            PredictiveController(_FIRST_STEP_SHARE * setup.t_end),
            StagnationTest(),
        )
        self._origin = self._elapsed = self._since = self._stored = 0.0
        self._coarser, self._grading = (
            coarser,
            LayerGrading(tol, coarser.sources if coarser else frozenset()),
        )
        self._growth = GrowthMonitor(setup.t_end, stage_count(tol), tol, coarser.growth if coarser else None)
        self._coarsening_due = _every(_COARSENING_INTERVAL, first=_COARSENING_INTERVAL)
        self._front_test_due = _every(_FRONT_INTERVAL, first=1)
        self._slabs: list[Slab] = []
        self._predictor: Predictor | None = None
        self._motion: MeshVelocity | None = None
        self._failure: StepFailure | str = StepFailure.ROUGH
        self._slack = 1.0
        # The time and cause of a loss of well-posedness that a rejected step found. The march ends there.
        self._violation: tuple[float, Violation] | None = None

    def run(self) -> ElementRun:
        plan, first, stopped = self._setup.survey.timeline, opening(self._space, self._state), None
        assert plan is not None
        ends = dict(
            zip(plan.restarts.tolist(), [*plan.restarts[1:].tolist(), self._setup.t_end], strict=True)
        )
        try:
            for segment in plan.segments:
                if segment.start in ends:
                    self._restart(segment.start, ends[segment.start])
                longest = min((segment.stop - segment.start) / segment.steps, self._setup.longest_step)
                longest = min(longest, self._past.longest_step(self._setup.t_end))
                while self._elapsed < segment.stop - self._origin:
                    self._attempt(segment.stop, longest)
        except RunStopped as error:
            stopped = error
        return ElementRun(
            resolution=self._resolution,
            degree=max((slab.degrees.max() for slab in self._slabs), default=0)
            if self._model.balances
            else 0,
            work=self._budget.spent,
            stopped=stopped,
            slabs=self._slabs,
            scales=self._scales.scales(),
            opening=first,
            final=(self._space, self._state),
            sources=frozenset(self._grading.sources),
            growth=self._growth.record,
        )

    def _restart(self, origin: float, end: float) -> None:
        self._origin, self._elapsed, self._predictor, self._motion = origin, 0.0, None, None
        self._controller.restarted(self._first_step(origin))
        self._slack, self._next_restart = 1.0, end
        # Data that jump at a restart must be read on the side of the step.
        time_slack = self._setup.survey.time_slack
        self._readable = origin + time_slack * (origin > 0), end - time_slack
        self._layers = LayerWindow(
            self._model, self._setup.window_share, self._setup.window(end - origin), self._tol
        )
        if self._limits.splits and self._model.balances:
            jumps = InitialJumps(self._space, self._state, self._at_restart(), self._layers)
            self._grading.observe(self._space.mesh, jumps.diffusivities)
            if (graded := jumps.graded(self._limits.highest)) is not None:
                mesh, self._state, self._controller.step = graded
                self._grading.learn(self._space.mesh, mesh)
                self._grading.expect(np.intersect1d(self._setup.survey.breaks, mesh.fixed[1:-1]))
                self._space = ElementDae(self._model, mesh)
            self._remesh(None)
        if origin > 0 or self._monitor.applies_at_start:
            frame = self._at_restart()
            values = evaluate(self._model.readout, self._space.split(self._state), frame)
            if violation := self._monitor.violation(values, frame.mesh, np.zeros(1), np.ones(1)):
                raise RunStopped(violation.cause, violation.remedy)

    def _first_step(self, origin: float) -> float | None:
        """Return a step to try at a restart, if the coarser run had layers there."""
        run = self._coarser
        if not (run and run.sources and run.slabs and self._tol < run.tol and origin < run.stops[-1]):
            return None
        slab = run.slabs[int(run.stops.searchsorted(origin, "right"))]
        return (slab.stop - slab.start) * (self._tol / run.tol) ** (1 / LAYER_ORDER)

    def _at_restart(self) -> Frame:
        mesh, times = self._space.mesh, np.array(self._readable[:1])
        return Frame(mesh, times, delayed=self._past.read(mesh, times))

    def _attempt(self, stop: float, longest: float) -> None:
        """Try one step towards `stop`, and keep it if it is good."""
        self._check_progress()
        if self._controller.last_failed and self._controller.step < _STALLED_MOTION * self._elapsed:
            self._motion = None
        left = (stop - self._origin if self._violation is None else self._violation[0]) - self._elapsed
        longest = min(longest, self._growth.longest_step(self._time, min(self._controller.step, longest)))
        step, mesh = min(self._controller.step, longest), self._space.mesh
        step = self._motion.longest_step(mesh, step) if self._motion else step
        step = left if left <= min(_STRETCH * step, (1 + TIME_ROUNDING) * longest) else min(step, left / 2)
        offsets = self._elapsed + step * self._stages.nodes
        times = np.minimum(np.maximum(self._origin + offsets, self._readable[0]), self._readable[1])
        velocities = self._motion.on(mesh, step) if self._motion else None
        start = self._state
        if self._resolution.perturbed:
            start = self._growth.perturbed(self._space, start, self._time)
        equations = Collocation(self._space, times, start, self._since, step, velocities, self._past)
        if (newton := self._solve_stages(equations, offsets)) is not None:
            self._accept_or_reject(
                equations, newton, stop if step == left and self._violation is None else None
            )
        self._budget.spent += _STEP_WORK + equations.work

    def _solve_stages(self, equations: Collocation, offsets: np.ndarray) -> Newton | None:
        first, step = self._elapsed == 0, equations.step
        start = self._state
        if first and self._predictor is None:
            start = consistent(equations, self._since, offsets[0])
        still = np.repeat(start, len(offsets), axis=1)
        guess = self._predictor.guess(offsets) if self._predictor else still
        newton = Newton(equations, guess, self._scales.of_unknowns, _NEWTON_SHARE * self._tol * self._slack)
        try:
            newton.simplified(self._stagnation)
        except Diverged as diverged:
            self._failure, self._predictor = (
                diverged.failure,
                None if self._controller.last_failed else self._predictor,
            )
            self._controller.diverged(step, first=first)
            self._scales.weigh_couplings(equations, still)
            return None
        if self._controller.last_failed:
            self._scales.weigh_couplings(equations, newton.state)
        return newton

    def _accept_or_reject(self, equations: Collocation, newton: Newton, stop: float | None) -> None:
        first, step, method = self._elapsed == 0, equations.step, self._stages
        values = equations.readout(newton.state)
        weights = self._weights(values, step)
        self._scales.weigh_outputs(equations, newton.state)
        noise = newton.noise + equations.time_noise(newton.state)
        local = LocalError(equations, values, self._scales, self._tol, noise, weights)
        if not np.isfinite(local.sizes).all():
            name = self._model.quantities[int(np.isfinite(local.sizes).argmin())].name
            self._failure, self._predictor = f"the output {name} becomes NaN or infinite", None
            self._controller.diverged(step, first=first)
            return
        spectrum = local.in_time(first=first, match_space=self._limits.splits)
        missed = local.missed_start() * (step > _INSTANT * self._layers.window) if first else 0.0
        start = newton.state @ method.to_start if first else self._state
        self._predictor = Predictor(np.hstack([start, newton.state]) @ method.to_series, self._elapsed, step)
        resolution = local.resolution(self._space.mesh)
        coarse = resolution.fails(self._limits)
        if time_error(spectrum) > 1 or missed > 1 or coarse:
            self._failure = StepFailure.ROUGH
            self._scales.record_rejected(local.sizes)
            self._controller.rejected(step, spectrum, missed, first=first)
            if coarse and (time_error(spectrum) < _MEANINGLESS_ERROR or first):
                finer = resolution.better(self._limits, ahead=False, coarsen=False)
                if first and finer:
                    self._grading.learn(self._space.mesh, finer)
                self._remesh(finer)
            elif self._motion:
                self._predictor = None
            elif first:
                self._remesh(None)
            return
        if shorter := self._growth.shorter_step(
            equations, newton.state, values, self._time, self._scales.of_unknowns
        ):
            self._controller.step = shorter
            return
        violation = self._violation is None and self._monitor.violation(
            values, self._space.mesh, method.nodes, weights.in_layer
        )
        if violation:
            self._violation = self._elapsed + violation.share * step, violation
            return
        if first and self._origin:
            self._controller.passed_kink(step, max(time_error(spectrum), missed))
        self._controller.accepted(step, spectrum, newton.iterations)
        if self._grading.sources:
            self._controller.follow_layer(self._elapsed, step, spectrum, newton.iterations)
        self._slack = self._layers.slack(self._elapsed + 2 * step, weights.in_layer)
        self._keep(equations, local, newton.state, values, stop)
        if self._time < self._setup.t_end:
            self._move_edges(equations, newton.state, values)
            coarsen = next(self._coarsening_due) or self._motion is not None
            self._remesh(local.resolution(self._space.mesh).better(self._limits, ahead=True, coarsen=coarsen))

    def _weights(self, values: Values, step: float) -> ErrorWeights:
        mesh, layers = self._space.mesh, self._layers
        in_layer = np.ones(mesh.shape[0])
        if not self._limits.splits:
            return ErrorWeights(in_layer)
        early = layers.covers(self._elapsed, step)
        if early or self._elapsed == 0 or self._spreading(step):
            self._grading.observe(mesh, speeds := diffusivities(self._model, values))
            in_layer = layers.weights(mesh, speeds, first=self._elapsed == 0) if early else in_layer
        growth = amplifications(self._model, values, mesh, self._setup.t_end - self._time)
        return ErrorWeights(in_layer, layers.power, growth)

    def _keep(
        self, equations: Collocation, local: LocalError, state: np.ndarray, values: Values, stop: float | None
    ) -> None:
        start = self._slabs[-1].stop if self._slabs else 0.0
        self._elapsed = self._elapsed + equations.step if stop is None else stop - self._origin
        if (end := self._time if stop is None else stop) > start:
            self._slabs.append(local.slab(start, end))
            self._past.record(end, self._space.mesh, values, self._stages.nodes)
            self._stored += sum(each.size for each in self._slabs[-1].series)
        self._state, self._since = state[:, -1:], equations.frame.times[-1]
        if self._resolution.perturbed and stop == self._next_restart < self._setup.t_end:
            self._state = self._growth.mistimed(
                self._state, (self._state - equations.start) / equations.step, stop
            )
        if self._motion:
            self._space = ElementDae(self._model, equations.last_mesh)
        self._scales.record(local.sizes)
        report(end / self._setup.t_end)

    def _move_edges(self, equations: Collocation, state: np.ndarray, values: Values) -> None:
        """Let the edges follow a front, if there is one."""
        mesh, before = self._space.mesh, self._motion
        refined = len(mesh.edges) > len(mesh.fixed) + 1 and not self._spreading(equations.step / 4)
        due = before is not None or (next(self._front_test_due) and refined)
        if not (due and self._limits.splits and self._model.may_move):
            return
        self._motion = tracking(equations, values) or next_velocity(equations, state, self._scales, before)
        if (before is None) != (self._motion is None):
            self._controller.reset_trend()
        # Nodal values at one mesh velocity do not predict those at another.
        self._predictor = None if before or self._motion else self._predictor

    def _remesh(self, mesh: ElementMesh | None) -> None:
        if self._limits.splits and self._motion is None and self._spreading(self._controller.step):
            mesh = mesh or self._space.mesh
            if cuts := self._grading.cuts(mesh, self._elapsed + self._controller.step):
                mesh = mesh.cut(np.array(cuts), self._limits.highest * (not self._limits.given))
        if mesh is None or mesh is self._space.mesh:
            return
        old, self._space = self._space, ElementDae(self._model, mesh)
        self._state, self._predictor = carried(
            old, self._space, self._state, self._predictor, anew=self._time == 0
        )

    def _spreading(self, step: float) -> bool:
        """Whether a layer grows by much in a step."""
        return bool(self._grading.sources) and step > YOUNG_LAYER * self._elapsed

    @property
    def _time(self) -> float:
        return self._origin + self._elapsed

    def _check_progress(self) -> None:
        """Raise RunStopped if the march cannot go on."""
        if self._violation and self._violation[0] - self._elapsed <= _SHORTEST_STEP * self._elapsed:
            raise RunStopped(self._violation[1].cause, self._violation[1].remedy)
        shortest = max(_SHORTEST_STEP * self._elapsed, _SHORTEST_FIRST_STEP * self._setup.t_end)
        if self._controller.step < shortest or (self._slabs and self._slabs[-1].sizes.max() > OVERFLOW):
            if isinstance(self._failure, str):
                raise RunStopped(self._failure)
            raise RunStopped(*why_collapsed(self._model, self._slabs, self._failure, self._monitor))
        share = 1.0
        if self._resolution.stop_early:
            # A kink that nothing damps makes every step as costly as the first ones.
            least = _EARLY_WORK if self._model.diffuses or not self._model.balances else _EARLY_WORK_UNDAMPED
            share = min(max(least, _WORK_AHEAD * self._time / self._setup.t_end), 1)
        crowded = self._limits.splits and self._space.mesh.shape[0] > MOST_ELEMENTS
        if self._budget.spent > share * self._budget.limit or self._stored > _MOST_STORED or crowded:
            cause, remedy = self._monitor.sign_change or (
                "it needs too many steps or elements",
                "look for a jump that travels, or a very fast oscillation; lower t_end, or raise budget",
            )
            raise RunStopped(cause, remedy, over_budget=True)
