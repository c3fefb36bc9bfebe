"""Whether the conditions and signs of an equation on a box give it one stable solution."""

import itertools
import math

import numpy as np

from galerkin.spacetime.box import BoxAxis, FaceCondition, SeparableEquation
from galerkin.spacetime.data import AxisPoints, sample_unchecked
from opvar.expressions import t, to_text, vectorize
from opvar.expressions.tokens import quote
from pde.errors import IllPosedError
from pde.terms import Fractional, Unknown


def check_posed(box: SeparableEquation) -> None:
    """Raise IllPosedError naming a condition that is missing or misplaced, or a term of the wrong sign."""
    for axis in box.axes:
        _check_conditions(box, axis)
    for axis, other in _opposed(box):
        if _can_cancel(axis.order, other.order):
            cause, remedy = _wrong_sign(box, axis, other)
            raise IllPosedError(f"in {quote(box.text)}: {cause}", remedy)


def doubtful_signs(box: SeparableEquation) -> str | None:
    """Return which terms have the opposed signs that `check_posed` lets pass, or None.

    Only some modes grow then, so smooth data may still have a solution that can be computed.
    """
    for axis, other in _opposed(box):
        top, against = axis.derivatives[0], other.derivatives[0]
        return f"the signs of {top.text} and {against.text} are opposed, as in the backward heat equation"
    return None


def _opposed(box: SeparableEquation) -> list[tuple[BoxAxis, BoxAxis]]:
    phases = {axis: phase(axis) for axis in box.axes if axis.order > 0}
    pairs = itertools.combinations(reversed(phases), 2)
    return [(axis, other) for other, axis in pairs if np.real(phases[axis] / phases[other]) < -1e-12]


def _can_cancel(first: float, second: float) -> bool:
    """Whether derivatives of these orders and of opposed signs cancel on ever shorter waves.

    Up to order 1 the symbol fills the sector of half angle ``order π/2``. Above, the eigenvalues approach
    the rays at ``±(2 - order) π/2``.
    """
    lower, higher = sorted((first, second))
    return higher <= 1 or (lower == higher if lower > 1 else lower + higher > 2 + 1e-9)


def phase(axis: BoxAxis) -> complex:
    """Return the direction in the complex plane about which the axis's large eigenvalues lie."""
    top = axis.derivatives[0]
    lower, upper = axis.interval
    points = np.linspace(lower, upper if math.isfinite(upper) else 1.0, 403)[1:-1]
    values = vectorize(top.coefficient, [axis.variable])(points)
    if not (np.isfinite(values).all() and (np.real(values * np.conj(values[0])) > 0).all()):
        raise IllPosedError(
            f"the coefficient of {top.text}, {to_text(top.coefficient)}, vanishes or changes its sign inside "
            "the domain",
            "solve on a part where it does not",
        )
    return values[200] / abs(values[200]) * (-1 if axis.order > 1 or axis.start else 1)


def _value_at(box: SeparableEquation, axis: BoxAxis, end: int) -> str:
    point = [axis.ends[end] if other is axis else other.variable for other in box.axes]
    return to_text(Unknown.of(box.name, [other.variable for other in box.axes], point)) + " = ..."


def _check_conditions(box: SeparableEquation, axis: BoxAxis) -> None:
    top, found = axis.derivatives[0], axis.conditions
    if axis.order <= 0:
        if found:
            raise IllPosedError(
                f"there is no derivative in {axis.variable}, so {quote(found[0].text)} is too much",
                "leave it out",
            )
        if axis.order == 0:
            phase(axis)
        return
    if axis.order > 1 and len(found) == 2 and _suit_two_ends(axis, alone=len(box.axes) == 1):
        return
    if axis.order <= 1 and len(found) == 1 and found[0].fixed_end == axis.start:
        return
    needed = (0, 1) if axis.order > 1 else (0,)
    rule = f"one condition at each end of {axis.variable}"
    if axis.order <= 1:
        rule = f"one condition, the {'initial value' if axis.variable == t else 'value at the lower end'}"
    texts = " and ".join(dict.fromkeys(quote(condition.text) for condition in found))
    given = f"{len(found)}, in {texts}" if found else "none"
    missing = [end for end in needed if not any(end in condition.ends for condition in found)]
    remedy = f"keep only {' and '.join(_value_at(box, axis, end) for end in needed)}"
    if missing:
        remedy = f"give {' and '.join(_value_at(box, axis, end) for end in missing)}"
    raise IllPosedError(f"{top.text} takes {rule}, but has {given}", remedy)


def _suit_two_ends(axis: BoxAxis, *, alone: bool) -> bool:
    rows = np.array([[*condition.values, *condition.slopes] for condition in axis.conditions])
    if np.linalg.matrix_rank(rows) < 2:
        return False
    is_periodic = not np.any(rows[:, ::2] + rows[:, 1::2])
    # With no other variable it is an ODE, which may have both its conditions at one end.
    return alone or is_periodic or sorted(c.ends for c in axis.conditions) == [(0,), (1,)]


def _wrong_sign(box: SeparableEquation, axis: BoxAxis, against: BoxAxis) -> tuple[str, str]:
    top, other = axis.derivatives[0], against.derivatives[0]
    if axis.order == 1 and all(derivative.kind == "whole" for derivative in axis.derivatives):
        return (
            f"{quote(axis.conditions[0].text)} stands where the flow leaves the domain",
            f"give {_value_at(box, axis, 1 - axis.start)} instead",
        )
    return (
        f"with these signs of {top.text} and {other.text}, short waves grow without bound, as in the "
        "backward heat equation",
        "change the sign of one",
    )


Face = tuple[BoxAxis, FaceCondition]
_LEAST_JUMP = 1e-6


def corner_jump(box: SeparableEquation, level: float) -> str | None:
    """Return two conditions whose values differ by more than `level` of their size in a corner, or None.

    Initial data is left out, since diffusion soon mends a jump at t = 0.
    """
    faces = [
        (axis, condition)
        for axis in box.axes
        for condition in axis.conditions
        if axis.variable != t and condition.fixed_end is not None and not condition.data.has(Fractional)
    ]
    size = max((abs(_value(box, condition)) for _, condition in faces), default=0.0)
    for first, second in itertools.combinations(faces, 2):
        if first[0] is not second[0] and first[1].data != second[1].data:
            one, other = _value(box, first[1], second), _value(box, second[1], first)
            if abs(one - other) > max(level, _LEAST_JUMP) * max(abs(one), abs(other), size):
                return " and ".join(dict.fromkeys(quote(condition.text) for _, condition in (first, second)))
    return None


def _value(box: SeparableEquation, condition: FaceCondition, neighbour: Face | None = None) -> complex:
    """Return the data at one point of its face, or of the edge that it shares with a neighbour."""
    grid = {axis: AxisPoints.spread(axis, 1) for axis in box.axes}
    if neighbour:
        axis, other = neighbour
        grid[axis] = AxisPoints.at(axis, np.array([axis.length * (other.fixed_end != axis.start)]))
    return complex(sample_unchecked(condition.data, list(grid.values())).item())
