"""Steady problems: Newton's method on ever better meshes, after a relaxation in time if it needs one."""

from collections.abc import Iterator

import attrs
import numpy as np

from galerkin.methods.elements.collocation import Collocation
from galerkin.methods.elements.gauge import Gauge
from galerkin.methods.elements.guess import first_guesses, relaxed
from galerkin.methods.elements.newton import Diverged, Newton
from galerkin.methods.elements.run import Halt, Run
from galerkin.methods.elements.semidiscrete import Semidiscrete
from galerkin.methods.elements.start import MOST_ELEMENTS, resolving
from galerkin.methods.elements.task import Task
from galerkin.methods.elements.verdict import Verdict, Weights
from galerkin.methods.elements.watch import Watch

_FAILURES = {
    "undefined": "the equations have no value at the first guess",
    "singular": "the equations do not determine the solution; its level may be free, as with two fluxes",
    "diverged": "Newton's method finds no solution, and there may be none",
}


def _is_isolated(equations: Collocation, state: np.ndarray) -> bool:
    """Whether Newton's method takes back a small change. It cannot if the solution is one of a family."""
    space = equations.space
    sizes = space.sizes(state)
    nudge = 1e-6 * np.repeat(np.where(sizes > 0, sizes, 1.0), np.diff(space.starts))[:, None]
    moved, still = (equations.residual(equations.values(each)) for each in (state + nudge, state))
    missed = space.sizes(equations.correction(moved - still) - nudge) / space.sizes(nudge)
    return not (missed[: len(space.model.balances)] > 0.1).any()


class Steady:
    """Solves at one tolerance after another, each from the last solution, and so on the same branch."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._last: tuple[Semidiscrete, np.ndarray] | None = None
        self._work = 0.0

    def run(self, tol: float, budget: float, impatient: bool = False) -> Run:
        self._work, causes = 0.0, []
        for space, guess in self._starts(tol, budget):
            try:
                return self._refined(space, guess, tol, budget)
            except Diverged as diverged:
                causes.append(diverged.args[0])
        cause = next(_FAILURES[each] for each in ("singular", "diverged", "undefined") if each in causes)
        name = self._task.model.quantities[0].name
        return Run(
            [],
            tol,
            np.zeros(0),
            self._work,
            Halt(0.0, f'{cause}. Try a guess, as in guess={{"{name}": "1 - x"}}'),
        )

    def _starts(self, tol: float, budget: float) -> Iterator[tuple[Semidiscrete, np.ndarray]]:
        task, model = self._task, self._task.model
        if self._last is not None:
            space, state = self._last
            # Other nodes than the last run had, so that the two do not share a blind spot.
            degrees = space.mesh.degrees + (task.degrees is None)
            mesh = attrs.evolve(space.mesh, degrees=degrees)
            yield Semidiscrete(model, mesh), space.moved(state, mesh)
        space = Semidiscrete(model, resolving(model, task.first_mesh(tol), task.freedom(tol), 1e-3))
        guesses = first_guesses(space)
        yield from ((space, guess) for guess in guesses)
        yield from relaxed(task, space, guesses[0], budget)

    def _refined(self, space: Semidiscrete, state: np.ndarray, tol: float, budget: float) -> Run:
        model, freedom = space.model, self._task.freedom(tol)
        while True:
            equations = Collocation(space, np.zeros(1), state)
            gauge = Gauge(model, np.zeros(len(model.leaves)))
            newton = Newton(equations, state, gauge.of_unknowns, tol)
            try:
                newton.damped()
            finally:
                self._work += equations.work
            state, weights = newton.state, np.ones(space.mesh.shape[0])
            values = equations.readout(state)
            gauge.weigh_outputs(equations, state)
            verdict = Verdict(equations, values, gauge, tol, newton.noise, Weights(weights))
            mesh = verdict.resolution(space.mesh).better(freedom, ahead=False, tidy=False)
            if mesh is None or mesh.shape[0] > MOST_ELEMENTS or self._work > budget:
                break
            space, state = Semidiscrete(model, mesh), space.moved(state, mesh)
        if (
            Watch(model, tol).alarm(values, space.mesh, np.zeros(1), weights)
            or not np.isfinite(verdict.sizes).all()
        ):
            raise Diverged("undefined")
        if not _is_isolated(equations, state):
            raise Diverged("singular")
        self._last = space, state
        return Run([verdict.slab(0.0, 0.0)], tol, gauge.scales(verdict.sizes), self._work)
