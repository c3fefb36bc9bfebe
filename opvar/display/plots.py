"""Pictures of an operator's kernels."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from opvar.display.figures import shown_once
from opvar.errors import OpvarError
from opvar.rules import Blocks
from opvar.support.extras import require

MAX_PANELS = 100
_POINTS = np.linspace(-1, 1, 201)
Panel = Callable[[Any], None]


def plot_kernels(blocks: Blocks) -> Any:
    """Return a figure with a map of each entry of R1 and R2, and below them the other blocks."""
    pyplot = require("matplotlib.pyplot", "plot")
    rows = _maps(blocks) + _curves(blocks)
    if not rows:
        raise OpvarError("the operator is zero, so there is nothing to plot")
    if sum(map(len, rows)) > MAX_PANELS:
        raise OpvarError(
            f"the plot would have more than {MAX_PANELS} panels", "plot a slice such as op[:3, :3]"
        )
    width = max(map(len, rows))
    figure, axes = pyplot.subplots(
        len(rows), width, figsize=(4.2 * width, 3.4 * len(rows)), squeeze=False, layout="constrained"
    )
    for row, row_axes in zip(rows, axes, strict=True):
        for panel, ax in zip(row, row_axes, strict=False):
            panel(ax)
        for ax in row_axes[len(row) :]:
            ax.remove()
    return shown_once(figure)


def _parts(values: np.ndarray) -> list[tuple[str, np.ndarray]]:
    return [("Re ", values.real), ("Im ", values.imag)] if np.iscomplexobj(values) else [("", values)]


def _index(shape: tuple[int, ...], i: int, j: int) -> str:
    return "" if shape == (1, 1) else f"[{i}, {j}]"


def _maps(blocks: Blocks) -> list[list[Panel]]:
    if blocks.R1.is_zero and blocks.R2.is_zero:
        return []
    points = blocks.P.domain.from_reference(_POINTS)
    x, s = points[None, :], points[:, None]
    values = np.where((s <= x)[..., None, None], blocks.R1(x, s), blocks.R2(x, s))
    shape = blocks.R1.shape
    return [
        [
            partial(_draw_map, part[..., i, j], points, f"{prefix}kernel{_index(shape, i, j)}")
            for j in range(shape[1])
            for prefix, part in _parts(values)
        ]
        for i in range(shape[0])
    ]


def _draw_map(values: np.ndarray, points: np.ndarray, title: str, ax: Any) -> None:
    ends, size = points[[0, -1]], np.abs(values).max() or 1.0
    image = ax.imshow(values, origin="lower", extent=(*ends, *ends), cmap="RdBu_r", vmin=-size, vmax=size)
    ax.plot(ends, ends, color="black", linewidth=0.8)
    for name, place in (("$R_1$ (s < x)", (0.74, 0.08)), ("$R_2$ (s > x)", (0.26, 0.92))):
        box = {"facecolor": "white", "alpha": 0.8, "linewidth": 0}
        ax.text(*place, name, transform=ax.transAxes, ha="center", va="center", bbox=box)
    ax.set(xlabel="x", ylabel="s", title=title)
    ax.figure.colorbar(image, ax=ax)


def _curves(blocks: Blocks) -> list[list[Panel]]:
    panels: list[Panel] = [
        partial(_draw_curves, getattr(blocks, name), name, variable)
        for name, variable in (("R0", "x"), ("Q1", "s"), ("Q2", "x"))
        if not getattr(blocks, name).is_zero
    ]
    panels += [] if blocks.P.is_zero else [partial(_draw_matrix, blocks.P())]
    width = max(2, blocks.source.functions)
    return [panels[k : k + width] for k in range(0, len(panels), width)]


def _draw_curves(kernel: Any, name: str, variable: str, ax: Any) -> None:
    points = kernel.domain.from_reference(_POINTS)
    for i, j in np.argwhere(kernel.magnitude):
        for prefix, part in _parts(kernel.take([i], [j])(points)[:, 0, 0]):
            ax.plot(points, part, label=f"{prefix}{name}{_index(kernel.shape, i, j)}")
    ax.set(xlabel=variable, title=f"{name}({variable})")
    if 1 < len(ax.lines) <= 12:
        ax.legend()


def _draw_matrix(matrix: np.ndarray, ax: Any) -> None:
    ax.table([[f"{entry:.4g}" for entry in row] for row in matrix], loc="center", cellLoc="center")
    ax.set_title("P")
    ax.set_axis_off()
