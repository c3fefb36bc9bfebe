"""A limit on work. It counts operations, so that a result does not depend on the machine or its load."""

import math
from collections.abc import Iterator, Sequence

from opvar.lpi.errors import LpiError, OverBudget
from opvar.support.arguments import is_real

DEFAULT_BUDGET = 20.0
_STEPS = 16


class Budget:
    """What is left, in nominal seconds of one core."""

    def __init__(self, seconds: float, parent: "Budget | None" = None) -> None:
        if not is_real(seconds) or not 0 < seconds < math.inf:
            raise LpiError(f"budget must be a positive number of seconds, not {seconds!r}")
        self.whole: float = float(seconds)
        self.left: float = self.whole
        self.parent: Budget | None = parent

    def share(self, fraction: float) -> "Budget":
        """Return a part of what is left. Whatever it does not spend stays here."""
        return Budget(max(fraction * self.left, 1e-9), self)

    def spend_on_reduction(self, variables: int) -> None:
        self._spend(0.1 + 2e-6 * variables**2 + 1e-9 * variables**3)

    def spend_on_program(self, equalities: int, sizes: Sequence[int]) -> None:
        squares, cubes = (sum(n**power for n in sizes) for power in (2, 3))
        step = 5e-3 + 1e-10 * equalities * ((equalities + 60) * squares + 4 * cubes)
        self._spend(_STEPS * step)

    def _spend(self, seconds: float) -> None:
        if seconds > self.left:
            whole = list(self._chain())[-1].whole
            needed = (self.whole - self.left + seconds) * whole / self.whole
            raise OverBudget(f"it needs a budget of at least {math.ceil(needed)}, not {whole:g}")
        for budget in self._chain():
            budget.left -= seconds

    def _chain(self) -> Iterator["Budget"]:
        yield self
        yield from self.parent._chain() if self.parent else ()
