"""Real-valued slices of a solution's fields, in at most two space variables and time."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import attrs
import numpy as np
from numpy.typing import ArrayLike

from galerkin.errors import GalerkinError
from galerkin.fields import Field

if TYPE_CHECKING:
    from galerkin.solution import Solution

_PARTS: dict[str, tuple[Callable, str]] = {
    "real": (np.real, "Re {}"),
    "imag": (np.imag, "Im {}"),
    "abs": (np.abs, "|{}|"),
}


@attrs.frozen(eq=False)
class View:
    """One part of a field, as a function of the variables that are not fixed."""

    field: Field
    fixed: dict[str, float]
    part: Callable
    label: str

    @property
    def space(self) -> list[str]:
        """The free space variables."""
        return [name for name in self.field.variables if name != "t" and name not in self.fixed]

    @property
    def timed(self) -> bool:
        """Whether time is free."""
        return "t" in self.field.variables and "t" not in self.fixed

    def values(self, *grids: ArrayLike) -> np.ndarray:
        """Return the values on the tensor grid of the free variables."""
        free = [name for name in self.field.variables if name not in self.fixed]
        axes = np.meshgrid(*grids, indexing="ij", sparse=True)
        return self.part(self.field(**dict(zip(free, axes, strict=True)), **self.fixed))

    def samples(self, variable: str, most: int = 5000) -> np.ndarray:
        """Return at most about ``most`` values of a variable at which to draw."""
        if variable == "t" and math.isinf(self.field.ranges[-1][1]):
            return np.linspace(self.field.ranges[-1][0], self._settling_time(), min(most, 301))
        points = self.field._samples(variable)
        if len(points) <= most:
            return points
        uniform = np.linspace(points[0], points[-1], most // 2)
        return np.union1d(points[:: 2 * len(points) // most], uniform)

    def _settling_time(self) -> float:
        """Return the time after which a field that is known for ever stays within 1% of its limit."""
        times = self.field.ranges[-1][0] + np.geomspace(1e-9, 1e12, 400)
        values = self.values(*(self.samples(name, 20) for name in self.space), times).reshape(-1, len(times))
        distance = np.abs(values - values[:, -1:]).max(axis=0)
        moving = np.flatnonzero(distance > 0.01 * distance.max())
        return float(times[moving[-1] + 1]) if len(moving) else times[0] + 1


def views(
    solution: Solution, names: Sequence[str], part: str | None, at: Mapping[str, float] | None
) -> list[View]:
    """Return the views of the named fields, or of all. A complex field has two unless a part is chosen."""
    if part is not None and part not in _PARTS:
        raise GalerkinError(f"part must be 'real', 'imag' or 'abs', not {part!r}.")
    fields = [solution[name] for name in names or solution]
    given = {str(variable): value for variable, value in (at or {}).items()}
    for variable, value in given.items():
        if not any(variable in field.variables for field in fields) or np.ndim(value):
            raise GalerkinError(
                f"at must give one number for a variable of the fields, not {variable}={value}."
            )
    return [view for field in fields for view in _views_of(field, part, given)]


def _views_of(field: Field, part: str | None, at: dict[str, float]) -> list[View]:
    # A picture is not held to the error estimate, so it may show the times just after rough data.
    field = attrs.evolve(field, rough_times=())
    ranges = dict(zip(field.variables, field.ranges, strict=True))
    fixed = {name: value for name, value in at.items() if name in ranges}
    for name in [name for name in ranges if name != "t" and name not in fixed][2:]:
        fixed[name] = sum(ranges[name]) / 2
    sample = field(*(fixed.get(name, lower) for name, (lower, _) in ranges.items()))
    arguments = ", ".join(f"{float(fixed[name]):g}" if name in fixed else name for name in ranges)
    label = f"{field.name}({arguments})" if arguments else field.name
    if part is None and not np.iscomplexobj(sample):
        return [View(field, fixed, np.real, label)]
    parts = [_PARTS[name] for name in ([part] if part else ["real", "imag"])]
    return [View(field, fixed, function, form.format(label)) for function, form in parts]
