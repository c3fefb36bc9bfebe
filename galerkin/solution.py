"""What every method returns."""

from collections.abc import Iterator, Mapping
from typing import Any

import attrs

from galerkin.errors import GalerkinError
from galerkin.fields import Field


class UnknownFieldError(GalerkinError, KeyError):
    """A solution was asked for a name that it does not hold."""

    __str__ = GalerkinError.__str__  # KeyError would print the message in quotes.


def _named(fields: Mapping[str, Field]) -> dict[str, Field]:
    return {name: f if f.name == name else attrs.evolve(f, name=name) for name, f in fields.items()}


def _degree(degree: Any) -> int | tuple[int, ...]:
    return tuple(map(int, degree)) if hasattr(degree, "__iter__") else int(degree)


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Solution:
    """The states and outputs of a solved system: ``sol["u"](x, t)``, ``sol["z"](t)``.

    Attributes:
        fields: each state and output by name.
        method: the method that solved the system.
        degree: the polynomial degree in space, or a tuple where the method has one for each variable.
        error_estimate: the estimated error, relative to the solution's size like ``tol``.
        reason: why this method was chosen.
        details: figures of the run, such as counts of steps: numbers, strings, arrays and tuples of those.
    """

    fields: dict[str, Field] = attrs.field(converter=_named)
    method: str = attrs.field(converter=str)
    degree: int | tuple[int, ...] = attrs.field(converter=_degree)
    error_estimate: float = attrs.field(converter=float)
    reason: str = attrs.field(default="", converter=str)
    details: dict[str, Any] = attrs.field(factory=dict, converter=dict)

    def __getitem__(self, name: str) -> Field:
        if name not in self.fields:
            raise UnknownFieldError(
                f"The solution has no {name!r}; it holds {', '.join(self.fields)}. "
                "For any other quantity, declare it in the system's outputs."
            )
        return self.fields[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.fields)

    def __len__(self) -> int:
        return len(self.fields)

    def __repr__(self) -> str:
        held = ", ".join(field._signature for field in self.fields.values())
        until = "" if self.t_end is None else f" up to t = {self.t_end:g}"
        return (
            f"<Solution {held}{until}: method {self.method!r}, degree {self.degree}, "
            f"error estimate {self.error_estimate:.1e}>"
        )

    @property
    def t_end(self) -> float | None:
        """The last time at which the solution is known, or None if it is steady."""
        return min((f.ranges[-1][1] for f in self.fields.values() if "t" in f.variables), default=None)
