"""Where Newton's method starts on a steady problem."""

from collections.abc import Iterator

import attrs
import numpy as np
import scipy.optimize
import sympy

from galerkin.methods.elements.frame import Frame
from galerkin.methods.elements.march import march
from galerkin.methods.elements.mesh import Mesh
from galerkin.methods.elements.model import model_of
from galerkin.methods.elements.nodes import ancestry, evaluate
from galerkin.methods.elements.problem import Problem, equation
from galerkin.methods.elements.semidiscrete import Semidiscrete
from galerkin.methods.elements.start import initial_state, with_sources
from galerkin.methods.elements.survey import survey
from galerkin.methods.elements.task import Task
from opvar.expressions import t, x
from pde.errors import PdeError
from pde.terms import Unknown, rewrite

# A relaxation lasts this many diffusion times.
_SETTLING = 1e3


def first_guesses(space: Semidiscrete) -> list[np.ndarray]:
    """Return states to try: the user's guess, and for other states lines that fit the conditions, or 1."""
    guessed = all(each.node in space.model.initial for each in space.model.shown_states)
    if guessed:
        return [initial_state(space)]
    return [_fitted(space, initial_state(space, level)) for level in (0.0, 1.0)] + [initial_state(space, 1.0)]


def _fitted(space: Semidiscrete, state: np.ndarray) -> np.ndarray:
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

    def misfit(lines: np.ndarray) -> np.ndarray:
        values = evaluate(nodes, space.split(with_lines(lines)), frame)
        return np.array([values[node].item().real for node in conditions])

    lines = np.zeros(2 * len(free))
    if conditions and free and np.isfinite(misfit(lines)).all() and np.abs(misfit(lines)).max() < 1e50:
        lines = scipy.optimize.least_squares(misfit, lines, method="dogbox", max_nfev=60).x
    return with_lines(lines)


def relaxed(
    task: Task, space: Semidiscrete, guess: np.ndarray, budget: float
) -> Iterator[tuple[Semidiscrete, np.ndarray]]:
    """Yield where the problem comes to rest once each diffusing state is given a time derivative."""
    model, mesh = task.model, space.mesh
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
    run = march(Task(evolving, survey(evolving, _SETTLING, ()), _SETTLING, 1e-4), 1e-4, budget / 3)
    if run.halt is None and run.final is not None:
        last, state = run.final
        own = Mesh(last.mesh.edges, last.mesh.degrees, last.mesh.fixed) if task.automatic else mesh
        yield Semidiscrete(model, own), last.moved(state, own)


def _evolving(problem: Problem, capacities: dict[str, float]) -> Problem:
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
