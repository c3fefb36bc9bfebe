"""A limit on work. It counts operations, not the clock, so that a result does not depend on the machine's load."""

import math
import numbers
from collections.abc import Sequence

from opvar.lpi.errors import LpiError, OverBudget

DEFAULT_BUDGET = 20.0
_OPERATIONS_A_SECOND = 1e10
_STEPS = 25


class Budget:
    """What is left, in nominal seconds of one core."""

    def __init__(self, seconds: float) -> None:
        if isinstance(seconds, bool) or not isinstance(seconds, numbers.Real) or not 0 < seconds < math.inf:
            raise LpiError(f"budget must be a positive number of seconds, not {seconds!r}")
        self.whole = self.left = float(seconds)

    def spend_on_reduction(self, variables: int) -> None:
        self._spend(20 * variables**3 + 2e4 * variables**2)

    def spend_on_program(self, equalities: int, sizes: Sequence[int]) -> None:
        self._spend(_STEPS * (3 * equalities**3 + 60 * equalities * sum(n**2 for n in sizes)))

    def _spend(self, operations: float) -> None:
        seconds = operations / _OPERATIONS_A_SECOND
        if seconds > self.left:
            needed = self.whole - self.left + seconds
            raise OverBudget(f"it needs a budget of at least {math.ceil(needed)}, and has {self.whole:g}")
        self.left -= seconds
