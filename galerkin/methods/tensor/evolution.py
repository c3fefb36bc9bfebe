"""Problems on a box that depend on time, by the method of lines."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from sympy import Add, Dummy, Expr, Symbol

from galerkin.adaptive.data import KnownFunction
from galerkin.adaptive.estimate import Comparison, ErrorEstimate
from galerkin.adaptive.lines import MethodOfLines, Resolution, Semidiscrete
from galerkin.adaptive.protocol import Result, RunStopped
from galerkin.adaptive.series import SeriesRun
from galerkin.adaptive.timeline import Timeline, survey, timeline
from galerkin.box.equations import BoxEquations, BoxProblem
from galerkin.box.modes import Modes, Pencil, believed, survey_meshes
from galerkin.errors import GalerkinError
from galerkin.fields import Field
from galerkin.integrators.factorization import SingularMatrixError
from galerkin.integrators.growth import GrowingModes, growing
from galerkin.integrators.past import echoes
from galerkin.methods.tensor.readout import Readout, compare, meshes_of, published
from galerkin.methods.tensor.refinement import Ladder
from galerkin.methods.tensor.stepper import BoxDae, BoxRadau, ModalSteps
from galerkin.options import Options
from opvar.expressions import t, vectorize
from opvar.expressions.callables import Call
from opvar.expressions.features import PROBE_FRACTIONS, breakpoints
from opvar.expressions.pieces import JUMPS, KINKS

# The most unknowns that the search tries, and the stages whose arrays are held at once.
_MOST_UNKNOWNS, _STAGES = 1.2e5, 16
# The seconds of work that the runs may take while the tolerance seems out of reach.
_PATIENCE = 4.0
# The unknowns of the survey for growing modes, the most at the least degree, and the shapes that it keeps.
_SURVEY, _LARGEST_SURVEY, _SHAPES = 150, 1200, 6
# The places, beside those of its narrow features, at which a function of space and time is examined in time.
_PLACES, _FEATURES = 3, 6
# A sum below this share of its terms is zero, as the forcing of a manufactured solution may be.
_CANCELLED = 1e-13
# Initial data whose last coefficients are below this share of the largest are given back at t = 0.
_EXACT_START = 1e-13


class Evolution(MethodOfLines):
    """Raises the degrees of the cells whose series have not decayed, and steps with `BoxRadau`."""

    def __init__(self, problem: BoxProblem, shown: Sequence[str], options: Options) -> None:
        self._ladder = Ladder(problem, options.tol, _STAGES, _MOST_UNKNOWNS)
        degree = options.degree or self._ladder.begin()
        first = Resolution(degree, options.tol, options.tol, dt=options.dt)
        fixed = options.degree is not None or options.dt is not None
        super().__init__(first, fixed, _timeline(problem, options), [])
        self.patience = _PATIENCE
        self._problem, self._shown, self._direct = problem, shown, False
        self._surveys: dict[float, tuple[BoxEquations, Modes]] = {}

    def semidiscrete(self, degree: int, dither: int) -> Semidiscrete:
        equations = BoxEquations(self._problem, self._ladder.meshes(degree))
        readout = Readout(equations, self._shown)
        dae: Any = BoxDae(equations, readout)
        views = equations.split(dae.jets[0])
        sizes = np.abs(np.hstack([equations.series(*each).ravel() for each in views.items()]))
        roughness = sizes[readout.scales.tails].max(initial=0.0) / max(sizes.max(), 1e-300)
        return Semidiscrete(dae, readout.quantities, attrs.evolve(readout.scales, roughness=roughness))

    def stepper(self, dae: Any, resolution: Resolution) -> BoxRadau | ModalSteps:
        if ModalSteps.fits(dae, self.tol):
            return ModalSteps(dae, resolution.variant.stages)
        return BoxRadau(dae, resolution.variant.stages, self._direct)

    def completed(self, run: SeriesRun, stepper: Any) -> SeriesRun:
        meshes = stepper.solver.equations.meshes
        self._direct = stepper.solver.direct
        return attrs.evolve(
            run,
            degree=max(max(mesh.degrees) for mesh in meshes.values()),
            unseen=max(run.unseen, self._problem.features.unseen(meshes)),
            floor=max(run.floor, stepper.solver.noise),
            details={"steps": len(run.path.coefficients), "iterations": stepper.solver.iterations},
        )

    def growing_modes(self, dae: Any, time: float) -> GrowingModes:
        """Take them from the modal diagonal of this run and, unless that is exact, from a coarse survey."""
        pencil = Pencil(dae.equations, time) if time else dae.pencil
        rates, indices = pencil.solver.modal.roots()
        kept = growing(rates, self.t_end)
        # The fastest oscillations of the grid belong to no solution, and the steps are meant to damp them.
        fastest = np.median(np.abs(rates)) if len(rates) else 0.0
        kept &= np.abs(rates.imag) <= np.maximum(fastest, rates.real)
        kept &= pencil.separable or pencil.solver.modal.orthogonal
        rates, indices = rates[kept], indices[kept]
        if pencil.separable:
            order = np.argsort(-rates.real)
            equations, rates = dae.equations, rates[order]
            vectors = pencil.modal_vectors(indices[order[:_SHAPES]])
        else:
            equations, modes = self._survey(time)
            rates, vectors = np.append(modes.values, rates), modes.vectors[:_SHAPES]
        if not len(rates):
            return GrowingModes(rates, np.zeros((0, 0)))
        rates = np.append(rates[: len(vectors)], rates[np.abs(rates).argmax()])
        shapes = np.zeros((dae.readout.size, len(rates)))
        for quantity, (name, each) in zip(
            dae.readout.quantities, equations.split(vectors).items(), strict=False
        ):
            if len(vectors):
                series = equations.series(name, each).reshape(len(vectors), -1)
                shapes[quantity.rows.start, : len(vectors)] = np.abs(series).max(axis=1)
        return GrowingModes(rates, shapes)

    def _survey(self, time: float) -> tuple[BoxEquations, Modes]:
        if time not in self._surveys:
            fine, coarse = (
                BoxEquations(self._problem, each) for each in survey_meshes(self._problem, _SURVEY)
            )
            modes = Modes(np.zeros(0, complex), np.zeros((0, fine.size)))
            try:
                pencil = Pencil(fine, time)
                if fine.size <= _LARGEST_SURVEY and growing(pencil.all_modes().values, self.t_end).any():
                    modes, others = pencil.all_modes(True), Pencil(coarse, time).all_modes().values
                    modes = modes.take(
                        growing(modes.values, self.t_end) & believed(modes.values, others, pencil.rate)
                    )
            except SingularMatrixError:  # The first step reports it.
                pass
            self._surveys[time] = fine, modes.take(np.argsort(-modes.values.real))
        return self._surveys[time]

    def fallback(self, resolution: Resolution, stopped: RunStopped) -> Resolution | None:
        following = super().fallback(resolution, stopped)
        fits = following and self._problem.size(self._problem.meshes(following.degree)) <= _MOST_UNKNOWNS / 4
        return following if fits else None

    def finer(self, run: SeriesRun, history: Sequence[Result[SeriesRun]]) -> Resolution | None:
        resolution = super().finer(run, history)
        return resolution if resolution and self._ladder.climb(run, resolution.degree) else None

    def references(self, run: SeriesRun) -> Iterator[Resolution]:
        now = run.resolution
        return (now.following(degree, now.aim) for degree in self._ladder.references(run, now.degree))

    def compare(self, run: SeriesRun, other: SeriesRun) -> Comparison:
        self._ladder.remember(run, other)
        comparison, self._sizes = compare(run, other, self.restarts)
        return comparison

    def is_worth_more(self) -> bool:
        return self._ladder.is_promising()

    def explain(self, result: Result[SeriesRun]) -> str:
        if self.first.dt is not None:
            return "Lower dt or raise degree, or leave them out."
        if self.relaxed:
            return "The steps cannot follow an oscillation that fast in the time allowed. Lower t_end."
        return self._ladder.explain(result)

    def publish(
        self, run: SeriesRun, estimate: ErrorEstimate | None
    ) -> tuple[Mapping[str, Field], Mapping[str, Any]]:
        layers = estimate.layers if estimate else ()
        fields = published(run, layers, self._initial_series(run) if layers else None)
        return fields, {**self._ladder.details(run, estimate, self.tol), **run.details}

    def _initial_series(self, run: SeriesRun) -> dict[str, np.ndarray]:
        """Return the series of the initial data that the cells resolve."""
        box = self._problem.box
        equations = BoxEquations(self._problem, {axis: meshes_of(run)[axis] for axis in box.space})
        readout, found = Readout(equations, self._shown), {}
        for quantity, (name, axes) in zip(readout.quantities, box.states.items(), strict=False):
            if (name, 0) in box.initial:
                series = readout.series(name, equations.on_grid(axes, box.initial[name, 0], np.zeros(1)))[0]
                tails = readout.scales.tails - quantity.rows.start
                tails = tails[(tails >= 0) & (tails < len(series))]
                if np.abs(series[tails]).max(initial=0) <= _EXACT_START * np.abs(series).max():
                    found[name] = series
        return found


def _timeline(problem: BoxProblem, options: Options) -> Timeline:
    """Return the segments of time: they end at the breaks of the data and at their echoes by the delays."""
    t_end, box = options.t_end, problem.box
    assert t_end is not None
    known = [
        *problem.features.breaks(t),
        *(at for each in options.signals.values() for at in each.breaks(t_end)),
    ]
    breaks, resolved = survey(_in_time(problem, t_end), known, 0.0, t_end)
    lags = {float(term.lag) for row in [*box.rows, *box.readouts.values()] for term in row.terms} - {0.0}
    if not lags:
        return timeline(breaks, resolved, t_end)
    if options.dt is not None and options.dt > min(lags):
        raise GalerkinError(f"dt is longer than the delay {min(lags):g}", "lower dt, or leave it out")
    earlier = [at for expr in box.history.values() for at in breakpoints(expr, t, -max(lags), 0.0)]
    breaks += echoes([0.0, *breaks, *earlier], lags, t_end, smoothing=False)
    line = timeline(breaks, resolved, t_end)
    # A step may not reach into its own past.
    segments = (
        attrs.evolve(each, steps=max(each.steps, math.ceil((each.stop - each.start) / min(lags) - 1e-9)))
        for each in line.segments
    )
    return attrs.evolve(line, segments=tuple(segments))


def _in_time(problem: BoxProblem, t_end: float) -> Iterator[KnownFunction]:
    """Yield each formula in t at a few fixed places, among them those of its narrow features."""
    features = problem.features
    for expr in (expr for expr in features.formulas if expr.has(t)):
        symbols = sorted(expr.free_symbols - {t}, key=str)
        ends = [features.variables[symbol] for symbol in symbols]
        places = [
            [
                lower + (upper - lower) * PROBE_FRACTIONS[(4 * k + 5 * i + 1) % 12]
                for i, (lower, upper) in enumerate(ends)
            ]
            for k in range(_PLACES if symbols else 1)
        ]
        if symbols and expr in features.points:
            inside = np.column_stack([features.points[expr][symbol] for symbol in symbols])
            places += inside[:: len(inside) // _FEATURES + 1].tolist()
        if expr not in features.points and _cancels(expr, symbols, places, t_end):
            continue
        for place in places:
            yield KnownFunction(
                "A known function", expr, None, Dummy(), dict(zip(symbols, place, strict=True))
            )


def _cancels(expr: Expr, symbols: list[Symbol], places: list[list[float]], t_end: float) -> bool:
    """Whether a sum of smooth terms is rounding noise, which no steps could resolve."""
    if not expr.is_Add or expr.has(*JUMPS, *KINKS, Call):
        return False
    points = [*np.transpose(places)[..., None], t_end * PROBE_FRACTIONS]
    terms = np.array([vectorize(term, [*symbols, t])(*points) for term in Add.make_args(expr)])
    return bool(np.abs(terms.sum(axis=0)).max() <= _CANCELLED * np.abs(terms).max())
