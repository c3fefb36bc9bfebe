"""Stability over a grid of parameters."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from functools import partial
from typing import Any

import attrs
import numpy as np

from opvar.scalars import to_exact
from opvar.support.extras import require
from opvar.support.progress import progress as shown_progress
from opvar.support.progress import report
from pde.errors import PdeError
from pde.proofs.analysis import answer
from pde.proofs.claims import Claim, Kind, NoProof
from pde.proofs.margins import MEANINGLESS, system_at
from pde.proofs.options import check_work, parameter_name, positive
from pde.proofs.results import Stability
from pde.system import System

_MOST_POINTS = 1_000_000
_COLOURS = {"not certified": "#e3e3e3", "certified": "#2a7fb8"}


@attrs.frozen(eq=False, repr=False)
class StabilityMap:
    """The `results` on a `grid`, with one axis for each parameter in turn."""

    grid: dict[str, np.ndarray]
    results: np.ndarray

    @property
    def certified(self) -> np.ndarray:
        """An array of booleans."""
        return np.array([result.certified for result in self.results.flat]).reshape(self.results.shape)

    def plot(self, ax: Any = None) -> Any:
        """Draw a map of one or two parameters, and return the figure."""
        if len(self.grid) > 2:
            raise PdeError("a plot shows one or two parameters; slice .certified for more")
        pyplot = require("matplotlib.pyplot", "plot")
        single = len(self.grid) == 1
        ax = ax or pyplot.figure(figsize=(6, 2 if single else 4.5), layout="constrained").add_subplot()
        names, axes = list(self.grid), [*self.grid.values(), np.zeros(1)][:2]
        orders = [np.argsort(axis) for axis in axes]
        cells = self.certified.reshape(len(axes[0]), -1)[np.ix_(*orders)]
        colours = require("matplotlib.colors", "plot").ListedColormap(list(_COLOURS.values()))
        ax.pcolormesh(*(_edges(np.sort(axis)) for axis in axes), cells.T, cmap=colours, vmin=0, vmax=1)
        ax.set(xlabel=names[0], ylabel="" if single else names[1])
        ax.yaxis.set_visible(not single)
        keys = [
            pyplot.Rectangle((0, 0), 1, 1, color=colour, label=label) for label, colour in _COLOURS.items()
        ]
        ax.legend(handles=keys[::-1], loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
        return ax.figure

    def __repr__(self) -> str:
        count = f"{self.certified.sum()} of {self.results.size} certified"
        return f"<StabilityMap over {', '.join(self.grid)}: {count}>"


def stability_map(
    system: System,
    grid: Mapping[str, Iterable[float]],
    *,
    executor: Executor | None = None,
    progress: bool | None = None,
    dual: bool = False,
    decay_rate: float | None = None,
    budget: float = 5.0,
    solver: str | None = None,
) -> StabilityMap:
    """Run `stability` at every combination of the values in `grid`, each within the `budget`.

    `executor` is any ``concurrent.futures`` executor. ``progress=None`` shows a bar on long runs only.
    """
    check_work(budget, solver)
    if not isinstance(grid, Mapping) or not grid:
        raise PdeError('the grid gives values for each parameter, as in {"lam": [1, 2, 3]}')
    if not (executor is None or hasattr(executor, "submit")):
        raise PdeError(f"executor must be a concurrent.futures executor, not a {type(executor).__name__}")
    axes = {
        parameter_name(system, name, "stability_map"): _axis(name, values) for name, values in grid.items()
    }
    shape = tuple(map(len, axes.values()))
    if math.prod(shape) > _MOST_POINTS:
        raise PdeError(f"the grid has more points than the limit of {_MOST_POINTS:,}")
    rate = None if decay_rate is None else positive("decay_rate", decay_rate)
    job = partial(_at_point, system, bool(dual), rate, budget, solver)
    points = [
        dict(zip(axes, point, strict=True))
        for point in itertools.product(*(a.tolist() for a in axes.values()))
    ]
    found = map(job, points) if executor is None else _in_parallel(executor, job, points)
    results = np.empty(len(points), object)
    with shown_progress("stability", progress):
        for index, result in enumerate(found):
            results[index] = result
            report((index + 1) / len(points), f"{index + 1}/{len(points)}")
    return StabilityMap(axes, results.reshape(shape))


def _at_point(
    system: System,
    dual: bool,
    rate: float | None,
    budget: float,
    solver: str | None,
    values: Mapping[str, float],
) -> Stability:
    claim = Claim(Kind.EXPONENTIAL, dual, None if rate is None else to_exact(rate))
    try:
        # In a worker, no line of its own is shown.
        with shown_progress("proving stability", show=False):
            return answer(system_at(system, values), claim, "stability_map", budget, solver)  # type: ignore[return-value]
    except (NoProof, *MEANINGLESS) as error:
        return Stability(reason=str(error))


def _in_parallel(executor: Executor, job: Any, points: list[dict[str, float]]) -> Iterator[Stability]:
    futures = [executor.submit(job, point) for point in points]
    try:
        yield from (future.result() for future in futures)
    finally:
        for future in futures:
            if not future.done():
                future.cancel()


def _axis(name: str, values: Any) -> np.ndarray:
    try:
        axis = np.array(list(itertools.islice(values, _MOST_POINTS + 1)))
        axis = axis.astype(float) if axis.dtype.kind in "iufO" else np.zeros(0)
    except (TypeError, ValueError):
        axis = np.zeros(0)
    if axis.ndim != 1 or not axis.size or not np.isfinite(axis).all():
        raise PdeError(f"the values of {name} must be a list of finite real numbers")
    return axis


def _edges(centres: np.ndarray) -> np.ndarray:
    half = np.diff(centres) / 2 if len(centres) > 1 else np.array([0.5])
    return np.concatenate(
        [[centres[0] - half[0]], centres[:-1] + half[: len(centres) - 1], [centres[-1] + half[-1]]]
    )
