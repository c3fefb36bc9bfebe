"""What every run of one solve shares."""

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from galerkin.methods.elements.adapt import Freedom
from galerkin.methods.elements.mesh import Mesh
from galerkin.methods.elements.model import Model
from galerkin.methods.elements.survey import Survey, distinct


@attrs.frozen(eq=False)
class Task:
    """What all runs of one solve share.

    Attributes:
        edges, degrees: the user's, or None where we choose. `degrees` has one entry, or one an element.
        tol: the user's; each run has its own.
        longest_step: the user's bound.
        progress: takes the time reached.
        degenerate: the states whose diffusivity needs a floor.
    """

    model: Model
    survey: Survey
    t_end: float
    tol: float
    edges: np.ndarray | None = None
    degrees: np.ndarray | None = None
    longest_step: float = math.inf
    progress: Callable[[float], object] = lambda time: None
    degenerate: dict[str, Any] = attrs.field(factory=dict)

    @property
    def automatic(self) -> bool:
        return self.edges is None and self.degrees is None

    @property
    def restarts(self) -> np.ndarray:
        return np.zeros(1) if self.survey.timeline is None else self.survey.timeline.restarts

    @property
    def window_share(self) -> float:
        """The share of the whole time in which a layer need not meet the tolerance."""
        return min(max(0.1 * self.tol**0.4, 1e-6), 3e-3)

    def window(self, length: float) -> float:
        """Return for how long after a restart narrow elements are excused, given the time until the next."""
        return min(self.window_share * min(self.t_end, 100 * length), 0.01 * length)

    def freedom(self, tol: float) -> Freedom:
        if self.degrees is not None:
            return Freedom(int(self.degrees.max()), splits=self.edges is None, given=True)
        if self.edges is not None:
            return Freedom(96, splits=False)
        # A tighter run has a higher degree even if it needs none, so that two runs share no aliasing error.
        usual = np.clip(9.5 - 0.7 * math.log10(self.tol), 12, 17)
        return Freedom(int(np.clip(int(usual) + round(1.25 * math.log10(self.tol / tol)), 10, 24)))

    def first_mesh(self, tol: float) -> Mesh:
        fixed = edges = self.edges
        if fixed is None or edges is None:
            domain = self.model.problem.domain
            fixed = distinct([*self.survey.breaks, *self.survey.guards], domain)
            edges = np.union1d(fixed, self.survey.first)
        degrees = min(self.freedom(tol).highest, 24) if self.degrees is None else self.degrees
        return Mesh(edges, np.zeros(len(edges) - 1, int) + degrees, fixed)


def stage_count(tol: float) -> int:
    """Return the number of Radau stages that is quickest at a tolerance."""
    return 2 * int(np.clip(4.3 - 0.45 * math.log10(tol), 5, 8))
