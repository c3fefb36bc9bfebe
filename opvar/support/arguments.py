"""What counts as a number in an option. To Python True is the number 1, but here it is a slip."""

import numbers
from typing import Any


def is_real(value: Any) -> bool:
    """Tell whether the value is a real number, which may be infinite or NaN."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def is_whole(value: Any, least: int, most: int) -> bool:
    """Tell whether the value is an integer from `least` to `most`."""
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and least <= int(value) <= most
