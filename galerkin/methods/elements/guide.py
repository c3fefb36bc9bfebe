"""The guess from which Newton's method starts in a step."""

from typing import NamedTuple

import numpy as np

from galerkin.methods.elements.collocation import Collocation
from galerkin.methods.elements.element import polynomials
from galerkin.methods.elements.newton import Diverged, Newton
from galerkin.methods.elements.semidiscrete import Semidiscrete
from galerkin.methods.elements.start import initial_state


class Guide(NamedTuple):
    """The Chebyshev series in time of the last step that was solved, whether it was kept or not."""

    series: np.ndarray
    start: float
    step: float

    def guess(self, times: np.ndarray) -> np.ndarray:
        shares, count = (times - self.start) / self.step, self.series.shape[1]
        if shares[-1] <= 1 + 1e-9:
            return self.series @ polynomials(shares, count).T
        # High terms explode outside the step, so each value is continued up to its smallest term.
        terms = np.cosh(np.arccosh(np.maximum(2 * shares - 1, 1))[:, None] * np.arange(count)) - 1
        sizes = np.abs(self.series[:, 1:]) * terms[-1, 1:]
        kept = np.arange(count) <= np.maximum(sizes[:, 1:], sizes[:, :-1]).argmin(axis=1)[:, None]
        return self.series.sum(axis=1, keepdims=True) + (self.series * kept) @ terms.T


def carried(
    old: Semidiscrete, new: Semidiscrete, state: np.ndarray, guide: Guide | None, *, anew: bool
) -> tuple[np.ndarray, Guide | None]:
    """Return both on a new mesh. If `anew`, the initial data are read again, as it may see more of them."""
    given = (initial_state(old), initial_state(new)) if anew else (0, 0)
    moved = old.moved(np.hstack([state - given[0], *(guide[:1] if guide else ())]), new.mesh)
    return moved[:, :1] + given[1], guide and guide._replace(series=moved[:, 1:])


def consistent(equations: Collocation, since: float, step: float) -> np.ndarray:
    """Return the start with values for the states that have no time derivative, from a short Euler step.

    Those without a first guess are tried at 0 and at 1.
    """
    space, start = equations.space, equations.start
    if all(leaf in space.model.evolving or leaf.source for leaf in space.model.leaves):
        return start
    euler = Collocation(space, equations.frame.times[:1], start, since, step)
    for guess in (start, initial_state(space, 1.0)):
        newton = Newton(euler, guess, lambda sizes: sizes + 1e-6 * sizes.max() + 1e-290, 1e-5)
        try:
            newton.damped()
        except Diverged:
            continue
        start = newton.state
        break
    equations.work += euler.work
    return start
