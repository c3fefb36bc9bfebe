"""Figures and axes to draw on."""

import math
from typing import Any

import numpy as np

from galerkin.errors import GalerkinError
from opvar.display.figures import shown_once
from opvar.support.extras import require


def canvas(count: int, ax: Any = None, *, columns: int = 2) -> tuple[Any, list[Any]]:
    """Return a figure and ``count`` axes: the user's own, or a new grid of them."""
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) != count:
            raise GalerkinError(
                f"This plot has {count} panel(s), but ax holds {len(axes)}. "
                "Pass as many axes, or ask for fewer panels."
            )
        return shown_once(axes[0].figure), axes
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    size = (1.2 + 4.6 * columns, 0.8 + 3.0 * rows)
    figure = require("matplotlib.pyplot", "plot").figure(figsize=size, layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for axis in axes:
        # Labels with a sign would touch, and an offset would hide that a temperature is near 300.
        axis.locator_params(axis="x", nbins=5)
        axis.ticklabel_format(useOffset=False)
    return shown_once(figure), axes


def colour_scale(values: np.ndarray) -> dict[str, Any]:
    """Return a colour map and its limits: centred on zero for values that are large in both signs."""
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 1.0)
    size = max(-low, high)
    if min(-low, high) > 0.2 * size:
        return {"cmap": "RdBu_r", "vmin": -size, "vmax": size}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def draw_map(
    ax: Any, across: np.ndarray, up: np.ndarray, values: np.ndarray, label: str, **scale: Any
) -> Any:
    """Draw ``values[across, up]`` in colour, with a colour bar."""
    mesh = ax.pcolormesh(across, up, values.T, shading="nearest", rasterized=True, **scale)
    ax.set(xlim=(across[0], across[-1]), ylim=(up[0], up[-1]))
    ax.figure.colorbar(mesh, ax=ax, label=label).formatter.set_useOffset(False)
    return mesh
