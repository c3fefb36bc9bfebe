"""Where operators in several variables live: the box, and the components of a space on it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import sympy

from opvar.errors import OpvarError
from opvar.expressions import parse_expression
from opvar.spaces import Interval, Space, to_interval
from opvar.support.arguments import is_whole

Box = dict[str, Interval]
Component = tuple[str, ...]
"""The axes that one component depends on: none for a number, all for a function on the box."""
Components = tuple[Component, ...]

MAX_AXES = 12
MAX_COMPONENTS = 2000


def to_box(domain: Any) -> Box:
    """Check a mapping from the name of each axis to its ends."""
    if not isinstance(domain, Mapping) or not 0 < len(domain) <= MAX_AXES:
        raise OpvarError(
            f"domain must name from 1 to {MAX_AXES} axes with their ends, not {domain!r:.60}",
            'write it as {"x": (0, 1), "y": (0, 2)}',
        )
    box = {str(axis): to_interval(ends) for axis, ends in domain.items()}
    for axis in box:
        if not axis.isidentifier() or parse_expression(axis) != sympy.Symbol(axis):
            raise OpvarError(f"{axis!r} cannot name an axis", "use a plain name such as x, y or r")
        if (name := dummy(axis).name) in box:
            raise OpvarError(f"{name} is the variable of integration along {axis}", "rename that axis")
    return box


def dummy(axis: str) -> sympy.Symbol:
    """Return the variable of integration along an axis."""
    return sympy.Symbol(f"s{axis}")


def to_components(space: Any, box: Box) -> Components:
    """Read a count of functions on the box, or a list that gives the axes of each component."""
    if is_whole(space, 0, MAX_COMPONENTS):
        return (tuple(box),) * int(space)
    if (
        isinstance(space, list | tuple)
        and len(space) <= MAX_COMPONENTS
        and all(
            isinstance(axes, list | tuple) and all(map(box.__contains__, map(str, axes))) for axes in space
        )
    ):
        return tuple(in_order(map(str, axes), box) for axes in space)
    raise OpvarError(
        f"a space is a count of functions, or a list with the axes of each component, not {space!r:.60}",
        f"write up to {MAX_COMPONENTS} of them as [(), {tuple(box)}]",
    )


def in_order(axes: Iterable[str], box: Box) -> Component:
    """Return the axes in the order of the box."""
    chosen = set(axes)
    return tuple(axis for axis in box if axis in chosen)


def along(component: Component, axis: str) -> Space:
    """Return what a component is along one axis: a function or a number."""
    return Space(0, 1) if axis in component else Space(1, 0)


def space_text(components: Components) -> str:
    """Write a space as ``R x L2[x] x L2[x, y]``."""
    return " x ".join(f"L2[{', '.join(axes)}]" if axes else "R" for axes in components) or "R^0"


def box_text(box: Box) -> str:
    """Write a box as ``x in [0, 1], y in [0, 2]``."""
    return ", ".join(f"{axis} in {ends}" for axis, ends in box.items())
