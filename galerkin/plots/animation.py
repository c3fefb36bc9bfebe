"""Moving pictures of fields."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from galerkin.errors import GalerkinError
from galerkin.plots.canvas import canvas, colour_scale, draw_map
from galerkin.plots.panels import draw_curve
from galerkin.plots.views import Drawable, View, views
from opvar.display.figures import close_inline
from opvar.support.extras import require


def animate_fields(
    fields: Sequence[Drawable],
    *,
    frames: int | ArrayLike = 100,
    fps: float = 25,
    part: str | None = None,
    at: Mapping[str, float] | None = None,
) -> Any:
    """Return an animation of the fields that depend on time. The options are those of `Solution.animate`."""
    moving = [view for view in views(fields, part, at) if view.timed]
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
    movie = require("matplotlib.animation", "plot").FuncAnimation(
        figure, show, len(times), interval=1000 / fps
    )
    # A notebook shows the player, and no still figure beside it.
    close_inline(figure)
    movie._repr_html_ = movie.to_jshtml
    return movie


def _times(moving: Sequence[View], frames: int | ArrayLike) -> np.ndarray:
    if isinstance(frames, int | np.integer) and frames > 0:
        spans = np.array([view.samples("t")[[0, -1]] for view in moving])
        return np.linspace(spans.min(), spans.max(), frames)
    if np.ndim(frames) != 1 or np.size(frames) == 0:
        raise GalerkinError(f"frames must be a positive count or a sequence of times, not {frames!r}.")
    return np.asarray(frames)


def _marker(view: View, times: np.ndarray, ax: Any) -> Callable[[int], None]:
    draw_curve(view, ax)
    values = view.values(times).reshape(len(times), -1)
    (marker,) = ax.plot([], [], "o", color="black")
    return lambda frame: marker.set_data(np.full(values.shape[1], times[frame]), values[frame])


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
