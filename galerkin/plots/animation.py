"""Moving pictures of a solution."""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from galerkin.errors import GalerkinError
from galerkin.plots.canvas import canvas, colour_scale, draw_map
from galerkin.plots.panels import draw_curve
from galerkin.plots.views import View
from opvar.support.extras import require


def animate_views(views: Sequence[View], frames: int | ArrayLike, fps: float) -> Any:
    """Return an animation with a panel for each view that depends on time."""
    moving = [view for view in views if view.timed]
    if not moving:
        raise GalerkinError("Nothing here depends on time, so there is nothing to animate. Use plot().")
    if not (isinstance(fps, Real) and fps > 0):
        raise GalerkinError(f"fps must be a positive number, not {fps!r}.")
    times = _times(moving, frames)
    figure, axes = canvas(len(moving))
    updates = [_PLAYERS[len(view.space)](view, times, ax) for view, ax in zip(moving, axes, strict=True)]
    title = figure.suptitle("t")

    def show(frame: int) -> None:
        title.set_text(f"t = {times[frame]:.4g}")
        for update in updates:
            update(frame)

    # Laying out every frame anew is slow and makes the axes jitter.
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    return require("matplotlib.animation", "plot").FuncAnimation(
        figure, show, len(times), interval=1000 / fps
    )


def _times(views: Sequence[View], frames: int | ArrayLike) -> np.ndarray:
    if isinstance(frames, int | np.integer) and frames > 0:
        spans = np.array([view.samples("t")[[0, -1]] for view in views])
        return np.linspace(spans.min(), spans.max(), frames)
    if np.ndim(frames) != 1 or np.size(frames) == 0:
        raise GalerkinError(f"frames must be a positive count or a sequence of times, not {frames!r}.")
    return np.asarray(frames)


def _marker(view: View, times: np.ndarray, ax: Any) -> Callable[[int], None]:
    draw_curve(view, ax)
    values = view.values(times)
    (marker,) = ax.plot(times[0], values[0], "o")
    return lambda frame: marker.set_data([times[frame]], [values[frame]])


def _profile(view: View, times: np.ndarray, ax: Any) -> Callable[[int], None]:
    points = view.samples(view.space[0], 2000)
    values = view.values(points, times)
    (line,) = ax.plot(points, values[:, 0])
    ax.update_datalim([(points[0], np.nanmin(values)), (points[0], np.nanmax(values))])
    ax.autoscale_view()
    ax.set(xlabel=view.space[0], ylabel=view.label)
    return lambda frame: line.set_ydata(values[:, frame])


def _surface(view: View, times: np.ndarray, ax: Any) -> Callable[[int], None]:
    across, up = (view.samples(name, 150) for name in view.space)
    values = view.values(across, up, times)
    mesh = draw_map(ax, across, up, values[..., 0], view.label, **colour_scale(values))
    ax.set(xlabel=view.space[0], ylabel=view.space[1])
    return lambda frame: mesh.set_array(values[..., frame].T)


_PLAYERS = (_marker, _profile, _surface)
