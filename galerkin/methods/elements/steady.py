"""Steady problems: Newton's method on ever finer meshes, after a relaxation in time if it needs one."""

from collections.abc import Iterator

import attrs
import numpy as np
import scipy.optimize
import sympy

from galerkin.adaptive.protocol import RunStopped
from galerkin.methods.elements.adapt import MOST_ELEMENTS, MeshLimits, resolving
from galerkin.methods.elements.collocation import Collocation, Diverged, Newton, StepFailure
from galerkin.methods.elements.control import ErrorWeights, LocalError, PeakScales
from galerkin.methods.elements.diagnosis import PosednessMonitor
from galerkin.methods.elements.graph import ancestry, evaluate
from galerkin.methods.elements.march import march
from galerkin.methods.elements.mesh import ElementMesh, Frame
from galerkin.methods.elements.model import model_of
from galerkin.methods.elements.reduction import ReducedSystem, equation
from galerkin.methods.elements.semidiscrete import ElementDae, initial_state, with_sources
from galerkin.methods.elements.setup import MarchSetup, StepTolerance, survey
from galerkin.methods.elements.slabs import ElementRun
from opvar.expressions import t, x
from opvar.support.budget import Budget
from pde.errors import PdeError
from pde.terms import Unknown, rewrite

# A relaxation lasts this many diffusion times.
_SETTLING = 1e3
# A guess needs only be near enough for Newton's method: the tolerances of its relaxation and of its mesh.
_RELAXATION_TOL, _GUESS_TOL = 1e-4, 1e-3
# The fit of lines to the conditions: the largest residual whose square is safe, and its evaluations.
_LARGEST_RESIDUAL, _MOST_EVALUATIONS = 1e50, 60
# A solution is moved by this share, and is isolated if Newton's method takes back all but the second share.
_NUDGE, _NOT_TAKEN_BACK = 1e-6, 0.1


def first_guesses(space: ElementDae) -> list[np.ndarray]:
    """Return states to try: the user's guess, and for other states lines that fit the conditions, or 1."""
    guessed = all(each.node in space.model.initial for each in space.model.shown_states)
    if guessed:
        return [initial_state(space)]
    return [_fitted(space, initial_state(space, level)) for level in (0.0, 1.0)] + [initial_state(space, 1.0)]


def _fitted(space: ElementDae, state: np.ndarray) -> np.ndarray:
    """Add a line to each state that has no guess, such that the conditions are met as well as they can be."""
    model, frame = space.model, Frame(space.mesh, np.zeros(1))
    free = [k for k, each in enumerate(model.balances) if each.state not in model.initial]
    conditions = [each.residual for each in model.conditions]
    nodes, shares = ancestry(conditions), (space.mesh.points - space.mesh.edges[0]) / np.ptp(space.mesh.edges)

    def with_lines(lines: np.ndarray) -> np.ndarray:
        moved = state.copy()
        levels, rises = lines.reshape(2, -1, 1, 1, 1)
        space.functions(moved)[free] += levels + rises * shares
        return with_sources(space, moved)

    def residuals(lines: np.ndarray) -> np.ndarray:
        values = evaluate(nodes, space.split(with_lines(lines)), frame)
        return np.array([values[node].item().real for node in conditions])

    lines = np.zeros(2 * len(free))
    if (
        conditions
        and free
        and np.isfinite(residuals(lines)).all()
        and np.abs(residuals(lines)).max() < _LARGEST_RESIDUAL
    ):
        lines = scipy.optimize.least_squares(residuals, lines, method="dogbox", max_nfev=_MOST_EVALUATIONS).x
    return with_lines(lines)


def relaxed(
    setup: MarchSetup, space: ElementDae, guess: np.ndarray, budget: float
) -> Iterator[tuple[ElementDae, np.ndarray]]:
    """Yield where the problem comes to rest once each diffusing state is given a time derivative."""
    model, mesh = setup.model, space.mesh
    values = evaluate(ancestry(model.leading.values()), space.split(guess), Frame(mesh, np.zeros(1)))
    means = {name: float(np.nan_to_num(values[node]).real.mean()) for name, node in model.leading.items()}
    if not means or not all(means.values()):
        return
    problem = _evolving(
        model.problem, {name: -mean / np.ptp(mesh.edges) ** 2 for name, mean in means.items()}
    )
    ends = space.functions(guess)[:, [0, -1], [0, -1], 0].real
    share = (x - mesh.edges[0]) / np.ptp(mesh.edges)
    lines = {
        (each.state.name, 0): a + (b - a) * share for each, (a, b) in zip(model.balances, ends, strict=True)
    }
    try:
        evolving = model_of(attrs.evolve(problem, initial=lines | problem.initial), _SETTLING)
    except PdeError:
        return
    run = march(
        MarchSetup(evolving, survey(evolving, _SETTLING, ()), _SETTLING, _RELAXATION_TOL),
        StepTolerance(_RELAXATION_TOL, budget / 3),
    )
    if run.stopped is None and run.final is not None:
        last, state = run.final
        own = ElementMesh(last.mesh.edges, last.mesh.degrees, last.mesh.fixed) if setup.automatic else mesh
        yield ElementDae(model, own), last.moved(state, own)


