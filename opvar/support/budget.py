"""A bound on work. Work is counted, not timed, so the same problem stops at the same place on any machine."""

import math

import attrs

from opvar.errors import ExplainedError

# Work is stated in seconds of a desktop core, which does about this many counted operations in each.
OPERATIONS_PER_SECOND = 1e9


class OverBudget(ExplainedError):
    """Some work would pass its budget. `needed` is the total that would have allowed it."""

    def __init__(self, needed: float = math.inf) -> None:
        super().__init__("the work would pass the budget", "raise budget")
        self.needed = needed


@attrs.define
class Budget:
    """The seconds of work that a task may take, and those that it has `spent`.

    >>> budget = Budget(2.0)
    >>> budget.spend(1.5)
    >>> budget.affords(1.0), budget.left
    (False, 0.5)
    """

    limit: float = math.inf
    spent: float = 0.0

    @property
    def left(self) -> float:
        """The work that may still be done."""
        return self.limit - self.spent

    def affords(self, work: float) -> bool:
        """Whether this much more work stays within the limit."""
        return self.spent + work <= self.limit

    def spend(self, work: float) -> None:
        """Count work that is about to be done, or raise `OverBudget` and count nothing."""
        if not self.affords(work):
            raise OverBudget(self.spent + work)
        self.spent += work
