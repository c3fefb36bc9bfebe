"""What the steps of a search cost, in nominal seconds, and how a budget is divided."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from opvar.support.budget import Budget

# Each step has a fixed cost in Python, whatever its size.
_STEP = 1e-3
FLOAT_OPERATION, _EXACT_ENTRY = 8e-11, 2.5e-6
# The work of every step of a search for a few states, and the number of states at which it has doubled.
_WHOLE_SEARCH, _TYPICAL_STATES = 500.0, 25


def spend_on_floats(budget: Budget, operations: float) -> None:
    budget.spend(_STEP + FLOAT_OPERATION * operations)


def spend_on_entries(budget: Budget, entries: float) -> None:
    """Count a few passes over an array of exact numbers."""
    budget.spend(5 * _STEP + _EXACT_ENTRY * entries)


@contextmanager
def share(budget: Budget, fraction: float) -> Iterator[Budget]:
    """Lend a part of what is left. Whatever is not spent comes back."""
    part = Budget(fraction * budget.left)
    try:
        yield part
    finally:
        budget.spent += part.spent


def advice(budget: Budget, needed: float, states: int) -> str:
    """Say that the budget ran out, and name one with which the search ends for another reason.

    Each search has finitely many steps, whose work grows as the cube of the number of states. A budget that
    is past the bound on their sum gets no further advice.
    """
    whole = _WHOLE_SEARCH * (1 + (states / _TYPICAL_STATES) ** 3)
    if budget.limit >= whole:
        return f"the search found nothing in a budget of {budget.limit:g}, which covers all its usual steps"
    enough = max(whole, needed if math.isfinite(needed) else 0)
    unit = 10 ** math.floor(math.log10(enough))
    enough = math.ceil(enough / unit) * unit
    return f"the budget ran out; the whole search needs a budget of at most {enough}"
