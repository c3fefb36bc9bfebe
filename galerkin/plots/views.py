"""Real-valued slices of fields, in at most two space variables and time."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import attrs
import numpy as np
from numpy.typing import ArrayLike

from galerkin.errors import GalerkinError, inaccuracy_expected

_PARTS: dict[str, tuple[Callable, str]] = {
    "real": (np.real, "Re {}"),
    "imag": (np.imag, "Im {}"),
    "abs": (np.abs, "|{}|"),
}
# A field has settled when it stays this close to its limit, relative to its largest distance from it.
_SETTLED = 0.01


class Drawable(Protocol):
    """What a plot needs of a field. The values of a vector have its components on a last axis."""

    @property
    def name(self) -> str: ...
    @property
    def variables(self) -> tuple[str, ...]: ...
    @property
    def ranges(self) -> tuple[tuple[float, float], ...]: ...
    def __call__(self, *points: ArrayLike, **named: ArrayLike) -> Any: ...
    def _samples(self, variable: str) -> np.ndarray: ...


@attrs.frozen(eq=False)
class View:
    """One part of a field, as a function of the variables that are not fixed.

    `component` picks one entry of a vector. A vector of at most one free variable is kept whole.
    """

    field: Drawable
    fixed: dict[str, float]
    part: Callable
    label: str
    component: int | None = None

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
        # A picture is not held to the error estimate, so it may show the times just after rough data.
        with inaccuracy_expected():
            values = self.field(**dict(zip(free, axes, strict=True)), **self.fixed)
        return self.part(values if self.component is None else values[..., self.component])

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
        times = self.field.ranges[-1][0] + np.geomspace(1e-9, 1e12, 400)
        values = self.values(*(self.samples(name, 20) for name in self.space), times)
        values = np.moveaxis(values, len(self.space), -1).reshape(-1, len(times))
        distance = np.abs(values - values[:, -1:]).max(axis=0)
        moving = np.flatnonzero(distance > _SETTLED * distance.max())
        return float(times[moving[-1] + 1]) if len(moving) else times[0] + 1


@attrs.frozen(eq=False)
class _Adjoining:
    """Fields on intervals that follow one another, as one field. At a joint the earlier one counts."""

    pieces: tuple[Drawable, ...]

    @property
    def name(self) -> str:
        return " | ".join(piece.name for piece in self.pieces)

    @property
    def variables(self) -> tuple[str, ...]:
        return self.pieces[0].variables

    @property
    def ranges(self) -> tuple[tuple[float, float], ...]:
        return ((self.pieces[0].ranges[0][0], self.pieces[-1].ranges[0][1]), *self.pieces[0].ranges[1:])

    def __call__(self, *points: ArrayLike, **named: ArrayLike) -> Any:
        named = {**dict(zip(self.variables, points, strict=False)), **named}
        place = np.asarray(named.pop(self.variables[0]))
        values = self.pieces[0](np.minimum(place, self.pieces[0].ranges[0][1]), **named)
        for piece in self.pieces[1:]:
            lower, upper = piece.ranges[0]
            inside = np.clip(place, lower, None if piece is self.pieces[-1] else upper)
            values = np.where(place > lower, piece(inside, **named), values)
        return values

    def _samples(self, variable: str) -> np.ndarray:
        own = [piece._samples(variable) for piece in self.pieces]
        past_joints = [np.nextafter(points[:1], np.inf) for points in own[1:] if variable != "t"]
        return np.unique(np.concatenate([*own, *past_joints]))


def views(fields: Sequence[Drawable], part: str | None, at: Mapping[str, float] | None) -> list[View]:
    """Return the views of the fields. A complex field has two unless a part is chosen."""
    if part is not None and part not in _PARTS:
        raise GalerkinError(f"part must be 'real', 'imag' or 'abs', not {part!r}")
    given = {str(variable): value for variable, value in (at or {}).items()}
    for variable, value in given.items():
        if not any(variable in field.variables for field in fields) or np.ndim(value):
            raise GalerkinError(
                f"at must give one number for a variable of the fields, not {variable}={value}"
            )
    return [view for field in _joined(fields) for view in _views_of(field, part, given)]


def _joined(fields: Sequence[Drawable]) -> list[Drawable]:
    """Join scalar fields of one space variable, where one begins at the end of another."""
    chains = [[field] for field in fields]
    for first, second in itertools.permutations(chains, 2):
        if first and second and _adjoin(first[-1], second[0]):
            first += second
            second.clear()
    return [chain[0] if len(chain) == 1 else _Adjoining(tuple(chain)) for chain in chains if chain]


def _adjoin(left: Drawable, right: Drawable) -> bool:
    return (
        left.variables == right.variables
        and len(set(left.variables) - {"t"}) == 1
        and left.ranges[0][1] == right.ranges[0][0]
        and not any(_sample(field, {}).ndim for field in (left, right))
    )


def _sample(field: Drawable, fixed: Mapping[str, float]) -> np.ndarray:
    corner = (fixed.get(name, lower) for name, (lower, _) in zip(field.variables, field.ranges, strict=True))
    with inaccuracy_expected():
        return np.asarray(field(*corner))


def _views_of(field: Drawable, part: str | None, at: dict[str, float]) -> list[View]:
    ranges = dict(zip(field.variables, field.ranges, strict=True))
    fixed = {name: value for name, value in at.items() if name in ranges}
    for name in [name for name in ranges if name != "t" and name not in fixed][2:]:
        fixed[name] = sum(ranges[name]) / 2
    sample = _sample(field, fixed)
    arguments = ", ".join(f"{float(fixed[name]):g}" if name in fixed else name for name in ranges)
    components = range(len(sample)) if sample.ndim and len(ranges) - len(fixed) > 1 else [None]
    parts = [_PARTS[name] for name in ([part] if part else ["real", "imag"])]
    if part is None and not np.iscomplexobj(sample):
        parts = [(np.real, "{}")]

    def label(index: int | None) -> str:
        return field.name + f"[{index}]" * (index is not None) + f"({arguments})" * bool(arguments)

    return [
        View(field, fixed, function, form.format(label(index)), index)
        for index in components
        for function, form in parts
    ]
