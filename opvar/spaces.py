"""Where operators live: the interval, and the sizes of the finite and the function part."""

from __future__ import annotations

import numbers
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy
from numpy.typing import ArrayLike

from opvar.errors import OpvarError
from opvar.expressions import s, x
from opvar.scalars import parameters_of, require_values, to_exact, to_number
from opvar.support.console import for_console


class Space(NamedTuple):
    """The space ``R^finite × L2^functions``."""

    finite: int
    functions: int

    def __str__(self) -> str:
        parts = [f"R^{self.finite}"] * bool(self.finite) + [f"L2^{self.functions}"] * bool(self.functions)
        return for_console(" × ".join(parts).replace("^1 ", " ").removesuffix("^1") or "R^0")


def to_space(size: Any) -> Space:
    """Read ``m`` as ``L2^m`` and ``(n, m)`` as ``R^n × L2^m``."""
    pair = tuple(size) if isinstance(size, tuple | list) else (0, size)
    if len(pair) != 2 or not all(isinstance(n, numbers.Integral) and int(n) >= 0 for n in pair):
        raise OpvarError(
            f"a size is a count of functions or a pair of counts (finite, functions), not {size!r}"
        )
    return Space(int(pair[0]), int(pair[1]))


class Interval(tuple[Any, Any]):
    """The pair ``(a, b)``. It unpacks to plain numbers where it can; ``lower`` and ``upper`` are exact."""

    @cached_property
    def lower(self) -> sympy.Expr:
        return to_exact(self[0])

    @cached_property
    def upper(self) -> sympy.Expr:
        return to_exact(self[1])

    @cached_property
    def parameters(self) -> frozenset[sympy.Symbol]:
        return parameters_of([self.lower, self.upper])

    @cached_property
    def floats(self) -> tuple[float, float]:
        require_values(self.parameters)
        return to_number(self.lower).real, to_number(self.upper).real

    @cached_property
    def length(self) -> float:
        return to_number(self.upper - self.lower).real

    @cached_property
    def _key(self) -> tuple[Any, Any]:
        return (str(self.lower), str(self.upper)) if self.parameters else self.floats

    def limit(self, name: str) -> sympy.Expr:
        """Return the limit of integration called "a", "x", "s" or "b"."""
        return {"a": self.lower, "x": x, "s": s, "b": self.upper}[name]

    def to_reference(self, points: ArrayLike) -> np.ndarray:
        """Map points of the interval to [-1, 1], and refuse those outside it."""
        a, b = self.floats
        if np.iscomplexobj(points):
            raise OpvarError(f"points must be real and lie in the domain {self}")
        points = np.asarray(points, dtype=float)
        slack = 1e-12 * self.length + 4 * np.spacing(max(abs(a), abs(b)))
        outside = ~((points >= a - slack) & (points <= b + slack))
        if outside.any():
            raise OpvarError(f"the point {points[outside].flat[0]} is outside the domain {self}")
        return np.clip(((points - a) - (b - points)) / (b - a), -1, 1)

    def from_reference(self, points: np.ndarray) -> np.ndarray:
        """Map points of [-1, 1] to the interval."""
        a, b = self.floats
        return np.clip((a + b) / 2 + (b - a) / 2 * points, a, b)

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        try:
            return isinstance(other, tuple) and self._key == to_interval(other)._key
        except OpvarError:
            return False

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> tuple[Any, ...]:
        return to_interval, (tuple(self),)

    def __str__(self) -> str:
        return f"[{self[0]}, {self[1]}]"


def to_interval(domain: Any) -> Interval:
    """Check a pair of ends: numbers, texts or SymPy expressions."""
    if isinstance(domain, Interval):
        return domain
    if not isinstance(domain, tuple | list | np.ndarray | sympy.Tuple) or len(domain) != 2:
        raise OpvarError(f"domain must be a pair (a, b), not {domain!r}")
    try:
        return _checked_interval(*domain)
    except (OpvarError, TypeError) as error:
        raise OpvarError(f"domain {tuple(domain)!r}: {error}") from None


@lru_cache(maxsize=256, typed=True)
def _checked_interval(a: Any, b: Any) -> Interval:
    interval = Interval((_plain(a), _plain(b)))
    ends = interval.lower, interval.upper
    if any(end.has(x, s) for end in ends):
        raise OpvarError("the ends may not depend on x or s")
    if any(end.is_real is False or end.has(sympy.I) for end in ends):
        raise OpvarError("the ends must be real")
    if (ends[1] - ends[0]).is_positive is False:
        raise OpvarError("the ends must satisfy a < b")
    return interval


def _plain(end: Any) -> Any:
    exact = to_exact(end)
    if isinstance(end, float | np.floating | sympy.Float):
        return float(end)
    return int(exact) if exact.is_Integer else exact
