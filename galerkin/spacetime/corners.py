"""Find boundary values that disagree where two faces of a box meet."""

import itertools

import numpy as np

from galerkin.spacetime.box import Axis, Box, Condition
from galerkin.spacetime.data import Points, sample_unchecked
from opvar.expressions import t
from opvar.expressions.tokens import quote
from pde.terms import Fractional

Face = tuple[Axis, Condition]
_LEAST_JUMP = 1e-6


def corner_jump(box: Box, level: float) -> str | None:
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


def _value(box: Box, condition: Condition, neighbour: Face | None = None) -> complex:
    """Return the data at one point of its face, or of the edge that it shares with a neighbour."""
    grid = {axis: Points.spread(axis, 1) for axis in box.axes}
    if neighbour:
        axis, other = neighbour
        grid[axis] = Points.at(axis, np.array([axis.length * (other.fixed_end != axis.start)]))
    return complex(sample_unchecked(condition.data, list(grid.values())).item())
