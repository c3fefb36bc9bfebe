"""Still pictures of fields."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from galerkin.errors import GalerkinError
from galerkin.plots.canvas import canvas, colour_scale, draw_map
from galerkin.plots.views import Drawable, View, views
from opvar.support.extras import require

Panel = Callable[[Any], object]

# A longer legend would hide the curves.
_MOST_LABELS = 12


def plot_fields(
    fields: Sequence[Drawable],
    *,
    kind: str | None = None,
    times: ArrayLike | None = None,
    part: str | None = None,
    at: Mapping[str, float] | None = None,
    ax: Any = None,
) -> Any:
    """Draw the fields and return the figure. The options are those of `Solution.plot`."""
    shown = views(fields, part, at)
    if kind not in (None, "snapshots", "map"):
        raise GalerkinError(f"kind must be 'snapshots' or 'map', not {kind!r}.")
    if times is not None and not (np.size(times) and any(view.timed for view in shown)):
        raise GalerkinError("times needs at least one time, and a field that depends on time.")
    if kind is None and ax is not None and np.size(ax) == len(shown):
        kind = "snapshots"
    groups = [_panels(view, kind, times) for view in shown]
    # Pairs of panels go first, so that each pair shares a row.
    panels = [panel for group in sorted(groups, key=lambda group: len(group) % 2) for panel in group]
    figure, axes = canvas(len(panels), ax, columns=2 if len(panels) <= 12 else 4)
    for panel, axis in zip(panels, axes, strict=True):
        panel(axis)
    return figure


def _panels(view: View, kind: str | None, times: ArrayLike | None) -> list[Panel]:
    if not view.timed:
        return [partial((_number, draw_curve, _surface)[len(view.space)], view)]
    if not view.space:
        return [partial(draw_curve, view)]
    if times is None:
        start, end = view.samples("t")[[0, -1]]
        times = np.linspace(start, end, 6 if len(view.space) == 1 else 4)
    instants = np.ravel(times)
    if len(view.space) == 2:
        scale = colour_scale(view.values(*(view.samples(name, 201) for name in view.space), instants))
        return [partial(_surface, view, time=time, **scale) for time in instants]
    both: dict[str, Panel] = {"snapshots": partial(_snapshots, view, instants), "map": partial(_map, view)}
    return [both[kind]] if kind else list(both.values())


def _number(view: View, ax: Any) -> None:
    numbers = ", ".join(f"{value:.10g}" for value in np.ravel(view.values()))
    ax.text(0.5, 0.5, f"{view.label} = {numbers}", wrap=True, ha="center", va="center", size="large")
    ax.set_axis_off()


def draw_curve(view: View, ax: Any) -> None:
    """Draw a view that has one free variable."""
    variable = view.space[0] if view.space else "t"
    points = view.samples(variable)
    lines = ax.plot(points, view.values(points), label=view.label)
    if 1 < len(lines) <= _MOST_LABELS:
        ax.legend(lines, [f"{view.field.name}[{index}]" for index in range(len(lines))], fontsize="small")
    ax.set(xlabel=variable, ylabel=view.label)


def _snapshots(view: View, times: np.ndarray, ax: Any) -> None:
    points = view.samples(view.space[0])
    colours = require("matplotlib", "plot").colormaps["viridis"](np.linspace(0, 0.9, len(times)))
    for time, values, colour in zip(times, view.values(points, times).T, colours, strict=True):
        ax.plot(points, values, color=colour, label=f"t = {float(time):.4g}")
    ax.set(xlabel=view.space[0], ylabel=view.label)
    if len(times) <= _MOST_LABELS:
        ax.legend(fontsize="small")


def _map(view: View, ax: Any) -> None:
    points, times = view.samples(view.space[0], 500), view.samples("t", 1000)
    values = view.values(points, times)
    draw_map(ax, points, times, values, view.label, **colour_scale(values))
    ax.set(xlabel=view.space[0], ylabel="t")


def _surface(view: View, ax: Any, time: float | None = None, **scale: Any) -> None:
    across, up = (view.samples(name, 201) for name in view.space)
    values = view.values(across, up) if time is None else view.values(across, up, [time])[..., 0]
    draw_map(ax, across, up, values, view.label, **(scale or colour_scale(values)))
    ax.set(xlabel=view.space[0], ylabel=view.space[1], title="" if time is None else f"t = {float(time):.4g}")
