"""The former budget, until pde has moved to opvar.support.budget."""

from typing import Any

import attrs

from opvar.support import budget

DEFAULT_BUDGET = 20.0


@attrs.define
class Budget(budget.Budget):
    parent: Any = None

    def share(self, fraction: float) -> "Budget":
        return Budget(max(fraction * self.left, 1e-9), 0.0, self)

    def spend(self, work: float) -> None:
        budget.Budget.spend(self, work)
        if self.parent:
            self.parent.spend(work)
