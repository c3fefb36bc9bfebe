"""What all plots share: a figure that a notebook shows once, and the graph of a function."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev

from opvar.support.extras import require

_POINTS = 801


def shown_once(figure: Any) -> Any:
    """Return the figure, which a notebook then shows either as the value of a cell or at its end.

    Jupyter's inline backend draws every open figure after a cell, so one that is displayed is closed.
    """
    figure._repr_mimebundle_ = partial(close_inline, figure)
    return figure


def close_inline(figure: Any, **_: Any) -> None:
    """Keep a notebook from drawing the figure at the end of the cell. It can still be changed and saved."""
    pyplot = require("matplotlib.pyplot", "plot")
    if pyplot.get_backend().endswith("inline"):
        pyplot.close(figure)


def plot_function(
    function: Callable[[np.ndarray], Any],
    ends: tuple[float, float],
    ax: Any = None,
    name: str = "u",
    breaks: Iterable[float] = (),
) -> Any:
    """Draw a function of x, with a curve for each component and complex part, and return the figure."""
    if ax is None:
        ax = require("matplotlib.pyplot", "plot").subplots(figsize=(5.8, 3.8), layout="constrained")[1]
    lower, upper = ends
    shares = np.sin(np.linspace(0, np.pi / 2, _POINTS)) ** 2
    sides = [np.nextafter(place, end) for place in breaks for end in ends]
    points = np.clip(np.union1d(lower + (upper - lower) * shares, sides), lower, upper)
    columns = np.asarray(function(points)).reshape(len(points), -1).T
    for index, values in enumerate(columns):
        label = name + f"[{index}]" * (len(columns) > 1)
        parts = {"Re ": values.real, "Im ": values.imag} if values.imag.any() else {"": values.real}
        for prefix, part in parts.items():
            ax.plot(points, part, label=prefix + label)
    ax.set(xlabel="x", ylabel=f"{name}(x)")
    if len(columns) > 1 or columns.imag.any():
        ax.legend()
    return shown_once(ax.figure)


def plottable(series: Chebyshev) -> Chebyshev:
    """Give a NumPy series a ``plot(ax=None)``. A subclass would not mix with NumPy's own in arithmetic."""
    lower, upper = series.domain
    series.plot = partial(plot_function, series.copy(), (lower, upper))  # type: ignore[attr-defined]
    return series