def _evolving(problem: ReducedSystem, capacities: dict[str, float]) -> ReducedSystem:
    def in_time(unknown: Unknown) -> sympy.Expr:
        return Unknown.of(unknown.name, (*unknown.variables, t), (*unknown.point, t), (*unknown.orders, 0))

    timed = problem.mapped(lambda expr: rewrite(expr, Unknown, in_time))
    rates = {
        problem.interior.index(problem.functions[name][0]): capacity * Unknown.of(name, (x, t)).diff(t)
        for name, capacity in capacities.items()
    }
    interior = tuple(
        equation(each.text, each.residual + rates.get(k, 0)) for k, each in enumerate(timed.interior)
    )
    return attrs.evolve(
        timed, states={name: (*own, t) for name, own in problem.states.items()}, interior=interior
    )


_CAUSES = {
    StepFailure.UNDEFINED: "the equations have no value at the first guess",
    StepFailure.SINGULAR: "the equations do not determine the solution; its level may be free",
    StepFailure.DIVERGED: "Newton's method finds no solution, and there may be none",
}


def _is_isolated(equations: Collocation, state: np.ndarray) -> bool:
    """Whether Newton's method takes back a small change. It cannot if the solution is one of a family."""
    space = equations.space
    sizes = space.sizes(state)
    nudge = _NUDGE * np.repeat(np.where(sizes > 0, sizes, 1.0), np.diff(space.starts))[:, None]
    moved, still = (equations.residual(equations.values(each)) for each in (state + nudge, state))
    missed = space.sizes(equations.correction(moved - still) - nudge) / space.sizes(nudge)
    return not (missed[: len(space.model.balances)] > _NOT_TAKEN_BACK).any()


class SteadySolver:
    """Solves at one tolerance after another, each from the last solution, and so on the same branch."""

    def __init__(self) -> None:
        self._last: tuple[ElementDae, np.ndarray] | None = None

    def run(self, setup: MarchSetup, resolution: StepTolerance) -> ElementRun:
        budget, failures = Budget(resolution.budget), set()
        for space, guess in self._starts(setup, resolution):
            try:
                return self._refined(space, guess, setup.limits(resolution.tol), resolution, budget)
            except Diverged as diverged:
                failures.add(diverged.failure)
        cause = next(_CAUSES[each] for each in StepFailure if each in failures)
        name = setup.model.quantities[0].name
        raise RunStopped(
            f"No steady state was found: {cause}", f'try a guess, as in guess={{"{name}": "1 - x"}}'
        )

    def _starts(
        self, setup: MarchSetup, resolution: StepTolerance
    ) -> Iterator[tuple[ElementDae, np.ndarray]]:
        model, tol = setup.model, resolution.tol
        if self._last is not None:
            space, state = self._last
            # Other nodes than the last run had, so that the two do not share an aliasing error.
            mesh = attrs.evolve(space.mesh, degrees=space.mesh.degrees + (setup.degrees is None))
            mesh = setup.first_mesh(tol) if resolution.free_mesh else mesh
            yield ElementDae(model, mesh), space.moved(state, mesh)
        space = ElementDae(model, resolving(model, setup.first_mesh(tol), setup.limits(tol), _GUESS_TOL))
        guesses = first_guesses(space)
        yield from ((space, guess) for guess in guesses)
        yield from relaxed(setup, space, guesses[0], resolution.budget)

    def _refined(
        self,
        space: ElementDae,
        state: np.ndarray,
        limits: MeshLimits,
        resolution: StepTolerance,
        budget: Budget,
    ) -> ElementRun:
        model, tol = space.model, resolution.tol
        while True:
            equations = Collocation(space, np.zeros(1), state)
            peaks = PeakScales(model, np.zeros(len(model.leaves)))
            newton = Newton(equations, state, peaks.of_unknowns, tol)
            try:
                newton.damped()
            finally:
                budget.spent += equations.work
            state, weights = newton.state, np.ones(space.mesh.shape[0])
            values = equations.readout(state)
            peaks.weigh_outputs(equations, state)
            local = LocalError(equations, values, peaks, tol, newton.noise, ErrorWeights(weights))
            mesh = local.resolution(space.mesh).better(limits, ahead=False, coarsen=False)
            if mesh is None or mesh.shape[0] > MOST_ELEMENTS or budget.left < 0:
                break
            space, state = ElementDae(model, mesh), space.moved(state, mesh)
        if (
            PosednessMonitor(model, tol).violation(values, space.mesh, np.zeros(1), weights)
            or not np.isfinite(local.sizes).all()
        ):
            raise Diverged(StepFailure.UNDEFINED)
        if not _is_isolated(equations, state):
            raise Diverged(StepFailure.SINGULAR)
        self._last = space, state
        return ElementRun(
            resolution=resolution,
            degree=space.mesh.degrees.max() if model.balances else 0,
            work=budget.spent,
            slabs=[local.slab(0.0, 0.0)],
            scales=peaks.scales(local.sizes),
        )
